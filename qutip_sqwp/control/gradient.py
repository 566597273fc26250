"""The derivatives of a target by the amplitudes of controls and by the shape of a packet."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import defaults
from .._saved import Saved
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.packet import Packet
from ..light.pulse import Pulses
from ..output import FieldObservable
from ..solvers.arguments import Arguments
from ..solvers.own_cutoff import converged
from ..solvers.truncation import Truncation
from .design import Design


@dataclass(frozen=True, eq=False)
class Gradient(Saved, saved_as="Gradient"):
    """What :func:`gradient` returns.

    Attributes
    ----------
    value
        The target J.
    controls
        ∂J/∂``amplitudes[k, i]``, of shape (controls, intervals).
    packet
        ∂J/∂Re cⱼ + i ∂J/∂Im cⱼ at c = 0, for each packet of the ``basis``. It is empty without one.
    truncation
        The error of all three.
    """

    value: float
    controls: np.ndarray
    packet: np.ndarray
    truncation: Truncation


def gradient(
    H: OperatorLike,
    rho0: Qobj | None,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    target: Qobj | FieldObservable,
    controls: Sequence[Qobj] = (),
    amplitudes: ArrayLike | None = None,
    basis: Sequence[Packet] | int | None = None,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Gradient:
    """A target J and all its derivatives, for the cost of a few solves.

    The Hamiltonian is H + Σₖ uₖ(t) ``controls[k]``, and the packet of the pulse is the normalised
    ξ + Σⱼ cⱼ ``basis[j]``.

    Parameters
    ----------
    target
        A Hermitian operator, for its mean at the last time; a ket, for its probability then; or
        ``output.flux(channel)``, for the photons that leave during ``tlist``.
    controls
        Constant Hermitian operators.
    amplitudes
        ``amplitudes[k, i]`` is uₖ between ``tlist[i]`` and ``tlist[i + 1]``. The default is zeros.
    basis
        Packets inside the support of the one ``Pulse`` in ``pulse``, or a number of normalised
        Legendre polynomials on that support.
    H, rho0, tlist, c_ops, L, pulse, S, form, n_max, args, options
        As in :func:`mesolve`.
    tol
        The derivatives are held to 30 ``tol`` of the largest of them.

    Returns
    -------
    Gradient
        With ``value``, ``controls``, ``packet`` and ``truncation``.

    Examples
    --------
    A drive u σx for the time 1 excites an atom with the probability sin² u.

    >>> slope = sqwp.gradient(qutip.qzero(2), qutip.basis(2, 0), [0, 1], target=qutip.basis(2, 1),
    ...                       controls=[qutip.sigmax()], amplitudes=[[0.5]], L=0, pulse=None)
    >>> print(f"{slope.value:.5f} {slope.controls[0, 0]:.5f} {np.sin(1):.5f}")
    0.22985 0.84147 0.84147
    """
    design = Design.read(Arguments.among(locals()), rho0, tlist, target, controls, basis)
    point = design.first_point(amplitudes)
    best = converged(design.problem(point), partial(design.convergence, point, True))
    value, slopes = best.value
    return Gradient(value, slopes.amplitudes, slopes.coefficients, best.truncation)
