"""The covariance of an output mode v, from one pass in which a second matrix evolves with R.

    dY/dt = G Y + v* δX R,    d⟨δB δB⟩/dt = 2 v* tr[δX Y],    d⟨δB† δB⟩/dt = 2 Re v tr[Y δX†]

The mean field is taken off first, δX = X − tr[X R], so bright light leaves nothing to cancel.
Between segments the batch is R, Y and two multiples of R, whose traces carry the three sums.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._algebra import left
from ..integrators.kernels import Instant, Kernel, as_real
from ..integrators.real_kernel import RealKernel, _Work
from ..integrators.request import Request
from ..light.packet import Packet
from ..model.equation import Equation
from ..model.layout import layouts
from ..model.table import Table
from ..resolution import Resolution


def covariance_kernel(
    mode: Packet, channel: int, equation: Equation, resolution: Resolution, request: Request, _: int
) -> Kernel:
    plain = replace(request, hermitian=True, kernel=None)
    kind = RealCovariance if RealKernel.serves(equation, resolution, plain) else Covariance
    return kind(mode, channel, equation, resolution, plain)


def sums_of(equation: Equation, states: np.ndarray) -> list[float]:
    """⟨δx²⟩ − 1, ⟨δp²⟩ − 1 and ⟨δx δp⟩ so far."""
    whole, _, diagonal, mixed = equation.trace(states)
    return [(diagonal / whole).real, (diagonal / whole).imag, (mixed / whole).real]


def _batch(R: np.ndarray, Y: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return np.stack([R, Y, complex(*sums[:2]) * R, sums[2] * R], axis=1)


class Covariance(Kernel):
    """For any equation. R and Y are packed one after the other, and then the sums."""

    def __init__(
        self,
        mode: Packet,
        channel: int,
        equation: Equation,
        resolution: Resolution,
        request: Request,
    ) -> None:
        super().__init__(equation, resolution, request, 2)
        self._mode = mode
        self._channel = channel
        self._output = equation.system.built(
            ("output", equation.key, channel),
            lambda: Table([equation.table.operators[1 + channel]], equation.dimension),
        )

    def pack(self, states: np.ndarray) -> np.ndarray:
        equation = self._equation
        (R, Y) = (states[:, :2] != 0).swapaxes(0, 1)
        field = equation.table.operators[1 + self._channel]
        (own,) = layouts(equation, [R])
        R = own.unpack(np.ones((own.size, 1, own.width)))[:, 0] != 0
        Y = Y | (field._replace(value=np.ones(len(field.row))).sparse(len(R)) @ R > 0)
        self._own, self._other = layouts(equation, [R, Y])
        # Only a field that can have a mean puts a multiple of R into Y.
        if self._own.jumped[self._channel].trace.any():
            self._own, self._other = layouts(equation, [R | Y] * 2)
        packed = np.stack([self._own.pack(states[:, :1]), self._other.pack(states[:, 1:2])])
        return np.append(as_real(packed), sums_of(equation, states))

    def unpack(self, y: np.ndarray) -> np.ndarray:
        R, Y = self._matrices(y)
        return _batch(self._own.unpack(R)[:, 0], self._other.unpack(Y)[:, 0], y[-3:])

    def settings(self, instants: Sequence[Instant]) -> Iterable[Any]:
        """The generator, the output X, and v*."""
        equation = self._equation
        coefficients = [equation.coefficients(*instant) for instant in instants]
        snapshots = equation.generator.at_each(coefficients)
        spent = None
        for (t, _), snapshot, weights in zip(
            instants, snapshots, self._output.weights(coefficients), strict=True
        ):
            spent = self._output.matrices(weights, spent)
            yield snapshot, spent[0], self._mode.sample(t)[0].conjugate()

    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None:
        snapshot, X, v = setting
        own = self._own
        other = self._other
        R, Y = self._matrices(y)
        dR, dY = self._matrices(out)
        self._equation.generator.apply(snapshot, R, own.storage, is_hermitian=True, out=dR)
        self._equation.generator.apply(snapshot, Y, other.storage, out=dY)
        XR = left(X, R)
        pair = other.jumped[self._channel].trace @ left(X, Y).ravel()
        number = other.turned.jumped[self._channel].trace @ left(X, other.adjoint(Y)).ravel()
        if mean := own.jumped[self._channel].trace @ XR.ravel() / (own.trace @ R.ravel()):
            trace = other.trace @ Y.ravel()
            XR = XR - mean * R
            pair -= mean * trace
            number -= mean * trace.conjugate()
        dY += v * XR
        pair *= 4 * v
        number *= 4 * v
        out[-3:] = (number + pair).real, (number - pair).real, pair.imag

    def _matrices(self, y: np.ndarray) -> np.ndarray:
        return y[:-3].view(complex).reshape(2, self._own.size, 1, -1)


class RealCovariance(RealKernel):
    """For a small system and one source, whose strong squeezing would make the other stiff.

    Its members are R, Y + Y† and −i(Y − Y†). The last two gather x R + R x†, with x = v* δX and
    −i v* δX, which mixes the products that the real kernel has formed anyway.
    """

    def __init__(
        self,
        mode: Packet,
        channel: int,
        equation: Equation,
        resolution: Resolution,
        request: Request,
    ) -> None:
        super().__init__(equation, resolution, request, 1)
        self._mode = mode
        system = equation.system
        sigmas = self._sigmas
        self._work = _Work(len(sigmas), 3, len(self._basis))
        one = np.eye(system.size)
        self._L, self._S = (
            sigmas.conj() @ np.kron(each.dense(system.size), one) @ sigmas.T
            for each in (system.L[channel], system.S[channel][self._ladder.light.channels[0]])
        )
        self._traces = (sigmas @ one.ravel()).real

    def pack(self, states: np.ndarray) -> np.ndarray:
        R = states[:, 0]
        Y = states[:, 1]
        members = np.stack([R, Y + Y.conj().T, -1j * (Y - Y.conj().T)], axis=1)
        return np.append(super().pack(members), sums_of(self._equation, states))

    def unpack(self, y: np.ndarray) -> np.ndarray:
        R, first, second = super().unpack(y[:-3]).swapaxes(0, 1)
        return _batch(R, (first + 1j * second) / 2, y[-3:])

    def system_states(self, y: np.ndarray) -> np.ndarray:
        return super().system_states(y[:-3])

    def settings(self, instants: Sequence[Instant]) -> Iterable[tuple[Any, ...]]:
        """The real kernel's, and for each x the mixing of M, QM, MQᵀ and their difference."""
        g, drive = np.array([self._ladder.mode_factors(*instant)[:2] for instant in instants]).T
        v = np.outer([self._mode.sample(t)[0] for t, _ in instants], [1, 1j]).conj()
        v = v[..., None, None]
        g = g.reshape(-1, 1, 1, 1)
        drive = drive.reshape(-1, 1, 1, 1)
        own = 2 * v * (self._L + drive * self._S)
        emitted = v * g * self._S
        mixing = np.concatenate([own.real, emitted.real, emitted.real, emitted.imag], axis=3)
        return zip(super().settings(instants), mixing, self._traces @ mixing, strict=True)

    def derivative(self, setting: tuple[Any, ...], y: np.ndarray, out: np.ndarray) -> None:
        (plain, mixing, closing) = setting
        count = len(self._sigmas)
        super().derivative(plain, y[:-3], out[:-3])
        products = self._work.to_mix[: 4 * count].reshape(4 * count, 3, -1)
        traces = products[..., :: len(self._basis) + 1].sum(axis=2)
        closed = closing @ traces
        wholes = self._traces @ traces[:count]
        means = closed[:, :1] / wholes[0]
        (xx, xp), (px, pp) = closed[:, 1:] - means * wholes[1:]
        out[-3:] = 2 * xx, 2 * pp, xp + px
        gathered = mixing @ products[:, 0] - means[..., None] * products[:count, 0]
        out[:-3].reshape(count, 3, -1)[:, 1:] += gathered.swapaxes(0, 1)
