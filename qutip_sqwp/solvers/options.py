"""The ``options`` of the solvers."""

import difflib
from typing import Any

from .. import _checks, defaults
from .._qutip.maps import MAPS, PROGRESS_BARS
from .._qutip.options import COMMON_OPTIONS
from .._types import Keywords
from ..errors import UnknownOptionError
from ..integrators.integrator import Integrator
from ..integrators.select import INTEGRATORS

COMMON: dict[str, Any] = {
    "progress_bar": "",
    "progress_kwargs": {"chunk_size": 10},
    "max_memory": defaults.MAX_MEMORY,
    "max_step": 0,
    "breakpoints": (),
    "oscillators": None,
    "num_cpus": None,
}
STORAGE: dict[str, Any] = {
    "store_states": None,
    "store_final_state": False,
    "normalize_output": False,
}
MAP: dict[str, Any] = {"map": "serial", "mpi_options": {}}
ANALYSIS: dict[str, Any] = {**COMMON, "integrator": "", **dict.fromkeys(COMMON_OPTIONS)}


def checked_options(options: Keywords | None, known: Keywords) -> dict[str, Any]:
    """A new dict of ``options`` over the defaults in ``known``."""
    given = _checks.mapping("options", options)
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            if key in (*COMMON_OPTIONS, "method", "norm_tol", "norm_t_tol", "norm_steps", "tol"):
                hint = " Here the argument `tol` sets the accuracy."
            raise UnknownOptionError(
                f"`options` has the unknown key {key!r}.{hint} "
                f"This solver knows {', '.join(sorted(known))}."
            )
    merged = {**known, **{key: value for key, value in given.items() if value is not None}}
    _checks.choice("options['progress_bar']", merged["progress_bar"], list(PROGRESS_BARS))
    for key in ("max_memory", "atol", "nsteps", "dt", "num_cpus"):
        if merged.get(key) is not None and not _checks.is_infinite(merged[key]):
            _checks.positive(f"options[{key!r}]", merged[key])
    for key in ("max_step", "rtol", "first_step", "min_step"):
        if merged.get(key) is not None and not _checks.is_infinite(merged[key]):
            _checks.real(f"options[{key!r}]", merged[key], 0)
    for key in {"progress_kwargs", "mpi_options"} & set(merged):
        merged[key] = _checks.mapping(f"options[{key!r}]", merged[key])
    breakpoints = _checks.array("options['breakpoints']", merged["breakpoints"])
    merged["breakpoints"] = tuple(sorted(breakpoints.ravel().tolist()))
    if "map" in merged:
        _checks.choice("options['map']", merged["map"], MAPS)
    return merged


def chosen_integrator(option: object) -> type[Integrator] | None:
    """The class that ``options["integrator"]`` names or is; None leaves the choice open."""
    if isinstance(option, type) and issubclass(option, Integrator):
        return option
    if option is None or (isinstance(option, str) and not option):
        return None
    return INTEGRATORS.get(_checks.choice("options['integrator']", option, ["auto", *INTEGRATORS]))
