"""Quantum systems driven by pulses of squeezed, or any other, light: an extension of QuTiP."""

from . import diagnostics, linear, markov, network, output, packets, plot, sources, states
from ._migrations import pickles as _migrations
from ._saved import _restore as _restore
from .analysis.correlation import correlation_2op_2t, correlation_3op_2t
from .analysis.counts import photon_counts
from .analysis.emission_spectrum import emission_spectrum
from .analysis.field import field_correlation
from .analysis.mode_state import output_state
from .analysis.modes import OutputModes, output_modes
from .analysis.moments import Moments
from .analysis.spectrum import spectrum
from .analysis.stationary import output_spectrum, steadystate
from .analysis.variance import output_covariance, output_variance
from .analysis.wavefunction import output_wavefunction
from .control.gradient import Gradient, gradient
from .control.optimize import Optimum, optimize
from .errors import (
    CutoffWarning,
    FitWarning,
    ImpossibleRecordError,
    LostLightWarning,
    NoSteadyStateError,
    SizeLimitError,
    TruncationWarning,
    UnphysicalStateError,
)
from .estimation.fisher import fisher_information
from .estimation.fit import Fit, fit_records
from .forms import Cascade, FockHierarchy, Form, SqueezedHierarchy
from .light.packet import Packet
from .light.pulse import Pulse
from .solvers.estimate import Estimate
from .solvers.mesolve import PulseSolver, mesolve
from .solvers.result import Result
from .solvers.truncation import Truncation
from .trajectories.filters import filter_counts, filter_homodyne
from .trajectories.likelihood import log_likelihood
from .trajectories.mcsolve import mcsolve
from .trajectories.smesolve import smesolve

__version__ = "0.3.0"

_migrations.install()

__all__ = [
    "Cascade",
    "CutoffWarning",
    "Estimate",
    "Fit",
    "FitWarning",
    "FockHierarchy",
    "Form",
    "Gradient",
    "ImpossibleRecordError",
    "LostLightWarning",
    "Moments",
    "NoSteadyStateError",
    "Optimum",
    "OutputModes",
    "Packet",
    "Pulse",
    "PulseSolver",
    "Result",
    "SizeLimitError",
    "SqueezedHierarchy",
    "Truncation",
    "TruncationWarning",
    "UnphysicalStateError",
    "correlation_2op_2t",
    "correlation_3op_2t",
    "diagnostics",
    "emission_spectrum",
    "field_correlation",
    "filter_counts",
    "filter_homodyne",
    "fisher_information",
    "fit_records",
    "gradient",
    "linear",
    "log_likelihood",
    "markov",
    "mcsolve",
    "mesolve",
    "network",
    "optimize",
    "output",
    "output_covariance",
    "output_modes",
    "output_spectrum",
    "output_state",
    "output_variance",
    "output_wavefunction",
    "packets",
    "photon_counts",
    "plot",
    "smesolve",
    "sources",
    "spectrum",
    "states",
    "steadystate",
]
