"""The standard workload: a driven atom under a square squeezed pulse, and its exact solution."""

from pathlib import Path

import numpy as np
import qutip

import qutip_sqwp as sqwp

DURATION, PHI = 4.0, 0.3
H, L = 4 * qutip.sigmax(), qutip.sigmam()
RHO0 = (qutip.qeye(2) + (qutip.sigmax() + qutip.sigmay()) / np.sqrt(2)) / 2
E_OPS = [qutip.sigmax(), qutip.sigmay(), L.dag() * L]
TLIST = np.linspace(0, DURATION, 41)


def pulse(db):
    return sqwp.Pulse(sqwp.packets.square(DURATION), sqwp.states.squeezed(db=db, phi=PHI))


def solve(db):
    return sqwp.mesolve(H, RHO0, TLIST, L=L, pulse=pulse(db), e_ops=E_OPS).expect


def reference(db):
    """Rows: sigma_x, sigma_y, P_e and the output flux on TLIST."""
    table = np.loadtxt(Path(__file__).with_name("driven_atom.csv"), delimiter=",")
    return table[table[:, 0] == db, 2:].T


def error(db, expect):
    return np.abs(np.real(expect) - reference(db)[:3]).max()
