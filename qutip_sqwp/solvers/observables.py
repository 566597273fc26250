"""The ``e_ops`` of a solver: those that QuTiP takes, and observables of the output field."""

import math
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo

from .. import _checks
from ..forms.stage import Stage
from ..output import FieldObservable
from .problem import Problem


class Observables:
    """``given`` maps each key of ``e_data`` to the user's object."""

    def __init__(self, e_ops: Any, problem: Problem) -> None:
        self.given = keyed(e_ops)
        problem.require_sendable("`e_ops`", self.given)
        self.fields: dict[Any, FieldObservable] = {}
        self._system = problem.system
        self._matrices: dict[Any, tuple[np.ndarray, bool]] = {}
        for key, op in self.given.items():
            name = f"e_ops[{key!r}]"
            if isinstance(op, FieldObservable):
                problem.channel(f"{name}.channel", op.channel)
                self.fields[key] = op
            elif isinstance(op, Qobj | QobjEvo):
                problem.system.operator(name, op)
                if isinstance(op, Qobj):
                    self._matrices[key] = _weights(op)
            elif not callable(op):
                raise _checks.wrong_type(name, "an operator, a function or a sqwp.output", op)

    def of_field(self, t: float, stage: Stage, states: np.ndarray) -> dict[Any, np.ndarray]:
        """The field observables of each matrix in a batch."""
        outputs = stage.operators(t).outputs if self.fields else []
        fields = self.fields.items()
        return {key: op.of_matrices(stage, outputs[op.channel], states) for key, op in fields}

    def of_system(self, t: float, rhos: np.ndarray) -> dict[Any, Any]:
        """The other observables of each system state in a stack."""
        values: dict[Any, Any] = {}
        for key, op in self.given.items():
            if isinstance(op, Qobj | QobjEvo):
                weights, is_real = self._matrices.get(key) or _weights(op(t))
                means = rhos.reshape(len(rhos), -1) @ weights
                values[key] = means.real if is_real else means
            elif key not in self.fields:
                values[key] = [op(t, self._system.qobj(rho)) for rho in rhos]
        return values

    def least_scales(self, rate: float) -> list[float]:
        """For each field observable, the size below which its error is judged absolutely."""
        return [rate if op.kind == "flux" else math.sqrt(rate) for op in self.fields.values()]


def keyed(e_ops: Any) -> dict[Any, Any]:
    """One operator, a list or a dict, as a new dict."""
    return dict(e_ops) if isinstance(e_ops, dict) else dict(enumerate(_checks.listed(e_ops)))


def picklable(e_ops: dict[Any, Any]) -> dict[Any, Any]:
    """``e_ops`` with a lambda replaced by its name, so that a result can always be saved."""
    return {key: op if _checks.pickles(op) else repr(op) for key, op in e_ops.items()}


def _weights(op: Qobj) -> tuple[np.ndarray, bool]:
    matrix = op.full()
    # Qobj.isherm has an absolute tolerance, which a small operator would always meet.
    is_real = np.abs(matrix - matrix.conj().T).max() <= 1e-12 * np.abs(matrix).max()
    return matrix.T.ravel(), bool(is_real)
