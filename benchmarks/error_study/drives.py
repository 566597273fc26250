"""The time dependence of H, L and the collapse operators."""

import bisect
import cmath
import math
from dataclasses import dataclass

import numpy as np

from .draws import log_uniform, pick

SHORTEST = 1 / 5000  # of the run
PULSED = {"box": 4, "gaussian": 4, "burst": 1, "boxes": 1, "held samples": 1, "joined samples": 1}
LASTING = {"step": 2, "stairs": 2, "ramp": 1}
ENDLESS = {"cosine": 1, "rotation": 1}


@dataclass(frozen=True)
class Drive:
    """A function of time. Only the reference may look at its `edges`."""

    shape: str
    edges: tuple = ()
    heights: tuple = ()
    frequency: float = 0.0
    grid: tuple = ()  # the last time and the number of cells, if it is handed over as an array

    @property
    def is_real(self):
        return self.shape not in ("burst", "rotation")

    def function(self):
        edges, heights, frequency = self.edges, self.heights, self.frequency
        match self.shape:
            case "box" | "boxes" | "step" | "stairs" | "held samples":
                return lambda t: heights[bisect.bisect_right(edges, t)]
            case "ramp" | "joined samples":
                return lambda t: float(np.interp(t, edges, heights))
            case "gaussian":
                center, sigma = edges[2], (edges[3] - edges[2]) / 3
                return lambda t: heights[0] * math.exp(-(((t - center) / sigma) ** 2) / 2)
            case "burst":

                def burst(t):
                    x = (t - edges[0]) / (edges[1] - edges[0])
                    if not 0 < x < 1:
                        return 0j
                    return heights[0] * math.sin(math.pi * x) ** 2 * cmath.exp(1j * frequency * x)

                return burst
            case "cosine":
                return lambda t: heights[0] * math.cos(frequency * t)
            case "rotation":
                return lambda t: heights[0] * cmath.exp(1j * frequency * t)
        raise ValueError(self.shape)


def draw_drive(rng, run, shapes, root=False):
    """A drive that matters however short it is. With `root`, its square is a rate."""
    shape = pick(rng, shapes)
    width = run * (SHORTEST if rng.random() < 0.15 else log_uniform(rng, SHORTEST, 0.25))
    start = float(rng.uniform(0.02 * run, 0.95 * run - width))
    tall = float(rng.uniform(0.3, 1.6)) / width
    level = float(rng.uniform(0.3, 1.2)) * min(1, 6 / run)
    if root:
        tall, level = math.sqrt(tall / 2), math.sqrt(level / 2)
    match shape:
        case "box":
            return Drive(shape, (start, start + width), (0.0, tall, 0.0))
        case "boxes":
            starts = (np.arange(3) + rng.uniform(0, 0.2, 3)) * run / 3
            edges = np.column_stack([starts, starts + width]).ravel()
            return Drive(shape, tuple(edges.tolist()), (0.0, tall, 0.0, -tall, 0.0, tall / 2, 0.0))
        case "gaussian":  # `width` is the full width at half the height
            edges = start + width / 2.355 * np.array([-8, -3, 0, 3, 8])
            return Drive(shape, tuple(edges.tolist()), (tall,))
        case "burst":
            return Drive(shape, (start, start + 2 * width), (tall,), float(rng.uniform(-6, 6)))
        case "held samples" | "joined samples":
            cells = int(run / width)
            cell, first = run / cells, int(rng.integers(1, cells - 2))
            edges = tuple(cell * (first + k) for k in range(3))
            heights = (0.0, tall, -tall / 3, 0.0) if shape == "held samples" else (0.0, tall, 0.0)
            return Drive(shape, edges, heights, grid=(run, cells))
        case "step":
            return Drive(shape, (start,), (0.0, level) if rng.random() < 0.7 else (level, 0.0))
        case "stairs":
            edges = np.sort(rng.uniform(0, run, rng.integers(2, 8)))
            heights = level * rng.uniform(-1, 1, len(edges) + 1)
            return Drive(shape, tuple(edges.tolist()), tuple(heights.tolist()))
        case "ramp":
            return Drive(shape, (start, start + width), (0.0, level))
    return Drive(shape, (), (level,), log_uniform(rng, 2, 60) / run)
