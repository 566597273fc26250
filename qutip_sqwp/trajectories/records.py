"""Reads and checks the records that a user gives to a filter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._types import Keywords
from ..errors import warn
from ..solvers.problem import Problem
from .counters import RealCounters
from .counting import Click
from .diffusive import Quadratures
from .filtering import ClickRecords, CurrentRecords, Records

# A record with less than this part of the variance of vacuum noise is in the wrong units.
_QUIET_RECORD = 0.1
# With this many samples, the variance of a record is known to a quarter of itself.
_ENOUGH_SAMPLES = 32
# Two clicks may lie closer than the dead time by this part of it, as after a change of units.
_DEAD_TIME_SLACK = 1e-9
# So many records make one task. Their steps then cost more than the task's set-up.
_TASK_RECORDS = 128


@dataclass(frozen=True, kw_only=True, eq=False)
class DetectorArguments:
    """Many records and their detector, as :func:`qutip_sqwp.log_likelihood` takes them."""

    measurement: Any
    clicks: Any
    which: Any
    phase: ArrayLike
    heterodyne: bool
    efficiency: ArrayLike
    dark_rate: ArrayLike
    dead_time: ArrayLike

    @classmethod
    def among(cls, variables: Keywords) -> "DetectorArguments":
        """From the local variables of a public function, which has a parameter for each field."""
        given = cls(**{field.name: variables[field.name] for field in fields(cls)})
        if (given.measurement is None) == (given.clicks is None):
            found = "both are" if given.clicks is not None else "neither is"
            raise ValueError(_checks.must("measurement", "be given, or else `clicks`", found))
        is_current = given.clicks is None
        unused = ("which", "dark_rate", "dead_time") if is_current else ("phase", "heterodyne")
        for name in unused:
            value = getattr(given, name)
            if value is not None and (name == "which" or _checks.array(name, value).any()):
                kind = "a current" if is_current else "clicks"
                raise ValueError(_checks.must(name, f"be left out for {kind}", "it is given"))
        return given


class RecordTasks(Sequence[tuple[slice, Records]]):
    """The places of some of ``total`` records, and those records. ``read`` makes them on demand."""

    def __init__(self, total: int, read: Callable[[slice], Records]) -> None:
        self.total = total
        self._read = read

    @classmethod
    def read(
        cls, problem: Problem, given: DetectorArguments, most: float = math.inf
    ) -> "RecordTasks":
        """Checks every record at once, or the first ``most``, but keeps no copy of them."""
        if given.clicks is None:
            quadratures = Quadratures.checked(
                problem, given.phase, given.efficiency, given.heterodyne
            )
            listed = _listed_currents(given.measurement, quadratures)
            read = partial(_some_currents, problem, quadratures, listed)
        else:
            counters = RealCounters.checked(
                problem, given.efficiency, given.dark_rate, given.dead_time
            )
            listed = _listed_clicks(given.clicks, given.which)
            read = partial(_some_clicks, problem, counters, listed)
        tasks = cls(int(min(len(listed), most)), read)
        has_warned = False
        for _, records in tasks:
            if isinstance(records, CurrentRecords) and not has_warned:
                has_warned = warn_if_quiet(problem, records.currents, records.quadratures)
        return tasks

    def __len__(self) -> int:
        return math.ceil(self.total / _TASK_RECORDS)

    def __getitem__(self, index: Any) -> Any:
        if index >= len(self):
            raise IndexError(index)
        members = slice(index * _TASK_RECORDS, min((index + 1) * _TASK_RECORDS, self.total))
        return members, self._read(members)


def _listed_currents(measurement: Any, quadratures: Quadratures) -> Sequence[Any]:
    """The records of ``measurement``, which may also be a single one."""
    if not _checks.is_list(measurement) or not len(measurement):
        raise _checks.wrong_type("measurement", "a list or an array of records", measurement)
    # A table of pandas would otherwise be read by its labels.
    listed: Any = np.asanyarray(measurement) if _checks.is_array(measurement) else measurement
    axes = 0
    inner = listed
    while _checks.is_list(inner) and len(inner):
        axes += 1
        inner = next(iter(inner))
    fewest = len(quadratures.shape) + (quadratures.shape[0] > 1)
    return [listed] if axes == fewest else listed


def _some_currents(
    problem: Problem, quadratures: Quadratures, listed: Sequence[Any], members: slice
) -> Records:
    currents = [
        _of_record(place, read_current, problem, record, quadratures)
        for place, record in enumerate(listed[members], members.start)
    ]
    is_masked = any(map(np.ma.is_masked, currents))
    return CurrentRecords(quadratures, np.ma.stack(currents) if is_masked else np.stack(currents))


def _listed_clicks(clicks: object, which: object) -> list[tuple[Any, Any]]:
    """The times and the channels of each record. A plain list of times is a single record."""
    times = _by_position("clicks", clicks)
    if not times:
        found = "it is empty; one record without a click is [[]]"
        raise ValueError(_checks.must("clicks", "hold at least one record", found))
    if not _checks.is_list(times[0]):
        return [(clicks, which)]
    channels = [None] * len(times) if which is None else _by_position("which", which)
    if len(channels) != len(times):
        requirement = f"have an entry for each of the {len(times)} records"
        raise ValueError(_checks.must("which", requirement, f"it has {len(channels)}"))
    return list(zip(times, channels, strict=True))


def _some_clicks(
    problem: Problem, counters: RealCounters, listed: Sequence[tuple[Any, Any]], members: slice
) -> Records:
    clicks = [
        _of_record(place, read_clicks, problem, times, channels, counters)
        for place, (times, channels) in enumerate(listed[members], members.start)
    ]
    return ClickRecords(counters, clicks)


def _of_record(place: int, read: Callable[..., Any], *arguments: Any) -> Any:
    """An error says which of many records is at fault."""
    try:
        return read(*arguments)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In record {place}: {error}") from None


def read_current(problem: Problem, measurement: Any, quadratures: Quadratures) -> np.ndarray:
    """One record, with the intervals of `tlist` along its last axis. It may be masked."""
    shape = (*quadratures.shape, len(problem.times) - 1)
    measurement = _with_inner_masks(measurement)
    is_masked = np.ma.is_masked(measurement)
    currents = _checks.array(
        "measurement", np.ma.filled(measurement, 0) if is_masked else measurement
    )
    if shape not in (currents.shape, (1, *currents.shape)):
        requirement = (
            f"have a value for each interval of `tlist`, in the shape {shape} of one record"
        )
        raise ValueError(_checks.must("measurement", requirement, f"its shape is {currents.shape}"))
    if not is_masked:
        return currents.reshape(shape)
    mask = np.ma.getmaskarray(measurement).reshape(-1, shape[-1])
    if quadratures.noise is not None and (mask != mask[0]).any():
        requirement = "mask all its currents together under thermal noise, which they may share"
        raise ValueError(_checks.must("measurement", requirement, "it masks only some"))
    return np.ma.array(currents.reshape(shape), mask=mask.reshape(shape))


def _with_inner_masks(value: Any) -> Any:
    """A list of masked arrays as one, since NumPy would otherwise read what they hide."""
    if not isinstance(value, list | tuple) or not any(map(_checks.is_list, value[:1])):
        return value
    parts = [_with_inner_masks(part) for part in value]
    is_even = len({len(part) for part in parts if _checks.is_list(part)}) == 1
    return np.ma.stack(parts) if is_even and any(map(np.ma.is_masked, parts)) else value


def warn_if_quiet(problem: Problem, records: np.ndarray, quadratures: Quadratures) -> bool:
    """Returns whether it has warned."""
    noise = np.ma.compressed(records * np.sqrt(np.diff(problem.times)) / quadratures.gain)
    if len(noise) >= _ENOUGH_SAMPLES and (power := np.mean(noise**2)) < _QUIET_RECORD:
        warn(
            f"`measurement` has {power:.2g} of the variance of vacuum noise, which is 1/Δt. If it "
            "holds the increments dY, divide it by Δt.",
            UserWarning,
        )
        return True
    return False


def read_clicks(
    problem: Problem, clicks: object, which: object, counters: RealCounters
) -> list[Click]:
    """The clicks in order of time. A masked one did not happen."""
    times = _by_position("clicks", clicks)
    channels = None if which is None else _by_position("which", which)
    if channels is not None and len(channels) == len(times):
        channels = [k for t, k in zip(times, channels, strict=True) if t is not np.ma.masked]
    times = [t for t in times if t is not np.ma.masked]
    if channels is None and times and _checks.is_list(times[0]):
        record = _from_each_channel(problem, times)
    else:
        record = _from_one_list(problem, times, channels)
    start, end = problem.window
    for t, _ in record:
        if not start <= t <= end:
            requirement = f"lie within `tlist`, from {start:g} to {end:g}"
            raise ValueError(_checks.must("clicks", requirement, f"one is at {t:g}"))
    for channel, dead_time in enumerate(counters.dead_time):
        if dead_time:
            _require_apart(np.array([t for t, own in record if own == channel]), dead_time)
    return record


def _require_apart(times: np.ndarray, dead_time: float) -> None:
    """The clicks of one counter."""
    least = dead_time * (1 - _DEAD_TIME_SLACK) - 4 * np.spacing(np.abs(times[1:]))
    for first in np.flatnonzero(np.diff(times) < least)[:1]:
        requirement = f"lie at least the `dead_time` of {dead_time:g} apart in each channel"
        found = f"two are at {times[first]:g} and {times[first + 1]:g}"
        raise ValueError(_checks.must("clicks", requirement, found))


def _by_position(name: str, value: object) -> list[Any]:
    """A pandas Series would otherwise be read by its labels."""
    if not _checks.is_list(value):
        raise _checks.wrong_type(name, "a list", value)
    if hasattr(value, "columns"):
        raise _checks.wrong_type(name, "a list or a column, not a whole table", value)
    return list(value)


def _from_each_channel(problem: Problem, lists: Sequence[ArrayLike]) -> list[Click]:
    if len(lists) != problem.system.channels:
        requirement = f"have a list of times for each of the {problem.system.channels} channel(s)"
        raise ValueError(_checks.must("clicks", requirement, f"it has {len(lists)}"))
    record = []
    for channel, given in enumerate(lists):
        unmasked = np.ma.compressed(given) if np.ma.isMA(given) else given
        record += [(t, channel) for t in _checks.times("clicks", unmasked, least=0).tolist()]
    return sorted(record)


def _from_one_list(
    problem: Problem, clicks: Sequence[float], which: Sequence[int] | None
) -> list[Click]:
    times = _checks.times("clicks", clicks, least=0).tolist()
    channels = which
    if channels is None:
        channels = [0] * len(times) if problem.system.channels == 1 else []
    if len(channels) != len(times):
        requirement = f"give the channel of each of the {len(times)} clicks"
        raise ValueError(_checks.must("which", requirement, f"it is {which}"))
    return [(t, problem.channel("which", k)) for t, k in zip(times, channels, strict=True)]
