"""The only reader of QuTiP's formats for operators, and of the arguments ``L`` and ``S``."""

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from qutip import Qobj, QobjEvo

from .. import _checks, defaults
from .. import _qutip_internals as internals
from .._algebra import nearest_unitary
from .._qutip_internals import coefficients

T = TypeVar("T")


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Names the argument in whatever QuTiP raises for an operator that it cannot read.

    For a malformed string that is a plain ``Exception``.
    """
    try:
        yield
    except (ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        found = f"it is not: {error}"
        raise kind(_checks.must(name, "be an operator that QuTiP takes", found)) from error


def as_qobjevo(
    value: Any, args: dict[str, Any] | None, tlist: np.ndarray | None, may_wait: bool = False
) -> QobjEvo:
    """``value`` with its terms unmerged. Call it inside :func:`reading`.

    ``tlist`` gives the times of a coefficient that is an array. If it ``may_wait``, a function or a
    string may lack arguments, which a solver gives later.
    """
    if value is None or isinstance(value, numbers.Number):
        raise TypeError(f"it is {value}; write qutip.qzero(dims) for none")

    def prepared(part: Any) -> Any:
        if not isinstance(part, list | tuple):
            return part
        if not part:  # QuTiP would crash
            raise ValueError("the list is empty")
        if len(part) != 2 or not isinstance(part[0], Qobj):
            return [prepared(term) for term in part]
        operator, second = part
        if isinstance(second, Qobj | list | tuple):
            return [operator, prepared(second)]
        if isinstance(second, np.ufunc):
            second = partial(_of_time, second)
        if _checks.is_array(second):
            return [operator, _interpolated(second, tlist)]
        return [operator, coefficients.postponed(second, args or {}) if may_wait else second]

    return QobjEvo(prepared(value), args=args, compress=False)


def _of_time(function: np.ufunc, t: float) -> Any:
    """QuTiP needs a function's signature, which older versions of NumPy do not give for a ufunc."""
    return function(t)


def _interpolated(samples: Any, tlist: np.ndarray | None) -> Any:
    """The coefficient through those of the ``samples`` that are not masked."""
    if tlist is None:
        raise ValueError("an array needs its times, as `tlist` or in a qutip.coefficient")
    if np.shape(samples) != tlist.shape:
        raise ValueError("an array needs one value for each time of `tlist`")
    is_known = ~np.ma.getmaskarray(samples)
    if is_known.sum() < 2 <= is_known.size:
        raise ValueError("an array coefficient has fewer than two samples that are not masked")
    return internals.interpolation(np.asarray(samples, complex)[is_known], tlist[is_known])


def is_zero(value: Any) -> bool:
    """Whether it is the number 0, which stands for no operator."""
    return isinstance(value, numbers.Number) and value == 0


def read_couplings(L: Any, read: Callable[[Any], T]) -> list[T]:
    """The operator of each channel. ``read`` takes one operator in any format, or 0."""
    listed = L if isinstance(L, list | tuple) else [L]
    if not listed:
        raise ValueError(_checks.must("L", "hold an operator for each channel", "it is empty"))
    try:
        return [read(coupling) for coupling in listed]
    except (TypeError, ValueError):
        # [op, f] is two channels wherever it can be, and otherwise one with a coefficient.
        is_pair = len(listed) == 2 and isinstance(listed[0], Qobj)
        if not is_pair or isinstance(listed[1], Qobj | QobjEvo | list | numbers.Number):
            raise
    return [read([listed])]


def unitary_blocks(blocks: list[list[Any]]) -> list[list[Any]]:
    """The sparse blocks of a scattering matrix, checked, and without the rounding of its input.

    A loop, or bright light, would multiply what such an S lacks of being unitary.
    """
    whole = scipy.sparse.csr_matrix(scipy.sparse.bmat(blocks))
    defect = abs(whole.conj().T @ whole - scipy.sparse.identity(whole.shape[0])).max()
    if defect > defaults.INPUT_SLACK:
        raise ValueError(_checks.must("S", "be unitary", f"S†S is off by {defect:.3g}"))
    if defect < 8 * math.ulp(1):
        return blocks
    whole = nearest_unitary(whole)
    size = blocks[0][0].shape[0]
    channels = [slice(k * size, (k + 1) * size) for k in range(len(blocks))]
    return [[whole[j, k] for k in channels] for j in channels]
