"""An array that knows its error."""

from typing import Any

import numpy as np

from .._saved import Fields, Saved
from .truncation import Truncation


class Estimate(Saved, np.ndarray, saved_as="Estimate"):  # type: ignore[misc]
    """An array with the ``.truncation`` of the run that gave it. Arithmetic gives plain arrays.

    A Fisher information also has the ``.standard_error`` of each element. Otherwise that is None.
    """

    truncation: Truncation | None = None
    standard_error: np.ndarray | None = None

    @classmethod
    def of(
        cls, values: np.ndarray, truncation: Truncation, standard_error: np.ndarray | None = None
    ) -> "Estimate":
        estimate = values.view(cls)
        estimate.truncation = truncation
        estimate.standard_error = standard_error
        return estimate

    def __array_finalize__(self, source: Any) -> None:
        # Copies and parts of the values have the same error.
        self.truncation = getattr(source, "truncation", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain if plain.ndim else plain[()]

    def __copy__(self) -> "Estimate":
        twin = self.copy()
        twin.standard_error = self.standard_error
        return twin

    def __deepcopy__(self, memo: Any) -> "Estimate":
        return self.__copy__()

    def _fields(self) -> Fields:
        fields = {"values": np.asarray(self), "truncation": self.truncation}
        if self.standard_error is not None:
            fields["standard_error"] = self.standard_error
        return fields

    @classmethod
    def _restored(cls, fields: Fields) -> "Estimate":
        return cls.of(fields["values"], fields["truncation"], fields.get("standard_error"))
