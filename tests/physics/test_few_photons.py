"""A few photons in many packets, against closed forms and the full Fock hierarchy."""

import pickle
import tracemalloc

import numpy as np
import pytest
import qutip
from scipy.integrate import trapezoid

import qutip_sqwp as sqwp
from qutip_sqwp import packets, states
from qutip_sqwp.sources import photons, two_photon
from tests.support import (
    CHIRP,
    GROUND,
    IDLE,
    LOWER,
    NOTHING,
    NUMBER,
    QUIET,
    assert_same_mean,
    cavity_response,
    close,
    distance,
    random_system,
)

H, RHO0, SYSTEM = random_system(3)
CAVITY, EMPTY = qutip.destroy(3), qutip.basis(3, 0)
MODES = [packets.hermite_gauss(k, 0, 0.5).detuned(0.7) for k in range(8)]
TIMES, GRID = np.linspace(-5, 5, 9), np.linspace(-5, 5, 241)
# Three different polynomials, which a spline holds exactly.
LEGENDRE = [
    packets.from_function(lambda t, k=k: np.polynomial.Legendre.basis(k)(t - 1), (0, 2))
    for k in range(3)
]


def symmetric(size, seed=0):
    matrix = np.random.default_rng(seed).normal(size=(size, size, 2)) @ [1, 1j]
    return (matrix + matrix.T) / np.linalg.norm(matrix + matrix.T)


def pair_ket(matrix, lowering=None, vacuum=None):
    """Σ matrix[j, k] Bⱼ† Bₖ† |0⟩, normalised."""
    count = len(matrix)
    B = lowering or [qutip.expand_operator(CAVITY.to("csr"), [3] * count, k) for k in range(count)]
    vacuum = vacuum or qutip.basis([3] * count, [0] * count)
    return sum(
        B[j].dag() * (sum(x * b.dag() for x, b in zip(row, B, strict=True)) * vacuum)
        for j, row in enumerate(matrix)
    ).unit()


def sampled(matrix, modes, times):
    values = np.array([mode(times) for mode in modes])
    return values.T @ matrix @ values


def full_hierarchy(pulse, tlist, n_max, system=SYSTEM):
    """Stock QuTiP on a ladder for each packet."""
    form = sqwp.FockHierarchy(H, pulse=pulse, n_max=n_max, **system)
    result = form.solver().run(form.initial_state(RHO0, tlist[0]), tlist)
    return [form.system_state(each) for each in result.states]


def chirped(t1, t2):
    """An entangled pair with dozens of modes, which is not symmetric."""
    total, gap = t1 + t2, t1 - t2
    return np.exp(-(total**2) * (0.15 - 0.1j) - (gap - 0.2) ** 2 * (2 + 0.5j) - 0.6j * t1)


def test_an_entangled_pair_in_three_packets_agrees_with_the_full_hierarchy():
    matrix, tlist, grid = symmetric(3), np.linspace(0, 2, 5), np.array([0, 0.3, 1.1, 1.5, 2])
    pulse = sqwp.Pulse(LEGENDRE, pair_ket(matrix))
    exact, source = (
        full_hierarchy(pulse, tlist, 2),
        two_photon(grid, sampled(matrix, LEGENDRE, grid)),
    )
    for light in (pulse, source):
        assert distance(sqwp.mesolve(H, RHO0, tlist, pulse=light, **SYSTEM).states, exact) < 1e-6
    assert distance(full_hierarchy(source, tlist, 2), exact) < 1e-7
    assert sqwp.FockHierarchy(H, 0, source, n_max=2).liouvillian.dims[0][0] == [3, 5]


@pytest.mark.filterwarnings("ignore::qutip_sqwp.LostLightWarning")
@pytest.mark.parametrize("form", ["fock", "cascade"])
def test_a_mixed_state_of_several_numbers_on_two_channels_that_had_already_begun(form):
    ket = pair_ket(symmetric(3)) + 0.5j * qutip.basis([3] * 3, [0, 1, 0])
    state = (ket.proj() + qutip.basis([3] * 3, [1, 0, 0]).proj()).unit()
    listed = [packets.square(1), CHIRP, packets.square(1, start=1)]
    pulse, tlist = sqwp.Pulse(listed, state, [0, 1, 0]), np.linspace(0.4, 2, 3)
    system = {"L": [SYSTEM["L"], 0.5 * CAVITY], "S": np.array([[0.6, 0.8j], [0.8j, 0.6]])}
    result = sqwp.mesolve(H, RHO0, tlist, pulse=pulse, form=form, **system)
    assert distance(result.states, full_hierarchy(pulse, tlist, 2, system)) < 1e-6


def test_a_pair_in_eight_packets_fits_in_a_few_megabytes():
    matrix = symmetric(8)
    ket, options = pair_ket(matrix), {"max_memory": 2**20}
    tracemalloc.start()
    pulse = sqwp.Pulse(MODES, ket)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    e_ops = [CAVITY.dag() * CAVITY, CAVITY.dag() ** 2 * CAVITY**2]
    detuned = 0.4 * e_ops[0]
    result = sqwp.mesolve(
        detuned, EMPTY, TIMES, L=CAVITY, pulse=pulse, e_ops=e_ops, options=options
    )
    f = np.array([cavity_response(mode, 1, 0.4, TIMES) for mode in MODES])
    close(result.expect[0], 2 * np.linalg.norm(matrix @ f, axis=0) ** 2, 2e-6)
    close(result.expect[1], 2 * np.abs(np.sum(f * (matrix @ f), axis=0)) ** 2, 2e-6)


def test_a_state_may_live_on_a_space_of_few_excitations():
    matrix, dims = symmetric(3), [3] * 3
    restricted = pair_ket(matrix, qutip.enr_destroy(dims, 2), qutip.enr_fock(dims, 2, [0] * 3))
    first, second = (
        sqwp.mesolve(H, RHO0, [0, 1], pulse=sqwp.Pulse(LEGENDRE, ket), **SYSTEM).states
        for ket in (restricted, pair_ket(matrix))
    )
    assert distance(first, second) < 1e-9


def test_a_cutoff_or_a_stored_hierarchy_keeps_a_ladder_for_each_packet():
    pulse, options = sqwp.Pulse(LEGENDRE, pair_ket(symmetric(3))), {"store_hierarchy": True}
    result = sqwp.mesolve(*NOTHING, [0, 0.1], L=LOWER, pulse=pulse, options=options)
    assert result.hierarchy[0].dims[0] == [2, 3, 3, 3]
    with pytest.warns(sqwp.TruncationWarning):
        sqwp.mesolve(*NOTHING, [0, 1], L=LOWER, pulse=pulse, n_max=1)


def test_photons_in_packets_that_overlap_are_a_state_of_orthogonal_ones():
    weights = np.array([[1, 0], [0.6j, 0.8], [1, 0]])
    mixed = [
        packets.from_function(lambda t, w=w: w[0] * LEGENDRE[0](t) + w[1] * LEGENDRE[1](t), (0, 2))
        for w in weights
    ]
    raising = [qutip.expand_operator(qutip.create(4), [4, 4], k) for k in range(2)]
    ket, tlist = qutip.basis([4, 4], [0, 0]), np.linspace(0, 2, 4)
    for first, second in weights:
        ket = (first * raising[0] + second * raising[1]) * ket
    exact, source = full_hierarchy(sqwp.Pulse(LEGENDRE[:2], ket.unit()), tlist, 3), photons(mixed)
    assert distance(sqwp.mesolve(H, RHO0, tlist, pulse=source, **SYSTEM).states, exact) < 1e-6
    assert distance(full_hierarchy(source, tlist, 3), exact) < 1e-7
    assert sqwp.FockHierarchy(H, 0, source, n_max=3).liouvillian.dims[0][0] == [3, 6]


def test_delayed_photons_on_a_splitter_follow_the_dip_of_hong_ou_and_mandel():
    source = photons([packets.square(1), packets.square(1, start=0.4)], channel=[0, 1])
    splitter = sqwp.network.beam_splitter(np.pi / 4)
    G2 = sqwp.field_correlation(
        *NOTHING, [0, 0.5], [0.45], kind="G2", channel=(0, 1), L=[0, 0], S=splitter.S, pulse=source
    )
    close(G2[:, 0], [0.25, 0], 1e-6)


@pytest.mark.parametrize(("channel", "unit"), [(0, 1), (0, 1e-12), ((1, 0), 1e12)])
def test_a_pair_in_many_modes_fills_a_cavity_as_its_amplitude_says(channel, unit):
    """The levels of the ladder change on the way."""
    source = two_photon(GRID / unit, chirped(GRID[:, None], GRID), channel=channel)
    couplings = np.array([0.8, 0.5j])
    number = CAVITY.dag() * CAVITY
    result = sqwp.mesolve(
        0.4 * unit * number,
        EMPTY,
        [-5 / unit, 0.5 / unit],
        L=[np.sqrt(unit) * each * CAVITY for each in couplings],
        pulse=source,
        e_ops=[number, number * (number - 1)],
    )
    (x, w), (y, v) = (np.polynomial.legendre.leggauss(n) for n in (120, 200))
    x, w, y, v = 2.75 * x - 2.25, 2.75 * w, 5 * y, 5 * v
    f = w * np.exp(-(0.89 / 2 + 0.4j) * (0.5 - x))

    def psi(t1, t2):
        return chirped(t1[:, None], t2) + (chirped(t2, t1[:, None]) if channel == 0 else 0)

    norm = v @ np.abs(psi(y, y)) ** 2 @ v
    first, second = v @ np.abs(f @ psi(x, y)) ** 2, v @ np.abs(psi(y, x) @ f) ** 2
    both = abs(f @ psi(x, x) @ f) ** 2
    if channel == 0:
        expected = [2 * 0.64 * first, 2 * 0.64**2 * both]
    else:
        expected = [0.25 * first + 0.64 * second, 4 * 0.64 * 0.25 * both]
    close([each[-1] for each in result.expect], np.array(expected) / norm, 2e-6)


@pytest.fixture(scope="module")
def entangled():
    """On a coarse grid, with its symmetric and normalised amplitude."""
    grid = np.linspace(-3.5, 3.5, 141)
    psi = np.exp(
        -(np.add.outer(grid, grid) ** 2) * (0.3 - 0.1j) - np.subtract.outer(grid, grid) ** 2
    )
    psi /= np.sqrt(trapezoid(trapezoid(np.abs(psi) ** 2, grid), grid))
    return two_photon(grid, psi), grid, psi


def test_the_light_of_a_pair_has_its_correlations_and_its_modes(entangled):
    source, grid, psi = entangled
    light, first, later = {"L": 0, "pulse": source}, [0, 50, 70], [0, 5, 25]
    places = np.add.outer(first, later)
    for kind, exact in (("G2", 2 * np.abs(psi) ** 2), ("G1", 0.1 * psi.conj() @ psi)):
        found = sqwp.field_correlation(
            *NOTHING, grid[first], 0.05 * np.array(later), kind=kind, **light
        )
        close(found, exact[np.array(first)[:, None], places], 2e-6)
    modes = sqwp.output_modes(*NOTHING, grid[[0, -1]], tol=1e-4, **light)
    close(modes.occupations, 2 * np.linalg.svd(0.05 * psi, compute_uv=False)[:3] ** 2, 1e-4)


def test_the_clicks_of_a_pair_have_the_density_of_its_amplitude(entangled):
    source, grid, psi = entangled
    clicks = grid[[60, 75]]
    result = sqwp.filter_counts(*NOTHING, grid[[0, -1]], L=0, pulse=source, clicks=clicks)
    close(result.log_likelihood, np.log(2 * abs(psi[60, 75]) ** 2), 1e-4)


@pytest.mark.parametrize("name", ["joint", "photons", "two_photon"])
def test_trajectories_count_two_photons_and_average_to_the_master_equation(name):
    grid, matrix = np.linspace(0, 2, 4), symmetric(3)
    light = {
        "joint": sqwp.Pulse(LEGENDRE, pair_ket(matrix)),
        "photons": photons([CHIRP, packets.square(1)]),
        "two_photon": two_photon(grid, sampled(matrix, LEGENDRE, grid)),
    }[name]
    light = pickle.loads(pickle.dumps(light))
    call, keywords = (
        (IDLE, GROUND, [0, 1, 2, 12]),
        {"L": 2 * LOWER, "pulse": light, "e_ops": [NUMBER]},
    )
    exact, sampling = sqwp.mesolve(*call, **keywords), {"ntraj": 32, "seeds": 1, "options": QUIET}
    counted = sqwp.mcsolve(*call, **keywords, **sampling)
    assert {len(times) for times in counted.col_times} == {2}
    assert counted.truncation.form == "fock"
    assert_same_mean(counted, exact)
    assert_same_mean(sqwp.smesolve(*call, **keywords, **sampling), exact)


@pytest.mark.parametrize("is_joint", [False, True])
def test_photons_beside_strong_squeezing_leave_it_its_cascade(is_joint):
    early, late = LEGENDRE[:2] if is_joint else (packets.square(1.5), CHIRP)
    few = (
        sqwp.Pulse([early, late], qutip.basis([2, 2], [1, 1]))
        if is_joint
        else photons([early, late])
    )
    squeezed = sqwp.Pulse(packets.square(2), states.squeezed(db=9, phi=0.3), channel=1)
    tlist, weak = np.linspace(0, 2, 3), 0.02
    a = qutip.destroy(4)
    result = sqwp.mesolve(
        0 * a,
        qutip.basis(4, 0),
        tlist,
        L=[0.3 * a, weak * a],
        pulse=[few, squeezed],
        e_ops=[a.dag() * a],
        tol=1e-4,
    )
    kappa, overlap = 0.09 + weak**2, early.overlap(late)
    f, g, h = (cavity_response(x, kappa, 0, tlist) for x in (early, late, squeezed.packet))
    own = abs(f) ** 2 + abs(g) ** 2 + 2 * (overlap * f * g.conj()).real
    expected = 0.09 * own / (1 + abs(overlap) ** 2) + weak**2 * abs(h) ** 2 * squeezed.state.photons
    assert result.truncation.form == "cascade"
    close(result.expect[0], expected / kappa, 1e-4)


def test_a_coherent_pulse_in_their_channel_displaces_the_photons():
    laser, alpha, tlist = packets.square(2), 0.4 - 0.3j, [0, 1, 2]
    source, L = photons([CHIRP, packets.square(1)]), SYSTEM["L"]
    drive = 1j * np.sqrt(0.5) * (np.conj(alpha) * L - alpha * L.dag())
    both = [source, sqwp.Pulse(laser, states.coherent(alpha))]
    first, second = (
        sqwp.mesolve(total, RHO0, tlist, L=L, pulse=pulse).states
        for total, pulse in ((H, both), (H + drive, source))
    )
    assert distance(first, second) < 2e-6


PAIR = two_photon([0, 2], np.ones((2, 2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: two_photon([0, 1], [[0, 1], [-1, 0]]), "`amplitude`.*antisymmetric"),
        (lambda: two_photon([0, 1], np.zeros((2, 2))), "`amplitude` must be nonzero"),
        (lambda: two_photon([0, 1, 2], np.ones((2, 2))), "`amplitude` must have the shape"),
        (lambda: two_photon([0, 1], np.ones((2, 2)), channel=[0, 1, 2]), "`channel`"),
        (lambda: photons([CHIRP.shifted(k) for k in range(17)]), "`packets`.*list of Pulses"),
        (lambda: sqwp.mesolve(*NOTHING, [0, 1], L=0, pulse=PAIR, form="cascade"), "`form`"),
        (lambda: sqwp.mesolve(*NOTHING, [0, 1], L=0, pulse=[PAIR, photons(CHIRP)]), "orthogonal"),
        (lambda: sqwp.Pulse(LEGENDRE, 2 * pair_ket(symmetric(3))), "`state` must be normalised"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_pair_that_had_already_begun_warns():
    with pytest.warns(sqwp.LostLightWarning, match="25.00%"):
        result = sqwp.mesolve(*NOTHING, [0.5, 1], L=0, pulse=PAIR, e_ops=[sqwp.output.flux()])
    close(result.expect[0], 1, 1e-6)
