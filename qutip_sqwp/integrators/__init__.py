"""Ways to advance states through a segment. A new one is one file, listed in ``INTEGRATORS``.

``grid`` and ``batch`` hold the fixed steps of conditional states.
"""

from .exponential import Exponential
from .implicit import Implicit
from .integrator import Integrator
from .low_rank import LowRank
from .runge_kutta import RungeKutta
from .stock import Stock
from .taylor import Taylor

# The first that serves a segment takes it, and leaves to the others what it does not finish.
INTEGRATORS: tuple[type[Integrator], ...] = (
    Stock,
    Exponential,
    Implicit,
    LowRank,
    Taylor,
    RungeKutta,
)
