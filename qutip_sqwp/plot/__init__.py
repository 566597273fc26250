"""Pictures. Each function draws on ``ax``, or on a new figure, and returns figure and axes."""

from ._control import optimum
from ._correlations import spectra, two_time
from ._dynamics import comparison, trajectory
from ._forms import convergence, couplings
from ._light import modes, packet
from ._output import emission_spectrum, wavefunction
from ._sources import joint_spectrum, source_modes
from ._wigner import wigner

__all__ = [
    "comparison",
    "convergence",
    "couplings",
    "emission_spectrum",
    "joint_spectrum",
    "modes",
    "optimum",
    "packet",
    "source_modes",
    "spectra",
    "trajectory",
    "two_time",
    "wavefunction",
    "wigner",
]
