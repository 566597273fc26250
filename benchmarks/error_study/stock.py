"""The same states from `qutip.mesolve`, as a check of `reference`. It is slow."""

import numpy as np
import qutip

from .light import Demand

EPSILON = 1e-11
OPTIONS = {"atol": 1e-12, "rtol": 1e-11, "nsteps": 10**6, "method": "dop853"}


def applies(problem):
    """One pulse, which a small virtual cavity holds."""
    if len(problem.beams) != 1 or (problem.beams[0].state.photons > 1 and not problem.cavity):
        return False
    source = _source(problem)
    return source.drives is None and len(source.cavity) <= 20


def _source(problem):
    return problem.beams[0].state.source(Demand(1e-3 * problem.tol, 0, 0, cavity=True))


def states(problem):
    (xi, _, channel), field = problem.beams[0], qutip.Qobj(_source(problem).cavity)
    edges = set(xi.edges)

    def lifted(matrix):
        return qutip.Qobj(matrix).to("csr") & qutip.qeye_like(field).to("csr")

    def operator(terms):
        parts = []
        for matrix, drive, conjugate in terms:
            edges.update(drive.edges if drive else ())
            factor = qutip.coefficient(drive.function() if drive else lambda t: 1)
            parts.append([lifted(matrix), factor.conj() if conjugate else factor])
        return qutip.QobjEvo(parts)

    a = qutip.qeye(problem.levels) & qutip.destroy(field.shape[0])
    C = qutip.QobjEvo([a, lambda t: xi(t) and xi(t) / np.sqrt(xi.remaining(t) + EPSILON)])
    H, c_ops = operator(problem.H), [operator(terms) for terms in problem.c_ops]
    for j, L in enumerate(map(operator, problem.L)):
        arriving = C * (j == channel) if problem.S is None else lifted(problem.S[j, channel]) * C
        H += 0.5j * (arriving.dag() * L - L.dag() * arriving)
        c_ops.append(L + arriving)
    rho, found = qutip.Qobj(problem.rho0) & field, [problem.rho0]
    stops = np.union1d(problem.tlist, [t for t in edges if 0 < t < problem.run])
    for start, end in zip(stops, stops[1:], strict=False):
        if end - start > 1e-12:
            inside, options = [start + 1e-13, end - 1e-13], {"max_step": (end - start) / 10}
            rho = qutip.mesolve(H, rho, inside, c_ops, options=OPTIONS | options).final_state
        if end in problem.tlist:
            found.append(rho.ptrace(0).full())
    return np.array(found)
