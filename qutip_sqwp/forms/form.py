"""What the three public forms share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np
import qutip
from qutip import Qobj, QobjEvo

from .. import _checks, defaults
from ..errors import LostLightWarning, warn
from ..light.pulse import Pulse, checked_pulses
from .ladder import Ladder, Leg, Resolution
from .stage import Stage
from .superoperator import QutipView
from .system import System


class Form(ABC):
    """A system and its pulses as one equation on a larger space, for stock QuTiP solvers.

    The space is the system's, then a ladder of ``n_max + 1`` levels for each packet. Nothing here
    checks the cutoff; :func:`qutip_sqwp.mesolve` does.

    Parameters
    ----------
    H, c_ops, args
        As in ``qutip.mesolve``.
    L, S, pulse
        As in :func:`qutip_sqwp.mesolve`.
    n_max
        The highest level of every ladder, or a list with one for each packet.
    """

    name: ClassVar[str]
    # Whether the error falls steadily with the cutoff, so that two runs predict what is left.
    converges_steadily: ClassVar[bool] = False

    def __init__(
        self,
        H: Any,
        L: Any,
        pulse: Pulse | Sequence[Pulse],
        *,
        n_max: int | Sequence[int],
        S: Any = None,
        c_ops: Any = None,
        args: dict[str, Any] | None = None,
    ) -> None:
        system = System(H, L, S, c_ops, args)
        pulses = checked_pulses(pulse, len(system.L))
        self.n_max = n_max
        fixed = fixed_levels(n_max, pulses)
        limit = Resolution((defaults.TOL,), system_size=system.size)
        limit.admit(math.prod(float(math.prod(fixed[each])) for each in pulses))
        self.require_applicable(pulses)
        self._stage = Stage(system, [self._own_ladder(each, fixed[each]) for each in pulses])

    @classmethod
    def on_stage(cls, stage: Stage) -> "Form":
        """The form with the ladders that a solver chose."""
        form = cls.__new__(cls)
        form._stage = stage
        form.n_max = max((max(ladder.dims) - 1 for ladder in stage.ladders), default=0)
        return form

    @classmethod
    @abstractmethod
    def levels(cls, pulse: Pulse, resolution: Resolution, start: float) -> tuple[int, ...]:
        """The levels for each packet that serve the pulse from ``start`` on."""

    @classmethod
    @abstractmethod
    def ladder(cls, pulse: Pulse, dims: tuple[int, ...], target: float) -> Ladder:
        """One ladder that serves the whole pulse."""

    @classmethod
    def legs(cls, pulse: Pulse, resolution: Resolution, start: float) -> list[Leg]:
        """The ladders that serve the pulse from ``start`` on, one after another."""
        dims = resolution.fixed.get(pulse) or cls.levels(pulse, resolution, start)
        resolution.admit(math.prod(dims))
        return [Leg(start, pulse.support[1], cls.ladder(pulse, dims, resolution.target))]

    @classmethod  # noqa: B027
    def require_applicable(cls, pulses: Sequence[Pulse]) -> None:
        """Raise if the form cannot serve these pulses."""

    @cached_property
    def liouvillian(self) -> QobjEvo:
        """The sparse superoperator, for ``qutip.mesolve`` with :attr:`options`."""
        return self._view.liouvillian()

    @property
    def system_size(self) -> int:
        """The dimension of the system alone."""
        return self._stage.system.size

    @property
    def options(self) -> dict[str, Any]:
        """What ``qutip.mesolve`` needs to be right: no rescaling, and no step over the pulse."""
        packets = [packet for ladder in self._stage.ladders for packet in ladder.pulse.packets]
        longest = min((packet.time_scale / 2 for packet in packets), default=0)
        accuracy = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**9}
        return {"normalize_output": False, "max_step": longest, **accuracy}

    def solver(self, options: dict[str, Any] | None = None) -> qutip.MESolver:
        """A ``qutip.MESolver`` for the form, as ``qutip.correlation_3op`` takes it."""
        return qutip.MESolver(self.liouvillian, options={**self.options, **(options or {})})

    def initial_state(self, rho0: Qobj, t0: float = 0) -> Qobj:
        """The state on the larger space, if the system is in ``rho0`` at the time ``t0``."""
        matrix, t0 = self._stage.system.state("rho0", rho0), _checks.real("t0", t0)
        warn_of_lost_light([ladder.pulse for ladder in self._stage.ladders], t0, "t0")
        return self.lifted_state(matrix, t0)

    def lifted_state(self, matrix: np.ndarray, t0: float) -> Qobj:
        """As :meth:`initial_state`, for any system matrix and with no checks."""
        return self.qobj(
            reduce(np.kron, [each.initial(t0) for each in self._stage.ladders], matrix)
        )

    def lifted(self, op: Qobj) -> Qobj:
        """``op ⊗ 1``, which acts on the system inside the larger space."""
        return self._tensor(op, None)

    def observable(self, op: Qobj) -> Qobj:
        """``op ⊗ W``, whose plain expectation value on the larger space is that of ``op``."""
        return self._tensor(op, self._stage.weight)

    def system_state(self, R: Qobj) -> Qobj:
        """The system's density matrix, tr_aux[R (1 ⊗ W)]."""
        return self._stage.system.qobj(self._stage.system_states(self._matrix(R)[:, None])[0])

    def qobj(self, matrix: np.ndarray) -> Qobj:
        """A matrix on the larger space as a ``Qobj`` with its dims."""
        return self._view.system.qobj(matrix)

    @cached_property
    def _view(self) -> QutipView:
        return QutipView(self._stage.system, self._stage.ladders)

    def _own_ladder(self, pulse: Pulse, dims: tuple[int, ...]) -> Ladder:
        return self.ladder(pulse, dims, defaults.TOL)

    def _tensor(self, op: Qobj, matrix: np.ndarray | None) -> Qobj:
        operator = self._stage.system.operator("op", op)(0)
        ladder = qutip.qeye(self._stage.ladder_size) if matrix is None else Qobj(matrix)
        product = qutip.data.kron(operator.to("csr").data, ladder.to("csr").data)
        return Qobj(product, dims=[self._view.system.dims] * 2)

    def _matrix(self, R: Qobj) -> np.ndarray:
        if not isinstance(R, Qobj):
            raise _checks.wrong_type("R", "a Qobj", R)
        matrix = (R.proj() if R.isket else R).full()
        if matrix.shape != (self._stage.dimension,) * 2:
            requirement = f"be a state with dims {self._view.system.dims}"
            raise ValueError(_checks.must("R", requirement, f"its dims are {R.dims}"))
        return matrix

    def __getstate__(self) -> dict[str, Any]:
        # QuTiP's objects are rebuilt on demand.
        return {key: value for key, value in vars(self).items() if not isinstance(value, QobjEvo)}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: n_max={self.n_max}, dimension {self._stage.dimension}>"


def fixed_levels(n_max: Any, pulses: Sequence[Pulse]) -> dict[Pulse, tuple[int, ...]]:
    """The levels for each packet of each pulse, from the argument ``n_max``."""
    count = sum(len(pulse.packets) for pulse in pulses)
    listed = n_max if isinstance(n_max, list | tuple) else [n_max] * max(count, 1)
    if len(listed) != max(count, 1):
        requirement = f"be one number, or one for each of the {count} packet(s)"
        raise ValueError(_checks.must("n_max", requirement, f"it has {len(listed)}"))
    levels = iter([_checks.integer("n_max", each) + 1 for each in listed])
    return {pulse: tuple(next(levels) for _ in pulse.packets) for pulse in pulses}


def lost_light(pulses: Sequence[Pulse], t0: float) -> float:
    """The largest part of any lit packet that comes before ``t0``."""
    lit = [packet for pulse in pulses if pulse.state.photons > 0 for packet in pulse.packets]
    return max((1 - packet.sample(t0)[1] for packet in lit), default=0)


def warn_of_lost_light(pulses: Sequence[Pulse], t0: float, name: str) -> None:
    if (lost := lost_light(pulses, t0)) > defaults.LOST_LIGHT:
        start = min(pulse.support[0] for pulse in pulses)
        warn(
            f"{lost:.2%} of a pulse comes before `{name}` = {t0:g} and counts as lost light. "
            f"To include it, start earlier (the light starts at {start:g}) or shift the packet.",
            LostLightWarning,
        )
