"""The notebooks run, cite the paper, and their key numbers agree with values from elsewhere."""

import pickle
from pathlib import Path

import nbformat
import numpy as np
import pytest
import qutip
from nbclient import NotebookClient
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import voigt_profile
from scipy.stats import norm

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
LOWER, GROUND = qutip.sigmam(), qutip.basis(2, 1)
R_PER_DB = np.log(10) / 20


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a notebook in a kernel, and return the values of expressions in its variables."""
    monkeypatch.delenv("MPLBACKEND", raising=False)

    def kinds(notebook):
        return [
            {output.get("name") or output.output_type for output in cell.outputs} - {"stderr"}
            for cell in notebook.cells
            if cell.cell_type == "code"
        ]

    def run(number, *expressions):
        (path,) = (each for each in NOTEBOOKS if int(each.stem.split("_")[0]) == number)
        notebook, store = nbformat.read(path, as_version=4), tmp_path / "values"
        saved = kinds(notebook)
        dump = f"pickle.dump([{', '.join(expressions)}], file)"
        source = f"import pickle\nwith open({str(store)!r}, 'wb') as file:\n    {dump}"
        notebook.cells.append(nbformat.v4.new_code_cell(source))
        NotebookClient(notebook, timeout=300).execute()
        assert kinds(notebook)[:-1] == saved
        assert "Warning" not in nbformat.writes(notebook)
        return pickle.loads(store.read_bytes())

    return run


def close(actual, expected, atol):
    assert_allclose(actual, expected, rtol=0, atol=atol)


def from_a_cavity(H, tlist, rate, db, phi=0):
    """The population of an atom fed by a cavity that leaks squeezed vacuum, in plain QuTiP.

    For a positive packet the cavity's decay rate is |ξ|² over the weight that is yet to come.
    """
    size = 30
    light = qutip.squeeze(2 * size, db * R_PER_DB * np.exp(2j * phi)).full()[:size, 0]
    a, L = qutip.destroy(size) & qutip.qeye(2), qutip.qeye(size) & LOWER
    leak = qutip.QobjEvo([a, lambda t: np.sqrt(rate(t))])
    H = (qutip.qeye(size) & H) + 0.5j * (leak.dag() * L - L.dag() * leak)
    start = qutip.Qobj(light).unit() & GROUND
    options = {"max_step": 0.1, "nsteps": 100_000}
    return qutip.mesolve(H, start, tlist, [leak + L], e_ops=[L.dag() * L], options=options).expect[
        0
    ]


def within_sampling_error(runs, exact):
    """For any seed: a population has a variance of at most 1/4, and this allows five errors."""
    for mean, count in runs:
        close(mean, exact, 5 * 0.5 / np.sqrt(count))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_cites_the_paper_and_has_a_test(path):
    introduction = nbformat.read(path, as_version=4).cells[0].source
    assert "Gross, Baragiola, Stace and Combes" in introduction
    assert "Phys. Rev. A **105**, 023721 (2022)" in introduction
    assert f"test_{path.stem}" in globals()


def test_01_first_steps(run):
    photons, tlist, populations = run(1, "photons_out", "tlist", "populations")
    close(photons, np.sinh(12 * R_PER_DB) ** 2, 1e-3)
    close(max(populations["Fock"]), 0.80454, 1e-3)
    drive = [qutip.sigmay(), lambda t: np.sqrt(2 * norm.pdf(t, 5, 1 / 1.46))]
    classical = qutip.mesolve(
        [drive], GROUND, tlist, [LOWER], e_ops=[LOWER.dag() * LOWER], options={"max_step": 0.1}
    )
    close(populations["coherent"], classical.expect[0], 1e-4)


def test_02_stock_solvers(run):
    means = "[(x.average_expect[0], x.num_trajectories) for x in (jumps, currents)]"
    tlist, exact, errors, runs = run(2, "tlist", "exact", "errors", means)

    def rate(t):
        return np.exp(norm.logpdf(t, 3, 0.5) - norm.logsf(t, 3, 0.5))

    close(exact, from_a_cavity(qutip.sigmax(), tlist, rate, db=4), 1e-4)
    assert max(errors["Cascade"], errors["SqueezedHierarchy"]) < 1e-5
    assert 1e-5 < errors["FockHierarchy"] < 1e-2
    within_sampling_error(runs, exact)


def test_03_decay_against_broadband(run):
    close(run(3, "early.fit.r", "late.fit.r"), [0.0957, 0.2141], 1e-4)  # as printed in the paper


def test_04_resonance_fluorescence(run):
    wlist, vacuum, lit, ratio, peaks = run(
        4, "wlist", "vacuum", "lit", "fit.epsilon / fit.gamma_c", "peaks"
    )
    H = 16 * qutip.sigmax()
    shifted = LOWER - qutip.expect(LOWER, qutip.steadystate(H, [LOWER]))
    close(vacuum, qutip.spectrum(H, wlist, [LOWER], shifted.dag(), shifted), 1e-3)
    centre, sideband = (abs(wlist - frequency).argmin() for frequency in (0, 32))
    close(lit[centre], vacuum[centre], 0.01)
    assert lit[sideband] < 0.7 * vacuum[sideband]
    close(ratio, 0.48 / 3.17, 0.015)  # the amplifier of the paper's Fig. 7
    close(peaks, [1, 1, 0.565, 0.534], 3e-3)


def test_05_truncation(run):
    rows = "{(row.form, row.n_max): row.error for row in sweep.rows}"
    discarded, worst, choi, errors = run(5, "discarded", "worst", "choi", rows)
    close(discarded["fock"][:5], 1 - np.cumsum([0.8, 0, 0.144, 0, 0.03888]), 1e-9)
    assert_allclose(discarded["squeezed"], 9.0 ** -np.arange(1, 14), rtol=1e-3)
    assert worst[1.5, 1, 11] < worst[1.5, 1, 5] < 1e-3
    assert worst[3, 4, 11] > worst[3, 4, 5] > 1
    close(choi["SqueezedHierarchy"][0].min(), -21.855, 2e-3)  # the paper's Fig. 11
    for form in ("SqueezedHierarchy", "Cascade"):
        close(choi[form][1], [0.0091, 0.0422, 0.819, 1.129], 1e-3)
    assert min(choi[form][0].min() for form in ("FockHierarchy", "Cascade")) > -1e-4
    assert errors["cascade", 16] < 1e-6 < errors["fock", 16] < 1 < errors["squeezed", 16]


def test_06_trajectories_and_filtering(run):
    means = "[(x.average_expect[0], x.num_trajectories) for x in (counts, currents)]"
    tlist, exact, runs, gap, trials, sums = run(6, "tlist", "exact", means, "gap", "trials", "sums")
    during = tlist < 3.99
    expected = from_a_cavity(qutip.sigmax(), tlist[during], lambda t: 1 / (4 - t), db=6, phi=0.5)
    close(exact[during], expected, 1e-4)
    within_sampling_error(runs, exact)
    assert gap < 0.05
    # A false value is e¹⁰ times as likely as the true one with a probability below e⁻¹⁰.
    assert sums.max() - sums[trials.index(6)] < 10
    assert np.ptp(sums) > 1


def test_07_output_light(run):
    photons, occupations, variances, wigner = run(
        7, "modes.photons", "modes.occupations", "variances", "wigner"
    )
    close(photons, np.sinh(4 * R_PER_DB) ** 2, 2e-4)
    assert 0.98 * photons < sum(occupations) < photons
    for name, occupation in zip(("first mode", "second mode"), occupations[:2], strict=True):
        # With no mean field, the variance is 1 + 2n on average over the phase.
        close(np.mean(10 ** (variances[name][:-1] / 10)), 1 + 2 * occupation, 2e-3)
    assert -4 < variances["second mode"].min() < variances["first mode"].min() < 0
    before, after = (wigner[name][60, 60] for name in ("in", "out"))
    close(before, -1 / np.pi, 1e-4)  # the origin holds the parity over π
    assert before < after < -0.05


def test_08_waveguide_and_train(run):
    shares, errors = run(8, "shares", "errors")
    # One photon: the atom's Lorentzian, of half width 1/2, over a spectrum of deviation 1/4.
    close(shares["one photon", "reflected"], np.pi / 2 * voigt_profile(0, 1 / 4, 1 / 2), 1e-3)
    for light in ("one photon", "8 dB squeezed vacuum"):
        close(shares[light, "reflected"] + shares[light, "transmitted"], 1, 1e-3)
    assert shares["8 dB squeezed vacuum", "reflected"] < 0.5
    assert (np.diff(errors) < 0).all()
    close(errors[-2] / errors[-1], 2, 0.1)  # the train tends to the bath at first order


def test_09_amplifier(run):
    tlist, exact, errors, noise, bare = run(
        9, "tlist", "shown[6].pulse.expect[0]", "errors", "np.array(noise)", "bare"
    )
    a, epsilon = qutip.destroy(14), 6 * np.tanh(3 * R_PER_DB)
    pump = -0.5j * epsilon * (a * a - a.dag() * a.dag())
    start = qutip.steadystate(pump, [np.sqrt(12) * a]) & GROUND.proj()
    field, L = np.sqrt(12) * a & qutip.qeye(2), qutip.qeye(14) & LOWER
    H = (pump & qutip.qeye(2)) + 3 * (L + L.dag()) + 0.5j * (field.dag() * L - L.dag() * field)
    close(exact, qutip.mesolve(H, start, tlist, [field + L], e_ops=[L.dag() * L]).expect[0], 2e-5)
    assert errors["quasi_markov"][5:].max() < 0.03 < 0.1 < errors["broadband"][5]
    assert errors["quasi_markov"][0] > 0.1
    for error in errors.values():
        close(error[-2] / error[-1], 2, 0.15)
    close(noise[-1], bare[-1], 0.01)
    assert noise.argmax() in range(29, 33)  # the sideband at ω = 6


def test_10_two_photon_excitation(run):
    one_pair, photons, populations, slopes, laser = run(
        10, "one_pair", "photons", "populations", "slopes", "laser"
    )
    # The amplitude to absorb one photon at t₁, and the other at a later t₂.
    x, weights = np.polynomial.legendre.leggauss(200)
    t2, gap, rate = 3.5 * x[:, None] - 1.5, 2 * x + 2, 0.09
    psi = np.sqrt(3 / np.pi) * np.exp(-((2 * t2 - gap) ** 2) / 4 - 9 * gap**2 / 4)
    amplitude = 2 * rate * psi * np.exp(-(12j + rate / 2) * gap - rate * (2 - t2))
    close(one_pair / abs(7 * weights @ amplitude @ weights) ** 2, 1, 0.01)
    close(populations[0] / (one_pair * photons[0] / 2), 1, 0.01)
    assert slopes[0] < 1.05 and (np.diff(slopes) > 0).all() and slopes[-1] > 1.7
    close(np.log(laser[3] / laser[2]) / np.log(4000 ** (1 / 8)), 2, 0.02)


def test_11_photon_subtraction(run):
    exact = "[closed_form(*case) for case in origins]"
    origins, exact, chances, counts = run(11, "origins", exact, "chances", "counts")
    close(list(origins.values()), exact, 5e-3)
    close(origins[0, 1], -1, 1e-3)
    squeezed = qutip.squeeze(40, 2 * R_PER_DB).full()[:, 0]
    n = np.arange(40)
    close(chances[0, 1], np.abs(squeezed) ** 2 @ (n * 0.1 * 0.9 ** (n - 1)), 1e-5)
    close(counts[1], chances[0.4, 0.8], 1e-5)


def test_12_atom_photon_gate(run):
    exact = "[from_reflection(sigma) for sigma in sigmas]"
    fidelities, exact, densities = run(12, "fidelities", exact, "densities")
    close(fidelities, exact, 2e-4)
    # Half the photons meet the cavity, and there a coupled atom scatters 8% of them.
    close(2 * sum(densities), (1 + (1 - 1 / 23) ** 2) / 4, 5e-3)


def test_13_josephson_amplifier(run):
    times, gamma = run(13, "dephasing", "gamma")
    # In the broadband limit each component decays at Γ/2 times the variance of a quadrature.
    for name, white in [("lossy", 0), ("lossy and noisy", 0.06)]:
        variances = 0.3 + white + 0.7 * 10 ** np.array([-0.6, 0.6])
        assert_allclose([times["x", name], times["y", name]], 2 / gamma / variances, rtol=0.06)
    close(times["x", "vacuum"], 2 / gamma, 1e-5)


def test_14_single_photon_source(run):
    found, wlist, line = run(14, "found", "wlist", "np.array(line)")
    close([found[0]["brightness"], found[0]["purity"]], [1 / 1.05, 1.05 / 1.25], 1e-3)
    close(line, 0.625 / (1.05 * np.pi) / (wlist**2 + 0.625**2), 1e-3)
    close(found[0]["g2(0)"], 1.05 * 0.003 / 4, 1e-5)  # Γτ/4 for a square π pulse


def test_15_optimal_memory(run):
    best, photon, squeezed = run(15, "best.value", *(f"list(optima.values())[{k}]" for k in (0, 1)))
    close(best, 0.8, 1e-3)
    # Under a constant control the best photon is the time reverse of the one that is retrieved.
    drift = np.array([[-2.5, -1j], [-1j, 0]])
    left = np.abs(expm(3 * drift)[:, 1]) ** 2
    close(photon.value, 0.8 * (1 - left.sum()), 5e-4)
    assert 0.1 < squeezed.value < 1 - 0.5**0.5


def test_16_measuring_a_frequency(run):
    limits, homodyne, fits = run(16, "limits", "homodyne", "fits")
    w = np.linspace(-5, 5, 1001)
    close(limits[0], 4 * np.sum(norm.pdf(w, 0, 0.5) * (4 / (4 + w**2)) ** 2) * 0.01, 2e-3)
    assert limits[3] > 1.5 * limits[0]
    for db, F in homodyne.items():
        close(F, limits[db], 4 * F.standard_error[0, 0])
        close(fits[db].values["detuning"], 0.1, 4 * fits[db].errors["detuning"])


def test_17_dispersive_readout(run):
    rates, sums, predicted = run(17, "rates", "sums", "predicted")
    w = np.linspace(-3, 3, 1201)
    up, down = (1 - 4 / (2 - 1j * (w - shift)) for shift in (0.2, -0.2))
    distance = 4 * np.sqrt(np.sum(norm.pdf(w, 0, 0.25) * np.abs(up - down) ** 2) * 0.005)
    close(rates[0] / norm.sf(distance), 1, 1e-3)
    assert rates.min() < rates[0] / 5 and rates[-1] > rates.min()
    close(np.mean(sums < 0), predicted, 4 * 0.5 / len(sums) ** 0.5)


def test_18_mechanical_noise(run):
    offsets, vacuum, force = run(18, "offsets", "np.array(spectra['vacuum'])", "force")
    w = 1 + offsets
    cavity = 4 * 0.1**2 * 20 / (100 + w**2)
    below, above = (np.abs(1 / (5e-9 - 1j * x)) ** 2 for x in (offsets, w + 1))
    response = np.abs(1 / (5e-9 - 1j * offsets) - 1 / (5e-9 - 1j * (w + 1))) ** 2
    # The variance 2n + 1 of the position is shared between its lines at +1 and at −1.
    thermal = 1e-8 * (2e6 + 1) * (below + above) / 2
    back_action = 0.1**2 * 20 / (100 + w**2) * response
    assert_allclose(vacuum, 1 + cavity * (thermal + back_action), rtol=1e-4)
    assert force["squeezed at 45°"].min() < force["vacuum"].min() / 2
