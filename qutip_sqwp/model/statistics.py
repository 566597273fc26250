"""What the evolutions of one run leave behind, beside their results."""

from dataclasses import dataclass, field

# The start and the size of each step of one evolution.
StepHistory = list[tuple[float, float]]


@dataclass
class Statistics:
    """Each run has its own.

    Attributes
    ----------
    bounds
        On errors of the state that no comparison of two runs need show: the weights that low-rank
        steps have cut, and the rounding of a steady state.
    steps, coarser_steps
        For each evolution of this run in turn, and of the run before it.
    """

    bounds: list[float] = field(default_factory=list)
    steps: list[StepHistory] = field(default_factory=list)
    coarser_steps: list[StepHistory] = field(default_factory=list)

    @property
    def has_outpaced(self) -> bool:
        """Whether it took under half the explicit steps of the coarser run, as implicit ones do.

        Stability then kept the coarser run's steps far shorter than its target asked for. So it may
        be the more accurate of the two.
        """
        own, coarser = (sum(map(len, steps)) for steps in (self.steps, self.coarser_steps))
        return 2 * own < coarser
