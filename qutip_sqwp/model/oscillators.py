"""The oscillators of a system: finding them, and continuing its operators to more levels.

Any operator on an oscillator is a sum of normally ordered powers, M = Σ c(α, β) a†^α a^β. With the
*seed* C = Σ c(α, β) √(α! β!) |α⟩⟨β|, that is

    M = Σₛ a†ˢ C aˢ / s!        and its inverse        C = Σₛ (−1)ˢ a†ˢ M aˢ / s!

The seed of a low power needs only the lowest levels of M. If it gives back all the others, then M
is such a power, and the same sum continues it to any number of levels. Only the top levels may
differ, since a product such as a a† is wrong there when its factors are cut off first.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from .._numerics.entries import Entries

# A factor with fewer levels is an atom, or a qutrit that is meant as one.
FEWEST_LEVELS = 4
# The highest α + β that counts as a low power: that of the sixth order of a cosine potential.
HIGHEST_ORDER = 6
# An element matches its continuation to this part of the largest. That allows for single precision,
# and for what is left of a large frequency in a rotating frame.
_MATCH = 1e-5


class Factor(NamedTuple):
    """A tensor factor with one entry in ``levels``; or several modes that share a ``cap``.

    The second kind is a space of ``qutip.enr_destroy``, with at most ``cap`` excitations in all.
    """

    levels: tuple[int, ...]
    cap: int | None = None

    @property
    def height(self) -> int:
        """How many numbers of excitations it holds."""
        return self.levels[0] if self.cap is None else self.cap + 1

    def raised(self, extra: int) -> "Factor":
        """With room for ``extra`` more excitations. Atoms under a cap stay atoms."""
        if self.cap is None:
            return Factor((self.levels[0] + extra,))
        levels = tuple(n + extra if self._is_mode(n) else n for n in self.levels)
        return Factor(levels, self.cap + extra)

    def occupations(self) -> np.ndarray:
        """The excitations of each mode, of shape (states, modes), in QuTiP's order."""
        table = np.zeros((1, 0), int)
        for count in self.levels:
            numbers = np.tile(np.arange(count), len(table))
            table = np.column_stack([table.repeat(count, axis=0), numbers])
            table = table[table.sum(axis=1) < self.height]
        return table

    def headroom(self) -> np.ndarray:
        """For each state, how many more excitations it could take."""
        table = self.occupations()
        rooms = [self.height - 1 - table.sum(axis=1)]
        rooms += [n - 1 - table[:, k] for k, n in enumerate(self.levels) if self._is_mode(n)]
        return np.min(rooms, axis=0)

    def _is_mode(self, levels: int) -> bool:
        """Whether one part of it is an oscillator: by its levels, or since only the cap ends it."""
        return levels >= FEWEST_LEVELS or levels >= max(self.height, 3)


@dataclass(frozen=True)
class Space:
    """A tensor product of ``factors``. That of a superoperator has each of them twice."""

    factors: tuple[Factor, ...]

    @cached_property
    def sizes(self) -> list[int]:
        return [len(table) for table in self._tables]

    @property
    def size(self) -> int:
        return math.prod(self.sizes)

    def spread(self, values: np.ndarray, factor: int) -> np.ndarray:
        """From a value for each state of one factor, one for each state of the whole space."""
        before = math.prod(self.sizes[:factor])
        after = math.prod(self.sizes[factor + 1 :])
        return np.tile(values.repeat(after), before)

    def excitations(self, factor: int) -> np.ndarray:
        return self.spread(self._tables[factor].sum(axis=1), factor)

    def replaced(self, factor: int, other: Factor) -> "Space":
        return Space((*self.factors[:factor], other, *self.factors[factor + 1 :]))

    def places_in(self, larger: "Space") -> np.ndarray:
        """The index of each state in a space whose factors have more levels."""
        places = np.zeros(1, int)
        for own, table, size in zip(self._tables, larger._tables, larger.sizes, strict=True):
            places = np.add.outer(places * size, _rows_in(own, table)).ravel()
        return places

    def creators(self, factor: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each mode of a factor: the state that a† leads to, or −1, and its element squared."""
        if factor not in self._creators:
            self._creators[factor] = self._creators_of(factor)
        return self._creators[factor]

    @cached_property
    def _creators(self) -> dict[int, list[tuple[np.ndarray, np.ndarray]]]:
        return {}

    def _creators_of(self, factor: int) -> list[tuple[np.ndarray, np.ndarray]]:
        table = self._tables[factor]
        stride = math.prod(self.sizes[factor + 1 :])
        found = []
        for mode, step in enumerate(np.eye(table.shape[1], dtype=int)):
            targets = _rows_in(table + step, table)
            moves = self.spread(stride * (targets - np.arange(len(table))), factor)
            is_inside = self.spread(targets >= 0, factor)
            squares = self.spread(table[:, mode] + 1.0, factor)
            found.append((np.where(is_inside, np.arange(self.size) + moves, -1), squares))
        return found

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        return [factor.occupations() for factor in self.factors]


class Polynomial(NamedTuple):
    """How an operator acts on one factor.

    Attributes
    ----------
    order
        The highest α + β of its terms.
    step
        The most excitations that it adds or takes.
    spoilt
        How many of the top levels are not those of the unlimited operator.
    is_ladder
        Whether some of its transitions show the ratios √n of an oscillator's. Without that, one
        transition of an atom could pass for a power of a.
    """

    order: int = 0
    step: int = 0
    spoilt: int = 0
    is_ladder: bool = False

    @property
    def depth(self) -> int:
        """How many of the top levels feel the cutoff."""
        return max(self.step, self.spoilt)


def polynomial_of(
    samples: Sequence[Entries],
    space: Space,
    factor: int,
    highest_order: int = HIGHEST_ORDER,
    least_unit: float = 0.0,
) -> Polynomial | None:
    """How an operator acts, from its ``samples`` in time; None if it is not a low power.

    Its constant part is judged against ``least_unit`` if it is smaller, since it may be rounding.
    """
    samples = [sample.merged() for sample in samples]
    excitations = space.excitations(factor)
    shifts = [np.abs(excitations[sample.row] - excitations[sample.column]) for sample in samples]
    steps = np.concatenate(shifts)
    step = int(steps.max(initial=0))
    height = space.factors[factor].height
    if space.factors[factor].cap is not None:
        # A cap has too few levels to test, so all the terms that it shows are taken.
        return Polynomial(2 * height, step, is_ladder=True)
    best = None
    for order in range(step, highest_order + 1):
        wrong = Entries.join(
            mismatches(sample, space, factor, order, least_unit) for sample in samples
        )
        rows = excitations[wrong.row]
        columns = excitations[wrong.column]
        spoilt = height - int(np.maximum(rows, columns).min(initial=height))
        # The seed takes up the levels to order/2, so at least one more must bear it out.
        is_tested = height - spoilt >= (order + 1) // 2 + 2
        if step == order:
            # Then a term a†^order shows the order, and any element beyond the seed is a test. A
            # product of cut factors is right wherever row + column < 2 height − order.
            first_spoilt = 2 * height - order
            is_tested |= order + 1 < first_spoilt and bool((rows + columns >= first_spoilt).all())
        # A product of that order can pass the top and come back only from order/2 levels.
        if is_tested and spoilt <= order // 2 and (best is None or spoilt < best.spoilt):
            # The lowest band of transitions must have more elements than the seed has for it.
            band = int(steps[steps > 0].min(initial=height))
            is_ladder = height - spoilt - band > max(order - band, 0) // 2 + 1
            best = Polynomial(order, step, spoilt, is_ladder)
        if best is not None and not best.spoilt:
            break
    return best


def continued(
    operator: Entries, space: Space, factor: int, polynomial: Polynomial, extra: int
) -> Entries:
    """The operator with ``extra`` levels in one factor. Its unspoilt levels stay as they are."""
    operator = operator.merged()
    larger = space.replaced(factor, space.factors[factor].raised(extra))
    places = space.places_in(larger)
    seed = _seed(operator, space, factor, polynomial.order)
    whole = _summed(seed.moved(places), larger, factor, 1)
    if space.factors[factor].cap is not None:
        return whole
    is_written = np.zeros(larger.size, bool)
    is_written[places] = (
        space.excitations(factor) < space.factors[factor].height - polynomial.spoilt
    )
    written = operator.moved(places)
    return Entries.join(
        [
            written.where(is_written[written.row] & is_written[written.column]),
            whole.where(~(is_written[whole.row] & is_written[whole.column])),
        ]
    )


def mismatches(
    operator: Entries, space: Space, factor: int, order: int, least_unit: float = 0.0
) -> Entries:
    """The elements in which the terms up to ``order`` do not give the operator."""
    rebuilt = _summed(_seed(operator, space, factor, order), space, factor, 1)
    gaps = Entries.join([operator, rebuilt.scaled(-1)]).merged()
    # The terms of a sum may differ widely in size, so each has its own unit.
    terms, places = np.unique(np.append(operator.term, gaps.term), return_inverse=True)
    units = np.where(terms == 0, least_unit, 0.0)
    np.maximum.at(units, places[: len(operator.term)], np.abs(operator.value))
    return gaps.where(np.abs(gaps.value) > _MATCH * units[places[len(operator.term) :]])


def _seed(operator: Entries, space: Space, factor: int, order: int) -> Entries:
    excitations = space.excitations(factor)

    def low(entries: Entries) -> Entries:
        return entries.where(excitations[entries.row] + excitations[entries.column] <= order)

    lowest = low(operator)
    seed = low(_summed(lowest, space, factor, -1, order // 2))
    # What is only the rounding of the differences would fill the continued operator.
    sizes = low(_summed(lowest._replace(value=np.abs(lowest.value)), space, factor, 1, order // 2))
    return seed.where(np.abs(seed.value) > 64 * math.ulp(1) * np.abs(sizes.value))


def _summed(
    operator: Entries, space: Space, factor: int, sign: int, most: float = math.inf
) -> Entries:
    """Σₛ signˢ a†ˢ operator aˢ / s! up to s = ``most``, for each mode of the factor in turn."""

    def for_mode(total: Entries, creator: tuple[np.ndarray, np.ndarray]) -> Entries:
        targets, squares = creator
        # The place −1 lies beyond the cutoff, and stays there.
        targets = np.append(targets, -1)
        places = [np.array([total.row, total.column])]
        while len(places) <= most and (places[-1] >= 0).all(axis=0).any():
            places.append(targets[places[-1]])
        # Each has a row for each power s, and a column for each entry.
        rows, columns = np.swapaxes(places, 0, 1)
        is_inside = (rows >= 0) & (columns >= 0)
        powers = np.arange(1, len(places))[:, None]
        # In this order a multiple of the identity, such as most S, stays exactly that.
        growth = np.sqrt(squares[rows[:-1]] * squares[columns[:-1]]) / powers
        values = np.vstack([total.value, sign * growth * is_inside[1:]]).cumprod(axis=0)
        terms = np.broadcast_to(total.term, rows.shape)
        return Entries(rows, columns, values, terms).where(is_inside).merged(keep_zeros=True)

    return reduce(for_mode, space.creators(factor), operator)


def _rows_in(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The index of each row in a table of occupations, or −1."""
    # QuTiP's order is that of a dictionary, which the big-endian bytes of the rows keep.
    keys, wanted = (
        np.ascontiguousarray(x, ">u4").view(f"S{4 * table.shape[1]}")[:, 0] for x in (table, rows)
    )
    places = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)
