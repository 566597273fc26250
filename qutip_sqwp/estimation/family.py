"""The problems that a user's ``setup`` gives for the values of some parameters."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._types import Keywords
from ..solvers.arguments import Arguments
from ..solvers.problem import Problem
from ..solvers.setup import Setup

SetupFunction = Callable[..., Mapping[str, Any]]

_NEEDED = ("H", "rho0", "L", "pulse")
_OPTIONAL = ("c_ops", "S", "args")


class ChangingSetupError(ValueError):
    """A ``setup`` gives another kind of system for other values, so the two cannot be compared."""


# What a `setup`, or the check of what it returns, raises for a value such as a negative rate.
OUT_OF_RANGE = (ValueError, ArithmeticError)


@dataclass(frozen=True, kw_only=True, eq=False)
class Family:
    """Calls ``setup`` with a number for each of the ``names``.

    Attributes
    ----------
    name, first
        The argument that gave the parameters, and their values there.
    shared
        The fields of ``Arguments`` that do not come from ``setup``.
    known, has_fixed_steps
        As in ``Setup.checked``.
    shape
        What must be the same for all values. The first problem fills it in.
    """

    setup: SetupFunction
    names: Sequence[str]
    name: str
    first: np.ndarray
    times: np.ndarray
    shared: Keywords
    known: Keywords
    has_fixed_steps: bool
    shape: dict[str, Any]

    @classmethod
    def read(
        cls,
        setup: SetupFunction,
        name: str,
        parameters: object,
        times: np.ndarray,
        shared: Keywords,
        known: Keywords,
        has_fixed_steps: bool,
    ) -> "Family":
        given = _checks.mapping(name, parameters)
        if not given or not all(isinstance(key, str) for key in given):
            raise ValueError(_checks.must(name, "map names to numbers", f"it is {parameters!r}"))
        first = np.array([_checks.real(f"{name}[{key!r}]", value) for key, value in given.items()])
        if not callable(setup):
            raise _checks.wrong_type("setup", "a function of the parameters", setup)
        try:
            inspect.signature(setup).bind(**given)
        except TypeError as error:
            requirement = f"take the keys of `{name}` as its arguments"
            raise TypeError(_checks.must("setup", requirement, str(error))) from None
        return cls(
            setup=setup,
            names=list(given),
            name=name,
            first=first,
            times=times,
            shared=shared,
            known=known,
            has_fixed_steps=has_fixed_steps,
            shape={},
        )

    def problem(self, values: np.ndarray) -> Problem:
        # The root of a negative rate is NaN, which the checks then refuse.
        with np.errstate(all="ignore"):
            given = self.setup(**dict(zip(self.names, values.tolist(), strict=True)))
        if not isinstance(given, Mapping) or not (
            set(_NEEDED) <= set(given) <= {*_NEEDED, *_OPTIONAL}
        ):
            requirement = "return a dict of H, rho0, L and pulse, and if needed c_ops, S and args"
            found = f"its keys are {list(given)}" if isinstance(given, Mapping) else "it does not"
            raise TypeError(_checks.must("setup", requirement, found))
        self._require_same("the dims of H", _dims_of(given["H"]), values)
        args = _checks.mapping("args", self.shared.get("args"))
        args |= _checks.mapping("args", given.get("args"))
        arguments = Arguments.among(
            {"c_ops": None, "S": None, **self.shared, **given, "args": args}
        )
        setup = Setup.checked(
            arguments, known=self.known, tlist=self.times, has_fixed_steps=self.has_fixed_steps
        )
        self._require_same("the dims", setup.system.dims, values)
        self._require_same("the number of channels", setup.system.channels, values)
        self._require_same("whether rho0 is None", given["rho0"] is None, values)
        problem = Problem.starting(setup, given["rho0"], self.times)
        problem.require_true_states("an estimate")
        return problem

    def first_problem(self) -> Problem:
        """An error says that it is one of the user's own values."""
        try:
            return self.problem(self.first)
        except ValueError as error:
            at = dict(zip(self.names, self.first.tolist(), strict=True))
            raise type(error)(f"What `setup` returns for `{self.name}` = {at}: {error}") from None

    def if_allowed(self, values: np.ndarray) -> Problem | None:
        """None if the values lie outside the range that ``setup`` is meant for."""
        try:
            return self.problem(values)
        except ChangingSetupError:
            raise
        except OUT_OF_RANGE:
            return None

    def _require_same(self, what: str, found: object, values: np.ndarray) -> None:
        if (expected := self.shape.setdefault(what, found)) != found:
            at = dict(zip(self.names, values.tolist(), strict=True))
            change = f"{what} changes from {expected} to {found} at {at}"
            raise ChangingSetupError(_checks.must("setup", "keep the system's dimensions", change))


def _dims_of(H: Any) -> Any:
    """Those of its first term. If H alone changes, reading it would blame the other operators."""
    while isinstance(H, list | tuple) and H:
        H = H[0]
    return getattr(H, "dims", None)
