import numpy as np
import pytest
import qutip

import qutip_sqwp as sqwp
from benchmarks import workload
from qutip_sqwp import diagnostics, markov, packets
from tests.support import EXCITED, IDLE, LOWER, NUMBER, close, random_system, square_pulse


def textbook_bath(L, N, M):
    D, down, up = qutip.lindblad_dissipator, *(qutip.spre(x) - qutip.spost(x) for x in (L, L.dag()))
    return (N + 1) * D(L) + N * D(L.dag()) + M / 2 * up * up + np.conj(M) / 2 * down * down


@pytest.mark.parametrize(("efficiency", "nbar"), [(1, 0), (0.7, 0), (0.7, 0.4)])
def test_broadband_is_the_textbook_equation(efficiency, nbar):
    L = random_system(1)[2]["L"]
    N = efficiency * ((nbar + 0.5) * np.cosh(1.2) - 0.5)
    M = -efficiency * (nbar + 0.5) * np.sinh(1.2) * np.exp(0.8j)
    ours = qutip.liouvillian(None, markov.broadband(L, 0.6, 0.4, efficiency=efficiency, nbar=nbar))
    close(ours.full(), textbook_bath(L, N, M).full(), 1e-12)


@pytest.mark.parametrize(
    ("duration", "times", "fit_to", "window", "r"),
    [
        (4, np.linspace(0, 6, 180), [0, 1], (0, 0.973), 0.0957),
        (9, np.linspace(0, 11, 330), [2], (5.01, 8.961), 0.2141),
    ],
)
def test_the_papers_broadband_fits(duration, times, fit_to, window, r):
    light = {"L": LOWER, "pulse": square_pulse(duration, db=4.5), "e_ops": workload.E_OPS}
    comparison = markov.compare(IDLE, workload.RHO0, times, **light, fit_to=fit_to, window=window)
    close(comparison.fit.r, r, 2e-4)
    close(comparison.vacuum.expect[2], np.exp(-times) / 2, 1e-6)
    close(comparison.broadband.expect[0], np.exp(-times * np.exp(-2 * r) / 2) / np.sqrt(2), 2e-4)


@pytest.mark.parametrize("r", [0, 0.33, 1.7])
def test_the_broadband_fit_recovers_a_broadband_bath(r):
    H, rho0, system = random_system(2)
    times, L = np.linspace(0, 2, 21), system["L"]
    data = qutip.mesolve(
        H,
        rho0,
        times,
        markov.broadband(L, r, 0.4),
        e_ops=[L, H],
        options={"atol": 1e-11, "rtol": 1e-10},
    )
    close(markov.fit_broadband(H, rho0, times, L=L, e_ops=[L, H], data=data, phi=0.4).r, r, 1e-5)


def test_a_wide_amplifier_is_broadband():
    N, M = markov.amplifier_noise(0, 1, 0.3, 0.4)
    laser = np.exp(0.9j) * qutip.sigmap()
    exact = qutip.liouvillian(2.5 * (laser + laser.dag()) + 0.35 * qutip.sigmaz()) + textbook_bath(
        1.2 * LOWER, N, M
    )
    close(
        markov.quasi_markov(5, 1.44, 1e9, 0.3e9, 0.4, laser_phase=0.9, detuning=0.7).full(),
        exact.full(),
        1e-7,
    )
    close(abs(M) ** 2, N * (N + 1), 1e-12)


def test_the_sideband_is_shifted():
    close(np.linalg.eigvals(markov.quasi_markov(60, 1, 40, 10).full()).imag.max(), 59.921, 1e-3)


@pytest.mark.parametrize("phi", [0.35, 1.2])
def test_quasi_markov_matches_an_amplifier_cascaded_into_the_atom(phi):
    a, atom = qutip.tensor(qutip.qeye(2), qutip.destroy(9)), qutip.tensor(LOWER, qutip.qeye(9))
    out, drive = np.sqrt(80) * a, 30 * np.exp(0.5j) * atom.dag()
    pump = -5j * np.exp(2j * phi) * a.dag() ** 2 + drive + atom.dag() * out / 2j
    exact = qutip.liouvillian(pump + pump.dag(), [out + atom])
    model = markov.quasi_markov(60, 1, 40, 10, phi, laser_phase=0.5)
    slow = [sorted(np.linalg.eigvals(G.full()), key=lambda x: -x.real)[:4] for G in (exact, model)]
    close(*(sorted(values, key=lambda x: (round(x.imag), x.real)) for values in slow), 0.02)
    assert (qutip.steadystate(exact).ptrace(0) - qutip.steadystate(model)).norm() < 2e-3


def test_the_amplifier_fit_recovers_an_amplifier():
    w = np.linspace(-40, 40, 200)
    data = qutip.spectrum(markov.quasi_markov(32, 1, 12, 3, 0.4), w, [], LOWER.dag(), LOWER)
    fit = markov.fit_amplifier(w, data, 32, 1, 0.4)
    close([fit.gamma_c, fit.epsilon], [12, 3], 1e-4)


def test_discarded_population_and_its_inverse():
    n, r = np.arange(12), np.log(2)
    populations = abs(qutip.squeeze(120, r).full()[:12, 0]) ** 2
    close(diagnostics.discarded_population("fock", r, n), 1 - populations.cumsum(), 1e-12)
    close(diagnostics.discarded_population("squeezed", r, n), 9.0 ** -(n + 1), 1e-15)
    for form in ("fock", "squeezed", "cascade"):
        cutoff = diagnostics.required_cutoff(form, 2.3, 1e-9)
        below, above = diagnostics.discarded_population(form, 2.3, [cutoff, cutoff - 1])
        assert below <= 1e-9 < above
        assert diagnostics.required_cutoff(form, 0, 1e-9) == 0


def test_choi_eigenvalues():
    form = sqwp.SqueezedHierarchy(IDLE, LOWER, square_pulse(1, r=np.log(2)), n_max=9)
    close(diagnostics.choi_eigenvalues(form, 1), [0.0091, 0.0422, 0.819, 1.129], 5e-4)
    close(diagnostics.choi_eigenvalues(form, 1, reduced=False)[0], -21.855, 5e-4)
    cascade = sqwp.Cascade(IDLE, LOWER, square_pulse(1, r=np.log(2)), n_max=2)
    assert diagnostics.choi_eigenvalues(cascade, 0.9, reduced=False)[0] > -1e-8


def test_the_vacuum_test_improves_for_weak_squeezing_and_worsens_for_strong():
    def errors(stretch):
        light = {"L": LOWER, "packet": packets.square(2), "r": np.log(stretch), "e_ops": [NUMBER]}
        return [
            abs(
                diagnostics.vacuum_test(IDLE, EXCITED, np.linspace(0, 2, 9), **light, n_max=n)
            ).max()
            for n in (5, 7, 9)
        ]

    assert (np.diff(np.log(errors(1.5))) < -1).all()
    assert (np.diff(np.log(errors(3))) > 1).all()


def test_a_sweep_measures_true_errors_and_gives_a_verdict():
    problem, light = (
        (workload.H, workload.RHO0, workload.TLIST),
        {"L": LOWER, "pulse": workload.pulse(12)},
    )
    sweep = diagnostics.convergence(*problem, **light, cutoffs=[4, 12, 18], tol=1e-5)
    assert sweep.best[:2] == ("cascade", 18) or sweep.best[:2] == ("cascade", 12)
    assert min(row.error for row in sweep.rows if row.form != "cascade") > 1e-3
    form = sqwp.Cascade(workload.H, **light, n_max=4)
    stock = form.solver().run(
        form.initial_state(workload.RHO0),
        workload.TLIST,
        e_ops=[form.observable(op) for op in workload.E_OPS],
    )
    true = (
        np.linalg.norm((stock.expect - workload.reference(12)[:3]) * [[1], [1], [2]], axis=0).max()
        / 2
    )
    assert sweep.rows[6].error == pytest.approx(true, rel=1e-3)
    assert sweep.verdict in str(sweep) and sweep._repr_html_().count("<tr>") == 10
    assert (
        "No run meets"
        in diagnostics.convergence(*problem, **light, forms=["fock"], cutoffs=[2]).verdict
    )
