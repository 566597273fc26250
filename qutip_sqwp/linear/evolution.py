"""Takes the moments of a linear system through the segments of a model.

The state is one matrix (E, m, F): the excess E without the pulses, the mean m without them, and the
response F to each quadrature of each of their packets. With the mean μ and the excess P of those,
the whole mean is m + F μ and the whole excess E + F P Fᵀ. So a displacement never meets the noise,
however large it is.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.integrate import DOP853, Radau

from ..integrators.integrator import impassable
from ..light.ladder import Light
from ..model.model import Model, Segment
from .langevin import Langevin

# The steps' tolerance, in units of the run's target. A squeezed variance is the small difference of
# its terms, so this leaves room for 20 dB.
_STEP_ERROR = 1e-2
_LEAST_RTOL = 3e-14
# Implicit steps serve if the fastest decay has this many lifetimes in a segment.
_STIFF = 3e3
# Implicit steps factorise a dense matrix on the state, so it may have at most this many numbers.
_IMPLICIT_NUMBERS = 600
# Past this many radians of the fastest oscillation, a segment would take hours.
_MOST_RADIANS = 1e7
# The square of a moment must still be a floating-point number.
_LARGEST = 1e150

# Gives A, and the inhomogeneous part of the state's equation, at a time.
Coefficients = Callable[[float], tuple[np.ndarray, np.ndarray]]


class IncomingPackets:
    """Those of all the ``lights``, with the ``mean`` and the ``excess`` of their quadratures.

    Here the x and the p of one packet stand side by side.
    """

    def __init__(self, lights: Sequence[Light]) -> None:
        self.packets = [packet for light in lights for packet in light.packets]
        self.channels = np.array([k for light in lights for k in light.packet_channels], int)
        self.supports = np.reshape([packet.support for packet in self.packets], (-1, 2))
        means = [np.zeros(0)]
        blocks = [np.zeros((0, 0))]
        for light in lights:
            state = light.gaussian_twin()
            assert state is not None
            transmitted = np.tile(np.sqrt(state.efficiencies), 2)
            # From (x₁ … x_K, p₁ … p_K) to (x₁, p₁, x₂, …).
            order = np.arange(len(transmitted)).reshape(2, -1).T.ravel()
            blocks.append((state.excess * np.outer(transmitted, transmitted))[np.ix_(order, order)])
            means.append(2 * np.array(state.alphas, complex).view(float))
        self.mean = np.concatenate(means)
        self.excess = scipy.sparse.block_diag(blocks, "csr")


class MomentEvolution:
    """From the ``mean`` and the ``excess`` of all the variables at the start of the ``model``."""

    def __init__(
        self,
        model: Model,
        langevin: Langevin,
        packets: IncomingPackets,
        mean: np.ndarray,
        excess: np.ndarray,
    ) -> None:
        self._model = model
        self._langevin = langevin
        self._packets = packets
        responses = np.zeros((len(mean), len(packets.mean)))
        self._first = np.column_stack([excess, mean, responses])
        # The next step that the last segment would have tried. Samples make many short segments.
        self._step: float | None = None

    def moments(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The whole mean and the whole excess at each of the sorted ``times``."""
        size = self._langevin.size
        for state in self._states(times):
            responses = state[:, size + 1 :]
            excess = state[:, :size] + responses @ (self._packets.excess @ responses.T)
            yield state[:, size] + responses @ self._packets.mean, excess

    def _states(self, times: np.ndarray) -> Iterator[np.ndarray]:
        state = self._first
        done = 0
        for segment in self._model.segments():
            end = min(segment.end, times[-1])
            reached = int(times.searchsorted(end, "right"))
            stops = [*times[done:reached].tolist(), end]
            coefficients, is_constant = self._coefficients(segment, end)
            is_brief = end - segment.start <= 4 * segment.margin
            advance = self._exactly if is_constant or is_brief else self._in_steps
            states = advance(segment, coefficients, state, stops)
            for _ in range(done, reached):
                yield next(states)
            done = reached
            if done == len(times):
                return
            state = next(states)

    def _coefficients(self, segment: Segment, end: float) -> tuple[Coefficients, bool]:
        """Those of a segment up to the ``end``, and whether they are constant."""
        langevin = self._langevin
        # They are read inside the segment, to be on this side of a jump.
        margin = min(2 * segment.margin, (end - segment.start) / 2)
        first = segment.start + margin
        last = end - margin
        starts, ends = self._packets.supports.T
        lit = np.flatnonzero((starts <= last) & (ends >= first))
        packets = [self._packets.packets[k] for k in lit.tolist()]
        channels = self._packets.channels[lit]
        size = langevin.size
        columns = size + 1 + np.add.outer(2 * lit, np.arange(2)).ravel()
        is_fixed = segment.is_system_constant and langevin.has_constant_pumps
        fixed = langevin.without_modes(first) if is_fixed else None
        fixed_noise = langevin.diffusion(fixed) if fixed and not langevin.modes.packets else None

        def coefficients(t: float) -> tuple[np.ndarray, np.ndarray]:
            t = min(max(t, first), last)
            equations = langevin.with_modes(t, fixed or langevin.without_modes(t))
            forcing = np.zeros(self._first.shape)
            forcing[:, :size] = (
                langevin.diffusion(equations) if fixed_noise is None else fixed_noise
            )
            forcing[:, size] = equations.drift[:, -1]
            if packets:
                # Re [N ξ (x + ip)/2] is half the real view of the conjugate of N ξ.
                amplitudes = [packet.sample(t)[0] / 2 for packet in packets]
                drives = equations.inputs.take(channels, axis=1) * amplitudes
                forcing[:, columns] = drives.conj().view(float)
            return equations.drift[:, :-1], forcing

        shapes = [*packets, *langevin.modes.packets]
        return coefficients, is_fixed and all(x.is_constant_on(first, last) for x in shapes)

    def _exactly(
        self, segment: Segment, coefficients: Coefficients, state: np.ndarray, stops: list[float]
    ) -> Iterator[np.ndarray]:
        """The state at each of the ``stops``, under constant coefficients."""
        A, forcing = coefficients(segment.start)
        size = len(A)
        extra_halvings = len(self._model.resolution.targets)
        over = lru_cache(maxsize=64)(
            lambda wait: _propagators(A, forcing[:, :size], wait, extra_halvings)
        )
        for wait in np.diff(stops, prepend=segment.start).tolist():
            if wait > 0:
                propagator, integral, noise = over(wait)
                with np.errstate(all="ignore"):
                    state = propagator @ state
                    state[:, :size] = state[:, :size] @ propagator.T + noise
                    state[:, size:] += integral @ forcing[:, size:]
            _require_bounded(state, stops[-1])
            yield state

    def _in_steps(
        self, segment: Segment, coefficients: Coefficients, state: np.ndarray, stops: list[float]
    ) -> Iterator[np.ndarray]:
        """The same by SciPy's steps, whose time starts at zero and ends at one."""
        resolution = self._model.resolution
        shape = state.shape
        size = len(state)
        start = segment.start
        duration = stops[-1] - start

        def slope(x: float, y: np.ndarray) -> np.ndarray:
            A, forcing = coefficients(start + x * duration)
            change = A @ y.reshape(shape)
            change[:, :size] += change[:, :size].T.copy()
            change += forcing
            return duration * change.ravel()

        exponents = duration * np.linalg.eigvals(coefficients(start + duration / 2)[0])
        is_stiff = -exponents.real.min() > _STIFF and state.size <= _IMPLICIT_NUMBERS
        _require_feasible(exponents[-exponents.real < _STIFF] if is_stiff else exponents)
        tolerance = max(_STEP_ERROR * resolution.target, _LEAST_RTOL)
        stepper = (Radau if is_stiff else DOP853)(
            slope,
            0,
            state.ravel(),
            1,
            rtol=tolerance,
            atol=tolerance * resolution.floor,
            first_step=self._step and min(self._step / duration, 1),
        )
        dense = None
        for x in (np.array(stops) - start) / duration:
            while stepper.t < x:
                t = start + stepper.t * duration
                limit = min(segment.limit(t), resolution.max_step)
                stepper.max_step = max(limit, 16 * segment.margin) / duration
                if stepper.step() is not None:
                    raise impassable(t)
                _require_bounded(stepper.y, t)
                self._step = stepper.h_abs * duration
                dense = None
                first, last = self._model.window
                resolution.progress.update((t - first) / (last - first))
            if x == stepper.t:
                yield stepper.y.reshape(shape)
            else:
                dense = dense or stepper.dense_output()
                yield dense(x).reshape(shape)


def _propagators(
    A: np.ndarray, D: np.ndarray, wait: float, extra_halvings: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Φ = exp(A t), ∫ Φ dt and ∫ Φ D Φᵀ dt over a ``wait``.

    They are blocks of one exponential, which overflows for a long wait. So it is taken over a short
    time, which is then doubled. Each run has other ``extra_halvings``, so that none share their
    rounding.
    """
    size = len(A)
    halvings = max(math.frexp(np.linalg.norm(A, 1) * wait)[1], 0) + extra_halvings
    h = math.ldexp(wait, -halvings)
    scale = np.abs(D).max() or 1.0
    zero = np.zeros_like(A)
    blocks = [[h * A, np.eye(size), D / scale], [zero, zero, zero], [zero, zero, -h * A.T]]
    propagator, integral, noise = np.hsplit(scipy.linalg.expm(np.block(blocks))[:size], 3)
    integral = h * integral
    noise = h * scale * noise @ propagator.T
    with np.errstate(all="ignore"):
        for _ in range(halvings):
            noise = noise + propagator @ noise @ propagator.T
            integral = integral + propagator @ integral
            propagator = propagator @ propagator
    return propagator, integral, noise


def _require_bounded(state: np.ndarray, t: float) -> None:
    if not np.abs(state).max() < _LARGEST:
        raise ValueError(
            f"The system is unstable under this `H`, and its moments overflow before t = {t:g}. "
            "Shorten `tlist`."
        )


def _require_feasible(angles: np.ndarray) -> None:
    if (angle := np.abs(angles).max(initial=0)) > _MOST_RADIANS:
        raise ValueError(
            f"The steps would have to follow {angle:.1g} radians of `H` while a packet or a drive "
            "changes. Move to a rotating frame, or shorten `tlist`."
        )
