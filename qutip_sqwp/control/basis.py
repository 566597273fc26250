"""A pulse whose packet is the normalised ξ + Σ cⱼ φⱼ, and the derivative of J by the cⱼ.

The system meets the pulse as the field C = ξ b. The amplitude b of the source does not care which
packet it is emitted in, so a change δξ that keeps the norm gives δJ = 2 Re ∫ δξ g dt with

    g = tr[Λ (Σⱼ Sⱼ b R Xⱼ† − Σⱼ Lⱼ† Sⱼ b R − b R C†)]

Here R is the state and Λ the costate, Xⱼ is the output j, and Sⱼ the element of S from the pulse's
channel to it. With the weight W of the trace, a target that counts the photons in that output
adds tr[W Sⱼ b R Xⱼ†].
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .. import _checks, defaults
from .._numerics.entries import Entries, identity
from .._numerics.generator_kernel import IDENTITY
from .._numerics.polynomials import PiecewisePolynomial, gauss_points
from .._numerics.table import Table
from ..light import expansion
from ..light.hierarchy import PulseLadder
from ..light.packet import Packet
from ..light.pulse import Pulse, Pulses
from ..model.equation import Equation
from ..model.generator import Generator
from ..model.program import Term, member_weights
from ..solvers.problem import Problem
from .target import Target

# One panel of a packet holds this many orders of a Legendre polynomial, exactly or to rounding.
_ORDERS_PER_PANEL = 6
# More polynomials than this are better given as packets that each last a short time.
_MOST_POLYNOMIALS = 200
# The quadrature cuts each panel of the basis into this many pieces. They are shorter towards its
# ends, where a polynomial changes fastest.
_PIECES = 16


@dataclass(frozen=True, eq=False)
class PacketBasis:
    """The user's ``lights``, the one ``pulse`` among them, and the ``packets`` φⱼ."""

    lights: Sequence[object]
    pulse: Pulse
    packets: tuple[Packet, ...]

    @classmethod
    def read(cls, pulse: Pulses, basis: object) -> "PacketBasis":
        lights = _checks.listed(pulse)
        pulses = [light for light in lights if isinstance(light, Pulse)]
        count = sum(len(light.packets) for light in pulses)
        if count != 1:
            found = f"`pulse` has {count} such packets"
            raise ValueError(_checks.must("basis", "go with one Pulse in one packet", found))
        start, end = pulses[0].support
        if not _checks.is_list(basis) and not isinstance(basis, Packet):
            orders = _checks.integer("basis", basis, 1, _MOST_POLYNOMIALS)
            return cls(lights, pulses[0], _legendre_packets(orders, start, end))
        packets = tuple(_checks.listed(basis))
        if not packets or not all(isinstance(packet, Packet) for packet in packets):
            raise _checks.wrong_type("basis", "a list of packets, or a number", basis)
        for j, packet in enumerate(packets):
            outside = packet.outside(start, end)
            if outside > defaults.OVERLAP_SLACK**2:
                requirement = f"lie inside the pulse, which lasts from {start:g} to {end:g}"
                found = f"{outside:.2g} of its weight lies outside"
                raise ValueError(_checks.must(f"basis[{j}]", requirement, found))
        return cls(lights, pulses[0], packets)

    @cached_property
    def curve(self) -> PiecewisePolynomial:
        """A column for ξ, and then one for each φⱼ."""
        return expansion.expanded((*self.pulse.packets, *self.packets))

    @cached_property
    def _overlaps(self) -> np.ndarray:
        triangle = expansion.factor((*self.pulse.packets, *self.packets))
        return triangle.conj().T @ triangle

    def shaped(self, coefficients: np.ndarray) -> Pulse:
        if not coefficients.any():
            return self.pulse
        weights = np.append(1, coefficients)[:, None]
        (packet,) = expansion.combined((*self.pulse.packets, *self.packets), weights)
        return Pulse(packet, self.pulse.state, self.pulse.channel)

    def with_pulse(self, shaped: Pulse) -> Pulses:
        """The user's light, with another pulse in the place of its own."""
        lights: list = [shaped if light is self.pulse else light for light in self.lights]
        return shaped if len(lights) == 1 else lights

    def derivative(self, coefficients: np.ndarray, integrals: np.ndarray) -> np.ndarray:
        """∂J/∂Re cⱼ + i ∂J/∂Im cⱼ, from the ``integrals`` of g with each column of ``curve``.

        For the present packet ξ, of which the sum is N times, that is the conjugate of
        2 (∫ φⱼ g − ⟨ξ|φⱼ⟩ Re ∫ ξ g)/N. The second term comes from the normalisation.
        """
        factors = np.append(1, coefficients)
        norm = math.sqrt((factors.conj() @ self._overlaps @ factors).real)
        along = factors.conj() @ self._overlaps / norm
        of_packet = (factors @ integrals).real / norm
        return 2 * (integrals - along * of_packet).conj()[1:] / norm


class PacketDerivative:
    """Sums up the integral of g with each column of a basis, in ``values``, for one run."""

    def __init__(self, basis: PacketBasis, target: Target, problem: Problem) -> None:
        pulses = [light for light in problem.pulses if isinstance(light, Pulse)]
        if not pulses:
            found = "other Gaussian light in `pulse` is on with it in its channel"
            raise ValueError(_checks.must("basis", "go with a Pulse that is on alone", found))
        self._pulse = pulses[0]
        self._curve = basis.curve
        self._target = target
        self.values = np.zeros(1 + len(basis.packets), complex)
        edges = np.array(self._curve.edges)
        places = (chebyshev.chebpts2(_PIECES + 1)[:-1] + 1) / 2
        self.cuts = np.append(edges[:-1, None] + np.diff(edges)[:, None] * places, edges[-1])

    def add(
        self,
        equation: Equation,
        nodes: np.ndarray,
        weights: np.ndarray,
        costates: np.ndarray,
        states: np.ndarray,
    ) -> None:
        """The arguments after the ``equation`` are those of ``ControlDerivative.add``."""
        ladder = next((x for x in equation.ladders if x.light is self._pulse), None)
        if not isinstance(ladder, PulseLadder):
            return
        key = ("packet", equation.key, equation.ladders.index(ladder), self._target.coupling)
        variation = equation.system.cache.get(key, lambda: self._variation(equation, ladder))
        times = nodes.ravel()
        coefficients = [
            equation.coefficients(t) + ladder.unit_coefficients(t) for t in times.tolist()
        ]
        batch = states.reshape(len(states), -1, len(states))
        changes = variation.apply(variation.at_each(coefficients), batch).reshape(states.shape)
        g = np.einsum("inmj,inmj->n", costates.conj(), changes)
        is_inside = (self.cuts[0] < times) & (times < self.cuts[-1])
        self.values += (is_inside * weights.ravel() * g) @ self._curve(times)

    def _variation(self, equation: Equation, ladder: PulseLadder) -> Generator:
        """The terms of g that act on R. The coefficients of b follow the equation's own."""
        system = equation.system
        size = equation.ladder_size
        channel = self._pulse.channel
        # An offset does not count c₀.
        b = equation.field_of(ladder, equation.coefficient_count - 1)
        column = [row[channel] for row in system.S]
        absorption = Entries.join(L.dag_times(S) for L, S in zip(system.L, column, strict=True))
        one = identity(system.size)
        operators = [
            absorption.scaled(-1).kron(b, size),
            one.kron(b, size),
            one.kron(equation.incoming(channel), size),
        ]
        own = member_weights((0, 0, 1))
        terms = [Term(0, IDENTITY, own), Term(1, 2, own.scaled(-1))]
        counted = self._target.coupling
        for j, S in enumerate(column):
            is_counted = counted is not None and counted.channel == j
            weights = member_weights((0, 0, 1), (1, 0, 1)) if is_counted else own
            terms.append(Term(len(operators), len(operators) + 1, weights))
            operators += [S.kron(b, size), equation.table.operators[1 + j]]
        return Generator(Table(operators, equation.dimension), tuple(terms), equation.members)


def _legendre_packets(orders: int, start: float, end: float) -> tuple[Packet, ...]:
    """The first so many Legendre polynomials between two times, each normalised."""
    places = chebyshev.chebpts2(1 + math.ceil(orders / _ORDERS_PER_PANEL))
    nodes, _ = gauss_points(places[:-1], places[1:], expansion.EXPANSION_ORDER)
    edges = [start, *(start + (end - start) * (places[1:-1] + 1) / 2).tolist(), end]
    columns = np.moveaxis(legendre.legvander(nodes, orders - 1), -1, 0)
    return tuple(Packet(expansion.Expanded(edges, values, [])) for values in columns)
