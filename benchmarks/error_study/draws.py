"""Random numbers and matrices."""

import numpy as np


def pick(rng, weights):
    """A key of `weights`, as likely as its value says."""
    odds = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(len(odds), p=odds / odds.sum())]


def log_uniform(rng, low, high):
    return float(low * (high / low) ** rng.random())


def phase(rng):
    return complex(np.exp(2j * np.pi * rng.random()))


def matrix(rng, size):
    """A complex matrix of norm 1."""
    entries = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return entries / np.linalg.norm(entries, 2)


def hermitian(rng, size):
    half = matrix(rng, size)
    whole = half + half.conj().T
    return whole / np.linalg.norm(whole, 2)


def unitary(rng, size):
    return np.linalg.qr(matrix(rng, size))[0] * phase(rng)


def lowering(rng, size):
    """A lowering operator of norm 1, with a phase of its own on each step."""
    steps = [np.sqrt(n / (size - 1)) * phase(rng) for n in range(1, size)]
    return np.diag(steps, 1)


def diagonal(rng, size):
    return np.diag(rng.normal(size=size)).astype(complex)


def density(rng, size, rank):
    columns = matrix(rng, size)[:, :rank]
    rho = columns @ columns.conj().T
    return rho / rho.trace().real
