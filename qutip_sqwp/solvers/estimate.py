"""An array that knows its error."""

from typing import Any

import numpy as np

from .._saved import Fields, Saved
from .truncation import Truncation


class Estimate(Saved, np.ndarray, saved_as="Estimate"):  # type: ignore[misc]
    """An array with the ``.truncation`` of the run that gave it. Arithmetic gives plain arrays."""

    truncation: Truncation | None = None

    @classmethod
    def of(cls, values: np.ndarray, truncation: Truncation) -> "Estimate":
        estimate = values.view(cls)
        estimate.truncation = truncation
        return estimate

    def __array_finalize__(self, source: Any) -> None:
        # Copies and parts of the values have the same error.
        self.truncation = getattr(source, "truncation", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain if plain.ndim else plain[()]

    def __copy__(self) -> "Estimate":
        return self.copy()

    def _fields(self) -> Fields:
        return {"values": np.asarray(self), "truncation": self.truncation}

    @classmethod
    def _restored(cls, fields: Fields) -> "Estimate":
        return cls.of(fields["values"], fields["truncation"])
