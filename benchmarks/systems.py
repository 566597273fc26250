"""Systems as laboratories have them, each as the arguments of `sqwp.mesolve`."""

import numpy as np
import qutip

import qutip_sqwp as sqwp

from . import workload


def _call(H, rho0, L, pulse, watched, tlist=workload.TLIST):
    return {"H": H, "rho0": rho0, "tlist": tlist, "L": L, "pulse": pulse, "e_ops": [watched]}


def atom(pulse):
    return _call(workload.H, workload.RHO0, workload.L, pulse, workload.E_OPS[2])


def kerr_cavity(levels, db, drive=0):
    a = qutip.destroy(levels)
    H = 0.05 * a.dag() ** 2 * a**2 + drive * (a + a.dag())
    return _call(H, qutip.basis(levels), a, db and workload.pulse(db) or None, a.dag() * a)


def chain(count, restricted=False):
    """Two photons on atoms along a one-way guide; `restricted` as a skilled user would write it."""
    dims, pulse = [2] * count, sqwp.Pulse(sqwp.packets.gaussian(5, 0.7), sqwp.states.fock(2))
    s = [qutip.expand_operator(qutip.destroy(2), dims, k) for k in range(count)]
    ground = qutip.basis(dims, [0] * count)
    if restricted:
        s = [qutip.Qobj(each.data).to("csr") for each in qutip.enr_destroy(dims, 2)]
        ground = qutip.basis(s[0].shape[0])
    H = sum((s[k].dag() * s[j] - s[j].dag() * s[k]) / 2j for k in range(count) for j in range(k))
    return _call(H, ground, sum(s), pulse, s[-1].dag() * s[-1], np.linspace(0, 30, 31))


def raman_memory():
    """Its upper level is detuned by 20,000 times the memory's rate."""
    empty, stored, upper = (qutip.basis(3, k) for k in range(3))
    H = 2e4 * upper.proj() + 316 * (upper * stored.dag() + stored * upper.dag()) + 5 * stored.proj()
    return _call(H, empty, 63 * empty * upper.dag(), workload.pulse(6), stored.proj())


def stepwise_drive(db):
    """A drive of 200 constant steps, as optimal control makes them."""
    heights = 4 * np.random.default_rng(1).normal(size=201)
    steps = qutip.coefficient(heights, tlist=np.linspace(0, 4, 201), order=0)
    return atom(db and workload.pulse(db) or None) | {"H": [[qutip.sigmax(), steps]]}
