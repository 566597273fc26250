"""The rules of networks, against closed forms and against light that is passed on by hand."""

import pickle

import numpy as np
import pytest
import qutip

import qutip_sqwp as sqwp
from qutip_sqwp.network import (
    Node,
    beam_splitter,
    feedback,
    loss,
    phase_shift,
    series,
    side_by_side,
)
from tests.support import (
    CHIRP,
    EXCITED,
    GROUND,
    IDLE,
    LOWER,
    NUMBER,
    close,
    distance,
    random_system,
    stock_states,
)

TIMES = np.linspace(0, 2, 9)
FIRST, SECOND = qutip.tensor(LOWER, qutip.qeye(2)), qutip.tensor(qutip.qeye(2), LOWER)
WIRE = phase_shift(0)


def solve(node, rho0, tlist=TIMES, **keywords):
    keywords = {"pulse": None, "tol": 1e-8, **keywords}
    return sqwp.mesolve(node.H, rho0, tlist, node.c_ops, L=node.L, S=node.S, **keywords)


def mirrored(atom, phi):
    return feedback(series(atom, side_by_side(phase_shift(phi), WIRE)), 0, 1)


def random_node(seed, channels, levels=3):
    """No two of its operators commute, not even those of S."""
    H, _, own = random_system(seed, levels)
    whole = qutip.rand_unitary(channels * levels, seed=seed).full()
    blocks = whole.reshape(channels, levels, channels, levels).swapaxes(1, 2)
    L = [random_system(100 * seed + j, levels)[2]["L"] for j in range(channels)]
    return Node(H, L, [[qutip.Qobj(each) for each in row] for row in blocks], own["c_ops"])


def ito_matrix(node):
    """The node as one matrix, in which a series is a product and a loop a Schur complement."""
    one, H = np.eye(node.H.shape[0]), node.H.full()
    S = np.block([[x.full() if isinstance(x, qutip.Qobj) else x * one for x in r] for r in node.S])
    L = np.vstack([each.full() for each in node.L])
    return np.block(
        [
            [one, -L.conj().T @ S, -L.conj().T @ L / 2 - 1j * H],
            [0 * L, S, L],
            [0 * one, 0 * L.T, one],
        ]
    )


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
@pytest.mark.parametrize("phi", [0, 0.7, np.pi / 2, 4.0])
def test_an_atom_before_a_mirror_has_the_rate_and_the_shift_of_the_closed_form(phi, unit):
    gamma = 1.3 * unit
    node = mirrored(Node(0, [np.sqrt(gamma / 2) * LOWER] * 2), phi)
    result = solve(node, (GROUND + EXCITED).unit(), TIMES / unit, e_ops=[LOWER])
    rate, shift = gamma * (1 + np.cos(phi)), gamma * np.sin(phi) / 2
    close(result.expect[0], np.exp(-(rate / 2 + 1j * shift) * TIMES / unit) / 2, 1e-7)


def test_an_atom_hands_its_photon_to_the_next_and_feels_nothing_of_it():
    eta, phi = 0.6, 0.9
    ends = [side_by_side(Node(0, each), WIRE) for each in (FIRST, SECOND)]
    node = series(ends[0], loss(eta), side_by_side(phase_shift(phi), WIRE), ends[1])
    e_ops = [FIRST, SECOND, sqwp.output.flux(1)]
    result = solve(node, qutip.tensor((GROUND + EXCITED).unit(), GROUND), e_ops=e_ops)
    decay = np.exp(-TIMES / 2) / 2
    close(result.expect[0], decay, 1e-7)
    close(result.expect[1], -np.sqrt(eta) * np.exp(1j * phi) * TIMES * decay, 1e-7)
    close(result.expect[2], (1 - eta) * np.exp(-TIMES) / 2, 1e-6)


def test_two_systems_in_series_equal_an_emitter_on_the_second():
    (H1, rho1, first), (H2, rho2, second) = random_system(7, levels=2), random_system(8)
    H1 = qutip.QobjEvo([H1, [qutip.sigmax(), lambda t: np.cos(3 * t)]])
    L1 = qutip.QobjEvo([first["L"], wave], args={"w": 0.5})
    one, two = qutip.qeye(2), qutip.qeye(3)
    nodes = (
        Node(H1 & two, L1 & two, c_ops=[first["c_ops"][0] & two]),
        Node(one & H2, one & second["L"], one & second["S"], [one & second["c_ops"][0]]),
    )
    flux = {"e_ops": [sqwp.output.flux()], "options": {"store_states": True}, "tol": 1e-7}
    joint = solve(series(*nodes), rho1 & rho2, **flux)
    light = sqwp.sources.emitter(H1, L1, rho1, first["c_ops"])
    alone = sqwp.mesolve(H2, rho2, TIMES, pulse=light, **second, **flux)
    assert distance([each.ptrace(1) for each in joint.states], alone.states) < 2e-7
    close(joint.expect[0], alone.expect[0], 1e-6)


def test_a_series_with_operators_in_s_is_a_product_of_ito_matrices():
    nodes = [random_node(seed, 2) for seed in (1, 2, 3)]
    first, second, third = map(ito_matrix, nodes)
    close(ito_matrix(series(*nodes)), third @ second @ first, 1e-13)
    assert series(*nodes).c_ops == [node.c_ops[0] for node in nodes]


@pytest.mark.parametrize(("x", "y"), [(0, 0), (0, 2), (2, 1)])
def test_a_loop_with_operators_in_s_is_a_schur_complement(x, y):
    node = random_node(4, 3)
    V, blocks = ito_matrix(node), np.repeat(np.arange(-1, 4), 3)
    out, back = blocks == x, blocks == y
    loop = V[~out][:, back] @ np.linalg.inv(np.eye(3) - V[out][:, back]) @ V[out][:, ~back]
    close(ito_matrix(feedback(node, x, y)), V[~out][:, ~back] + loop, 1e-12)


def test_a_loop_from_one_node_to_another_is_their_series():
    first, second = random_node(5, 1), random_node(6, 1)
    looped = feedback(side_by_side(first, second), 0, 1)
    close(ito_matrix(looped), ito_matrix(series(first, second)), 1e-13)


def test_a_qubit_that_sets_a_phase_gives_each_of_its_states_its_own_mirror():
    phases, pulse = (0.4, 2.1), sqwp.Pulse(CHIRP, sqwp.states.squeezed(0.3, 0.5, alpha=0.4j))
    control = qutip.tensor(qutip.qdiags(np.exp(1j * np.array(phases)), 0), qutip.qeye(2))
    atom = Node(0, [0.8 * SECOND, 0.6j * SECOND])
    node = feedback(series(atom, side_by_side(Node(0, 0, control), WIRE)), 0, 1)
    joint = solve(node, qutip.tensor((GROUND + EXCITED).unit(), GROUND), pulse=pulse, tol=1e-6)
    for k, phi in enumerate(phases):
        S, shift = np.exp(1j * phi), (0.8 * -0.6j * np.exp(1j * phi)).imag
        L = (0.6j + 0.8 * S) * LOWER
        alone = sqwp.mesolve(shift * NUMBER, GROUND, TIMES, L=L, S=S, pulse=pulse)
        block = [2 * each.full()[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] for each in joint.states]
        close(block, [each.full() for each in alone.states], 3e-6)


def test_a_ring_passes_all_light_with_the_phase_of_its_geometric_series():
    theta, phi = 0.5, 1.1
    ring = feedback(series(beam_splitter(theta), side_by_side(WIRE, phase_shift(phi))), 1, 1)
    r, turn = np.cos(theta), np.exp(1j * phi)
    close(ring.S, [[(r - turn) / (1 - r * turn)]], 1e-14)
    assert (ring.H, ring.L) == (0, [0])
    close(loss(0.3).S, beam_splitter(np.arccos(np.sqrt(0.3))).S, 1e-15)


def wave(t, w):
    return (1 + w * t) * np.exp(0.3j) - 0.4j * (w * t) ** 3


def wave_operator(t, w, op):
    return qutip.Qobj(wave(t, w) * op.full(), dims=op.dims)


STRING = "(1 + w*t) * exp(0.3j) - 0.4j * (w*t)**3"
# A cubic spline is exact on these few times, but one through the products of two is not.
KNOTS = np.array([0, 0.3, 0.8, 1.1, 2])
FORMATS = {
    "function": lambda op, w: ([op, wave], {"args": {"w": w}}),
    "late function": lambda op, w: ([[op, wave]], {}),
    "late string": lambda op, w: ([op, STRING], {}),
    "string": lambda op, w: ([[op, STRING]], {"args": {"w": 2 * w}}),
    "QobjEvo": lambda op, w: (qutip.QobjEvo([op, wave], args={"w": w}), {}),
    "array": lambda op, w: ([op, wave(KNOTS / w, w)], {"tlist": KNOTS / w}),
    "coefficient": lambda op, w: ([op, qutip.coefficient(wave(KNOTS, 1), tlist=KNOTS / w)], {}),
    "operator": lambda op, w: (wave_operator, {"args": {"w": 2 * w, "op": op}}),
}


@pytest.fixture(scope="module")
def by_hand():
    L1, L2 = (qutip.QobjEvo([op, wave], args={"w": 1}) for op in (FIRST, 0.7 * SECOND))
    exchange = L2.dag() * np.exp(0.6j) * L1
    H = (exchange - exchange.dag()) * -0.5j + qutip.QobjEvo([FIRST + FIRST.dag(), lambda t: t])
    return stock_states(H, qutip.tensor(EXCITED, GROUND), TIMES, [L2 + np.exp(0.6j) * L1])


@pytest.mark.filterwarnings("ignore:.*ython")
@pytest.mark.parametrize(
    ("name", "w"),
    [(name, 1e-15) for name in FORMATS] + [("late function", 1.0), ("array", 1e12)],
)
def test_every_format_of_time_dependence_in_any_unit(name, w, by_hand):
    (L1, own1), (L2, own2) = (FORMATS[name](np.sqrt(w) * op, w) for op in (FIRST, 0.7 * SECOND))
    drive = [FIRST + FIRST.dag(), lambda t: w * w * t]
    node = series(Node(drive, L1, **own1), phase_shift(0.6), Node(0, L2, **own2))
    result = solve(node, qutip.tensor(EXCITED, GROUND), TIMES / w, args={"w": w}, tol=1e-7)
    assert distance(result.states, by_hand) < 2e-7


def test_a_network_pickles_and_runs_in_stock_qutip():
    first = Node(0, wave_operator, args={"w": 1, "op": FIRST})
    second = Node(qutip.liouvillian(SECOND + SECOND.dag()), [SECOND, wave], args={"w": 0.5})
    node, rho0 = pickle.loads(pickle.dumps(series(first, second))), qutip.tensor(EXCITED, GROUND)
    L1, L2 = wave(0.7, 1) * FIRST, wave(0.7, 0.5) * SECOND
    close(node.H(0.7).full(), ((L2.dag() * L1 - L1.dag() * L2) / 2j).full(), 1e-14)
    H = node.H + SECOND + SECOND.dag()
    stock = qutip.mesolve(node.H, rho0, TIMES, node.L + node.c_ops).states
    assert distance(qutip.mesolve(H, rho0, TIMES, node.L).states, stock) < 1e-5


def test_terms_that_cancel_leave_a_hermitian_h_and_do_not_pile_up():
    atom = Node(0, [[[LOWER, wave]], [[LOWER, wave]]], args={"w": 1})
    excited = solve(mirrored(atom, np.pi), EXCITED, e_ops=[NUMBER]).expect[0]
    close(excited, 1, 1e-7)
    assert solve(mirrored(atom, 0), EXCITED, e_ops=[NUMBER]).expect[0][-1] < 1e-6
    assert series(atom, *[beam_splitter(0.3)] * 20).L[0].num_elements == 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: feedback(Node(IDLE, [LOWER, 0]), 1, 1), "no solution"),
        (lambda: feedback(side_by_side(phase_shift(2 * np.pi), WIRE), 0, 0), "no solution"),
        (lambda: feedback(side_by_side(Node(0, 0, qutip.sigmaz()), WIRE), 0, 0), "no solution"),
        (lambda: feedback(side_by_side(Node(0, 0, qutip.sigmax()), WIRE), 0, 0), "no solution"),
        (lambda: feedback(loss(0.5), 2, 0), "`output` must be below 2"),
        (lambda: series(Node(0, LOWER), WIRE, Node(0, FIRST)), r"`others\[1\]`.*same space"),
        (lambda: side_by_side(Node(0, qutip.destroy(4)), Node(0, FIRST)), "same space"),
        (lambda: series(Node(0, LOWER), loss(0.5)), "1 channel.*it has 2.*side_by_side"),
        (lambda: series(WIRE, LOWER), r"`others\[0\]` must be a Node"),
        (lambda: Node(IDLE, FIRST), "`L` must act on the dims"),
        (lambda: Node(1e-15 * LOWER, 0), "`H` must be Hermitian"),
        (lambda: Node(0, [0, 0], [[1, 1], [0, 1]]), "`S` must be unitary"),
        (lambda: Node(0, [LOWER, TIMES]), "`L`.*`tlist`"),
        (
            lambda: Node(0, [LOWER, wave], args={"w": qutip.MESolver.ExpectFeedback(NUMBER)}),
            "`args`",
        ),
        (lambda: loss(1.2), "`efficiency`"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
