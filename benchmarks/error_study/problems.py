"""Problems as plain numbers, in units in which the rates are of order 1 and the run starts at 0."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from . import draws, drives, envelopes, light
from .draws import log_uniform, phase, pick


class Term(NamedTuple):
    """An operator is a list of these."""

    matrix: np.ndarray
    drive: drives.Drive | None = None
    conjugate: bool = False


class Beam(NamedTuple):
    envelope: envelopes.Envelope
    state: Any
    channel: int


@dataclass
class Problem:
    H: list
    L: list  # an operator for each channel
    c_ops: list
    S: np.ndarray | None  # of shape (channels, channels, levels, levels)
    beams: list
    rho0: np.ndarray
    tlist: np.ndarray
    tol: float
    cavity: bool  # whether the reference takes a virtual cavity for Gaussian light
    # How it is put to the package: at the times (t + offset)/unit, and in which formats.
    unit: float = 1.0
    offset: float = 0.0
    style: str = "lists"
    keywords: dict = field(default_factory=dict)
    question: dict = field(default_factory=dict)  # what the kind of question adds

    @property
    def levels(self):
        return len(self.rho0)

    @property
    def run(self):
        return float(self.tlist[-1])

    @property
    def has_two_references(self):
        """Whether the light is Gaussian, and suits both a cavity and the classical average."""
        states = [beam.state for beam in self.beams]
        gaussian = [each for each in states if isinstance(each, light.Squeezed | light.Thermal)]
        easy = self.S is None and "efficiency" not in self.question
        return easy and any(each.photons > 0.01 and not _is_strong(each) for each in gaussian)

    def times_in_light(self, rng, count):
        """Sorted times at which the first pulse is on, or any times if there is no pulse."""
        if not self.beams:
            return np.sort(rng.uniform(0, self.run, count))
        shares = rng.uniform(0.05, 0.95, count)
        return np.sort([self.beams[0].envelope.time_at(share) for share in shares])


def draw_problem(
    rng,
    menu,
    *,
    tols,
    dark=False,
    levels=None,
    shapes=envelopes.SHAPES,
    timing=drives.PULSED | drives.LASTING | drives.ENDLESS,
    driven=0.6,
    scatters=0.3,
    several=0.25,
    vacuum=0.0,
    longest=8.0,
):
    """A system, and light from `menu`.

    A `dark` system starts in its ground state and has no drive that could excite it, so all that it
    emits comes from the pulse. `driven`, `scatters`, `several` and `vacuum` are the chances of a
    time dependence, of S ≠ 1, of more channels than one, and of no pulse.
    """
    size = levels or pick(rng, {2: 6, 3: 3.4, 4: 0.6})
    channels = pick(rng, {2: 4, 3: 1}) if rng.random() < several else 1
    length = (
        log_uniform(rng, 0.05, longest) if rng.random() < 0.3 else rng.uniform(0.5, longest / 2)
    )
    beams = [] if rng.random() < vacuum else _beams(rng, menu, shapes, float(length), channels)
    last = max((beam.envelope.time_at(0.03) for beam in beams), default=length)
    run = float(last * rng.uniform(1.05, 1.5) + rng.uniform(0, 2))
    # The Gaussian average need not converge if S acts on the system, and strong light needs it.
    strong = any(_is_strong(beam.state) for beam in beams)
    mixes = not strong and rng.random() < 0.6
    S = _scattering(rng, size, channels, mixes, dark) if rng.random() < scatters else None

    coupling = log_uniform(rng, 0.02, 0.5) if rng.random() < 0.15 else rng.uniform(0.5, 1.3)
    for beam in beams:  # bright light on a weak coupling, or it takes thousands of Rabi cycles
        most = 2.5 if _is_strong(beam.state) else 8
        coupling = min(coupling, most / (beam.envelope.area * np.sqrt(beam.state.photons + 0.5)))
    L = [[Term(coupling / np.sqrt(channels) * _jump(rng, size, dark))] for _ in range(channels)]
    H = [
        Term(
            draws.diagonal(rng, size) if dark else rng.uniform(0.3, 2) * draws.hermitian(rng, size)
        )
    ]
    c_ops = [[Term(rng.uniform(0.1, 0.6) * _jump(rng, size, dark))] for _ in range(rng.integers(2))]
    rho0 = np.diag(np.eye(size, dtype=complex)[0])
    if not dark and rng.random() < 0.6:
        rho0 = draws.density(rng, size, int(rng.integers(1, 3)))

    problem = Problem(
        H, L, c_ops, S, beams, rho0, _tlist(rng, run), pick(rng, tols),
        cavity=not strong and (mixes or dark),
    )  # fmt: skip
    if rng.random() < driven:
        for _ in range(pick(rng, {1: 3, 2: 1})):
            add_drive(rng, problem, pick(rng, {"H": 3, "L": 1, "c_ops": 1}), timing, dark)
    if rng.random() < 0.7:
        problem.unit = pick(rng, {1e-12: 1, 1e12: 1, log_uniform(rng, 1e-12, 1e12): 8})
    if rng.random() < 0.2:
        problem.offset = float(rng.uniform(-3, 10) * run)
    problem.style = pick(rng, {"lists": 5, "scaled functions": 2, "QobjEvo": 2, "function": 0.5})
    return problem


def add_drive(rng, problem, where, timing, dark=False):
    size = problem.levels
    drive = drives.draw_drive(rng, problem.run, timing, root=where != "H")
    if where == "c_ops":
        problem.c_ops.append([Term(_jump(rng, size, dark), drive)])
    elif where == "L":
        operator = problem.L[rng.integers(len(problem.L))]
        strength = min(1, np.linalg.norm(operator[0].matrix, 2))
        operator.append(Term(strength * _jump(rng, size, dark), drive))
    elif drive.is_real:
        problem.H.append(Term((draws.diagonal if dark else draws.hermitian)(rng, size), drive))
    else:
        half = draws.diagonal(rng, size) / 2 if dark else draws.lowering(rng, size)
        problem.H += [Term(half, drive), Term(half.conj().T, drive, conjugate=True)]


def _is_strong(state):
    """Whether the state is too wide for a small cavity."""
    if isinstance(state, light.Squeezed):
        return state.r > 0.3
    return isinstance(state, light.Thermal) and state.photons > 0.25


def _beams(rng, menu, shapes, length, channels):
    start = float(rng.uniform(0, 2)) if rng.random() < 0.5 else 0.0
    envelope = envelopes.draw_envelope(rng, start, length, shapes)
    first = Beam(envelope, light.draw_state(rng, menu), int(rng.integers(channels)))
    plain = isinstance(first.state, light.Fock | light.Coherent | light.Matrix)
    if not (plain and "coherent" in menu and first.state.photons < 3 and rng.random() < 0.4):
        return [first]
    if channels > 1:
        channel, start = (first.channel + 1) % channels, start + float(rng.uniform(0, length))
    elif envelope.shape in envelopes.FINITE:
        channel, start = first.channel, envelope.edges[-1] + float(rng.uniform(0.01, 1))
    else:
        return [first]
    second = envelopes.draw_envelope(
        rng, start, log_uniform(rng, 0.05, 3), {"square": 2, "chirp": 1}
    )
    return [first, Beam(second, light.draw_state(rng, {"photon": 1, "coherent": 1}), channel)]


def _jump(rng, size, dark):
    if dark or rng.random() < 0.7:
        return draws.lowering(rng, size)
    return draws.matrix(rng, size)


def _scattering(rng, size, channels, mixes, dark):
    """A splitter between the channels, which with `mixes` also acts on the system."""
    splitter = draws.unitary(rng, channels)
    if not mixes:
        return np.multiply.outer(splitter, np.eye(size))
    if dark:
        return np.multiply.outer(splitter, np.diag([phase(rng) for _ in range(size)]))
    whole = draws.unitary(rng, channels * size)
    return whole.reshape(channels, size, channels, size).transpose(0, 2, 1, 3)


def _tlist(rng, run):
    count = pick(rng, {2: 3, 3: 2, 5: 2, 11: 2, 31: 1, 161: 0.2})
    if count > 2 and rng.random() < 0.3:
        return np.array([0, *np.sort(rng.uniform(0, run, count - 2)), run])
    return np.linspace(0, run, count)
