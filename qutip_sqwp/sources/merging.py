"""Gaussian pulses and sources that are on together in a channel become one source."""

import cmath
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from .. import _checks
from ..light.joint import TwoModeSqueezed
from ..light.ladder import Light
from ..light.overlaps import any_coincide, neighbours
from ..light.pulse import Pulse, fixed_levels, require_form
from ..light.state import FieldState
from . import covariance
from .few_photons import held_apart
from .gaussian_light import Gaussian


def arranged(
    lights: Sequence[Light], form: str, n_max: Any, keeps_pulses: bool
) -> tuple[tuple[Light, ...], dict[Light, tuple[int, ...]]]:
    """The lights that ``form`` solves for, and the levels that ``n_max`` gives them."""
    for each in lights:
        _checks.choice("form", form, ("auto", *each.forms))
    found = _merged(lights, form == "cascade" or (form == "auto" and not keeps_pulses))
    if form == "auto" and not keeps_pulses and len(lights) > 1:
        found = {light: held_apart(whole) for light, whole in found.items()}
    fixed: dict[Light, tuple[int, ...]] = {}
    for light, levels in ({} if n_max is None else fixed_levels(n_max, lights)).items():
        whole = found[light]
        fixed[whole] = levels if whole is light else (max(*levels, *fixed.get(whole, (1,))),)
    solved = tuple(dict.fromkeys(found.values()))
    require_form(form, solved)
    return solved, fixed


def _merged(lights: Sequence[Light], pulses_too: bool) -> dict[Light, Light]:
    """What stands for each light. Without ``pulses_too`` a ``Pulse`` keeps ladders of its own."""
    found = {light: light for light in lights}
    if not any_coincide(lights):
        return found
    places = {light: k for k, light in enumerate(lights)}
    known = {x: _as_gaussian(x) if pulses_too or not isinstance(x, Pulse) else None for x in lights}
    pairs = {(first.light, second.light) for first, second in neighbours(lights)}
    links = np.array([(places[a], places[b]) for a, b in pairs if known[a] and known[b]], int)
    graph = csr_matrix((np.ones(len(links)), tuple(links.reshape(-1, 2).T)), (len(lights),) * 2)
    labels = connected_components(graph, directed=False)[1]
    for label in np.unique(labels):
        group = [lights[k] for k in np.flatnonzero(labels == label).tolist()]
        parts = [part for light in group if (part := known[light])]
        others = {b if a in group else a for a, b in pairs if (a in group) != (b in group)}
        if parts and any_coincide([*group, *others]):
            # A coherent pulse is not orthogonal to a source, and stays a displacement of its own.
            if any(not isinstance(x, Pulse) for x in group):
                group = [x for x in group if not x.is_classical]
                parts = [part for light in group if (part := known[light])]
            if parts:
                found.update(dict.fromkeys(group, parts[0] if len(parts) == 1 else _product(parts)))
    return found


def _as_gaussian(light: Light) -> Gaussian | None:
    if not isinstance(light, Pulse):
        return light if isinstance(light, Gaussian) else None
    state = light.state
    count = len(light.packets)
    if isinstance(state, TwoModeSqueezed):
        nbar = 0.0
        efficiency = 1.0
        alpha = 0j
    elif isinstance(state, FieldState) and state.kets is None:
        nbar = state.nbar
        efficiency = state.efficiency
        alpha = state.alpha
    else:
        return None
    number = nbar * math.cosh(2 * state.r) + math.sinh(state.r) ** 2
    pair = -cmath.rect((nbar + 0.5) * math.sinh(2 * state.r), 2 * state.phi)
    excess = covariance.excess_of(number * np.eye(count), pair * np.eye(count)[::-1])
    ones = np.ones(count)
    return Gaussian(light.packets, light.channels, excess, efficiency * ones, alpha * ones + 0j)


def _product(parts: Sequence[Gaussian]) -> Gaussian:
    is_x = np.concatenate([np.repeat([True, False], len(part.packets)) for part in parts])
    order = np.argsort(~is_x, kind="stable")
    return Gaussian(
        tuple(packet for part in parts for packet in part.packets),
        tuple(channel for part in parts for channel in part.arrivals),
        block_diag(*(part.excess for part in parts))[np.ix_(order, order)],
        np.concatenate([part.efficiencies for part in parts]),
        np.concatenate([part.alphas for part in parts]),
    )
