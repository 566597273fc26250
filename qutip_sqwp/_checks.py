"""Checks of user input. Each error gives the argument, what it must be and what it was."""

import cmath
import inspect
import io
import numbers
import pickle
import sys
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np
import qutip

from . import defaults


def must(name: str, requirement: str, found: str) -> str:
    return f"`{name}` must {requirement}, but {found}."


def wrong_type(name: str, expected: str, value: object) -> TypeError:
    is_empty = isinstance(value, list | tuple) and not value
    found = "it is empty" if is_empty else f"it is of type {type(value).__name__}"
    return TypeError(must(name, f"be {expected}", found))


def complex_number(name: str, value: object) -> complex:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Complex):
        raise wrong_type(name, "a number", value)
    if not cmath.isfinite(complex(value)):
        raise ValueError(must(name, "be finite", f"it is {value}"))
    return complex(value)


def real(name: str, value: object, low: float = -np.inf, high: float = np.inf) -> float:
    number = complex_number(name, value)
    if number.imag:
        raise ValueError(must(name, "be real", f"it is {value}"))
    if not low <= number.real <= high:
        bounds = f"be at least {low:g}" if high == np.inf else f"lie in [{low:g}, {high:g}]"
        raise ValueError(must(name, bounds, f"it is {value}"))
    return number.real


def positive(name: str, value: object) -> float:
    number = real(name, value)
    if number <= 0:
        raise ValueError(must(name, "be positive", f"it is {value}"))
    return number


def integer(name: str, value: object, low: int = 0, high: float = np.inf) -> int:
    number = real(name, value, low, high)
    if number != int(number):
        raise ValueError(must(name, "be a whole number", f"it is {value}"))
    return int(number)


def interval(name: str, value: object) -> tuple[float, float]:
    """A pair (lowest, highest), in which None or an infinity leaves a side open."""
    if not is_list(value) or len(value) != 2:
        raise wrong_type(name, "a pair (lowest, highest)", value)
    low, high = (
        far if end is None or (isinstance(end, float) and end == far) else real(name, end)
        for end, far in zip(value, (-np.inf, np.inf), strict=True)
    )
    if low > high:
        raise ValueError(must(name, "give the lowest value first", f"it has {low:g}, {high:g}"))
    return low, high


def choice(name: str, value: object, allowed: Collection[Any]) -> Any:
    if not isinstance(value, Hashable) or value not in list(allowed):
        listed = ", ".join(map(repr, allowed))
        raise ValueError(must(name, f"be one of {listed}", f"it is {value!r}"))
    return value


def channel(name: str, value: object, count: int) -> int:
    index = integer(name, value)
    if index >= count:
        requirement = f"be below {count}, the number of channels in `L`"
        raise ValueError(must(name, requirement, f"it is {index}"))
    return index


def one_or_two_channels(name: str, value: object) -> tuple[int, ...]:
    channels = tuple(integer(name, item) for item in listed(value))
    if not 1 <= len(channels) == len(set(channels)) <= 2:
        raise ValueError(must(name, "be one channel, or two different ones", f"it is {value}"))
    return channels


def per_channel(name: str, value: object, count: int, *bounds: float) -> list[float]:
    """One number for all channels, or a list with one for each."""
    return [real(name, item, *bounds) for item in one_or_each(name, value, count, "channel(s)")]


def one_or_each(name: str, value: object, count: int, things: str) -> list[Any]:
    """One value that serves all of ``count`` things, or a list with one for each, as a list."""
    if not is_list(value):
        return [value] * count
    if len(value) != count:
        requirement = f"be one number, or one for each of the {count} {things}"
        raise ValueError(must(name, requirement, f"it has {len(value)}"))
    return list(value)


def square(name: str, value: object, count: int) -> Any:
    """A nested list with a row and a column for each channel, whose entries are constant."""
    rows = value.tolist() if isinstance(value, np.ndarray) else value
    rows = rows if isinstance(rows, list | tuple) else [[rows]]
    lengths = [len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in rows]
    if lengths != [count] * count:
        requirement = f"be a {count} × {count} nested list, to match `L`"
        raise ValueError(must(name, requirement, f"its rows have lengths {lengths}"))
    if any(isinstance(element, qutip.QobjEvo) for row in rows for element in row):
        raise TypeError(must(name, "hold numbers or constant operators", "it has a QobjEvo"))
    return rows


def listed(value: object) -> list[Any]:
    """None, one thing or a list of them, as a new list."""
    if value is None:
        return []
    return list(value) if is_list(value) else [value]


def is_list(value: object) -> TypeGuard[Sequence[Any]]:
    """Whether it is a list, or stands for one as a tuple, a range or an array does."""
    return isinstance(value, list | tuple | range) or is_array(value)


def function(name: str, value: object, *parameters: str) -> Any:
    """``value``, if it can be called with as many arguments as ``parameters`` names."""
    expected = f"a function of ({', '.join(parameters)})"
    if not callable(value) or isinstance(value, qutip.Qobj):
        raise wrong_type(name, expected, value)
    try:
        inspect.signature(value).bind(*parameters)
    except ValueError:  # a compiled function may not tell
        pass
    except TypeError:
        raise TypeError(must(name, f"be {expected}", "it takes other arguments")) from None
    return value


def choices(name: str, value: object, allowed: Collection[Any]) -> list[Any]:
    """Some of ``allowed``; None is all of them."""
    if value is None:
        return list(allowed)
    given = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    chosen = [choice(name, item, allowed) for item in given]
    if not chosen:
        raise ValueError(must(name, "not be empty", "it is"))
    return chosen


def vector(name: str, value: object, dtype: type = float) -> np.ndarray:
    values = array(name, value, dtype)
    if not values.size:
        raise ValueError(must(name, "not be empty", "it is"))
    if values.ndim != 1:
        raise ValueError(must(name, "be a one-dimensional list", f"its shape is {values.shape}"))
    return values


def mapping(name: str, value: object) -> dict[str, Any]:
    """None or a dict, as a new dict."""
    if value is not None and not isinstance(value, Mapping):
        raise wrong_type(name, "a dict", value)
    return dict(value or {})


def is_infinite(value: object) -> bool:
    return isinstance(value, float) and value == np.inf


def is_array(value: object) -> bool:
    """Whether it is an array, a pandas Series or the like."""
    return not isinstance(value, qutip.Qobj) and bool(getattr(value, "ndim", 0))


def pickles(value: object) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def defined_interactively(value: object) -> list[str]:
    """The functions and classes inside ``value`` that only a notebook or a prompt defines.

    A pickle holds only their names, and a process that was not forked cannot look those up.
    """
    if hasattr(sys.modules["__main__"], "__file__"):
        return []
    names = []

    class Finder(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            is_named = inspect.isfunction(part) or inspect.isclass(part)
            if is_named and part.__module__ == "__main__":
                names.append(part.__name__)
            return NotImplemented

    Finder(io.BytesIO()).dump(value)
    return names


def array(name: str, value: object, dtype: type = float) -> np.ndarray:
    """A finite copy of ``value``."""
    if np.ma.is_masked(value):
        raise ValueError(must(name, "have no masked entries", "it has; use .compressed()"))
    try:
        if np.asarray(value).dtype.kind in "mM":  # dates and durations would count their ticks
            raise TypeError
        values = np.array(value, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        if not is_list(value):
            raise wrong_type(name, "an array of numbers", value) from None
        found = "its rows differ in length, or it holds something else, such as a date or a gap"
        raise TypeError(must(name, "be an array of numbers", found)) from None
    if not np.isfinite(values).all():
        raise ValueError(must(name, "be finite", "it holds NaN or infinity"))
    if dtype is complex:
        return values
    if np.abs(values.imag).max(initial=0) > 1e-12 * np.abs(values).max(initial=0):
        raise ValueError(must(name, "be real", "it has an imaginary part"))
    return values.real.copy()


def times(name: str, value: object, *, least: int = 1, strict: bool = False) -> np.ndarray:
    values = array(name, value)
    if values.ndim != 1 or len(values) < least:
        requirement = f"be a one-dimensional list of at least {least} value(s)"
        raise ValueError(must(name, requirement, f"its shape is {values.shape}"))
    steps = np.diff(values)
    disorder = np.flatnonzero(steps <= 0 if strict else steps < 0)
    if disorder.size:
        before, after = values[disorder[0] : disorder[0] + 2]
        order = "be strictly increasing" if strict else "be sorted in increasing order"
        raise ValueError(must(name, order, f"{after:g} follows {before:g}"))
    return values


def density_matrix(name: str, state: Any, slack: float = defaults.INPUT_SLACK) -> np.ndarray:
    """The matrix of a normalised ket or positive density ``Qobj``."""
    if not isinstance(state, qutip.Qobj):
        raise wrong_type(name, "a ket or a density matrix (Qobj)", state)
    if state.type not in ("ket", "oper", "scalar") or (state.isoper and not _is_square(state)):
        found = f"it is of type {state.type} with dims {state.dims}"
        raise ValueError(must(name, "be a ket or a density matrix", found))
    matrix = array(name, state.full(), complex)
    is_ket = state.type != "oper"
    if is_ket:
        matrix = matrix @ matrix.conj().T
    if np.abs(matrix - matrix.conj().T).max() > defaults.INPUT_SLACK:
        found = (
            "it is not; for any other operator, get the map: start from the identity superoperator"
        )
        raise ValueError(must(name, "be Hermitian", found if name == "rho0" else "it is not"))
    trace = matrix.trace().real
    if abs(trace - 1) > slack / 10 + defaults.INPUT_SLACK:
        raise ValueError(must(name, "be normalised", f"its trace is {trace:.9g}; use .unit()"))
    lowest = 0 if is_ket else np.linalg.eigvalsh(matrix)[0]
    if lowest < -slack:
        raise ValueError(must(name, "be positive", f"it has the eigenvalue {lowest:.3g}"))
    return (matrix + matrix.conj().T) / (2 * trace)


def _is_square(operator: qutip.Qobj) -> bool:
    return bool(operator.dims[0] == operator.dims[1])
