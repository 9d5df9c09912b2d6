"""Each contender as a function (draws, tolerance) -> outputs on the host."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import htjax as ht
from benchmarks.kinked import Kinked
from benchmarks.workloads import BETA, GAMMA


def model_of(workload):
    if not workload.n:
        return ht.Regression(lambda t: workload.features(t, None, jnp))
    return ht.MRAC(
        workload.a_m,
        workload.b,
        b_command=workload.b_command,
        command=ht.signals.Constant(1),
        features=lambda t, x: workload.features(t, x, jnp),
    )


def with_htjax(workload):
    output = "error_norm" if workload.n else "error"
    is_kinked = isinstance(workload, Kinked)
    parts = workload.parts() if is_kinked else (model_of(workload), ht.HighOrder(GAMMA, BETA))

    options = {"save": output, "solver": workload.solver if is_kinked else None}

    def solve(draws, rtol):
        run = ht.simulate(*parts, draws, workload.ts, rtol=rtol, **options)
        return np.asarray(run.outputs[output])

    return solve


def on_engine(engine, solve):
    def call(draws, rtol):
        ht.configure(cache=False, engine=engine)
        try:
            return solve(draws, rtol)
        finally:
            ht.configure(cache=False)

    return call


def diffeqsolve(workload, rate, size, saveat, rtol):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rate),
        diffrax.Tsit5(),
        workload.ts[0],
        workload.ts[-1],
        None,
        jnp.zeros(size),
        saveat=saveat,
        stepsize_controller=diffrax.PIDController(rtol, rtol / 100),
    ).ys


def with_diffrax(workload):
    """`jit(vmap(diffeqsolve))`, or `jit(diffeqsolve)` for a single draw."""

    def one(theta_star, rtol):
        def rate(t, y, _):
            return workload.rate(t, y, theta_star, workload.gains, jnp)

        def output(t, y, _):
            return workload.output(t, y, theta_star, jnp)

        saveat = diffrax.SaveAt(ts=workload.ts, fn=output)
        return diffeqsolve(workload, rate, workload.size, saveat, rtol)

    single, batch = jax.jit(one), jax.jit(jax.vmap(one, (0, None)))
    return lambda draws, rtol: np.asarray((single if draws.ndim == 1 else batch)(draws, rtol))


def in_batches(solve, size):
    """The same on small batches in turn, which keeps vmapped diffrax in the cache."""
    return lambda draws, rtol: np.concatenate(
        [solve(part, rtol) for part in np.split(draws, max(len(draws) // size, 1))]
    )


def jitted(workload):
    """`simulate` inside the caller's `jit`."""
    model, tuner = model_of(workload), ht.HighOrder(GAMMA, BETA)

    @jax.jit
    def solve(draws, rtol):
        return ht.simulate(
            model, tuner, draws, workload.ts, save="error_norm", rtol=rtol
        ).error_norm

    return lambda draws, rtol: np.asarray(solve(draws, rtol))


def mean_regret_by_htjax(workload):
    model, ends = model_of(workload), workload.ts[[0, -1]]

    def loss(gains, draws, rtol, weights):
        run = ht.simulate(model, ht.HighOrder(*gains), draws, ends, save="regret", rtol=rtol)
        return run.regret[:, -1] @ weights

    return loss


def mean_regret_by_diffrax(workload):
    def one(gains, theta_star, rtol):
        def rate(t, y, _):
            error = y[workload.n : 2 * workload.n] - y[: workload.n]
            return jnp.append(workload.rate(t, y, theta_star, gains, jnp), error @ error)

        return diffeqsolve(workload, rate, workload.size + 1, diffrax.SaveAt(t1=True), rtol)[0, -1]

    return lambda gains, draws, rtol, weights: (
        jax.vmap(one, (None, 0, None))(gains, draws, rtol) @ weights
    )


def with_scipy(workload):
    return lambda draws, rtol: np.array([workload.by_scipy(draw, rtol) for draw in draws])
