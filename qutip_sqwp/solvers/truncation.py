"""What a result says of its own error."""

from dataclasses import dataclass

from .._saved import Saved


@dataclass(frozen=True)
class Truncation(Saved, saved_as="Truncation"):
    """How a result was found, and how far it may be off.

    Attributes
    ----------
    form, n_max
        The form that stood for the light, and its highest level.
    error
        The estimated error for the operators as they were written: the largest trace distance of
        the system's state at the output times. Any other output enters relative to its peak,
        divided by 30.
    system_error
        On the same scale, how far the result lies from that with unlimited levels in the system's
        oscillators. It is 0 for a system without oscillators, and NaN for a result that an earlier
        release saved.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.fock(2))
    >>> sqwp.mesolve(qutip.sigmax(), qutip.basis(2, 0), [0, 1], L=qutip.destroy(2),
    ...              pulse=pulse).truncation.n_max
    2
    """

    form: str
    n_max: int
    error: float
    system_error: float = 0.0
