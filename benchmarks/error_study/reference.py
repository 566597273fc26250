"""The master equation of a problem, with nothing from the package.

Each pulse comes out of a virtual cavity in the number basis, or is an average over classical
drives. The equation is integrated piece by piece, between the times at which something happens.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from .algebra import Operator, Superoperator, Symbols
from .light import Demand


class Effort(NamedTuple):
    level: int = 0  # raises the cutoffs and the numbers of nodes
    tightening: float = 1.0  # divides the tolerances of the steps, and what stays in a cavity


class Model:
    """States are arrays of shape (entries of R, columns, nodes); the columns evolve separately.

    `clicks` is how often the state will be conditioned on a photon, which brings up its far tail.
    """

    def __init__(self, problem, effort, clicks=0):
        self.problem, self.symbols, self.edges = problem, Symbols(), set()
        self._drives, self._step = {}, None
        # G2 of faint light lives in entries as small as the square of the photon number.
        faint = min([1, *(beam.state.photons for beam in problem.beams)])
        small = faint**2 if faint < 0.01 else 1
        self.rtol = 1e-3 * problem.tol / effort.tightening
        self.atol = 0.02 * self.rtol * small * 0.1 ** min(clicks, 8)
        error = 0.03 * problem.tol * small * 0.1**effort.level
        strength = math.hypot(*(np.linalg.norm(each[0].matrix, 2) for each in problem.L))
        spare = 2 * effort.level + 2 * clicks
        sources = [
            beam.state.source(
                Demand(error, 2 * strength * beam.envelope.area, spare, problem.cavity)
            )
            for beam in problem.beams
        ]
        self.exact = all(source.exact for source in sources)
        cavities = [source.cavity for source in sources if source.cavity is not None]
        self._sizes = [problem.levels, *map(len, cavities)]
        self.size = math.prod(self._sizes)
        self.one = self.constant(np.eye(problem.levels))

        self.c_ops, self._held = [], []
        self.H, incoming = self.operator(problem.H), [Operator(self.symbols) for _ in problem.L]
        for channel, field in self._fields(sources, epsilon=0.1 * self.rtol):
            self.H += (field.dag() @ incoming[channel]).imag()
            incoming[channel] += field
        self.outputs = []
        for j, L in enumerate(map(self.operator, problem.L)):
            arriving = incoming[j]
            if problem.S is not None:
                parts = [self.constant(S) @ C for S, C in zip(problem.S[j], incoming, strict=True)]
                arriving = reduce(Operator.__add__, parts)
            self.H += (L.dag() @ arriving).imag()
            self.outputs.append(L + arriving)
        self.c_ops += [self.operator(each) for each in problem.c_ops]
        joint = reduce(np.kron, cavities, problem.rho0.astype(complex))
        self.start = np.tile(joint.reshape(-1, 1, 1), len(self.weights))

    def _fields(self, sources, epsilon):
        """The channel and the field of each cavity and each drive, in their order in the beam."""
        counts = [len(source.drives[2]) for source in sources if source.drives]
        nodes = iter(np.indices(counts).reshape(len(counts), math.prod(counts)))
        self.weights, slot = np.ones(math.prod(counts)), 0
        for (envelope, _, channel), source in zip(self.problem.beams, sources, strict=True):
            self.edges.update(envelope.edges)
            slot += source.cavity is not None
            if machine := source.machine:
                self.H += self.operator(machine.H, slot)
                self.c_ops += [self.operator(each, slot) for each in machine.c_ops]
                for own, terms in machine.fields:
                    field = self.operator(terms, slot)
                    self._held += [] if machine.radiates else [field]
                    yield own, field
            elif source.cavity is not None:

                def leak(t, xi=envelope):
                    value = xi(t)
                    return value and value / math.sqrt(xi.remaining(t) + epsilon)

                a = self._lift(np.diag(np.sqrt(np.arange(1, len(source.cavity))), 1), slot)
                yield channel, Operator(self.symbols, [([self.symbols.of_time(leak)], a)])
            if source.drives:
                index = next(nodes)
                kets, bras, weights = (each[index] for each in source.drives)
                self.weights = self.weights * weights
                kets, bras = (each.reshape(len(index), -1).T for each in (kets, bras))
                for k, (own, mode) in enumerate(source.packets or [(channel, None)]):
                    self.edges.update(mode.edges if mode else ())
                    packet = self.symbols.of_time(mode.function() if mode else envelope)
                    product = [packet, self.symbols.of_nodes(kets[k], bras[k])]
                    yield own, Operator(self.symbols, [(product, np.eye(self.size))])

    def _lift(self, matrix, slot=0):
        before, after = math.prod(self._sizes[:slot]), math.prod(self._sizes[slot + 1 :])
        return np.kron(np.eye(before), np.kron(matrix, np.eye(after)))

    def constant(self, matrix):
        return Operator(self.symbols, [((), self._lift(matrix))])

    def operator(self, terms, slot=0):
        parts = []
        for matrix, drive, conjugate in terms:
            product = []
            if drive:
                if drive not in self._drives:
                    self._drives[drive] = self.symbols.of_time(drive.function(), drive.is_real)
                    self.edges.update(drive.edges)
                symbol = self._drives[drive]
                product = [self.symbols.conjugates[symbol] if conjugate else symbol]
            parts.append((product, self._lift(matrix, slot)))
        return Operator(self.symbols, parts)

    def superoperator(self, *sandwiches):
        return Superoperator(self.symbols, self.size, len(self.weights), sandwiches)

    def sandwich(self, left=None, right=None):
        return self.superoperator((left or self.one, right or self.one))

    def generator(self, *more):
        """The Lindblad generator, and `more` terms (left, right)."""
        jumps, drift = self.outputs + self.c_ops, -1j * self.H
        for X in jumps:
            drift += -0.5 * (X.dag() @ X)
        recycling = [(X, X.dag()) for X in jumps]
        for C in self._held:  # these photons leave only through the system
            drift += 0.5 * (C.dag() @ C)
            recycling.append((-1 * C, C.dag()))
        return self.superoperator((drift, self.one), (self.one, drift.dag()), *recycling, *more)

    def trace(self, y):
        """One for each column."""
        return y[:: self.size + 1].sum(0) @ self.weights

    def system_state(self, y):
        levels, rest = self.problem.levels, self.size // self.problem.levels
        return np.einsum("iaja->ij", (y[:, 0] @ self.weights).reshape(levels, rest, levels, rest))

    def advance(self, slope, y, start, end):
        """Integrate dy/dt = slope(t, y), for an array of any shape."""
        stops = [start, *sorted(t for t in self.edges if start < t < end), end]
        for low, high in zip(stops, stops[1:], strict=False):
            margin = 4e-15 * max(1, high)  # keeps each piece on its own side of a jump
            if high - low <= 4 * margin:
                continue

            def inside(t, flat, first=low + margin, last=high - margin, shape=y.shape):
                return slope(min(max(float(t), first), last), flat.reshape(shape)).ravel()

            step = min(high - low, self._step or (high - low) / 10)
            solver = DOP853(
                inside, low, y.ravel(), high, rtol=self.rtol, atol=self.atol, first_step=step
            )
            while solver.status == "running":
                self._step = solver.h_abs
                message = solver.step()
            if solver.status == "failed" and not self._is_sliver(solver.t, high):
                raise ArithmeticError(f"the reference stalled at t = {solver.t}: {message}")
            self._step = None if high in self.edges else max(self._step, solver.h_abs)
            y = solver.y.reshape(y.shape)
            vars(solver).clear()  # it refers to itself, so its large stages would pile up
        return y

    def _is_sliver(self, start, end):
        """Whether too little happens to matter. A cavity's last light can outrun the floats."""
        rate = 1 + sum(abs(beam.envelope(start)) ** 2 for beam in self.problem.beams)
        return rate * (end - start) < 1e-3 * self.problem.tol

    def accumulate(self, slopes, y, sums, start, end):
        """Advance y and some integrals together; `slopes(t, y)` gives the derivatives of both."""

        def joined(t, flat):
            return np.concatenate([s.ravel() for s in slopes(t, flat[: y.size].reshape(y.shape))])

        flat = self.advance(joined, np.concatenate([y.ravel(), sums.ravel()]), start, end)
        return flat[: y.size].reshape(y.shape), flat[y.size :].reshape(sums.shape)

    def history(self, times):
        """The states at increasing times."""
        generator, y, now = self.generator(), self.start, 0.0
        for t in times:
            y, now = self.advance(generator, y, now, t), t
            yield y
