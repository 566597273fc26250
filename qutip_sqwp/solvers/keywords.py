"""The keywords that every solver shares."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .mesolve import mesolve

Solver = TypeVar("Solver", bound=Callable[..., Any])

_SHARED = ("L", "pulse", "S", "form", "n_max", "tol", "args", "options")


def solver_keywords(*without: str) -> Callable[[Solver], Solver]:
    """Spell out a function's ``**keywords`` as those of ``mesolve``, for help() and for errors."""
    shared = inspect.signature(mesolve).parameters

    def decorate(function: Solver) -> Solver:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        added = [shared[name] for name in _SHARED if name not in (*without, *signature.parameters)]
        signature = signature.replace(parameters=own + added)

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            try:
                signature.bind(*arguments, **keywords)
            except TypeError as error:
                raise TypeError(f"{function.__name__}(): {error}") from None
            return function(*arguments, **keywords)

        vars(checked)["__signature__"] = signature
        return cast(Solver, checked)

    return decorate
