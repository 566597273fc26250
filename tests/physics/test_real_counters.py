"""Dark counts, dead time, and the likelihoods of many records."""

import numpy as np
import pandas as pd
import pytest
import qutip
from scipy.linalg import expm
from scipy.stats import poisson

import qutip_sqwp as sqwp

from ..support import (
    CHIRP,
    KEEP,
    QUIET,
    assert_frequencies,
    assert_same_mean,
    close,
    distance,
    random_system,
)

LOWER, GROUND, EXCITED = qutip.destroy(2), qutip.basis(2, 0), qutip.basis(2, 1)
IDLE = qutip.qzero(2)
SQUEEZED = sqwp.Pulse(CHIRP, sqwp.states.squeezed(db=3, phi=0.3))


def test_a_decaying_atom_with_dark_counts():
    """Either no click is the photon, or just one of them is."""
    eta, dark, end = 0.7, 0.3, 3
    records = [[], [0.5], [0.2, 1.7], [0.1, 0.11, 2.9]]
    given = {"L": LOWER, "pulse": None, "efficiency": eta, "dark_rate": dark}
    exact = [
        -dark * end
        + len(clicks) * np.log(dark)
        + np.log(1 - eta + eta * np.exp(-end) + eta * np.exp(-np.array(clicks)).sum() / dark)
        for clicks in records
    ]
    close(sqwp.log_likelihood(IDLE, EXCITED, [0, end], clicks=records, **given), exact, 1e-9)
    one = sqwp.filter_counts(IDLE, EXCITED, [0, end], clicks=records[2], **given)
    close(one.log_likelihood, exact[2], 1e-9)


def test_a_laser_behind_a_dead_time():
    eta, dark, dead, flux, end = 0.6, 0.2, 0.4, 2.0, 3
    laser = sqwp.Pulse(sqwp.packets.square(end), sqwp.states.coherent((flux * end) ** 0.5 * 1j))
    given = {"L": 0, "pulse": laser, "efficiency": eta, "dark_rate": dark, "dead_time": dead}
    records = [[], [0.5, 0.9], [0.1, 1.7, 2.9]]
    rate = eta * flux + dark
    alive = [end - sum(min(dead, end - t) for t in clicks) for clicks in records]
    exact = np.log(rate) * np.array([0, 2, 3]) - rate * np.array(alive)
    close(sqwp.log_likelihood(IDLE, GROUND, [0, end], clicks=records, **given), exact, 1e-8)

    # After its dead time the counter waits for an exponential time.
    for sampled in (False, True):
        options = {**QUIET, "sample_unobserved": sampled}
        runs = sqwp.mcsolve(IDLE, GROUND, [0, end], ntraj=1000, seeds=1, options=options, **given)
        assert min(np.diff(clicks).min(initial=1) for clicks in runs.col_times) > dead
        at_least = [poisson.sf(n - 1, rate * (end - max(n - 1, 0) * dead)) for n in range(7)]
        assert_frequencies(list(map(len, runs.col_times)), -np.diff(at_least))


def test_two_real_counters_follow_the_superoperators():
    H, rho0, random = random_system(5)
    L = [random["L"], random["c_ops"][0]]
    eta, dark, dead = [0.9, 0.6], [0.1, 0.3], [0.5, 0.8]
    clicks, which = [0.3, 0.6, 0.9, 1.5], [0, 1, 0, 1]
    G = qutip.liouvillian(H, L).full()
    jumps = [
        x * qutip.to_super(J).full() + d * np.eye(9) for x, J, d in zip(eta, L, dark, strict=True)
    ]
    revivals = [t + dead[k] for t, k in zip(clicks, which, strict=True)]
    state = qutip.operator_to_vector(rho0).full()
    edges = sorted({0, 2, *clicks, *(t for t in revivals if t < 2)})
    for start, end in zip(edges, edges[1:], strict=False):
        resting = {
            k for t, k in zip(clicks, which, strict=True) if t < (start + end) / 2 < t + dead[k]
        }
        state = expm((G - sum(jumps[k] for k in {0, 1} - resting)) * (end - start)) @ state
        state = jumps[which[clicks.index(end)]] @ state if end in clicks else state
    exact = qutip.Qobj(state.reshape(3, 3).T)
    given = {"L": L, "pulse": None, "efficiency": eta, "dark_rate": dark, "dead_time": dead}
    filtered = sqwp.filter_counts(H, rho0, [0, 2], clicks=clicks, which=which, **given)
    close(filtered.log_likelihood, np.log(exact.tr().real), 1e-8)
    assert distance([filtered.final_state], [exact.unit()]) < 1e-8


@pytest.mark.parametrize("state", [SQUEEZED.state, sqwp.states.fock(2)])
@pytest.mark.parametrize("improved", [False, True])
def test_photon_counts_with_dark_counts_agree_with_mcsolve(state, improved):
    system = (0.5 * qutip.sigmax(), GROUND, [0, 1, 2.5])
    given = {"L": LOWER, "S": 1j, "pulse": sqwp.Pulse(CHIRP, state), "efficiency": 0.8}
    counts = sqwp.photon_counts(*system, up_to=4, dark_rate=0.3, **given)
    without = sqwp.photon_counts(*system, up_to=4, **given)
    close(counts, np.convolve(without, poisson.pmf(range(5), 0.75))[:5], 2e-6)
    if improved and not hasattr(qutip.MultiTrajResult, "add_deterministic"):
        return
    options = {**QUIET, "improved_sampling": improved}
    runs = sqwp.mcsolve(*system, dark_rate=0.3, ntraj=500, seeds=1, options=options, **given)
    expected = np.append(0, counts[1:] / (1 - counts[0])) if improved else counts
    assert_frequencies(list(map(len, runs.col_times)), expected)


def test_a_herald_may_be_a_dark_count():
    """An atom in |+⟩ has decayed if the click was its photon, and is as without a click if not."""
    plus = (GROUND + 1j * EXCITED).unit()
    given = {"mode": [], "dim": [], "system": True, "return_probability": True}
    given |= {"L": LOWER, "pulse": None, "dark_rate": 0.2}
    silent = ((GROUND + 1j * np.exp(-1) * EXCITED) / 2**0.5).proj()
    for herald, photon, dark in ((1, (1 - np.exp(-2)) / 2, 0.4), ([0.5], np.exp(-0.5) / 2, 0.2)):
        state, chance = sqwp.output_state(IDLE, plus, [0, 2], heralds={0: herald}, **given)
        exact = np.exp(-0.4) * (photon * GROUND.proj() + dark * silent)
        close(chance * state.full(), exact.full(), 1e-6)


@pytest.mark.parametrize("state", [SQUEEZED.state, sqwp.states.fock(2)])
def test_simulated_clicks_keep_the_mean_and_their_likelihoods(state):
    H, rho0, random = random_system(2)
    light = {"L": [random["L"], random["c_ops"][0]], "pulse": sqwp.Pulse(CHIRP, state)}
    counters = {"efficiency": [1, 0.7], "dark_rate": [0.2, 0], "dead_time": [0.3, 0.5]}
    system = (H, rho0, np.linspace(0, 2.5, 4))
    runs = sqwp.mcsolve(*system, e_ops=[H], ntraj=150, seeds=4, options=KEEP, **light, **counters)
    assert_same_mean(runs, sqwp.mesolve(*system, e_ops=[H], **light))
    records = {"clicks": runs.col_times[:40], "which": runs.col_which[:40]}
    found = sqwp.log_likelihood(*system, **records, **light, **counters)
    close(found, [run.log_likelihood for run in runs.trajectories[:40]], 2e-2)
    busiest = np.argmax(list(map(len, records["clicks"])))
    one = {key: value[busiest] for key, value in records.items()}
    close(
        found[busiest], sqwp.filter_counts(*system, **one, **light, **counters).log_likelihood, 3e-3
    )


@pytest.mark.parametrize("efficiency", [1, 0.6])
@pytest.mark.parametrize("heterodyne", [False, True])
def test_the_currents_of_squeezed_light_are_gaussian(efficiency, heterodyne):
    """Only the part of a record along the packet differs from vacuum noise."""
    times = np.linspace(0, 2, 9)
    pulse = sqwp.Pulse(sqwp.packets.square(2), sqwp.states.squeezed(db=4, phi=0.3))
    detector = {"phase": 0.3, "efficiency": efficiency, "heterodyne": heterodyne}
    shape = (150, 1, 2, 8) if heterodyne else (150, 1, 8)
    noise = 2.5 * np.random.default_rng(1).normal(size=shape)
    records = noise * (2**0.5 if heterodyne else 1)
    found = sqwp.log_likelihood(
        IDLE, GROUND, times, measurement=records, L=0, pulse=pulse, **detector
    )
    along = noise.reshape(150, -1, 8).sum(axis=2) * 0.25 / 2**0.5
    excess = np.array([10**-0.4 - 1, 10**0.4 - 1])[: along.shape[1]]
    variances = 1 + efficiency / along.shape[1] * excess
    close(found, (along**2 * (1 - 1 / variances) - np.log(variances)).sum(axis=1) / 2, 3e-3)
    assert found.truncation.error <= 1e-4


def test_each_record_has_the_likelihood_of_its_filter_also_with_masks_and_maps():
    H, rho0, light = random_system(7)
    times = np.linspace(0, 2, 11)
    given = {**light, "pulse": SQUEEZED, "phase": 0.4, "efficiency": 0.7, "tol": 1e-3}
    records = np.ma.array(2 * np.random.default_rng(2).normal(size=(131, 10)))
    records[[1, 130], 3:5] = np.ma.masked
    found = sqwp.log_likelihood(H, rho0, times, measurement=records, **given)
    for k in (0, 1, 130):
        alone = sqwp.filter_homodyne(H, rho0, times, measurement=records[k], **given)
        close(found[k], alone.log_likelihood, 3e-3)
    options = {"map": "parallel", "num_cpus": 2}
    close(
        sqwp.log_likelihood(H, rho0, times, measurement=records, options=options, **given), found, 0
    )


def test_a_record_that_cannot_occur_has_minus_infinity():
    records = [[0.5], [0.5, 0.7], [], [1.0], [0.1, 0.2]]
    with pytest.warns(UserWarning, match=r"2 of the 5 records.*\[1, 4\]"):
        found = sqwp.log_likelihood(IDLE, EXCITED, [0, 2], L=LOWER, pulse=None, clicks=records)
    close(found, [-0.5, -np.inf, -2, -1, -np.inf], 1e-9)


def test_too_few_levels_are_reported_from_a_worker():
    a = qutip.destroy(5)
    options = {"map": "parallel", "num_cpus": 2}
    with pytest.warns(sqwp.CutoffWarning):
        found = sqwp.log_likelihood(
            a + a.dag(), qutip.basis(5), [0, 3], L=a, pulse=None, clicks=[[1], []], options=options
        )
    assert found.truncation.system_error > 1e-4


def test_the_columns_of_a_time_tagger():
    table = pd.DataFrame(
        {"shot": [0, 0, 1], "time": [500, 900, 200], "channel": [1, 0, 1]}, [7, 3, 5]
    )
    given = {"L": [0.01 * LOWER, 0.03 * LOWER], "pulse": None, "dark_rate": 1e-4}
    system = (IDLE, EXCITED, [0, 1000])
    exact = sqwp.log_likelihood(*system, clicks=[[500, 900], [200]], which=[[1, 0], [1]], **given)
    shots = table.groupby("shot")
    for times, channels in (
        ([shot["time"] for _, shot in shots], [shot["channel"] for _, shot in shots]),
        (shots["time"].apply(list), shots["channel"].apply(np.array)),
        ([[[900], [500]], [[], np.array([200], np.uint64)]], None),
    ):
        close(sqwp.log_likelihood(*system, clicks=times, which=channels, **given), exact, 1e-12)
    with pytest.raises(TypeError, match="`clicks`.*table"):
        sqwp.log_likelihood(*system, clicks=table, **given)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"clicks": [[]], "dark_rate": -1}, "`dark_rate`"),
        ({"clicks": [[]], "dead_time": -1}, "`dead_time`"),
        ({"clicks": [[], [0.2, 0.3]], "dead_time": 0.2}, "record 1: `clicks`.*`dead_time`"),
        ({"measurement": [[1, 2], [1]]}, "record 1: `measurement`"),
        ({"measurement": [[1, 2]], "clicks": [[]]}, "`measurement`"),
        ({"measurement": [[1, 2]], "dark_rate": 1}, "`dark_rate`"),
        ({"clicks": [[]], "phase": 1}, "`phase`"),
        ({"clicks": [[], []], "which": [[]]}, "`which`"),
        ({}, "`measurement`"),
    ],
)
def test_bad_records_are_named(keywords, named):
    with pytest.raises(ValueError, match=named):
        sqwp.log_likelihood(IDLE, EXCITED, [0, 0.5, 1], L=LOWER, pulse=None, **keywords)


def test_a_list_of_masked_currents_keeps_its_masks():
    parts = [np.ma.masked_greater(row, 100) for row in ([1, 1e4, -2], [0.5, 1e4, 1])]
    system = qutip.sigmax(), qutip.basis(2), [0, 0.2, 0.4, 0.6]
    asked = {"L": qutip.destroy(2), "pulse": None, "heterodyne": True}
    listed, stacked = (
        sqwp.filter_homodyne(*system, measurement=x, **asked) for x in (parts, np.ma.stack(parts))
    )
    assert listed.log_likelihood == stacked.log_likelihood
