"""Calls of many kinds, each in the public interface that all releases since 0.2.0 share.

`KINDS` maps each kind to how many times faster than 0.2.0 it should be, and to its workloads. Those
are functions that take the options of a solver, and return the numbers that were asked for.
"""

from functools import partial

import numpy as np
import qutip

import qutip_sqwp as sqwp

GAUSSIAN = sqwp.packets.gaussian(3, 0.5)


def squeezed(packet, db, **more):
    return sqwp.Pulse(packet, sqwp.states.squeezed(db=db, phi=0.7, **more))


def call(H, rho0, end, L, pulse, watched, c_ops=None, **more):
    """The arguments of `sqwp.mesolve`, with 25 output times."""
    times = np.linspace(0, end, 25)
    given = {"H": H, "rho0": rho0, "tlist": times, "c_ops": c_ops, "L": L, "pulse": pulse}
    return {**given, "e_ops": [watched], **more}


def atom(pulse, H=None, dephasing=0.0):
    lower = qutip.destroy(2)
    H = 1.5 * qutip.sigmax() + 0.5 * qutip.sigmaz() if H is None else H
    c_ops = [dephasing**0.5 * qutip.sigmaz()] if dephasing else None
    return call(H, qutip.basis(2, 0), 6, lower, pulse, lower.dag() * lower, c_ops)


def controlled_atom(steps, pulse, dephasing=0.0):
    heights = 2 * np.random.default_rng(1).normal(size=steps + 1)
    drive = qutip.coefficient(heights, tlist=np.linspace(0, 6, steps + 1), order=0)
    return atom(pulse, [0.3 * qutip.sigmaz(), [qutip.sigmay(), drive]], dephasing)


def qubit_in_cavity(levels, pulse, coupling=1.0, rate=1.0, loss=0.0, drive=0.0):
    a = qutip.destroy(levels) & qutip.qeye(2)
    lower = qutip.qeye(levels) & qutip.destroy(2)
    H = coupling * (a.dag() * lower + lower.dag() * a) + drive * (lower + lower.dag())
    c_ops = [loss**0.5 * lower] if loss else None
    ground = qutip.basis([levels, 2], [0, 0])
    return call(H, ground, 6, rate**0.5 * a, pulse, lower.dag() * lower, c_ops)


def kerr_cavity(levels, pulse, kerr=0.08, loss=0.0, drive=0.0):
    a = qutip.destroy(levels)
    H = kerr * a.dag() ** 2 * a**2 + drive * (a + a.dag())
    c_ops = [loss**0.5 * a] if loss else None
    return call(H, qutip.basis(levels), 6, a, pulse, a.dag() * a, c_ops)


def chain(count, photons, loss=0.0):
    """Atoms along a one-way guide."""
    s = [qutip.expand_operator(qutip.destroy(2), [2] * count, k) for k in range(count)]
    H = sum((s[k].dag() * s[j] - s[j].dag() * s[k]) / 2j for k in range(count) for j in range(k))
    pulse = sqwp.Pulse(sqwp.packets.sech(10, 0.4), sqwp.states.fock(photons))
    c_ops = [loss**0.5 * each for each in s] if loss else None
    ground = qutip.basis([2] * count, [0] * count)
    return call(H, ground, 30, sum(s), pulse, s[-1].dag() * s[-1], c_ops)


def loop(count, pulse):
    """Two photons on an atom before a mirror, whose delay is a chain of fast cavities."""
    network = sqwp.network
    dims = [2] + [3] * count
    lower, *cavities = qutip.enr_destroy(dims, 2)
    delay = [network.Node(0, (4 * count) ** 0.5 * a) for a in cavities]
    line = network.series(*delay, network.phase_shift(np.pi))
    both_ways = network.Node(0, [lower / 2**0.5] * 2)
    beside = network.side_by_side(line, network.phase_shift(0))
    closed = network.feedback(network.series(both_ways, beside), 0, 1)
    ground = qutip.enr_fock(dims, 2, [0] * len(dims))
    return call(closed.H, ground, 20, closed.L, pulse, lower.dag() * lower, S=closed.S, tol=1e-4)


def fast_beat(levels, detuning, pulse):
    """A far level holds a part of the state."""
    lower, upper, far = (qutip.basis(levels, k) for k in (0, 1, levels - 1))
    coherence = far * lower.dag() + lower * far.dag()
    H = detuning * far.proj() + 2 * coherence
    return call(H, (lower + 1j * far).unit(), 5, lower * upper.dag(), pulse, coherence)


def down_conversion(points, width, db):
    w = np.linspace(-40, 40, points)
    jsa = np.exp(-(np.add.outer(w, w) ** 2) / 6 - np.subtract.outer(w, w) ** 2 / width)
    return {**atom(sqwp.sources.down_conversion(w, jsa, db=db, center=3)), "tol": 1e-5}


def two_photons(packet):
    return sqwp.Pulse(packet, sqwp.states.fock(2))


def square(db):
    return squeezed(sqwp.packets.square(3), db)


def gaussian(db, **more):
    return squeezed(GAUSSIAN, db, **more)


def master(make, options):
    return sqwp.mesolve(**make(), options=options).expect[0]


def _system(arguments):
    """Without the output times and the observables, which an analysis does not take."""
    return {**{k: v for k, v in arguments.items() if k != "e_ops"}, "tlist": [0, 10]}


def modes(make, options):
    return sqwp.output_modes(**_system(make()), options=options).occupations


def variance(make, options):
    mode = GAUSSIAN.shifted(1)
    return sqwp.output_variance(**_system(make()), mode=mode, phase=[0.2, 1.5], options=options)


def shots(make, options, *, ntraj, efficiency=1, tol=1e-4, **more):
    given = {"ntraj": ntraj, "efficiency": efficiency, "tol": tol, "seeds": 2, "phase": 1.2}
    return sqwp.smesolve(**make(), **given, options={**options, **more}).expect[0]


def record(make, options, *, samples, efficiency, tol=1e-4):
    times = np.linspace(0, 8, samples + 1)
    current = np.random.default_rng(5).normal(size=samples) / times[1] ** 0.5
    given = {**make(), "tlist": times, "measurement": current, "efficiency": efficiency}
    return sqwp.filter_homodyne(**given, tol=tol, options=options).expect[0]


def readout(levels, db, alpha):
    a = qutip.qeye(2) & qutip.destroy(levels)
    lower = qutip.destroy(2) & qutip.qeye(levels)
    H = 0.8 * (lower.dag() * lower - 0.5) * a.dag() * a
    pulse = squeezed(sqwp.packets.square(6), db, alpha=alpha)
    excited = qutip.basis([2, levels], [1, 0])
    return call(H, excited, 10, a, pulse, lower.dag() * lower, [0.15 * lower])


# The arguments of `sqwp.mesolve` for the workloads that are master equations, by their kind.
MASTER_EQUATIONS = {
    "weakly squeezed atom": {
        "3 dB, Gaussian": lambda: atom(gaussian(3)),
        "5 dB, dephasing": lambda: atom(square(5), dephasing=0.2),
    },
    "atom at about 12 dB": {
        "11 dB, Gaussian": lambda: atom(gaussian(11)),
        "13 dB, dephasing": lambda: atom(square(13), dephasing=0.2),
    },
    "atom at about 20 dB": {
        "18 dB, Gaussian": lambda: atom(gaussian(18)),
        "21 dB, dephasing": lambda: atom(square(21), dephasing=0.2),
    },
    "controlled atom": {
        "60 steps, 4 dB": lambda: controlled_atom(60, gaussian(4)),
        "300 steps, 8 dB, dephasing": lambda: controlled_atom(300, square(8), dephasing=0.1),
    },
    "qubit in a cavity": {
        "12 levels, 8 dB": lambda: qubit_in_cavity(12, gaussian(8), drive=0.5),
        "10 levels, 9 dB, loss": lambda: qubit_in_cavity(10, square(9), loss=0.2, drive=0.3),
    },
    "Kerr cavity": {
        "30 levels, 9 dB": lambda: kerr_cavity(30, gaussian(9)),
        "24 levels, 7 dB, loss": lambda: kerr_cavity(24, square(7), loss=0.3, drive=0.4),
    },
    "bad cavity": {
        "rate 1,600, 4 dB": lambda: qubit_in_cavity(3, gaussian(4), 20, 1600),
        "rate 6,400, 3 dB, loss": lambda: qubit_in_cavity(3, square(3), 40, 6400, loss=0.1),
    },
    "chain of atoms": {
        "9 atoms, 2 photons": lambda: chain(9, 2),
        "5 atoms, 3 photons, loss": lambda: chain(5, 3, loss=0.05),
    },
    "loop of cavities": {
        "5 cavities": lambda: loop(5, two_photons(sqwp.packets.decaying_exponential(0.8))),
        "8 cavities": lambda: loop(8, two_photons(sqwp.packets.decaying_exponential(1))),
    },
    "fast beat": {
        "detuned by 500, 4 dB": lambda: fast_beat(3, 500, gaussian(4)),
        "detuned by 800, 2 photons": lambda: fast_beat(4, 800, two_photons(GAUSSIAN)),
    },
    "many packets": {
        "301 frequencies, 5 dB": lambda: down_conversion(301, 200, 5),
        "401 frequencies, 8 dB": lambda: down_conversion(401, 400, 8),
    },
    "cavity without light": {
        "30 levels, loss": lambda: kerr_cavity(30, None, loss=0.3, drive=1),
        "70 levels": lambda: kerr_cavity(70, None, kerr=0.02, drive=2),
    },
}
_GOALS = (2, 1.5, 1, 4, 6, 2.5, 4, 4, 10, 4, 3, 1.5)
_CAVITIES = {
    "8 levels, 6 dB": lambda: kerr_cavity(8, gaussian(6), kerr=0.3),
    "12 levels, 5 dB, loss": lambda: kerr_cavity(12, gaussian(5), kerr=0.2, loss=0.2),
}
_SAMPLED = {"tol": 1e-3, "sample_unobserved": True}

KINDS = {
    kind: (goal, {name: partial(master, make) for name, make in makers.items()})
    for goal, (kind, makers) in zip(_GOALS, MASTER_EQUATIONS.items(), strict=True)
} | {
    "modes of the output": (3, {name: partial(modes, x) for name, x in _CAVITIES.items()}),
    "variance of a mode": (2, {name: partial(variance, x) for name, x in _CAVITIES.items()}),
    "one trajectory": (
        4,
        {
            "atom, 4 dB": partial(shots, lambda: atom(gaussian(4)), ntraj=1, dt=1e-3),
            "atom, 9 dB": partial(shots, lambda: atom(square(9)), ntraj=1, dt=5e-4),
        },
    ),
    "one record": (
        5,
        {
            "400 samples, 4 dB": partial(
                record, lambda: atom(gaussian(4)), samples=400, efficiency=0.5
            ),
            "100 samples, 8 dB": partial(
                record, lambda: atom(square(8)), samples=100, efficiency=0.9
            ),
        },
    ),
    "readout shots": (
        4,
        {
            "96 shots, 3 dB": partial(
                shots, lambda: readout(14, 3, 1.2), ntraj=96, efficiency=0.7, **_SAMPLED
            ),
            "256 shots, 5 dB": partial(
                shots, lambda: readout(12, 5, 1), ntraj=256, efficiency=0.4, **_SAMPLED
            ),
        },
    ),
}
