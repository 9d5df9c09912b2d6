"""The engine's one entry point."""

import warnings
from collections.abc import Mapping, Sequence

import diffrax

from htjax import checks, config
from htjax.engine import conditions, primitive, timing, tolerances
from htjax.engine.backends.job import Job
from htjax.engine.backends.threads import core_count
from htjax.engine.run import Run
from htjax.engine.status import status_of
from htjax.engine.stepping.steppers import stepper
from htjax.engine.tracing import inspection, trace
from htjax.engine.tracing.system import System
from htjax.engine.tracing.varying import Batch
from htjax.errors import InputError, ProofWarning, warn
from htjax.models.base import AbstractModel
from htjax.shapes import Numbers
from htjax.tuners.base import AbstractTuner

DEFAULT_OUTPUTS = ("theta", "error", "error_norm", "regret")
_COPIES_OF_THE_STATE = 20


def simulate(
    model: AbstractModel,
    tuner: AbstractTuner,
    theta_star: Numbers,
    ts: Numbers,
    *,
    theta0: Numbers | None = None,
    vary: Mapping[str, Numbers] | None = None,
    save: str | Sequence[str] | None = None,
    solver: diffrax.AbstractSolver | str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
) -> Run:
    """Run a tuner on a model, for one true parameter θ* or a batch of them.

    This is a pure JAX function: it works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.
    A draw that fails gets a status, and does not disturb the others.

    Args:
        model: The error model.
        tuner: The learning law.
        theta_star: One draw of θ*, or draws on a leading axis. The results then have it too.
        ts: Increasing times at which to save. The run starts at `ts[0]`.
        theta0: The first estimate, for all draws or for each. Zero by default.
        vary: Numbers of the model or tuner that differ by draw, each by name and with the draws
            on a leading axis: `{"gamma": gammas}`.
        save: The outputs to keep. By default `theta`, `error`, `error_norm` and `regret`, and
            `lyapunov` where the tuner has one.
        solver: Any diffrax ODE solver or its name. By default it is Tsit5, and Kvaerno5 for each
            draw that turns out stiff.
        rtol: The relative tolerance of a step: 1e-7 in float64 and 1e-5 in float32 by default.
        atol: One absolute tolerance for all states. By default each has its own, `rtol / 100`
            of its size, so that units do not matter.
        max_steps: The steps allowed to a draw, besides those that reach a save time or a jump.
            By default 100,000, and 2,000 more for each unit of time: at least 100,000 more over
            the run, and at most 10⁸.

    Returns:
        The saved outputs and each draw's status.
    """
    if theta_star is None:
        raise InputError("theta_star must be numbers, not None. To draw them, use prior.sample(n).")
    batch = Batch(model, tuner, vary, theta_star=theta_star, theta0=theta0)
    structure = batch.structure
    ts = tolerances.save_times(ts, inspection.earliest_time(structure), type(tuner).__name__)
    limits = tolerances.limits(rtol, atol, max_steps)
    if save is None:
        has_proof = "lyapunov" in inspection.output_names(structure)
        save = (*DEFAULT_OUTPUTS, "lyapunov") if has_proof else DEFAULT_OUTPUTS
    names = checks.names(save)
    system, captured = trace.system_of(structure, names)
    check_memory(system, batch.draws, len(ts))
    if solver is None and not system.is_solitary:
        limits = tolerances.impatient(limits, len(ts), system.state_size)

    operands = batch.operands(t0=ts[0])
    timing.check(structure, operands, ts)
    for message in conditions.unmet(structure, operands):
        warnings.warn(message, ProofWarning, stacklevel=2)
    if doubt := type(model)._doubt(model, names):  # Binding a method is slow in Equinox.
        warn(doubt)
    operands += captured
    batched = tuple(x.ndim > one.ndim for x, one in zip(operands, system.operands, strict=True))
    job = Job(system, batched, stepper(solver), config.engine())
    (*outputs, endings), route = primitive.integrate(job, ts, limits, operands)
    return Run(ts, dict(zip(names, outputs, strict=True)), status_of(endings), endings, route)


def check_memory(system: System, draws: int, times: int) -> None:
    """Refuse a batch whose results, or whose states on their way through a step, do not fit."""
    checks.fits(
        f"The results of {draws:,} draws",
        draws * system.bytes_per_draw(times),
        "Use monte_carlo, which keeps summaries in bounded memory, or save fewer outputs or times.",
    )
    states = system.state_size
    lanes = 32 * core_count() if draws > 1 else 1
    checks.fits(
        f"{states:,} states",
        _COPIES_OF_THE_STATE * lanes * states * system.time.dtype.itemsize,
        "Use fewer features, or a tuner that keeps no matrix.",
    )
