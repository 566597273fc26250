"""The ``e_ops`` of a solver: those that QuTiP takes, and observables of the output field."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo

from .. import _checks, defaults
from .._numerics.entries import Entries
from .._types import EOps, Key
from ..integrators.integrator import Integrator
from ..output import FieldObservable
from .natural_size import NaturalSize, of_field
from .problem import Problem
from .run import Output


class Observables:
    """``given`` maps each key of ``e_data`` to the user's object."""

    def __init__(self, e_ops: EOps, problem: Problem) -> None:
        self.given = keyed(e_ops)
        self._problem = problem
        problem.require_sendable("`e_ops`", self.given)
        self.fields: dict[Key, FieldObservable] = {}
        self.matrices: dict[Key, tuple[np.ndarray, bool]] = {}
        for key, op in self.given.items():
            name = f"e_ops[{key!r}]"
            if isinstance(op, FieldObservable):
                problem.channel(f"{name}.channel", op.channel)
                if op.kind == "flux":
                    problem.require_finite_flux(op.channel, f"flux for `{name}`")
                self.fields[key] = op
            elif isinstance(op, Qobj | QobjEvo):
                problem.system.operator(name, op)
                if isinstance(op, Qobj):
                    self.matrices[key] = _weights(op, problem.system.kept)
            elif not callable(op):
                raise _checks.wrong_type(name, "an operator, a function or a sqwp.output", op)
            else:
                _checks.function(name, op, "t", "rho")

    @property
    def operators(self) -> list[Entries]:
        """The constant operators among them, on the user's space."""
        return [Entries.of(self.given[key]) for key in self.matrices]

    def of_field(self, step: Integrator, t: float, states: np.ndarray) -> list[np.ndarray]:
        """The field observables of each matrix in a batch."""
        equation = step.equation
        hermitian = step.request.is_one_state
        if equation.system.feedback:
            equation = equation.fed(t, equation.system_states(states)[0])
        outputs = equation.operators(t).outputs
        return [
            op.of_matrices(equation, outputs[op.channel], states, hermitian)
            for op in self.fields.values()
        ]

    def of_system(
        self,
        times: Sequence[float],
        rhos: np.ndarray,
        hermitian: bool = True,
        qobj: Callable[[np.ndarray], Qobj] | None = None,
    ) -> dict[Key, Any]:
        """The other observables of each matrix in a stack, each at its own time."""
        values: dict[Key, Any] = {}
        flat = rhos.reshape(len(rhos), -1)
        qobj = qobj or self._problem.system.qobj
        for key, op in self.given.items():
            if key in self.matrices:
                weights, is_real = self.matrices[key]
                values[key] = (flat @ weights).real if is_real and hermitian else flat @ weights
            elif isinstance(op, QobjEvo):
                at = {t: _weights(op(t), self._problem.system.kept) for t in set(times)}
                means = ((row @ at[t][0], at[t][1]) for t, row in zip(times, flat, strict=True))
                values[key] = [x.real if is_real and hermitian else x for x, is_real in means]
            elif key not in self.fields:
                values[key] = [op(t, qobj(rho.copy())) for t, rho in zip(times, rhos, strict=True)]
        return values

    def outputs(self, columns: Sequence[np.ndarray]) -> list[Output]:
        """The values of each field observable, as two runs compare them."""
        return [
            blank._replace(values=values)
            for blank, values in zip(self._blank_outputs, columns, strict=True)
        ]

    def means(self, rhos: np.ndarray) -> list[np.ndarray]:
        """The mean of each constant operator, in each matrix of a stack."""
        return [rhos.reshape(len(rhos), -1) @ weights for weights, _ in self.matrices.values()]

    def outputs_of_means(self, parts: Sequence[list[np.ndarray]]) -> list[Output]:
        """From the ``means`` at successive times, for runs that do not compare all their states."""
        outputs = []
        for (weights, _), means in zip(
            self.matrices.values(), zip(*parts, strict=True), strict=False
        ):
            size = float(np.abs(weights).max()) / defaults.FIELD_SLACK
            outputs.append(Output(np.concatenate(means), size, least=size))
        return outputs

    @cached_property
    def _blank_outputs(self) -> list[Output]:
        outputs = []
        for op in self.fields.values():
            is_flux = op.kind == "flux"
            channels = [op.channel] * (2 if is_flux else 1)
            natural = self._problem.natural_flux(channels, 0.5)
            terms = NaturalSize(self._problem, [of_field(channel) for channel in channels])
            outputs.append(Output(np.zeros(0), natural, terms, is_intensity=is_flux))
        return outputs

    def __getstate__(self) -> dict[str, Any]:
        # Only the calling process compares runs.
        return {key: value for key, value in vars(self).items() if key != "_blank_outputs"}


def keyed(e_ops: EOps) -> dict[Key, Any]:
    """One operator, a list or a dict, as a new dict."""
    return dict(e_ops) if isinstance(e_ops, dict) else dict(enumerate(_checks.listed(e_ops)))


def _weights(op: Qobj, kept: np.ndarray) -> tuple[np.ndarray, bool]:
    """The weights of the entries of a state, and whether the mean of ``op`` is real."""
    entries = Entries.of(op)
    size = op.shape[0]
    # Qobj.isherm has an absolute tolerance, which a small operator would always meet.
    skew = Entries.join([entries, entries.dag().scaled(-1)])
    gaps = skew.dense(size) if size <= defaults.DENSE_DIMENSION else skew.sparse(size).data
    is_real = np.abs(gaps).max(initial=0) <= 1e-12 * np.abs(entries.value).max(initial=0)
    return entries.on(kept, size).dense(len(kept)).T.ravel(), bool(is_real)
