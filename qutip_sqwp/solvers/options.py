"""The ``options`` of the solvers."""

import difflib
from collections.abc import Mapping
from typing import Any

import qutip
from qutip.ui.progressbar import progress_bars

from .. import _checks, defaults
from .._qutip_internals import prepare_mpi_map
from ..errors import UnknownOptionError

COMMON: dict[str, Any] = {
    "progress_bar": "",
    "progress_kwargs": {"chunk_size": 10},
    "max_memory": defaults.MAX_MEMORY,
    "max_step": 0,
}
STORAGE: dict[str, Any] = {
    "store_states": None,
    "store_final_state": False,
    "normalize_output": False,
}
MAP: dict[str, Any] = {"map": "serial", "num_cpus": None, "mpi_options": {}}
# The default stepper understands these. Any other integrator option selects QuTiP's integrator.
STEPPER = ("atol", "rtol", "nsteps", "first_step", "min_step")
ANALYSIS: dict[str, Any] = {**COMMON, **dict.fromkeys(STEPPER)}


def checked_options(options: Any, known: Mapping[str, Any]) -> dict[str, Any]:
    """A new dict of ``options`` over the defaults in ``known``."""
    if options is not None and not isinstance(options, Mapping):
        raise _checks.wrong_type("options", "a dict", options)
    for key in options or {}:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            if key in (*STEPPER, "method", "norm_tol", "norm_t_tol", "norm_steps", "tol"):
                hint = " Here the argument `tol` sets the accuracy."
            raise UnknownOptionError(
                f"`options` has the unknown key {key!r}.{hint} "
                f"This solver knows {', '.join(sorted(known))}."
            )
    given = {key: value for key, value in (options or {}).items() if value is not None}
    merged = {**known, **given}
    _checks.choice("options['progress_bar']", merged["progress_bar"], list(progress_bars))
    for key in ("max_memory", "atol", "nsteps", "dt", "num_cpus"):
        if merged.get(key) is not None and merged[key] != float("inf"):
            _checks.positive(f"options[{key!r}]", merged[key])
    for key in ("max_step", "rtol", "first_step", "min_step"):
        if merged.get(key) is not None and merged[key] != float("inf"):
            _checks.real(f"options[{key!r}]", merged[key], 0)
    if "map" in merged:
        _checks.choice("options['map']", merged["map"], ("serial", "parallel", "loky", "mpi"))
    return merged


def integrator_keys(options: Any) -> dict[str, None]:
    """The integrator options that go with the ``method`` in ``options``, all unset."""
    method = options.get("method") if isinstance(options, Mapping) else None
    # These two need a constant generator.
    integrators = {
        name: integrator
        for name, integrator in qutip.MESolver.avail_integrators().items()
        if name not in ("diag", "krylov")
    }
    chosen = integrators[_checks.choice("options['method']", method or "adams", integrators)]
    keys = {"method", *STEPPER, *chosen.integrator_options} - {"max_step"}
    return dict.fromkeys(keys)


def progress_bar(options: Mapping[str, Any], count: int, shown: bool = True) -> Any:
    name = options["progress_bar"] if shown and count else ""
    return progress_bars[name](count, **options["progress_kwargs"])


def map_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """The ``map_kw`` of QuTiP's maps."""
    settings = {"num_cpus": options["num_cpus"]} if options["num_cpus"] else {}
    if options["map"] == "mpi":
        prepare_mpi_map()
        settings["mpi_options"] = dict(options["mpi_options"])
    return settings
