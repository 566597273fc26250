"""The results of many trajectories: QuTiP's classes, with states summed as arrays."""

from typing import Any

import numpy as np
import qutip
from qutip.solver.stochastic import StochasticResult

from .. import defaults
from ..forms.system import System
from ..solvers.convergence import Truncation
from ..solvers.result import Result, hermitian_qobj, stores_states
from .walk import Track


class Trajectory(Result):
    """One conditional evolution. It also has the attributes of its detector's record."""

    log_likelihood: float


def trajectory(
    track: Track, member: int, times: list[float], system: System, template: Result, states: bool
) -> Trajectory:
    """One member of a batch. Its states become ``Qobj`` only if ``states``."""
    result = Trajectory(template.e_ops, template.options, template.solver)
    result.times = times
    result.e_data = {key: column[:, member].copy() for key, column in track.columns.items()}
    result.log_likelihood = float(track.detector.log_likelihood[member])
    for name, value in track.detector.record(member).items():
        setattr(result, name, value)
    if states:
        if stores_states(result.options, result.e_ops):
            result.states = [hermitian_qobj(rhos[member], system.dims) for rhos in track.states]
        result.finish(system, track.final[member])
    return result


class Ensemble(qutip.MultiTrajResult):
    """Sums each batch's states as arrays, since a ``Qobj`` each would cost more than the run."""

    truncation: Truncation

    def __init__(self, e_ops: Any, options: dict[str, Any], **keywords: Any) -> None:
        summed_here = {"store_states": False, "store_final_state": False}
        super().__init__(e_ops, {**options, **summed_here}, **keywords)
        self._wants_final = options["store_final_state"]
        self._dims: list[int] = []
        self._sums: dict[Any, Any] = {}

    def add_sums(self, track: Track, count: int, dims: list[int]) -> None:
        """Add the first ``count`` members of a batch."""
        sums: dict[Any, Any] = {}
        if track.states:
            sums["states"] = np.array([rhos[:count].sum(axis=0) for rhos in track.states])
        if track.states or self._wants_final:
            sums["final"] = track.final[:count].sum(axis=0)
        for key, column in track.columns.items():
            sums["values", key] = column[:, :count].sum(axis=1)
            sums["squares", key] = (np.abs(column[:, :count]) ** 2).sum(axis=1)
        self._dims = dims
        self._sums = {key: self._sums.get(key, 0) + value for key, value in sums.items()}

    def precise_after(self, track: Track, tolerances: np.ndarray) -> np.ndarray:
        """For each member of a batch, whether with it every mean would be within (atol, rtol).

        QuTiP's own test takes ⟨x²⟩ for ⟨|x|²⟩, and so stops at once for a complex observable.
        """
        counts = self.num_trajectories + 1 + np.arange(track.detector.members)
        # A few equal trajectories would meet any tolerance.
        precise = counts >= defaults.FIRST_BATCH
        for (key, column), (atol, rtol) in zip(track.columns.items(), tolerances, strict=True):
            mean, square = (
                np.abs(self._sums.get((name, key), 0) + terms.T.cumsum(axis=0)) / counts[:, None]
                for name, terms in (("values", column), ("squares", np.abs(column) ** 2))
            )
            allowed = (counts[:, None] - 1) * (atol + rtol * mean) ** 2
            precise &= (square - mean**2 <= allowed + 1e-14 * square).all(axis=1)
        return precise

    @property
    def average_states(self) -> list[qutip.Qobj] | None:
        if "states" not in self._sums:
            return None
        means = self._sums["states"] / self.num_trajectories
        return [hermitian_qobj(rho, self._dims) for rho in means]

    @property
    def average_final_state(self) -> qutip.Qobj | None:
        if "final" not in self._sums:
            return None
        return hermitian_qobj(self._sums["final"] / self.num_trajectories, self._dims)

    @property
    def std_e_data(self) -> dict[Any, list[float]]:
        """√(⟨|x|²⟩ − |⟨x⟩|²), which is also right for a complex observable."""
        variances = {
            key: self._sums["squares", key] / self.num_trajectories - np.abs(mean) ** 2
            for key, mean in self.average_e_data.items()
        }
        return {key: list(np.sqrt(np.maximum(each, 0))) for key, each in variances.items()}

    def merge(self, other: Any, p: float | None = None) -> Any:
        if not isinstance(other, Ensemble):
            return NotImplemented
        merged = super().merge(other, p)
        mine, theirs, total = self.num_trajectories, other.num_trajectories, merged.num_trajectories
        share = mine / total if p is None else p
        merged._dims = self._dims
        merged._sums = {
            key: total * (share * value / mine + (1 - share) * other._sums[key] / theirs)
            for key, value in self._sums.items()
            if key in other._sums
        }
        merged.truncation = max(self.truncation, other.truncation, key=lambda each: each.error)
        merged.heterodyne = getattr(self, "heterodyne", False)
        return merged


class CountingResult(Ensemble, qutip.McResult):
    """A ``qutip.McResult`` with ``.truncation``. ``col_which`` is the channel of each click."""


class CurrentResult(Ensemble, StochasticResult):
    """The result of ``qutip.smesolve``, with ``.truncation``."""

    @property
    def measurement(self) -> np.ndarray | None:
        """The currents, as one array with the trajectories along its first axis."""
        records = super().measurement
        return None if records is None else np.asarray(records)
