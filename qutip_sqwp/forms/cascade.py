"""The cascade: a source mode emits the pulse into the system."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo

from .. import _checks, defaults
from .._numerics.linalg import factor
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.ladder import Ladder, Light
from ..light.pulse import Pulses
from ..model.system import System
from ..model.view import View
from ..resolution import Resolution
from .form import Form


class Cascade(Form, saved_as="Cascade"):
    """A source mode emits the pulse, described in a frame that follows its squeezing.

    This is a Lindblad equation at every cutoff, so its states stay physical, and stock
    ``qutip.smesolve``, ``ssesolve`` and ``mcsolve`` run its operators. It converges for any
    squeezing. It needs one packet at a time in each channel.

    Parameters
    ----------
    H, L, pulse, n_max, S, c_ops, args
        As in :class:`Form`.
    epsilon
        A loss on the pulse that keeps the source's rate finite at the end of a packet.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(4), sqwp.states.squeezed(db=6))
    >>> form = sqwp.Cascade(qutip.sigmax(), qutip.sigmam(), pulse, n_max=8)
    >>> form.initial_state(qutip.basis(2, 1)).isket, form.H.dims
    (True, [[2, 9], [2, 9]])
    """

    name = "cascade"

    def __init__(
        self,
        H: OperatorLike,
        L: OperatorsLike,
        pulse: Pulses,
        *,
        n_max: int | Sequence[int],
        S: ScatteringLike = None,
        c_ops: OperatorsLike = None,
        args: Keywords | None = None,
        epsilon: float = defaults.CASCADE_EPSILON,
    ) -> None:
        self._epsilon = _checks.positive("epsilon", epsilon)
        super().__init__(H, L, pulse, n_max=n_max, S=S, c_ops=c_ops, args=args)

    @cached_property
    def H(self) -> QobjEvo:
        """The Hamiltonian of system and source."""
        return self._view.hamiltonian()

    @property
    def sc_ops(self) -> list[QobjEvo]:
        """The output field of each channel: the collapse operators that a detector sees.

        In an output that thermal noise reaches they give the right mean, but not the record of a
        real detector. :meth:`stochastic` gives that.
        """
        return list(map(self._view.evolving, self._view.jumps()[: self._equation.system.channels]))

    @property
    def c_ops(self) -> list[QobjEvo]:
        """The extra collapse operators, and any superoperator, on the larger space."""
        view = self._view
        extra = self._equation.generator.widened_superoperator()
        others = list(map(view.evolving, view.jumps()[self._equation.system.channels :]))
        return others if extra is None else [*others, view.evolving(extra, True)]

    def initial_state(self, rho0: Qobj, t0: float = 0) -> Qobj:
        """The state of system and source at ``t0``. It is a ket if ``rho0`` and the light are.

        Light that is lost before ``t0`` makes the state mixed. If it is too little to warn of, as
        in the tail of a Gaussian, the ket ignores that; a density matrix ``rho0`` keeps it.
        """
        state = super().initial_state(rho0, t0)
        if not rho0.isket:
            return state
        whole = all(light.lost(t0) <= defaults.LOST_LIGHT for light in self._lights)
        sources = [
            ladder.initial(-math.inf if whole and ladder.light.packets else t0)
            for ladder in self._equation.ladders
        ]
        if any(factor(source).shape[1] > 1 for source in sources):
            return state
        ket = factor(state.full())[:, -1]
        ket /= np.linalg.norm(ket) * np.exp(1j * np.angle(ket[np.abs(ket).argmax()]))
        return Qobj(ket, dims=[state.dims[0], [1] * len(state.dims[0])])

    def _monitored(
        self, system: System, factors: list[complex], options: dict[str, Any]
    ) -> dict[str, Any]:
        """Without a superoperator this is an ordinary open system, for any of QuTiP's methods."""
        if system.superoperator is not None:
            return super()._monitored(system, factors, options)
        view = View(self._stepped(system, options))
        count = len(factors)
        pairs = list(zip(view.jumps(), factors, strict=False))
        missed = [X.scaled(math.sqrt(1 - abs(c) ** 2)) for X, c in pairs if abs(c) < 1 - 1e-15]
        return {
            "H": view.hamiltonian(),
            "c_ops": list(map(view.evolving, [*view.jumps()[count:], *missed])),
            "sc_ops": [view.evolving(X.scaled(c)) for X, c in pairs],
        }

    def _ladder(self, light: Light, resolution: Resolution) -> Ladder:
        return super()._ladder(light, replace(resolution, epsilon=self._epsilon))
