"""The kinds of question. A seed fixes the kind, and with it the whole problem."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import qutip_sqwp as sqwp

from .. import stock
from . import (
    correlations,
    evolution,
    heralds,
    integrators,
    laboratory,
    modes,
    oscillators,
    records,
    scales,
    sources,
    spectra,
)


class Kind(NamedTuple):
    share: int  # of the seeds in each round
    draw: Callable  # rng -> problem
    solve: Callable  # problem, effort -> answers by name, and whether no cutoff entered them
    ask: Callable  # problem -> the package's values by name, and its truncation or None
    stock: Callable | None = None  # problem -> the same values from stock QuTiP
    follows: bool = False  # the reference needs the "record" among those values
    available: bool = True
    is_about_cutoff: bool = False  # `solve` gives the true error of the system's own cutoff


def _field(name, faint=0.25):
    draw = correlations.draw_field(name, faint)
    return Kind(1, draw, correlations.solve_field, correlations.ask_field, stock.field_correlation)


_MESOLVE = evolution.solve, evolution.ask, stock.evolution
_SYSTEM = correlations.solve_system, correlations.ask_system, stock.system_correlation
_COUNTS = records.solve_counts, records.ask_counts, stock.counts
_CURRENT = records.solve_current, records.ask_current
KINDS = {
    "mesolve": Kind(23, evolution.draw, *_MESOLVE),
    "mesolve_faint": Kind(2, evolution.draw_faint, *_MESOLVE),
    "mesolve_long": Kind(4, evolution.draw_long, *_MESOLVE),
    "mesolve_n_max": Kind(2, evolution.draw_cutoff, *_MESOLVE),
    "form_cascade": Kind(1, evolution.draw_form("cascade"), *_MESOLVE),
    "form_fock": Kind(1, evolution.draw_form("fock"), *_MESOLVE),
    "form_squeezed": Kind(1, evolution.draw_form("squeezed"), *_MESOLVE),
    "second_run": Kind(
        2, evolution.draw_second_run, evolution.solve, evolution.ask_second_run, stock.evolution,
        available=hasattr(sqwp, "PulseSolver"),
    ),
    "correlation_2op": Kind(1, correlations.draw_system(2), *_SYSTEM),
    "correlation_3op": Kind(1, correlations.draw_system(3), *_SYSTEM),
    **{name: _field(name) for name in ("G1", "G2", "g1", "g2")},
    "bb": _field("bb", faint=0),  # it vanishes for faint thermal light on a dark system
    "g2_faint": _field("g2", faint=1),
    "spectrum": Kind(1, spectra.draw, spectra.solve, spectra.ask),
    "output_modes": Kind(1, modes.draw_modes, modes.solve_modes, modes.ask_modes),
    "output_variance": Kind(1, modes.draw_variance, modes.solve_variance, modes.ask_variance),
    "output_state": Kind(1, modes.draw_state, modes.solve_state, modes.ask_state),
    "filter_counts": Kind(1, records.draw_counts, *_COUNTS),
    "rare_counts": Kind(1, records.draw_rare_counts, *_COUNTS),
    "filter_homodyne": Kind(1, records.draw_current(heterodyne=False), *_CURRENT),
    "filter_heterodyne": Kind(1, records.draw_current(heterodyne=True), *_CURRENT),
    "mcsolve": Kind(
        1, records.draw_trajectory, records.solve_counts, records.ask_trajectory, follows=True
    ),
    "joint_state": Kind(1, heralds.draw_joint, heralds.solve_state, heralds.ask_state),
    "heralded_state": Kind(1, heralds.draw_heralded, heralds.solve_state, heralds.ask_state),
    "photon_counts": Kind(1, heralds.draw_counts, heralds.solve_counts, heralds.ask_counts),
}  # fmt: skip
ROUND = [name for name, kind in KINDS.items() for _ in range(kind.share)]


def _under(share, menu, name="mesolve"):
    """The question of another kind, with a source for its pulse."""
    return KINDS[name]._replace(share=share, draw=sources.under(menu, KINDS[name].draw), stock=None)


_MANY_MODES = {sources.wide_pair: 2, sources.down_conversion: 1}
_HELD = sources.MACHINES | sources.FEW  # a record weights classical drives too unevenly
SOURCE_KINDS = {
    "amplifier": _under(3, {sources.amplifier: 1}),
    "pulsed_amplifier": _under(3, {sources.pulsed_amplifier: 1}),
    "emitter": _under(2, {sources.emitter: 1}),
    "gaussian": _under(3, {sources.gaussian: 1}),
    "down_conversion": _under(1, {sources.down_conversion: 1}),
    "few_photons": _under(3, sources.FEW),
    "wide_pair": _under(1, {sources.wide_pair: 1}),
    "steadystate": Kind(2, sources.draw_steady, sources.solve_steady, sources.ask_steady),
    "output_spectrum": Kind(2, sources.draw_spectrum, sources.solve_spectrum, sources.ask_spectrum),
    "source_2op": _under(1, sources.ANY, "correlation_2op"),
    "source_G1": _under(1, sources.ANY | _MANY_MODES, "G1"),
    "source_G2": _under(1, sources.ANY | _MANY_MODES, "G2"),
    "source_modes": _under(1, sources.MACHINES | {sources.two_photons: 2}, "output_modes"),
    "source_variance": _under(1, sources.ANY, "output_variance"),
    "source_counts": _under(1, _HELD, "filter_counts"),
    "source_homodyne": _under(1, _HELD, "filter_homodyne"),
    "source_photons": _under(1, _HELD, "photon_counts"),
    "source_mcsolve": _under(1, _HELD, "mcsolve"),
}


def _by(share, integrator, name="mesolve"):
    return KINDS[name]._replace(share=share, draw=integrators.forced(integrator, KINDS[name].draw))


INTEGRATOR_KINDS = {
    "low_rank": _by(4, "low rank"),
    "low_rank_long": _by(1, "low rank", "mesolve_long"),
    "low_rank_G2": _by(1, "low rank", "G2"),
    "radau": Kind(3, integrators.forced("radau", integrators.draw_small), *_MESOLVE),
    "radau_long": _by(1, "radau", "mesolve_long"),
    "radau_faint": _by(1, "radau", "mesolve_faint"),
    "radau_2op": _by(1, "radau", "correlation_2op"),
    "radau_spectrum": _by(1, "radau", "spectrum"),
    "taylor": _by(2, "taylor"),
    "taylor_faint": _by(1, "taylor", "mesolve_faint"),
    "taylor_g2": _by(1, "taylor", "g2_faint"),
    "stiff": Kind(1, integrators.draw_stiff, *_MESOLVE),
    "cavity": Kind(1, integrators.draw_cavity, *_MESOLVE),
}
_SCATTERING = scales.solve_scattering, scales.ask_scattering
_TOP_LEVEL = scales.solve_top_level, scales.ask_top_level
SCALE_KINDS = {
    "faint_drive": Kind(
        2, scales.draw_faint_drive, scales.solve_faint_drive, scales.ask_faint_drive
    ),
    "faint_light": Kind(2, scales.draw_faint_light, *_SCATTERING),
    "far_detuned": Kind(1, scales.draw_far_detuned, *_SCATTERING),
    "critical": Kind(1, scales.draw_critical, *_SCATTERING),
    "dark_port": Kind(1, scales.draw_dark_port, scales.solve_dark_port, scales.ask_dark_port),
    "rates_apart": Kind(1, scales.draw_rates_apart, *_TOP_LEVEL),
    "weak_beat": Kind(1, scales.draw_weak_beat, *_TOP_LEVEL),
    "slow_tail": Kind(1, scales.draw_slow_tail, scales.solve_slow_tail, scales.ask_slow_tail),
}
CUTOFF_KINDS = {
    f"cut_{name}": Kind(
        share, oscillators.draw(name), oscillators.solve, oscillators.ask, is_about_cutoff=True
    )
    for name, share in oscillators.SHARES.items()
}


def _in_the_laboratory(share, name):
    return Kind(share, *(getattr(laboratory, f"{job}_{name}") for job in ("draw", "solve", "ask")))


LABORATORY_KINDS = {
    "noisy_state": _in_the_laboratory(2, "state"),
    "noisy_variance": _in_the_laboratory(1, "variance"),
    "many_currents": _in_the_laboratory(2, "currents"),
    "real_counters": _in_the_laboratory(2, "clicks"),
    "dark_counts": Kind(
        1, laboratory.draw_dark_counts, laboratory.solve_dark_counts, heralds.ask_counts
    ),
    "emission_spectrum": _in_the_laboratory(3, "spectrum"),
    "purity": _in_the_laboratory(1, "purity"),
    "wavefunction": _in_the_laboratory(2, "wavefunction"),
}


class Family(NamedTuple):
    """Kinds that share the seeds from `first` on. The whole study has `cases` of them."""

    first: int
    cases: int
    kinds: dict

    @property
    def round(self):
        return [name for name, kind in self.kinds.items() for _ in range(kind.share)]


FAMILIES = {
    "pulses": Family(0, 2120, dict(KINDS)),
    "sources": Family(100_000, 290, SOURCE_KINDS),
    "integrators": Family(200_000, 290, INTEGRATOR_KINDS),
    "scales": Family(300_000, 200, SCALE_KINDS),
    "oscillators": Family(400_000, 240, CUTOFF_KINDS),
    "laboratory": Family(500_000, 280, LABORATORY_KINDS),
}
FIRST_SOURCE, FIRST_INTEGRATOR = FAMILIES["sources"].first, FAMILIES["integrators"].first
INTEGRATOR_ROUND = FAMILIES["integrators"].round
KINDS |= SOURCE_KINDS | INTEGRATOR_KINDS | SCALE_KINDS | CUTOFF_KINDS | LABORATORY_KINDS


def family_of(seed):
    return [family for family in FAMILIES.values() if family.first <= seed][-1]


def kind_of(seed):
    family = family_of(seed)
    return family.round[(seed - family.first) % len(family.round)]


def draw(seed):
    return KINDS[kind_of(seed)].draw(np.random.default_rng([30, seed]))
