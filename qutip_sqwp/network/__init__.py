"""Systems and linear optics joined by their channels, without delay, into one (S, L, H)."""

from .node import Node
from .parts import beam_splitter, loss, phase_shift
from .rules import feedback, series, side_by_side

__all__ = ["Node", "beam_splitter", "feedback", "loss", "phase_shift", "series", "side_by_side"]
