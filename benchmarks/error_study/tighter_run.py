"""The package against itself: `mesolve` on larger systems, and a thousand times tighter run.

The reference keeps one large cutoff throughout, so it shares neither the changes of cutoff nor
the drain stage with the run under test.
"""

import warnings
from typing import NamedTuple

import numpy as np
import qutip

import qutip_sqwp as sqwp

TOL, REFERENCE_TOL = 1e-6, 1e-9


class Verdict(NamedTuple):
    seed: int
    true_error: float
    estimate: float
    warned: bool


def random_packet(rng, duration):
    packets, width = sqwp.packets, duration / 6
    grid = np.linspace(0, duration, 17)
    chirp = rng.uniform(-4, 4) / duration**2
    makers = [
        lambda: packets.square(duration),
        lambda: packets.gaussian(duration / 2, width),
        lambda: packets.hermite_gauss(int(rng.integers(1, 4)), duration / 2, width),
        lambda: packets.sech(duration / 2, width),
        lambda: packets.decaying_exponential(1 / width),
        lambda: packets.rising_exponential(1 / width, duration),
        lambda: packets.from_function(
            lambda t: np.sin(np.pi * t / duration) * np.exp(1j * chirp * t**2), (0, duration)
        ),
        lambda: packets.from_samples(grid, rng.uniform(0.3, 1, len(grid))),
    ]
    return makers[rng.integers(len(makers))]().detuned(rng.choice([0, rng.normal()]))


def random_state(rng, most_db):
    states = sqwp.states
    db, phi = rng.uniform(0, most_db), rng.uniform(0, np.pi)
    alpha = rng.normal() + 1j * rng.normal()
    makers = [
        lambda: states.squeezed(db=db, phi=phi),
        lambda: states.squeezed(db=db, phi=phi),
        lambda: states.squeezed(db=db, phi=phi, efficiency=rng.uniform(0.3, 1)),
        lambda: states.squeezed(db=db, phi=phi, alpha=alpha, efficiency=rng.choice([1, 0.8])),
        lambda: states.squeezed(
            db=db * 2 / 3, phi=phi, n=rng.integers(1, 3), efficiency=rng.choice([1, 0.8])
        ),
        lambda: states.fock(rng.integers(1, 20)),
        lambda: states.cat(alpha, rng.choice([1, -1])),
        lambda: states.thermal(rng.uniform(0, 1.5)),
        lambda: qutip.rand_dm(5, rank=2, seed=rng),
    ]
    return makers[rng.integers(len(makers))]()


def random_problem(seed, most_db=15, longest=100):
    """The arguments of `sqwp.mesolve`. The system's lifetime is about 1."""
    rng = np.random.default_rng([20, seed])
    levels = int(rng.integers(2, 7))
    duration = 10 ** rng.uniform(-2, np.log10(longest))
    H, L, S, c_ops = qutip.rand_herm(levels, density=1, seed=rng), qutip.destroy(levels), None, []
    rho0 = qutip.rand_dm(levels, density=1, seed=rng)
    kind = rng.integers(4)
    if kind == 0:  # a resonant oscillator, which can swallow the pulse whole: the hardest case
        H, rho0, duration = 0 * H, qutip.basis(levels, 0), min(rng.uniform(2, 12), longest)
    elif kind == 1:
        L = qutip.Qobj(rng.normal(size=(levels, levels)) + 1j * rng.normal(size=(levels, levels)))
        L, S = L / np.linalg.norm(L.full(), 2), qutip.rand_unitary(levels, seed=rng)
        c_ops = [0.3 * qutip.num(levels)]
    elif kind == 2:  # a dispersive coupling, which interferes with the light for the whole pulse
        H, L = H / 5, qutip.num(levels) / (levels - 1) * np.exp(1j * rng.uniform(0, np.pi))
    packet = random_packet(rng, duration)
    tlist = np.unique([packet.support[0], *np.linspace(0, 1.3 * duration, 27)])
    pulse = sqwp.Pulse(packet, random_state(rng, most_db))
    return {"H": H, "rho0": rho0, "tlist": tlist, "c_ops": c_ops, "L": L, "S": S, "pulse": pulse}


def judge(seed, **limits):
    problem = random_problem(seed, **limits)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sqwp.mesolve(**problem, tol=TOL)
    warned = any(each.category is sqwp.TruncationWarning for each in caught)
    fixed = {"store_hierarchy": True}
    exact = sqwp.mesolve(**problem, form="cascade", tol=REFERENCE_TOL, options=fixed)
    gaps = [(a - b).norm() / 2 for a, b in zip(result.states, exact.states, strict=True)]
    return Verdict(seed, max(gaps), result.truncation.error, warned)
