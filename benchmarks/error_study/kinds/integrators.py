"""Problems for each integrator: with it chosen by hand, or of the sort for which it is chosen."""

import numpy as np

from .. import light
from ..draws import log_uniform, phase
from ..problems import Term, draw_problem
from .evolution import TOLS


def forced(integrator, draw):
    def draw_one(rng):
        problem = draw(rng)
        problem.keywords["options"] = {"integrator": integrator}
        return problem

    return draw_one


def draw_small(rng):
    """The factors of a large ladder would take minutes."""
    return draw_problem(rng, light.SMALL, tols=TOLS, vacuum=0.08)


def draw_stiff(rng):
    """The top level is far detuned and strongly coupled, and most often decays fast."""
    problem = draw_problem(rng, light.SMALL, tols=TOLS, levels=3, several=0, longest=3)
    fast, units = log_uniform(rng, 100, 1000), np.eye(3, dtype=complex)
    raman = np.sqrt(fast) * phase(rng) * np.outer(units[2], units[1])
    problem.H.append(Term(rng.uniform(-1, 1) * fast * np.diag(units[2]) + raman + raman.conj().T))
    decay = fast * log_uniform(rng, 1e-3, 1) if rng.random() < 0.2 else fast
    problem.c_ops.append([Term(np.sqrt(decay) * np.outer(units[0], units[2]))])
    return problem


def draw_cavity(rng):
    """A Kerr cavity that starts nearly empty, and keeps its parity unless it is driven."""
    levels = int(rng.integers(12, 20))
    menu = {"weak squeezed vacuum": 3, "weak squeezed": 1, "few photons": 1, "weak thermal": 1}
    plain = {"driven": 0, "scatters": 0, "several": 0, "longest": 3}
    problem = draw_problem(rng, menu, tols=TOLS, levels=levels, **plain)
    a = np.diag(np.sqrt(np.arange(1, levels)), 1) + 0j
    drive = rng.integers(2) * rng.uniform(0, 1) * phase(rng) * a + 0.1 * phase(rng) * a @ a
    kerr = rng.uniform(0, 0.1) * a.T @ a.T @ a @ a + rng.uniform(-1, 1) * a.T @ a
    problem.H = [Term(kerr + drive + drive.conj().T)]
    problem.L = [[Term(rng.uniform(0.4, 1.2) * phase(rng) * a)]]
    problem.c_ops = [[Term(0.3 * a)] for _ in range(rng.integers(2))]
    problem.rho0 = np.diag(np.eye(levels, dtype=complex)[rng.integers(3)])
    return problem
