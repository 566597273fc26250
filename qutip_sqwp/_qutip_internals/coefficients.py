"""Coefficients that QuTiP's public functions would not make."""

from typing import Any

from qutip.core.cy.coefficient import FunctionCoefficient, MulCoefficient, StrFunctionCoefficient


def product(first: Any, second: Any) -> Any:
    """QuTiP's own ``*`` fits a new spline to two arrays, which is not their product."""
    return MulCoefficient(first, second)


def postponed(value: Any, args: dict[str, Any]) -> Any:
    """``value``, or a coefficient that waits for the solver's ``args`` if some are missing."""
    if isinstance(value, str):
        coefficient = StrFunctionCoefficient(value, args)
    elif callable(value) and not hasattr(value, "replace_arguments"):
        try:
            coefficient = FunctionCoefficient(value, args)
        except ValueError:  # no signature
            return value
    else:
        return value
    try:
        coefficient(0.0)
    except (NameError, KeyError):
        return coefficient
    except TypeError as error:
        if "missing" in str(error):
            return coefficient
    return value
