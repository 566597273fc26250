"""Quantum systems driven by pulses of squeezed, or any other, light: an extension of QuTiP."""

from . import output, packets, states
from .analysis.correlation import correlation_2op_2t, correlation_3op_2t
from .analysis.field import field_correlation
from .analysis.mode_state import output_state, output_variance
from .analysis.modes import OutputModes, output_modes
from .analysis.spectrum import spectrum
from .errors import LostLightWarning, SizeLimitError, TruncationWarning, UnphysicalStateError
from .forms import Cascade, FockHierarchy, Form, SqueezedHierarchy
from .light.pulse import Pulse
from .solvers.convergence import Truncation
from .solvers.mesolve import mesolve
from .solvers.result import Result
from .trajectories.filters import filter_counts, filter_homodyne
from .trajectories.mcsolve import mcsolve
from .trajectories.smesolve import smesolve

__version__ = "0.1.0"
