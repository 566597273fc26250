"""The plots show the data that they are given, and the command line runs."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import qutip_sqwp as sqwp
from qutip_sqwp import plot
from qutip_sqwp.__main__ import main
from tests.support import CHIRP, EXCITED, IDLE, KEEP, LOWER, NUMBER, QUIET, close, square_pulse

TIMES = np.linspace(0, 2, 9)
PROBLEM, LIGHT = (IDLE, EXCITED, TIMES), {"L": LOWER, "pulse": square_pulse(1, r=0.3)}
GRID = np.outer(TIMES[:3], np.cos(TIMES))


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def drawn(function, *arguments):
    """The axes, after checking what all the plots share."""
    figure, ax = function(*arguments)
    assert ax.figure is figure and ax.get_xlabel() and ax.get_ylabel()
    figure.canvas.draw()
    own = plt.subplots()
    assert function(*arguments, ax=own[1]) == own
    return ax


def test_packet():
    real, imaginary = (line.get_ydata() for line in drawn(plot.packet, CHIRP, TIMES).lines)
    close(real + 1j * imaginary, CHIRP(TIMES), 0)


@pytest.mark.parametrize("keys", [["n"], ["n", "2n"]])
def test_comparison(keys):
    comparison = sqwp.markov.compare(*PROBLEM, **LIGHT, e_ops={"n": NUMBER, "2n": 2 * NUMBER})
    exact = [result.e_data[key] for result in comparison.results.values() for key in keys]
    lines = drawn(plot.comparison, comparison, keys).lines[: len(exact)]
    close([line.get_ydata() for line in lines], exact, 0)
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == len(exact)


def test_convergence():
    sweep = sqwp.diagnostics.convergence(*PROBLEM, **LIGHT, forms=["fock"], cutoffs=[2, 4])
    curve = drawn(plot.convergence, sweep).lines[0].get_xydata()
    close(curve, [(row.n_max, row.error) for row in sweep.rows], 0)


def test_spectra():
    ax = drawn(plot.spectra, TIMES, TIMES[:3], GRID)
    close([line.get_ydata() for line in ax.lines] - ax.get_yticks()[:, None], GRID, 1e-15)
    assert (np.diff([line.get_ydata() for line in ax.lines], axis=0) > 0).all()


def test_two_time():
    mesh = drawn(plot.two_time, TIMES[:3], TIMES, GRID).collections[0]
    close(mesh.get_array().ravel(), GRID.ravel(), 0)
    with pytest.raises(ValueError, match="`values`.*shape"):
        plot.two_time(TIMES, TIMES[:3], GRID)


@pytest.mark.parametrize("solver", [sqwp.smesolve, sqwp.mcsolve])
def test_trajectory(solver):
    result = solver(*PROBLEM, **LIGHT, e_ops=NUMBER, ntraj=2, seeds=1, options=KEEP)
    close(drawn(plot.trajectory, result, 1).lines[0].get_ydata(), result.runs_expect[0][1], 0)
    with pytest.raises(ValueError, match="`result`.*keep_runs_results"):
        plot.trajectory(solver(*PROBLEM, **LIGHT, ntraj=1, options=QUIET))


def test_modes():
    modes = sqwp.output_modes(IDLE, EXCITED, [0, 25], n_modes=1, L=LOWER, pulse=None)
    close(drawn(plot.modes, modes, TIMES).lines[0].get_ydata(), np.exp(-TIMES), 1e-3)


@pytest.mark.parametrize(("form", "ways"), [(sqwp.FockHierarchy, 1), (sqwp.SqueezedHierarchy, 2)])
def test_couplings(form, ways):
    along_m, along_n = drawn(plot.couplings, form(IDLE, **LIGHT, n_max=2)).collections
    assert along_m.N == along_n.N == 6 * ways
    assert not along_m.U.any() and not along_n.V.any() and (along_m.V > 0).sum() == 6


def test_the_command_line_prints_a_table_and_saves_a_plot(tmp_path, capsys):
    main(["--db", "3", "--duration", "2", "-o", str(tmp_path / "atom.png")])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    t, *_, broadband_x, _, _ = map(float, next(row for row in rows if row[:1] == ["2"]))
    close(broadband_x, np.exp(-t * 10**-0.3 / 2) / np.sqrt(2), 1e-5)
    assert plt.imread(tmp_path / "atom.png").std() > 0


@pytest.mark.parametrize(
    "flags",
    [["--db", "nan"], ["--duration", "0"], ["--output", "no/such.png"], ["--output", "x.doc"]],
)
def test_the_command_line_names_a_bad_flag(flags, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(flags)
    assert f"error: {flags[0]}" in capsys.readouterr().err


def test_the_module_runs_from_anywhere(tmp_path):
    command = [sys.executable, "-m", "qutip_sqwp"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "estimated error" in done.stdout and (tmp_path / "squeezed_pulse.png").exists()
