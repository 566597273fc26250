"""A call of `sqwp.mesolve` as a skilled user writes it for stock QuTiP, or for dynamiqs.

A cavity emits the pulse in the number basis. The joint space is cut to the states that can be
reached, as `qutip.enr_destroy` would do it for a few photons.
"""

import contextlib
import io
import math

import numpy as np
import qutip
import scipy.sparse

from qutip_sqwp._qutip.formats import tables

# The part of the pulse that stays in the cavity, which keeps its rate finite.
EPSILON = 1e-8
# For dynamiqs a packet is tabulated on so many even intervals, which leaves an error of 1e-9.
INTERVALS = 200_000
# Compiled code cannot be interrupted, so it gives up after this many steps.
MOST_STEPS = 30_000


class VirtualCavity:
    """H = H0 + Σ f(t) drive + g(t) exchange, and the first jump is L + g(t) emitted."""

    def __init__(self, call, cutoff):
        self.cutoff = cutoff
        self.pulse = call["pulse"]
        self.tlist = call["tlist"]
        levels = 1 if self.pulse is None else cutoff + 1
        one = scipy.sparse.identity(levels)

        def joint(operator):
            return scipy.sparse.kron(operator.to("csr").data.as_scipy(), one, "csr")

        terms = qutip.QobjEvo(call["H"]).to_list()
        L = joint(call["L"][0] if isinstance(call["L"], list) else call["L"])
        H0 = sum((joint(term) for term in terms if isinstance(term, qutip.Qobj)), 0 * L)
        drives = [(joint(term[0]), term[1]) for term in terms if isinstance(term, list)]
        lowering = np.diag(np.sqrt(np.arange(1, levels)), 1)
        system = scipy.sparse.identity(L.shape[0] // levels)
        emitted = complex(np.ravel(call.get("S", 1))[0]) * scipy.sparse.kron(system, lowering)
        exchange = (L.conj().T @ emitted - emitted.conj().T @ L) / 2j
        losses = [joint(loss) for loss in call.get("c_ops") or []]
        rho0 = call["rho0"].proj() if call["rho0"].isket else call["rho0"]
        light = np.ones((1, 1)) if self.pulse is None else self.pulse.state.to_qobj(levels).full()
        state = np.kron(rho0.full(), light / light.trace())

        moving = [H0, exchange, L, emitted, *losses, *(drive for drive, _ in drives)]
        kept = _reached(sum(map(abs, moving)), state.diagonal() != 0)

        def cut(matrix):
            return qutip.Qobj(scipy.sparse.csr_matrix(matrix)[kept][:, kept])

        self.H0, self.exchange, self.L, self.emitted = map(cut, (H0, exchange, L, emitted))
        self.drives = [(cut(drive), f) for drive, f in drives]
        self.losses = list(map(cut, losses))
        self.state = cut(state).to("dense")
        self.watched = cut(joint(call["e_ops"][0]))

    def with_qutip(self, options):
        """A function that solves it."""
        H = [self.H0, *map(list, self.drives)]
        jump = self.L
        if self.pulse is not None:
            sample = self.pulse.packet.sample

            def coupling(t):
                amplitude, remaining = sample(t)
                return amplitude.real / math.sqrt(remaining + EPSILON)

            H.append([self.exchange, coupling])
            jump = qutip.QobjEvo([self.L, [self.emitted, coupling]])
            # Otherwise it may step over the whole pulse.
            options = {"max_step": 2 * self.pulse.packet.time_scale, **options}
        problem = qutip.QobjEvo(H), self.state, self.tlist, [jump, *self.losses]
        options = {**options, "nsteps": 10**8}
        return lambda: qutip.mesolve(*problem, e_ops=[self.watched], options=options).expect[0]

    def with_dynamiqs(self, rtol, layout):
        """A function that solves it, or else gives None. It compiles on its first call."""
        expectations, heights = self._in_dynamiqs(rtol, layout)

        def solve():
            with contextlib.redirect_stderr(io.StringIO()), contextlib.suppress(RuntimeError):
                return np.asarray(expectations(heights))

        return solve

    def gradient_with_dynamiqs(self, rtol, layout):
        """A function that gives the last value's derivative by each step of the drives."""
        import dynamiqs as dq
        import jax

        expectations, heights = self._in_dynamiqs(rtol, layout, dq.gradient.BackwardCheckpointed())
        derivative = jax.jit(jax.grad(lambda heights: expectations(heights)[-1]))
        return lambda: np.asarray(derivative(heights))

    def _in_dynamiqs(self, rtol, layout, gradient=None):
        """The watched mean as a function of the heights of the drives, and their own heights."""
        import dynamiqs as dq

        dq.set_precision("double")

        def array(operator):
            return dq.asqarray(operator.full(), layout=getattr(dq, layout))

        steps = [tables(f)[0][0] for _, f in self.drives]
        own_heights = [
            np.array([f(t).real for t in (times[1:] + times[:-1]) / 2])
            for times, (_, f) in zip(steps, self.drives, strict=True)
        ]
        drives = [array(drive) for drive, _ in self.drives]
        H0, jump = array(self.H0), array(self.L)
        if self.pulse is not None:
            g = self._tabulated_coupling()
            jumps = np.array(self.pulse.packet.support)
            H0 = H0 + dq.modulated(g, array(self.exchange), discontinuity_ts=jumps)
            jump = jump + dq.modulated(g, array(self.emitted))
        problem = [jump, *map(array, self.losses)], self.state.full(), self.tlist
        settings = {
            "exp_ops": [array(self.watched)],
            "method": dq.method.Tsit5(atol=rtol / 100, rtol=rtol, max_steps=MOST_STEPS),
            "gradient": gradient,
            "save_states": False,
            "progress_meter": False,
        }

        def expectations(heights):
            H = sum(map(dq.pwc, steps, heights, drives), H0)
            return dq.mesolve(H, *problem, **settings).expects[0].real

        return expectations, own_heights

    def _tabulated_coupling(self):
        import jax.numpy as jnp

        packet = self.pulse.packet
        start, end = packet.support
        times = np.linspace(start, end, INTERVALS + 1)
        table = jnp.array(np.column_stack([packet(times).real, packet.remaining(times)]))

        def coupling(t):
            place = jnp.clip((t - start) / (end - start), 0, 1) * INTERVALS
            k = jnp.minimum(place.astype(int), INTERVALS - 1)
            amplitude, remaining = table[k] + (place - k) * (table[k + 1] - table[k])
            return jnp.where(t < end, amplitude / jnp.sqrt(remaining + EPSILON), 0)

        return coupling


def _reached(moves, is_reached):
    """The states that the non-zeros of `moves` lead to from those that are reached at first."""
    while (grown := is_reached | (moves @ is_reached > 0)).sum() > is_reached.sum():
        is_reached = grown
    return np.flatnonzero(is_reached)
