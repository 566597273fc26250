"""Whole ensembles against the fastest rival: stock kets, and dynamiqs if it is installed.

The rivals run the operators of `Cascade` with tabulated coefficients, and the fewest levels that
meet 1e-4. They first take as many steps as ours, and the error of their mean is measured. QuTiP's
current is of second order, and is credited with fewer steps if it errs by less than 1e-4. That of
dynamiqs is of first order, and is charged for the further steps that it needs.
Neither their set-up nor their compilation is timed; ours is, with its check of the error.
"""

import importlib.util
import math
import time
from functools import partial
from typing import NamedTuple

import numpy as np
import qutip

import qutip_sqwp as sqwp

from .measure import goal, peak_memory, timed

QUIET, NTRAJ, RIVAL_SECONDS = {"progress_bar": ""}, 500, 1.0
DETECTORS = {"homodyne": sqwp.smesolve, "counting": sqwp.mcsolve}


class Case(NamedTuple):
    H: qutip.Qobj
    L: qutip.Qobj
    start: qutip.Qobj
    tlist: np.ndarray
    pulse: sqwp.Pulse | None = None
    n_max: int = 0
    c_ops: tuple = ()

    @property
    def e_ops(self):
        return [self.L.dag() * self.L]


def cases():
    lower, a = qutip.sigmam(), qutip.destroy(12)
    square = sqwp.Pulse(sqwp.packets.square(4), sqwp.states.squeezed(db=6))
    # Fixed steps cannot follow the sharp end of the packet, so these stop just before it.
    before_end = np.linspace(0, 3.9, 40)
    atom = Case(qutip.sigmax(), lower, qutip.basis(2, 1), before_end, square, 5)
    cavity = Case(0.1 * a.dag() ** 2 * a**2, a, qutip.basis(12, 0), before_end, square, 6)
    s = [qutip.expand_operator(qutip.destroy(2), [2] * 6, k) for k in range(6)]
    H = sum((s[k].dag() * s[j] - s[j].dag() * s[k]) / 2j for k in range(6) for j in range(k))
    pair = sqwp.Pulse(sqwp.packets.gaussian(4, 0.8), sqwp.states.fock(2))
    chain = Case(H, sum(s), qutip.basis([2] * 6, [0] * 6), np.linspace(0, 7, 36), pair, 2)
    b = qutip.destroy(100)
    driven = 0.02 * b.dag() ** 2 * b**2 + 2 * (b + b.dag())
    return {
        "atom": atom,
        "cavity": cavity,
        "chain": chain,
        "lossy cavity": cavity._replace(c_ops=(0.5 * a,)),
        "dark atom": atom._replace(pulse=None),
        "dark cavity": Case(driven, b, qutip.basis(100, 0), before_end),
        "dark chain": chain._replace(H=H + sum(x + x.dag() for x in s), pulse=None),
    }


def ours(case, detector, ntraj, **options):
    given = {"L": case.L, "pulse": case.pulse, "e_ops": case.e_ops, "ntraj": ntraj, "seeds": 1}
    problem = case.H, case.start, case.tlist, list(case.c_ops)
    return DETECTORS[detector](*problem, **given, options={**QUIET, **options})


def joint(case):
    """H, the jumps, the first ket and the e_ops. Each term of an operator is (matrix, values)."""
    if case.pulse is None:
        return [(case.H, None)], [[(case.L, None)]], case.start, case.e_ops
    form = sqwp.Cascade(case.H, case.L, case.pulse, c_ops=list(case.c_ops), n_max=case.n_max)

    def terms(operator):
        listed = [x if isinstance(x, list) else (x, None) for x in operator.to_list()]
        return [(op, f and np.array([f(t) for t in nodes(case)])) for op, f in listed]

    ket = form.initial_state(case.start)
    ket = ket if ket.isket else ket.eigenstates()[1][-1]
    jumps = [terms(qutip.QobjEvo(each)) for each in form.sc_ops + form.c_ops]
    return terms(form.H), jumps, ket, [form.observable(op) for op in case.e_ops]


def nodes(case):
    return np.linspace(case.tlist[0], case.tlist[-1], 2001)


def evolving(case, terms):
    parts = [op.to("csr") if x is None else [op.to("csr"), x] for op, x in terms]
    return qutip.QobjEvo(parts, tlist=nodes(case))


def stock_solver(case, detector, dt, tighter=1):
    """The solver, the first ket and the e_ops."""
    H, jumps, ket, e_ops = joint(case)
    H, jumps = evolving(case, H), [evolving(case, each) for each in jumps]
    if detector == "homodyne":
        options = {**QUIET, "dt": dt / tighter, "method": "platen"}
        return qutip.SSESolver(H, jumps, False, options=options), ket, e_ops
    scale = tighter**-4
    accuracy = {"atol": 1e-6 * scale, "rtol": 1e-5 * scale, "norm_tol": 1e-4 * scale}
    options = {**QUIET, **accuracy, "max_step": 0.5, "method": "vern7", "norm_t_tol": 1e-6 * scale}
    return qutip.MCSolver(H, jumps, options={**options, "norm_steps": 50}), ket, e_ops


def with_qutip(case, detector, dt):
    solver, ket, e_ops = stock_solver(case, detector, dt)

    def run():
        result = solver.run(ket, case.tlist, NTRAJ, e_ops=e_ops, seeds=1, timeout=RIVAL_SECONDS)
        return result.num_trajectories, result.expect[0]

    return run


def stock_error(case, detector, dt, ntraj=16, tighter=4):
    """The mean difference from far more exact steps on the same noise, and its standard error.

    Both are relative to the peak of the observable, or to one.
    """
    (coarse, ket, e_ops), (fine, *_) = (stock_solver(case, detector, dt, x) for x in (1, tighter))
    steps = round(case.tlist[-1] / dt)
    stride = steps // (len(case.tlist) - 1)
    gaps = []
    peak = 1
    for seed in range(ntraj):
        if detector == "counting":
            rough, exact = (
                x.run(ket, case.tlist, 1, e_ops=e_ops, seeds=seed).expect[0] for x in (coarse, fine)
            )
        else:
            shape = 1 + len(case.c_ops), steps, tighter
            noise = np.random.default_rng(seed).normal(size=shape) * (dt / tighter) ** 0.5
            rough = along(coarse, ket, e_ops, noise.sum(axis=2), dt)[::stride]
            exact = along(fine, ket, e_ops, noise.reshape(len(noise), -1), dt / tighter)
            exact = exact[:: stride * tighter]
        gaps.append(np.real(rough - exact))
        peak = max(peak, np.abs(exact).max())
    means = np.mean(gaps, axis=0)
    worst = np.abs(means).argmax()
    return abs(means[worst]) / peak, np.std(gaps, axis=0)[worst] / ntraj**0.5 / peak


def along(solver, ket, e_ops, noise, dt):
    """The observable after each step of a current with this `noise`."""
    times = dt * np.arange(noise.shape[1] + 1)
    return np.array(solver.run_from_experiment(ket, times, noise, e_ops=e_ops).expect[0])


def with_dynamiqs(case, detector, dt, ntraj=32):
    import dynamiqs as dq
    import jax
    import jax.numpy as jnp

    dq.set_precision("double")
    H, jumps, ket, e_ops = joint(case)

    def modulated(terms):
        total = 0
        for op, values in terms:
            matrix = dq.asqarray(op.full(), layout=dq.dia if op.shape[0] > 32 else dq.dense)
            if values is not None:
                f = partial(jnp.interp, xp=nodes(case), fp=values)
                matrix = dq.modulated(lambda t, f=f: f(t), matrix)
            total = matrix if total == 0 else total + matrix
        return total

    problem = modulated(H), [modulated(each) for each in jumps], ket.full(), case.tlist
    keys = jax.random.split(jax.random.key(1), ntraj)
    settings = {"exp_ops": [op.full() for op in e_ops], "save_states": False}
    if detector == "homodyne":
        solve = partial(dq.dssesolve, method=dq.method.EulerMaruyama(float(dt)))
    else:
        method = dq.method.Event(dq.method.Tsit5(atol=1e-6, rtol=1e-5), dtmax=0.05)
        solve = partial(dq.jssesolve, method=method, nmaxclick=200)

    def run():
        return ntraj, np.asarray(solve(*problem, keys, **settings).expects).real.mean(axis=0)[0]

    run()
    return run


def first_order_error(case, dt):
    """That of the mean over Euler's stochastic steps, relative to the peak of the observable."""
    (H, jumps, ket, (op,)), means = joint(case), []
    H, (X,) = evolving(case, H), [evolving(case, each) for each in jumps]
    R, one = ket.proj().to("dense"), qutip.qeye_like(op).to("csr")
    for t in np.arange(round(case.tlist[-1] / dt) + 1) * dt:
        means += [qutip.expect(op, R).real] if np.isclose(t, case.tlist).any() else []
        jump = X(t)
        K = one - dt * (1j * H(t) + jump.dag() * jump / 2)
        R = K * (K * R).dag() + dt * jump * (jump * R).dag()
        R /= R.tr()
    light = {"L": case.L, "pulse": case.pulse, "e_ops": case.e_ops, "tol": 1e-4}
    exact = sqwp.mesolve(case.H, case.start, case.tlist, **light).expect[0]
    return np.abs(means - exact).max() / max(exact.max(), 1)


def compare(name, case, detector):
    """The seconds that the fastest rival needs for the ensemble, over ours."""
    options = {"sample_unobserved": True} if case.c_ops else {}
    ntraj = NTRAJ if detector == "counting" or name.endswith("atom") else 200
    result, seconds = timed(partial(ours, case, detector, ntraj, **options), budget=1)
    intervals = len(case.tlist) - 1
    dt = case.tlist[1] / math.ceil(result.stats["steps"] / intervals)
    rivals, spread = {"qutip": with_qutip}, np.max(result.std_expect)
    if importlib.util.find_spec("dynamiqs") and case.pulse is not None and not case.c_ops:
        rivals["dynamiqs"] = with_dynamiqs
    line, best = f"  {name:14}{detector:10}{ntraj:6}{1e3 * seconds / ntraj:9.2f}", math.inf
    for rival, make in rivals.items():
        run = make(case, detector, dt)
        started = time.perf_counter()
        count, mean = run()
        each = (time.perf_counter() - started) / count
        noise = spread * math.sqrt(1 / count + 1 / ntraj)
        is_right = np.abs(mean - result.expect[0]).max() < 5 * noise
        line += f"{rival:>11}{1e3 * each:9.2f}" + " (strays)" * (not is_right)
        if rival == "qutip":
            error, uncertainty = stock_error(case, detector, dt)
            line += f" (error {error:.0e} ± {uncertainty:.0e})"
            if detector == "homodyne":
                each *= min(math.sqrt(error / 1e-4), 1)
        if (rival, detector) == ("dynamiqs", "homodyne"):
            each *= (factor := max(first_order_error(case, dt) / 1e-4, 1))
            line += f" × {factor:.0f} steps"
        best = min(best, each)
    print(line)
    return best * ntraj / seconds


def main():
    print(f"  {'system':14}{'detector':10}{'ntraj':>6}{'ms each':>9}{'rival':>11}{'ms each':>9}")
    listed = cases()
    ratios = {
        (name, detector): compare(name, case, detector)
        for name, case in listed.items()
        for detector in DETECTORS
    }
    met = [
        goal(f"rival / sqwp, {name}, {detector}", ratio, least=1 if listed[name].pulse else 1 / 2)
        for (name, detector), ratio in ratios.items()
    ]
    few, many = (peak_memory(partial(ours, listed["atom"], "counting", n)) for n in (2000, 8000))
    return [*met, goal("kB for each further trajectory (its seed)", (many - few) / 6, most=1)]
