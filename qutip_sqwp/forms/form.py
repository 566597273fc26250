"""What the three public forms share."""

import cmath
import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import Any, ClassVar

import numpy as np
import qutip
import scipy.sparse
from qutip import Qobj, QobjEvo

from .. import _checks
from .._numerics.entries import Entries
from .._qutip.spaces import qobj_like
from .._qutip.stochastic import METHODS, registered
from .._saved import Fields, Saved
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..errors import UnknownOptionError
from ..light.ladder import Ladder, Light
from ..light.noise import noise_photons, without_noise
from ..light.pulse import Pulses, checked_pulses, warn_of_lost_light
from ..model.equation import Equation
from ..model.monitoring import NoisyCurrents
from ..model.system import System
from ..model.view import View
from ..resolution import FormKind, Resolution
from ..sources.planner import plan_inputs
from .stochastic import WeightedEquation

# In a stock solver a source decays by at most this in one fixed step, even at a sharp end.
_STOCK_ANGLE = 0.5


class Form(Saved):
    """A system and its pulses as one equation on a larger space, for stock QuTiP solvers.

    The space is the system's, then a ladder of ``n_max + 1`` levels for each packet. Nothing here
    checks the cutoff; :func:`qutip_sqwp.mesolve` does. Make a :class:`SqueezedHierarchy`, a
    :class:`FockHierarchy` or a :class:`Cascade`.

    Parameters
    ----------
    H, c_ops, args
        As in ``qutip.mesolve``.
    L, S, pulse
        As in :func:`qutip_sqwp.mesolve`.
    n_max
        The highest level of every ladder, or a list with one for each packet.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.fock(2))
    >>> form = sqwp.FockHierarchy(qutip.sigmax(), qutip.sigmam(), pulse, n_max=2)
    >>> isinstance(form, sqwp.Form), form.liouvillian.dims[0]
    (True, [[2, 3], [2, 3]])
    """

    name: ClassVar[str]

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
    ) -> None:
        if type(self) is Form:
            raise TypeError("`Form` is abstract: use SqueezedHierarchy, FockHierarchy or Cascade.")
        system = System.read(H, L, S, c_ops, args)
        system.refuse_feedback()
        if not system.count:
            system = system.resolved(np.zeros(2))
        if n_max is None:
            raise _checks.wrong_type("n_max", "a number", n_max)
        kind = FormKind(self.name)
        lights = checked_pulses(pulse, system.channels)
        system = system.with_noise(noise_photons(lights, system.channels))
        pulses, fixed = plan_inputs(without_noise(lights), kind, n_max, True)
        self.n_max = n_max
        resolution = Resolution(form=kind, fixed=fixed, whole=True, system_size=system.size)
        resolution.admit(math.prod(float(math.prod(fixed[light])) for light in pulses))
        self._equation = Equation(system, [self._ladder(light, resolution) for light in pulses])

    @classmethod
    def _of(cls, equation: Equation) -> "Form":
        """The form with the ladders that a solver chose."""
        form = cls.__new__(cls)
        form._equation = equation
        form.n_max = max((ladder.n_max for ladder in equation.ladders), default=0)
        return form

    @cached_property
    def liouvillian(self) -> QobjEvo:
        """The sparse superoperator, for ``qutip.mesolve`` with :attr:`options`."""
        return self._view.liouvillian()

    @property
    def system_size(self) -> int:
        """The dimension of the system alone."""
        return self._equation.system.size

    @property
    def options(self) -> dict[str, Any]:
        """What ``qutip.mesolve`` needs to be right: no rescaling, and no step over the pulse."""
        scales = [light.time_scale for light in self._lights if light.time_scale < math.inf]
        accuracy = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**9}
        return {"normalize_output": False, "max_step": min(scales, default=0) / 2, **accuracy}

    def solver(self, options: Keywords | None = None) -> qutip.MESolver:
        """A ``qutip.MESolver`` for the form, as ``qutip.correlation_3op`` takes it."""
        given = _checks.mapping("options", options)
        try:
            return qutip.MESolver(self.liouvillian, options={**self.options, **given})
        except KeyError as error:
            raise UnknownOptionError(
                f"`options` must be those of qutip.MESolver: {error}"
            ) from None

    def initial_state(self, rho0: Qobj, t0: float = 0) -> Qobj:
        """The state on the larger space, if the system is in ``rho0`` at the time ``t0``."""
        matrix = self._equation.system.state("rho0", rho0)
        t0 = _checks.real("t0", t0)
        warn_of_lost_light(self._lights, t0, "t0")
        return self.lifted_state(matrix, t0)

    def stochastic(
        self,
        rho0: Qobj,
        t0: float = 0,
        *,
        phase: float | Sequence[float] = 0,
        efficiency: float | Sequence[float] = 1,
        options: Keywords | None = None,
    ) -> dict[str, Any]:
        """The keywords with which stock ``qutip.smesolve`` watches the light that leaves.

        With Y = √η exp(−iθ) X, it steps dR = G R dt + (Y R + R Y† − m R) dW, where the mean
        current m is the weighted trace of Y R + R Y†.

        Under thermal noise the detection must be homodyne, and QuTiP records the currents in units
        of their own white noise: in one channel, divided by √(1 + 2ηn̄).

        Parameters
        ----------
        rho0, t0
            The system's state at ``t0``, which must be the first time of ``tlist``.
        phase, efficiency
            θ and η, for all channels or as a list with one for each.
        options
            Those of ``qutip.smesolve``. A hierarchy takes the methods ``"platen"``, ``"euler"`` and
            ``"explicit1.5"``.

        Returns
        -------
        dict
            ``H``, ``rho0``, ``c_ops``, ``sc_ops`` and ``options``.

        Examples
        --------
        >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.squeezed(db=2))
        >>> form = sqwp.SqueezedHierarchy(qutip.sigmax(), qutip.sigmam(), pulse, n_max=5)
        >>> keywords = form.stochastic(qutip.basis(2, 1), options={"progress_bar": ""})
        >>> result = qutip.smesolve(tlist=[0, 0.1], ntraj=2, **keywords)
        >>> print(f"{form.system_state(result.average_states[-1]).tr().real:.6f}")
        1.000000
        """
        count = self._equation.system.channels
        given = _checks.mapping("options", options)
        phases = _checks.per_channel("phase", phase, count)
        seen = _checks.per_channel("efficiency", efficiency, count, 0, 1)
        factors = [cmath.rect(math.sqrt(x), -theta) for x, theta in zip(seen, phases, strict=True)]
        state = self.initial_state(rho0, t0)
        given["normalize_output"] = False
        system = self._equation.system
        if system.noise is None:
            keywords = self._monitored(system, factors, given)
        else:
            rerouted = NoisyCurrents(system.noise, list(enumerate(factors))).rerouted(system)
            # QuTiP's heterodyne detection would give the two quadratures one and the same noise.
            keywords = {**self._monitored(rerouted, [1] * count, given), "heterodyne": False}
        return {**keywords, "rho0": state.proj() if state.isket else state, "options": given}

    def lifted_state(self, matrix: np.ndarray, t0: float) -> Qobj:
        """As :meth:`initial_state`, for any system matrix and with no checks."""
        sources = [ladder.initial(t0) for ladder in self._equation.ladders]
        return self.qobj(reduce(np.kron, sources, matrix))

    def lifted(self, op: Qobj | QobjEvo) -> Qobj | QobjEvo:
        """``op ⊗ 1``, which acts on the system inside the larger space. It may depend on time."""
        return self._tensor(op, None)

    def observable(self, op: Qobj | QobjEvo) -> Qobj | QobjEvo:
        """``op ⊗ W``, whose plain expectation value on the larger space is that of ``op``."""
        return self._tensor(op, self._equation.weight)

    def system_state(self, R: Qobj) -> Qobj:
        """The system's density matrix, tr_aux[R (1 ⊗ W)]."""
        return self._equation.system.qobj(self._equation.system_states(self._matrix(R)[:, None])[0])

    def qobj(self, matrix: np.ndarray) -> Qobj:
        """A matrix on the larger space as a ``Qobj`` with its dims."""
        return self._view.qobj(np.array(matrix, complex))

    @cached_property
    def _view(self) -> View:
        return View(self._equation)

    @property
    def _lights(self) -> list[Light]:
        return [ladder.light for ladder in self._equation.ladders]

    def _ladder(self, light: Light, resolution: Resolution) -> Ladder:
        return light.ladders(resolution, -math.inf)[0]

    def _monitored(
        self, system: System, factors: list[complex], options: dict[str, Any]
    ) -> dict[str, Any]:
        """``H``, ``c_ops`` and ``sc_ops``. What they need is added to ``options``."""
        method = _checks.choice("options['method']", options.get("method") or "platen", METHODS)
        options["method"] = registered(method)
        options["equation"] = WeightedEquation(self._stepped(system, options), factors)
        return options["equation"].keywords()

    def _stepped(self, system: System, options: Keywords) -> Equation:
        """The equation that steps of ``options["dt"]`` can follow to the end of a packet."""
        dt = _checks.positive("options['dt']", options.get("dt") or 1e-3)
        ladders = [
            ladder.with_most_rate(_STOCK_ANGLE / (dt * (ladder.n_max + 1)))
            for ladder in self._equation.ladders
        ]
        return Equation(system, ladders)

    def _tensor(self, op: Qobj | QobjEvo, matrix: np.ndarray | None) -> Qobj | QobjEvo:
        """op ⊗ matrix, which depends on time if ``op`` does."""
        system = self._equation.system
        operator = system.operator("op", op)
        on_ladders = np.eye(self._equation.ladder_size) if matrix is None else matrix
        widen = partial(_widened, self._view.template, on_ladders)
        if not operator.count:
            return widen(system.qobj(operator.matrix(0)))
        return operator.as_qutip().linear_map(widen)

    def _matrix(self, R: Qobj) -> np.ndarray:
        if not isinstance(R, Qobj):
            raise _checks.wrong_type("R", "a Qobj", R)
        matrix = (R.proj() if R.isket else R).full()
        if matrix.shape != (self._equation.dimension,) * 2:
            requirement = f"be a state with dims {self._view.template.dims[0]}"
            raise ValueError(_checks.must("R", requirement, f"its dims are {R.dims}"))
        return matrix

    def _fields(self) -> Fields:
        noise = self._equation.system.noise
        return {
            "system": self._equation.system.arguments(),
            "ladders": [(ladder.light, ladder.recipe()) for ladder in self._equation.ladders],
            "n_max": self.n_max,
            "noise": () if noise is None else noise.photons,
        }

    def _load(self, fields: Fields) -> None:
        ladders = [light.ladder_from(recipe) for light, recipe in fields["ladders"]]
        system = System.read(**fields["system"]).with_noise(fields.get("noise", ()))
        self._equation = Equation(system, ladders)
        self.n_max = fields["n_max"]

    def __getstate__(self) -> dict[str, Any]:
        # For a user's subclass. QuTiP's objects are rebuilt on demand.
        return {key: x for key, x in vars(self).items() if not isinstance(x, QobjEvo | View)}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: n_max={self.n_max}, dimension {self._equation.dimension}>"


def _widened(template: Qobj, on_ladders: np.ndarray, op: Qobj) -> Qobj:
    on_system = Entries.of(op).sparse(op.shape[0])
    product = scipy.sparse.csr_matrix(scipy.sparse.kron(on_system, on_ladders), dtype=complex)
    product.eliminate_zeros()
    return qobj_like(template, product)
