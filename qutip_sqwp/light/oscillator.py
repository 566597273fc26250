"""Exact number-basis matrix elements of displacement, squeezing and loss.

They come from overlaps of wave functions. The exponential of a truncated generator, as in
``qutip.squeeze``, is unitary and so hides its own truncation error.
"""

import cmath
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy


def gaussian_unitary(rows: int, columns: int, alpha: complex, r: float, phi: float) -> np.ndarray:
    """⟨m| D(α) S(r exp(2iφ)) |k⟩ for m < rows and k < columns."""
    if alpha == 0 and r == 0:
        return np.eye(rows, columns, dtype=complex)
    shift = math.sqrt(2) * alpha * cmath.exp(-1j * phi)
    stretch = math.exp(r)
    spacing = 2 * math.pi / (_reach(rows) + stretch * _reach(columns) + abs(shift.imag))
    low = max(-_reach(rows), shift.real - _reach(columns) / stretch)
    high = min(_reach(rows), shift.real + _reach(columns) / stretch)
    x = np.arange(low, high, spacing)
    kick = np.exp(1j * shift.imag * (x - shift.real / 2)) * spacing * math.sqrt(stretch)
    moved = _wave_functions(columns, stretch * (x - shift.real))
    overlaps = _wave_functions(rows, x) @ (moved * kick).T
    if alpha == 0:  # parity is conserved exactly, which photon counts rely on
        overlaps[1::2, ::2] = overlaps[::2, 1::2] = 0
    return _rotation(rows, phi)[:, None] * overlaps * _rotation(columns, -phi)


def thinned(populations: np.ndarray, transmission: float) -> np.ndarray:
    """The populations after a loss."""
    occupied = np.flatnonzero(populations)
    kept = np.arange(len(populations))[:, None]
    return _binomial(kept, occupied, transmission) @ populations[occupied]


def amplified(populations: np.ndarray, ratio: float, levels: int) -> np.ndarray:
    """The populations after an amplifier that turns vacuum into (1 − ratio) ratio^k."""
    occupied = np.flatnonzero(populations)
    final = np.arange(levels)[:, None]
    return (1 - ratio) * _binomial(occupied, final, 1 - ratio) @ populations[occupied]


def attenuated(matrix: np.ndarray, dims: tuple[int, ...], mode: int, kept: float) -> np.ndarray:
    """A density matrix on ``dims`` after one of its modes met a loss 1 − ``kept``."""
    if kept == 1:
        return matrix
    axes = (mode, len(dims) + mode)
    tensor = np.moveaxis(matrix.reshape(dims + dims), axes, (-2, -1))
    result = np.zeros_like(tensor)
    levels = dims[mode]
    for lost in range(levels):
        left = np.arange(levels - lost)
        kraus = np.sqrt(_binomial(left, left + lost, kept))
        result[..., : len(left), : len(left)] += np.outer(kraus, kraus) * tensor[..., lost:, lost:]
    return np.moveaxis(result, (-2, -1), axes).reshape(matrix.shape)


def attenuated_squeezed(
    kets: np.ndarray, r: float, phi: float, transmission: float, levels: int, reach: int
) -> np.ndarray:
    """Σ S|ket⟩⟨ket|S† after a loss, in the squeezed frame that keeps lossy squeezed vacuum thermal.

    Both outputs of the beam splitter are described in such frames, where ``reach`` levels hold
    them; the number basis would need thousands.
    """
    kept, lost = (frame_squeezing(r, part) for part in (transmission, 1 - transmission))
    extent = _reach(max(levels, reach))
    spacing = math.pi / extent
    grid = np.arange(-extent, extent, spacing)
    x = math.exp(-kept) * grid[:, None]
    y = math.exp(-lost) * grid
    through = math.sqrt(transmission)
    across = math.sqrt(1 - transmission)
    vacuum = np.exp((r - kept - lost - (through * y - across * x) ** 2) / 2) * math.pi**-0.25
    basis = _wave_functions(levels, grid) * spacing
    functions = hermite_functions(len(kets), math.exp(r) * (through * x + across * y))
    images = np.array([basis @ (function * vacuum) for function in functions])
    outputs = np.tensordot(images, _rotation(len(kets), -phi)[:, None] * kets, (0, 0))
    factor = _rotation(levels, phi)[:, None] * outputs.reshape(levels, -1)
    return factor @ factor.conj().T * spacing


def frame_squeezing(r: float, transmission: float) -> float:
    """¼ ln(V_p/V_x) of squeezed vacuum after a loss."""
    wide, narrow = (math.log1p(transmission * math.expm1(x)) for x in (2 * r, -2 * r))
    return (wide - narrow) / 4


def _binomial(kept: np.ndarray, total: np.ndarray, probability: float) -> np.ndarray:
    lost = np.maximum(total - kept, 0)
    ways = gammaln(kept + lost + 1) - gammaln(kept + 1) - gammaln(lost + 1)
    return np.exp(ways + xlogy(kept, probability) + xlog1py(lost, -probability)) * (kept <= total)


def _rotation(levels: int, phi: float) -> np.ndarray:
    return np.exp(1j * phi * np.arange(levels))


def _reach(levels: int) -> float:
    """Past this position or momentum the wave functions of all the levels are negligible."""
    return math.sqrt(2 * levels + 1) + 7


def _wave_functions(levels: int, x: np.ndarray) -> np.ndarray:
    return np.array(list(hermite_functions(levels, x)))


def hermite_functions(levels: int, x: np.ndarray) -> Iterator[np.ndarray]:
    # The Gaussian is kept apart, since it underflows long before a high level does.
    exponent = -x * x / 2
    envelope = np.exp(exponent)
    lower = np.zeros_like(x)
    value = np.full_like(x, math.pi**-0.25)
    for n in range(1, levels + 1):
        yield value * envelope
        lower, value = value, math.sqrt(2 / n) * x * value - math.sqrt(1 - 1 / n) * lower
        if n % 32 == 0:
            size = np.maximum(np.hypot(lower, value), 1)
            lower = lower / size
            value = value / size
            exponent = exponent + np.log(size)
            envelope = np.exp(exponent)
