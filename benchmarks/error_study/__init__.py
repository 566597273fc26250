"""Is every result within `tol`, or else warned of? Seeded problems against independent references.

| module | what it does |
|---|---|
| `problems`, from `drives`, `envelopes` and `light` | draws a system and its light |
| `sources` | amplifiers, emitters, and light in several packets, in place of a pulse |
| `reference`, with `algebra` | solves it without the package; `stock` checks it |
| `calls` | puts it to the package |
| `kinds` | for each kind of question: what to draw, the right answer, and the call |
| `kinds.scales`, `kinds.oscillators` | these draw problems of their own |
| `scoring`, `runner`, `study`, `report`, `cache` | judge one seed, and many |

A new state of light is a class in `light`, with an entry in `STATES` and in a menu. A new kind of
question is three functions and an entry in `kinds.KINDS`.
"""

from .study import main
from .tighter_run import TOL, judge

__all__ = ["TOL", "judge", "main"]
