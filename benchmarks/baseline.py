"""What a skilled user writes without this package: a virtual cavity in the number basis."""

import numpy as np
import qutip

from . import workload

CUTOFFS = {4.5: 16, 12: 96, 15: 200}
EPSILON, ATOL, RTOL = 1e-8, 1e-9, 1e-7


def model(db):
    """H0, H1, L, a, the initial state and e_ops, for H = H0 + g H1 and the jump L + g a."""
    levels = CUTOFFS[db] + 1
    squeezing = db * np.log(10) / 20 * np.exp(2j * workload.PHI)
    source = qutip.Qobj(qutip.squeeze(3 * levels, squeezing).full()[:levels, :1]).unit()
    H0, L, *e_ops = (
        qutip.tensor(op, qutip.qeye(levels)).to("csr")
        for op in (workload.H, workload.L, *workload.E_OPS)
    )
    a = qutip.tensor(qutip.qeye(2), qutip.destroy(levels)).to("csr")
    H1 = (L.dag() * a - a.dag() * L) / 2j
    return H0, H1, L, a, qutip.tensor(workload.RHO0, source.proj()), e_ops


def coupling(t):
    return (workload.DURATION * (1 + EPSILON) - t) ** -0.5 if t <= workload.DURATION else 0.0


def with_qutip(db):
    H0, H1, L, a, state, e_ops = model(db)
    options = {"matrix_form": True, "method": "tsit5", "atol": ATOL, "rtol": RTOL, "nsteps": 10**7}
    jump = qutip.QobjEvo([L, [a, coupling]])
    H = [H0, [H1, coupling]]
    return qutip.mesolve(H, state, workload.TLIST, [jump], e_ops=e_ops, options=options).expect


def with_dynamiqs(db):
    """A function that solves the same model; its first call compiles."""
    import dynamiqs as dq
    import jax.numpy as jnp

    dq.set_precision("double")
    H0, H1, L, a, state, e_ops = model(db)
    H0, H1, L, a, *e_ops = (dq.asqarray(op.full(), layout=dq.dia) for op in (H0, H1, L, a, *e_ops))

    def g(t):
        return 1 / jnp.sqrt(workload.DURATION * (1 + EPSILON) - t)

    H, jump = H0 + dq.modulated(g, H1), L + dq.modulated(g, a)
    method = dq.method.Tsit5(atol=ATOL, rtol=RTOL, max_steps=10**7)
    settings = {"save_states": False, "progress_meter": False}
    return lambda: np.asarray(
        dq.mesolve(
            H, [jump], state.full(), workload.TLIST, exp_ops=e_ops, method=method, **settings
        ).expects
    )
