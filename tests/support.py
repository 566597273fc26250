"""Systems and exact solutions that several tests share."""

import numpy as np
import qutip
from scipy.integrate import solve_ivp

import qutip_sqwp as sqwp

FORMS = {"squeezed": sqwp.SqueezedHierarchy, "fock": sqwp.FockHierarchy, "cascade": sqwp.Cascade}
LOWER, GROUND, EXCITED = qutip.sigmam(), qutip.basis(2, 1), qutip.basis(2, 0)
NUMBER, IDLE = LOWER.dag() * LOWER, qutip.qzero(2)
# With L = 0 the system is a spectator.
NOTHING = (IDLE, GROUND)
QUIET = {"progress_bar": ""}
KEEP = {**QUIET, "keep_runs_results": True}
CHIRP = sqwp.packets.from_function(
    lambda t: np.sin(np.pi * t / 2) * np.exp(0.8j * t**2 - 0.5j * t), (0, 2)
)
SUPERPOSITION = qutip.Qobj(np.array([0.5, 0.4j, -0.3 + 0.5j, 0.2])).unit()


def square_pulse(duration=2, **state):
    return sqwp.Pulse(sqwp.packets.square(duration), sqwp.states.squeezed(**state))


def random_system(seed, levels=3):
    """H, rho0, and the keywords L, S and c_ops, all complex and none commuting."""
    rng = np.random.default_rng(seed)

    def matrix():
        return qutip.Qobj(rng.normal(size=(levels, levels, 2)) @ [1, 1j] / levels)

    H, root, angle = matrix(), matrix(), matrix()
    S = (1j * (angle + angle.dag())).expm()
    return H + H.dag(), (root * root.dag()).unit(), {"L": matrix(), "S": S, "c_ops": [matrix() / 2]}


def distance(first, second):
    """The largest trace distance between two lists of states."""
    return max((a - b).norm() / 2 for a, b in zip(first, second, strict=True))


def close(actual, expected, atol):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def stock_states(H, rho0, tlist, c_ops):
    options = {"atol": 1e-12, "rtol": 1e-11, "nsteps": 10**6, "max_step": 0.05}
    return qutip.mesolve(
        H, qutip.ket2dm(rho0) if rho0.isket else rho0, tlist, c_ops, options=options
    ).states


def cavity_response(packet, kappa, detuning, tlist):
    """f(t), with a = f B for an empty cavity."""

    def change(t, f):
        return -(kappa / 2 + 1j * detuning) * f - np.sqrt(kappa) * packet(t)

    span, accuracy = (tlist[0], tlist[-1]), {"rtol": 1e-11, "atol": 1e-13}
    return solve_ivp(change, span, [0j], t_eval=tlist, max_step=0.05, **accuracy).y[0]


def assert_same_mean(ensemble, exact, sigmas=4.5, slack=2e-4):
    """Each ensemble mean lies within its statistical error of the exact value."""
    error = np.array(ensemble.std_expect) / np.sqrt(ensemble.num_trajectories)
    gap = np.abs(np.array(ensemble.average_expect) - np.array(exact.expect))
    np.testing.assert_array_less(gap, sigmas * error + slack)


def assert_frequencies(counts, probabilities):
    """The counts 0, 1, ... occur as often as they should."""
    for count, p in enumerate(probabilities):
        error = np.sqrt(p * (1 - p) / len(counts))
        assert abs(np.mean(np.equal(counts, count)) - p) <= 4 * error
