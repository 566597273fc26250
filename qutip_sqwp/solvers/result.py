"""The result of one evolution."""

from typing import Any

import numpy as np
import qutip

from ..forms import Form
from ..forms.system import System
from .convergence import Truncation
from .observables import picklable


class Result(qutip.Result):
    """A ``qutip.Result`` of the system's states and the ``e_ops``.

    Attributes
    ----------
    truncation
        The form, the cutoff and the estimated error.
    hierarchy, form
        With ``options={"store_hierarchy": True}``: the states on the larger space, and the form
        whose ``system_state`` and ``block`` read them. Otherwise empty and None.
    """

    truncation: Truncation

    def __init__(self, e_ops: dict[Any, Any], options: dict[str, Any], solver: str) -> None:
        super().__init__(
            None, {"store_states": False, "store_final_state": False}, solver=solver, stats={}
        )
        self.options = dict(options)
        self.e_ops = dict(e_ops)
        self.e_data: dict[Any, Any] = {key: [] for key in self.e_ops}
        self.hierarchy: list[qutip.Qobj] = []
        self.form: Form | None = None
        self._last: qutip.Qobj | None = None

    def record(self, t: float, system: System, rho: np.ndarray, values: dict[Any, Any]) -> None:
        self.times.append(t)
        for key, column in self.e_data.items():
            column.append(values[key])
        if stores_states(self.options, self.e_ops):
            self.states.append(hermitian_qobj(rho, system.dims))

    def finish(self, system: System, rho: np.ndarray) -> None:
        if self.options["store_final_state"]:
            self._last = hermitian_qobj(rho, system.dims)

    @property
    def final_state(self) -> qutip.Qobj | None:
        return self.states[-1] if self.states else self._last

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "e_ops": picklable(self.e_ops)}

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}  {getattr(self, 'truncation', '')}\n>"


def stores_states(options: dict[str, Any], e_ops: dict[Any, Any]) -> bool:
    return bool(not e_ops if options["store_states"] is None else options["store_states"])


def hermitian_qobj(rho: np.ndarray, dims: list[int]) -> qutip.Qobj:
    return qutip.Qobj((rho + rho.conj().T) / 2, dims=[dims, dims], isherm=True, copy=False)
