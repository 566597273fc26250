"""The state of the outgoing light in chosen packets v, with B = ∫ v*(t) b(t) dt."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..errors import ImpossibleRecordError, TruncationWarning, warn
from ..light.packet import Packet
from ..light.pulse import Pulses
from ..model.model import Model
from ..resolution import Resolution
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import Attempt, ConvergenceLoop
from ..solvers.own_cutoff import check_cutoffs
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from .collecting import collecting_problem, first_state
from .heralds import Conditioned, Heralds
from .virtual_cavities import VirtualCavities

# A virtual cavity that overflows only on the way gets more levels, at most this often.
_MOST_WIDENINGS = 3
# A herald whose probability two runs give differently by this fraction is only their noise.
_NO_HERALD = 0.5


def output_state(
    H: OperatorLike,
    rho0: Qobj | None,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    mode: Packet | Sequence[Packet],
    dim: int | Sequence[int],
    channel: int | Sequence[int] = 0,
    system: bool = False,
    heralds: Mapping[int, int | ArrayLike] | None = None,
    efficiency: float | Sequence[float] = 1,
    dark_rate: float | Sequence[float] = 0,
    return_probability: bool = False,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Any:
    """The density matrix of the output modes B = ∫ v*(t) b(t) dt, in the number basis.

    Parameters
    ----------
    tlist
        The light is collected from its first time to its last, which should cover ``mode``.
    mode
        The packet v, such as one from :func:`output_modes`, or a list of them. Those in one
        channel must be orthogonal. With ``system`` the list may be empty.
    dim
        The number of levels, or one for each mode. If more than 30 ``tol`` of the state lies
        above them, a ``TruncationWarning`` says so. The cost grows as their product cubed.
    channel
        The output channel, or one for each mode.
    system
        Whether to return the state of the system and the modes together, at the last time.
    heralds
        What detectors on other channels saw during ``tlist``. ``{1: 2}`` is exactly two clicks in
        channel 1, at any times. ``{1: [0.4, 2.3]}`` is clicks at just those times.
    efficiency, dark_rate
        Those of the heralding detectors: each a number, or one for each channel of ``L``.
    return_probability
        Whether to return the probability of the ``heralds`` too. For click times it is a density.
    H, rho0, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`.

    Returns
    -------
    Qobj, or (Qobj, float)
        The normalised state, with the system first if it is asked for; and the probability.

    Examples
    --------
    >>> state = sqwp.output_state(qutip.qzero(2), qutip.basis(2, 1), [0, 30], dim=2,
    ...     mode=sqwp.packets.decaying_exponential(1), L=qutip.destroy(2), pulse=None)
    >>> print(f"{state[1, 1].real:.5f}")
    1.00000
    """
    arguments = Arguments.among(locals())
    problem = collecting_problem(arguments, rho0, tlist)
    _checks.choice("return_probability", return_probability, (False, True))
    question = _ModeStateTask(
        problem,
        VirtualCavities.read(problem, mode, dim, channel),
        Heralds.read(problem, heralds, efficiency, dark_rate),
        _checks.choice("system", system, (False, True)),
    )
    caught = question.answer()
    if caught.beyond > defaults.FIELD_SLACK * problem.tol:
        warn(
            f"`dim` = {dim} is too small: {caught.beyond:.2g} of the state lies above it. "
            "Raise it.",
            TruncationWarning,
        )
    if caught.block.trace().real < 1e-6:
        found = f"nothing lies in the lowest {dim} level(s)"
        raise ValueError(_checks.must("dim", "be large enough to hold the state", found))
    state = question.qobj(caught.block / caught.block.trace().real)
    return (state, caught.probability) if return_probability else state


class _Caught(NamedTuple):
    """The wanted ``block`` of the normalised state, and the most that the top levels held."""

    block: np.ndarray
    crowding: float
    probability: float
    # The same, with the time of each click in units of its rate.
    share: float

    @property
    def beyond(self) -> float:
        return max(1 - self.block.trace().real, self.crowding)


def _require_possible(chances: Sequence[float]) -> None:
    """Two runs in a row must roughly agree on the probability of the heralds."""
    if not any(abs(new - old) < _NO_HERALD * new for old, new in pairwise(chances)):
        found = "their probability is zero, or too small to tell from zero at this `tol`"
        raise ImpossibleRecordError(_checks.must("heralds", "be able to occur", found))


def _wider_cavities(attempts: Sequence[Attempt[_Caught]]) -> Resolution | None:
    last = attempts[-1]
    if last.run is None or not last.run.lacks_levels or len(attempts) > _MOST_WIDENINGS:
        return None
    return replace(last.start, output_spare=2 * last.start.output_spare + 3)


class _ModeStateTask:
    """The state of the ``cavities`` given the ``heralds``, with or without the system."""

    def __init__(self, problem: Problem, cavities: VirtualCavities, heralds: Heralds, system: bool):
        self._problem = problem
        self._cavities = cavities
        self._heralds = heralds
        self._with_system = system
        # The probability that each run at the present floor gave.
        self._chances: list[float] = []
        if not (system or cavities.modes):
            raise ValueError(_checks.must("mode", "hold a packet, or `system` be True", "neither"))
        if shared := set(heralds.counts) & set(cavities.channels):
            found = f"channel {min(shared)} has both; tap it with a beam splitter in `S`"
            raise ValueError(_checks.must("heralds", "be on other channels than `mode`", found))
        size = math.prod(cavities.dims) * (problem.system.size if system else 1)
        problem.admit(100 * size**2, f"a state with {size} levels", "Lower `dim`")
        ends = [problem.end] if system or heralds.counts else [v.support[1] for v in cavities.modes]
        self._end = float(np.clip(max(ends), *problem.window))

    def answer(self) -> _Caught:
        problem = self._problem
        convergence = self._convergence()
        best = convergence.best()
        coarse_value = best.value if problem.fixed else best.coarse_value
        _require_possible([coarse_value.probability, best.value.probability])
        if best.value.share < defaults.LEAST_FLOOR:
            requirement = (
                f"have a probability above {defaults.LEAST_FLOOR:g}, for the steps to resolve it"
            )
            raise ImpossibleRecordError(_checks.must("heralds", requirement, "they are rarer"))
        convergence.judged(best)
        check_cutoffs(convergence, best, self._convergence_for, self._heralds.total)
        return best.value

    def _convergence(self) -> ConvergenceLoop[_Caught]:
        # Clicks bring up the far tail of the light's state.
        base = self._heralds.resolution(self._problem, "heralds", spare=self._heralds.total // 2)
        meshes = [mode.mesh for mode in self._cavities.modes]
        return ConvergenceLoop(
            self._problem, self._solve, base, meshes, self._cavities.system, retry=_wider_cavities
        )

    def _convergence_for(self, problem: Problem) -> ConvergenceLoop[_Caught]:
        cavities = replace(self._cavities, problem=problem)
        return _ModeStateTask(problem, cavities, self._heralds, self._with_system)._convergence()

    def qobj(self, block: np.ndarray) -> Qobj:
        system = self._problem.system
        dims = self._cavities.dims
        matrix = (block + block.conj().T) / 2
        if not self._with_system:
            return Qobj(matrix, dims=[dims, dims])
        if not dims:
            return system.qobj(matrix, True)
        whole = system.template.shape[0]
        levels = math.prod(dims)
        places = np.add.outer(system.kept * levels, np.arange(levels)).ravel()
        rows, columns = (index.ravel() for index in np.meshgrid(places, places, indexing="ij"))
        data = scipy.sparse.csr_matrix((matrix.ravel(), (rows, columns)), (whole * levels,) * 2)
        # A space with restricted excitations has fewer states than its dims say.
        dims = [*(system.dims if math.prod(system.dims) == whole else [whole]), *dims]
        is_small = whole * levels <= defaults.DENSE_STATE or whole == system.size
        return Qobj(data.toarray() if is_small else data, dims=[dims, dims])

    def _solve(self, model: Model) -> Run[_Caught]:
        problem = self._problem
        cavities = self._cavities
        resolution = model.resolution
        numbers = cavities.numbers(model.system, resolution)
        rho = first_state(problem, numbers[0], ~numbers[1:].any(axis=0))
        record = Conditioned(problem, model, rho, self._heralds)
        tops = np.maximum(np.subtract(cavities.levels(resolution), 2), cavities.dims)
        is_top = (numbers[1:] >= tops[:, None]).any(axis=0)
        history = []
        for step in record.steps(self._end):
            state = step.system_states(np.array([step.end]))[0, -1]
            history.append((state.diagonal()[is_top].real.sum(), float(state.trace().real)))
        share = history[-1][1]
        block = self._wanted(cavities.caught(state, model.system, resolution), numbers)
        scale = share if share > 0 else math.inf
        rarity = share * record.weight
        crowding = max(top / max(whole, scale) for top, whole in history)
        caught = _Caught(block / scale, crowding, rarity * record.natural, rarity)
        # Noise would make the convergence loop lower the floor again and again.
        self._chances = [*self._chances[: len(resolution.targets) - 1], rarity]
        if len(self._chances) > 2:
            _require_possible(self._chances)
        # A rare herald is judged on the normalised state, and lowers the floor as a faint output.
        outputs = [
            Output(caught.block, 1, least=1, is_on_system=self._with_system),
            Output(np.array([rarity]), 1, least=defaults.LEAST_FLOOR),
        ]
        # On the way, a virtual cavity can hold more photons than it ends with.
        harmless = max(defaults.FIELD_SLACK * problem.tol, 3 * (1 - caught.block.trace().real))
        return Run(
            caught,
            outputs=outputs,
            logarithms=math.log(rarity) if rarity > 0 else math.nan,
            lacks_levels=rarity > 0 and crowding > harmless,
        )

    def _wanted(self, state: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The part on the first levels of the modes, with the system kept or traced out."""
        dims = self._cavities.dims
        shape = (self._problem.system.size if self._with_system else 1, *dims)
        inside = (numbers[1:] < np.array(dims)[:, None]).all(axis=0)
        block = np.zeros((math.prod(shape),) * 2, complex)
        traced = np.zeros_like(numbers[0]) if self._with_system else numbers[0]
        for level in np.unique(traced):
            own = np.flatnonzero(inside & (traced == level))
            places = np.ravel_multi_index((numbers[0, own] - level, *numbers[1:, own]), shape)
            block[np.ix_(places, places)] += state[np.ix_(own, own)]
        return block
