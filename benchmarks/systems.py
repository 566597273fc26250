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


def chain(count):
    """Two photons on atoms along a one-way guide."""
    dims, pulse = [2] * count, sqwp.Pulse(sqwp.packets.gaussian(5, 0.7), sqwp.states.fock(2))
    s = [qutip.expand_operator(qutip.destroy(2), dims, k) for k in range(count)]
    ground = qutip.basis(dims, [0] * count)
    H = sum((s[k].dag() * s[j] - s[j].dag() * s[k]) / 2j for k in range(count) for j in range(k))
    return _call(H, ground, sum(s), pulse, s[-1].dag() * s[-1], np.linspace(0, 30, 31))


def raman_memory():
    """Its upper level is detuned by 20,000 times the memory's rate."""
    empty, stored, upper = (qutip.basis(3, k) for k in range(3))
    H = 2e4 * upper.proj() + 316 * (upper * stored.dag() + stored * upper.dag()) + 5 * stored.proj()
    return _call(H, empty, 63 * empty * upper.dag(), workload.pulse(6), stored.proj())


def stepwise_drive(db, count):
    """A drive of constant steps, as optimal control makes them."""
    heights = 4 * np.random.default_rng(1).normal(size=count + 1)
    steps = qutip.coefficient(heights, tlist=np.linspace(0, 4, count + 1), order=0)
    return atom(db and workload.pulse(db) or None) | {"H": [[qutip.sigmax(), steps]]}
