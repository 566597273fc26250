import numpy as np
import pytest
import qutip
from scipy.stats import binom

import qutip_sqwp as sqwp
from qutip_sqwp import Pulse, packets, states
from tests.support import (
    CHIRP,
    EXCITED,
    FORMS,
    GROUND,
    IDLE,
    KEEP,
    LOWER,
    NOTHING,
    NUMBER,
    QUIET,
    SUPERPOSITION,
    assert_frequencies,
    assert_same_mean,
    close,
    distance,
    random_system,
    square_pulse,
)

TIMES = np.linspace(0, 3, 7)
ATOM = (qutip.sigmax(), GROUND, TIMES)
BLOCH = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
RECORD = {**QUIET, "store_measurement": True}
DOUBLING = square_pulse(r=np.log(2), phi=0.4)
DETECTORS = {
    "homodyne": (sqwp.smesolve, {"phase": 1.1}),
    "heterodyne": (sqwp.smesolve, {"heterodyne": True}),
    "counting": (sqwp.mcsolve, {}),
}


@pytest.mark.parametrize("db", [6, 12])
@pytest.mark.parametrize("detector", DETECTORS)
def test_the_ensemble_mean_is_the_master_equation(detector, db):
    solver, settings = DETECTORS[detector]
    # Given a count record, the flux at a sharp end is rare and huge, so no sample mean finds it.
    field = [] if detector == "counting" else [sqwp.output.flux(), sqwp.output.amplitude()]
    light = {"L": LOWER, "pulse": square_pulse(db=db, phi=0.3), "e_ops": BLOCH + field}
    ensemble = solver(*ATOM, **light, **settings, ntraj=1500, seeds=db, options=QUIET)
    assert_same_mean(ensemble, sqwp.mesolve(*ATOM, **light))


@pytest.mark.parametrize("form", ["auto", "fock"])
@pytest.mark.parametrize("detector", DETECTORS)
def test_the_mean_with_scattering_losses_and_a_poor_detector(detector, form):
    (solver, settings), (H, rho0, system) = DETECTORS[detector], random_system(1)
    light = {
        **system,
        "pulse": Pulse(CHIRP, SUPERPOSITION),
        "e_ops": [H, system["L"], sqwp.output.flux()],
    }
    ensemble = solver(
        H,
        rho0,
        TIMES,
        **light,
        **settings,
        efficiency=0.7,
        form=form,
        ntraj=200,
        seeds=2,
        options=QUIET,
    )
    assert_same_mean(ensemble, sqwp.mesolve(H, rho0, TIMES, **light))


@pytest.mark.parametrize("solver", [sqwp.smesolve, sqwp.mcsolve])
def test_a_blind_detector_gives_the_master_equation_to_second_order(solver):
    H, rho0, system = random_system(2)
    H = [H, [system["L"] + system["L"].dag(), lambda t: np.cos(3 * t)]]
    system["c_ops"] = [qutip.lindblad_dissipator(system["c_ops"][0])]
    light = {**system, "pulse": square_pulse(r=0.4, phi=0.3, alpha=0.5j, efficiency=0.8)}
    exact = sqwp.mesolve(H, rho0, TIMES, **light).states
    coarse, fine = (
        distance(
            solver(H, rho0, TIMES, **light, efficiency=0, ntraj=1, tol=tol, options=QUIET).states,
            exact,
        )
        for tol in (1e-4, 1e-4 / 9)
    )
    assert fine < coarse / 6 and coarse < 5e-4


@pytest.mark.parametrize("dt", [None, 2e-3])
def test_kets_and_density_matrices_take_the_same_steps(dt):
    H, rho0, system = random_system(9)
    light = {"L": system["L"], "S": system["S"], "pulse": square_pulse(1, r=0.3, phi=0.4)}
    kets, matrices = (
        sqwp.smesolve(
            H, rho0, [0, 0.9], c_ops, **light, ntraj=2, seeds=1, options={**KEEP, "dt": dt}
        )
        for c_ops in ([], [0 * H])
    )
    assert distance(kets.runs_final_states, matrices.runs_final_states) < 1e-4


def test_fine_steps_keep_the_variance_of_the_current():
    options = {**RECORD, "dt": 5e-3}
    result = sqwp.smesolve(
        *NOTHING, [0, 2], L=0, pulse=DOUBLING, phase=0.4, ntraj=3000, seeds=6, options=options
    )
    assert 2 * np.var(result.measurement) == pytest.approx(1 / 4, rel=4 * np.sqrt(2 / 3000))


def test_mean_current_and_count_rate():
    fine, pulse = np.linspace(0, 3, 601), square_pulse(db=6, alpha=0.7 + 0.2j)
    light, e_ops = (
        {"L": LOWER, "pulse": pulse},
        [sqwp.output.quadrature(0.5), sqwp.output.quadrature(0.5 + np.pi / 2), sqwp.output.flux()],
    )
    middles = [0, *(fine[1:] + fine[:-1]) / 2]
    x, p, flux = (
        np.array(sqwp.mesolve(*ATOM[:2], middles, **light, e_ops=e_ops).expect)[:, 1:]
        .reshape(3, 6, 100)
        .mean(axis=2)
    )
    many = {**light, "ntraj": 2000, "seeds": 3}
    samples = [
        (sqwp.smesolve(*ATOM, **many, phase=0.5, options=RECORD).measurement, [x]),
        (
            sqwp.smesolve(*ATOM, **many, phase=0.5, heterodyne=True, options=RECORD).measurement,
            [[x, p]],
        ),
        (sqwp.mcsolve(*ATOM, **many, options=QUIET).runs_photocurrent, [flux]),
    ]
    for records, exact in samples:
        error = np.std(records, axis=0) / np.sqrt(2000)
        np.testing.assert_array_less(np.abs(np.mean(records, axis=0) - exact), 4 * error)


def test_squeezed_vacuum_comes_in_pairs():
    result = sqwp.mcsolve(*NOTHING, [0, 2], L=0, pulse=DOUBLING, ntraj=2000, seeds=4, options=QUIET)
    counts = np.array([len(times) for times in result.col_times])
    assert not (counts % 2).any()
    assert_frequencies(counts, [0.8, 0, 0.144, 0, 0.03888])


def test_a_poor_counter_thins_the_pairs():
    result = sqwp.mcsolve(
        *NOTHING, [0, 2], L=0, pulse=DOUBLING, efficiency=0.6, ntraj=1000, seeds=5, options=QUIET
    )
    sent = (qutip.squeeze(80, np.log(2)).full()[:, 0] ** 2).real
    thinned = [sent @ binom.pmf(count, np.arange(80), 0.6) for count in range(5)]
    assert_frequencies([len(times) for times in result.col_times], thinned)


@pytest.mark.parametrize(
    ("settings", "variances"),
    [
        ({"phase": 0.4}, [1 / 4]),
        ({"phase": 0.4 + np.pi / 2}, [4]),
        ({"phase": 0.4, "heterodyne": True}, [1 + 1 / 4, 1 + 4]),
        ({"phase": 0.4, "efficiency": 0.6, "ntraj": 1000}, [0.4 + 0.6 / 4]),
    ],
)
def test_current_variances(settings, variances):
    settings = {"ntraj": 6000, **settings}
    result = sqwp.smesolve(
        *NOTHING, [0, 2], L=0, pulse=DOUBLING, seeds=6, options=RECORD, **settings
    )
    measured = 2 * np.var(result.measurement, axis=0).ravel()
    assert measured == pytest.approx(variances, rel=4 * np.sqrt(2 / settings["ntraj"]))


@pytest.mark.parametrize(("form", "ntraj"), [("cascade", 500), ("fock", 40), ("squeezed", 40)])
def test_n_photons_give_n_clicks(form, ntraj):
    pulse = Pulse(CHIRP, states.fock(3))
    result = sqwp.mcsolve(
        IDLE, GROUND, [0, 25], L=LOWER, pulse=pulse, form=form, ntraj=ntraj, seeds=7, options=QUIET
    )
    assert {len(times) for times in result.col_times} == {3}


def test_one_record_gives_one_state_in_all_forms_to_within_tol():
    H, rho0, system = random_system(3)
    light = {
        **system,
        "pulse": square_pulse(1, r=0.2, phi=0.4),
        "phase": 0.3,
        "efficiency": 0.9,
        "n_max": 12,
    }
    times = np.linspace(0, 1.2, 13)
    record = sqwp.smesolve(H, rho0, times, **light, ntraj=1, seeds=8, options=RECORD).measurement[0]
    for tol in (1e-4, 1e-5):
        first, *others = (
            sqwp.filter_homodyne(H, rho0, times, **light, measurement=record, form=form, tol=tol)
            for form in FORMS
        )
        assert max(distance(first.states, other.states) for other in others) < tol
        close([other.log_likelihood for other in others], first.log_likelihood, 3 * tol)


@pytest.mark.parametrize("heterodyne", [False, True])
@pytest.mark.parametrize(("form", "gap"), [("cascade", 3e-4), ("squeezed", 1e-3), ("fock", 1e-3)])
def test_filtering_a_simulated_current_returns_its_trajectory(form, gap, heterodyne):
    H, rho0, system = random_system(4)
    light = {
        **system,
        "pulse": Pulse(CHIRP, SUPERPOSITION),
        "heterodyne": heterodyne,
        "efficiency": 0.8,
    }
    times = np.linspace(0, 2.2, 1101)
    run = sqwp.smesolve(H, rho0, times, **light, form=form, ntraj=1, seeds=9, options=RECORD)
    filtered = sqwp.filter_homodyne(H, rho0, times, **light, measurement=run.measurement[0])
    assert distance(run.states, filtered.states) < gap


def test_a_coarse_record_gives_nearly_the_same_state():
    fine, light = np.linspace(0, 3, 1501), {"L": LOWER, "pulse": square_pulse(db=6)}
    run = sqwp.smesolve(*ATOM[:2], fine, **light, ntraj=1, seeds=10, options=RECORD)
    gaps = []
    for size in (100, 10):
        record = run.measurement[0][0].reshape(-1, size).mean(axis=1)
        filtered = sqwp.filter_homodyne(*ATOM[:2], fine[::size], **light, measurement=record)
        gaps.append(distance(filtered.states, run.states[::size]))
    assert gaps[1] < gaps[0] / 3 < 0.1


@pytest.mark.parametrize("efficiency", [1, 0.8])
def test_a_steady_current_gives_the_solution_of_the_linear_equation(efficiency):
    H, _, system = random_system(8)
    pulse, L, current = square_pulse(r=0.3, phi=0.4), system["L"], 1.7
    form = sqwp.Cascade(H, L, pulse, n_max=8)
    (X,) = form.sc_ops
    seen = np.sqrt(efficiency) * np.exp(-0.3j) * X
    drift = -1j * form.H - (X.dag() * X + seen * seen) / 2 + current * seen
    generator = qutip.spre(drift) + qutip.spost(drift.dag())
    generator += (1 - efficiency) * qutip.sprepost(X, X.dag())
    start = qutip.basis(3, 1)
    R = qutip.mesolve(
        generator, form.initial_state(start), [0, 1.5], options=form.options
    ).final_state
    ours = sqwp.filter_homodyne(
        H,
        start,
        [0, 1.5],
        L=L,
        pulse=pulse,
        measurement=[current],
        phase=0.3,
        efficiency=efficiency,
    )
    assert distance(ours.states[1:], [form.system_state(R) / R.tr()]) < 1e-4
    close(ours.log_likelihood, np.log(R.tr()), 3e-4)


def test_the_filter_matches_stock_qutip_on_the_same_noise():
    H, rho0, system = random_system(5)
    times, alpha, L = np.linspace(0, 1, 2001), 0.5 - 0.3j, system["L"]
    drive = (alpha * L.dag() * system["S"] - np.conj(alpha) * system["S"].dag() * L) / 2j
    stock = qutip.smesolve(
        H + drive,
        rho0,
        times,
        system["c_ops"],
        [np.exp(-0.4j) * (L + alpha * system["S"])],
        ntraj=1,
        seeds=1,
        options={**RECORD, "dt": 5e-4},
    )
    pulse = Pulse(packets.square(1), states.coherent(alpha))
    ours = sqwp.filter_homodyne(
        H, rho0, times, **system, pulse=pulse, phase=0.4, measurement=stock.measurement[0]
    )
    assert distance(ours.states, stock.states) < 3e-3


@pytest.mark.parametrize("form", FORMS)
def test_filtering_simulated_clicks_returns_their_trajectory(form):
    H, rho0, system = random_system(6)
    light = {**system, "pulse": Pulse(CHIRP, SUPERPOSITION), "efficiency": 0.9}
    runs = sqwp.mcsolve(H, rho0, TIMES, **light, ntraj=6, seeds=11, options=KEEP)
    busiest = max(runs.trajectories, key=lambda run: len(run.collapse))
    filtered = sqwp.filter_counts(
        H, rho0, TIMES, **light, clicks=[t for t, _ in busiest.collapse], form=form
    )
    assert len(busiest.collapse) >= 2
    assert distance(filtered.states, busiest.states) < (1e-4 if form == "cascade" else 1e-3)
    close(filtered.log_likelihood, busiest.log_likelihood, 2e-3)


def test_likelihoods_have_their_closed_forms():
    pulse = Pulse(CHIRP, states.squeezed(np.log(2)))
    pair = sqwp.filter_counts(*NOTHING, [0, 2], L=0, pulse=pulse, clicks=[0.5, 1.2])
    close(pair.log_likelihood, np.log(0.144 * 2 * abs(CHIRP(0.5) * CHIRP(1.2)) ** 2), 3e-3)
    current = sqwp.filter_homodyne(
        *NOTHING, [0, 2], L=0, pulse=DOUBLING, phase=0.4, measurement=[0.5], tol=1e-6
    )
    close(current.log_likelihood, np.log(2) - (4 - 1) * 0.5 / 2, 1e-4)


@pytest.mark.parametrize("counting", [False, True])
def test_the_likelihood_peaks_at_the_true_squeezing(counting):
    problem = (IDLE, GROUND, np.linspace(0, 1, 21))

    def light(r):
        return {"L": 0.3 * LOWER, "pulse": square_pulse(1, r=r), "tol": 1e-2}

    if counting:
        records = sqwp.mcsolve(*problem, **light(0.5), ntraj=60, seeds=12, options=QUIET).col_times
        keyword, apply = "clicks", sqwp.filter_counts
    else:
        records = sqwp.smesolve(
            *problem, **light(0.5), ntraj=40, seeds=12, options=RECORD
        ).measurement
        keyword, apply = "measurement", sqwp.filter_homodyne
    sums = [
        sum(apply(*problem, **light(r), **{keyword: record}).log_likelihood for record in records)
        for r in (0.15, 0.5, 0.95)
    ]
    assert np.argmax(sums) == 1


@pytest.mark.parametrize("efficiency", [1, 0.5])
@pytest.mark.parametrize("detector", DETECTORS)
def test_conditional_states_are_physical(detector, efficiency):
    solver, settings = DETECTORS[detector]
    result = solver(
        *ATOM,
        L=LOWER,
        pulse=square_pulse(db=12),
        **settings,
        efficiency=efficiency,
        ntraj=4,
        seeds=13,
        options=KEEP,
    )
    rhos = np.array([[rho.full() for rho in run] for run in result.runs_states])
    assert np.linalg.eigvalsh(rhos).min() > -1e-13
    close(np.einsum("rtii->rt", rhos), 1, 1e-12)


@pytest.mark.filterwarnings("ignore:The result may be off")
@pytest.mark.parametrize(
    ("solver", "L", "n_max", "ntraj"), [(sqwp.smesolve, LOWER, 12, 2), (sqwp.mcsolve, 0, 6, 100)]
)
def test_an_unphysical_hierarchy_points_to_the_cascade(solver, L, n_max, ntraj):
    pulse = square_pulse(4, r=1.0 if n_max > 6 else np.log(2))
    with pytest.raises(
        (sqwp.UnphysicalStateError, sqwp.TruncationWarning), match='(?s)unphysical.*form="cascade"'
    ):
        solver(
            IDLE,
            EXCITED,
            np.linspace(0, 4, 21),
            L=L,
            pulse=pulse,
            form="squeezed",
            n_max=n_max,
            ntraj=ntraj,
            seeds=14,
            options=QUIET,
        )


def test_a_current_in_the_wrong_units_is_refused():
    with pytest.raises(ValueError, match="`measurement` must be scaled"):
        sqwp.filter_homodyne(*ATOM, L=LOWER, pulse=DOUBLING, measurement=np.full(6, 1e4))


def test_a_negative_state_from_qutips_integrators_is_reported():
    light = {"L": LOWER, "pulse": Pulse(packets.square(2), states.fock(2)), "form": "fock"}
    with pytest.warns(sqwp.TruncationWarning, match='unphysical.*"cascade".*"euler"'):
        sqwp.smesolve(
            IDLE, GROUND, TIMES, **light, ntraj=4, seeds=1, options={**QUIET, "method": "euler"}
        )


@pytest.mark.parametrize(
    ("state", "clicks"),
    [
        (states.fock(1), [0.5, 1]),
        (states.fock(2), [1]),
        (DOUBLING.state, [1]),
        (states.vacuum(), [1]),
        (states.fock(1), [2.5]),
    ],
)
def test_an_impossible_record_is_refused(state, clicks):
    with pytest.raises(ValueError, match="`clicks`.*impossible"):
        sqwp.filter_counts(
            *NOTHING, [0, 3], L=0, pulse=Pulse(packets.square(2), state), clicks=clicks
        )


@pytest.mark.parametrize("form", ["fock", "squeezed"])
@pytest.mark.parametrize("method", ["platen", "explicit1.5"])
def test_qutips_integrators_follow_the_filter_on_a_hierarchy(method, form):
    H, rho0, system = random_system(4)
    light = {**system, "pulse": square_pulse(0.3, r=0.15, phi=0.4), "efficiency": 0.8, "phase": 1}
    problem, options = (H, rho0, np.linspace(0, 0.4, 401)), {**RECORD, "method": method}
    run = sqwp.smesolve(*problem, **light, form=form, ntraj=1, seeds=9, options=options)
    filtered = sqwp.filter_homodyne(*problem, **light, measurement=run.measurement[0])
    assert distance(run.states, filtered.states) < 1e-3


@pytest.mark.parametrize("method", ["platen", "explicit1.5"])
def test_qutips_integrators_reproduce_the_mean_on_a_hierarchy(method):
    light = {"L": LOWER, "pulse": Pulse(packets.square(0.3), SUPERPOSITION), "e_ops": BLOCH}
    light["c_ops"] = qutip.sigmaz()  # their steps do not keep a pure state positive
    problem = (IDLE, GROUND, [0, 0.15, 0.3])
    ensemble = sqwp.smesolve(
        *problem,
        **light,
        form="fock",
        efficiency=0.7,
        ntraj=24,
        seeds=15,
        options={**QUIET, "method": method},
    )
    assert_same_mean(ensemble, sqwp.mesolve(*problem, **light))


@pytest.mark.parametrize("stock", ["smesolve", "ssesolve", "mcsolve"])
def test_stock_trajectory_solvers_run_the_cascade(stock):
    pulse, times = (
        Pulse(packets.gaussian(1, 0.25), states.squeezed(0.4, alpha=0.8j)),
        np.linspace(0, 2, 5),
    )
    form = sqwp.Cascade(IDLE, LOWER, pulse, n_max=4)
    shared = {"e_ops": [form.observable(op) for op in BLOCH], "seeds": 16, "ntraj": 20}
    start = (form.H, form.initial_state(GROUND), times)
    if stock == "mcsolve":
        ensemble = qutip.mcsolve(*start, form.sc_ops, **shared, options={**QUIET, "max_step": 0.1})
    else:
        ensemble = getattr(qutip, stock)(
            *start, sc_ops=form.sc_ops, **shared, options={**QUIET, "dt": 4e-3}
        )
    assert_same_mean(
        ensemble, sqwp.mesolve(IDLE, GROUND, times, L=LOWER, pulse=pulse, e_ops=BLOCH), slack=0.02
    )


def test_the_faint_tail_of_a_gaussian_leaves_the_start_a_ket():
    packet = packets.gaussian(4, 1)
    pure, mixed = (
        sqwp.Cascade(IDLE, LOWER, Pulse(packet, state), n_max=4)
        for state in (states.fock(2), states.squeezed(0.3, efficiency=1 - 1e-5))
    )
    assert pure.initial_state(GROUND) == qutip.tensor(GROUND, qutip.basis(5, 2))
    assert pure.initial_state(GROUND.proj()).purity() < 1 - 1e-4
    assert mixed.initial_state(GROUND).isoper
    with pytest.warns(sqwp.LostLightWarning):
        assert pure.initial_state(GROUND, t0=1).isoper


def test_the_cascades_operators_make_its_liouvillian():
    H, _, system = random_system(7)
    form = sqwp.Cascade(
        H, pulse=Pulse(CHIRP, states.squeezed(0.5, 0.3, alpha=1j)), n_max=3, **system
    )
    rebuilt = qutip.liouvillian(form.H, form.sc_ops + form.c_ops)
    assert form.H(0.7).isherm
    close(rebuilt(0.7).full(), form.liouvillian(0.7).full(), 1e-12)


@pytest.mark.parametrize("solver", [sqwp.smesolve, sqwp.mcsolve])
def test_a_large_system_takes_the_sparse_route(solver):
    a, pulse = qutip.destroy(12), square_pulse(1, r=0.5, alpha=0.5)
    problem, light = (
        (0.1 * (a.dag() * a) ** 2, qutip.basis(12, 0), [0, 0.5, 1]),
        {"L": 0.6 * a, "pulse": pulse, "e_ops": [a, a.dag() * a]},
    )
    assert_same_mean(
        solver(*problem, **light, ntraj=150, seeds=17, options=QUIET),
        sqwp.mesolve(*problem, **light),
    )


def test_a_mixed_start_is_purified_by_a_click():
    result = sqwp.filter_counts(
        IDLE, qutip.qeye(2) / 2, [0, 1, 3], L=LOWER, pulse=None, clicks=[2], e_ops=NUMBER
    )
    close(result.expect[0], [0.5, 1 / (1 + np.e), 0], 1e-12)
