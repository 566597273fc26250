"""Ways to advance states through a segment. A new one is one file, listed in ``INTEGRATORS``.

``grid`` and ``batch`` hold the fixed steps of conditional states.
"""

from .exponential import Exponential
from .integrator import Integrator
from .runge_kutta import RungeKutta
from .stock import Stock

# The first that serves a segment takes it.
INTEGRATORS: tuple[type[Integrator], ...] = (Stock, Exponential, RungeKutta)
