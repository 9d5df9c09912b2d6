"""The engine's one entry point."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import numpy as np
import psutil

from htjax import checks
from htjax.engine import conditions, naming, primitive, tolerances, tracing
from htjax.engine.batch import Job
from htjax.engine.closed_loop import ClosedLoop
from htjax.engine.run import Run
from htjax.engine.steppers import stepper
from htjax.errors import InputError, ProofWarning
from htjax.models.base import AbstractModel
from htjax.shapes import Numbers
from htjax.tuners.base import AbstractTuner

DEFAULT_OUTPUTS = ("theta", "error", "error_norm", "regret")


def simulate(
    model: AbstractModel,
    tuner: AbstractTuner,
    theta_star: Numbers,
    ts: Numbers,
    *,
    theta0: Numbers | None = None,
    vary: Mapping[str, Numbers] | None = None,
    save: str | Sequence[str] | None = None,
    solver: diffrax.AbstractSolver | None = None,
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
        solver: Any diffrax ODE solver, such as `diffrax.Kvaerno5()` for stiff gains. The default
            is Tsit5.
        rtol: The relative tolerance of a step: 1e-7 in float64 and 1e-5 in float32 by default.
        atol: The absolute tolerance, `rtol / 100` by default.
        max_steps: The steps allowed to a draw, besides those that land on a save time or a jump.
            By default 100,000, and 2,000 more for each unit of time covered.

    Returns:
        The saved outputs and each draw's status.
    """
    loop = template(model, tuner)
    ts = tolerances.save_times(ts, tuner.earliest_time, type(tuner).__name__)
    limits = tolerances.limits(rtol, atol, max_steps)
    if save is None:
        save = [*DEFAULT_OUTPUTS, *{"lyapunov"}.intersection(available_outputs(model, tuner))]
    names = tuple(dict.fromkeys([save] if isinstance(save, str) else save))

    given = {"theta_star": theta_star, "theta0": loop.theta0 if theta0 is None else theta0}
    values, shapes = _gather(loop, given, vary or {})
    draws = _count_draws(values, shapes)
    one_draw = naming.replace(loop, {path: np.zeros(shape) for path, shape in shapes.items()})
    structure, nominal = tracing.Structure.of(one_draw)
    system, captured = tracing.trace(structure, names)
    _check_memory(draws, system.bytes_per_draw(len(ts)))

    values = {path: checks.array(path, x) for path, x in values.items()}
    loop = naming.replace(loop, values | {"t0": ts[0]})
    _, operands = tracing.Structure.of(loop)
    batched = [x.ndim > one.ndim for x, one in zip(operands, nominal, strict=True)]
    if not checks.is_traced(operands, captured):
        for message in conditions.unmet(structure, operands):
            warnings.warn(message, ProofWarning, stacklevel=2)
    job = Job(system, (*batched, *[False] * len(captured)), stepper(solver))
    *outputs, status = primitive.integrate(job, ts, limits, operands + captured)
    return Run(ts, dict(zip(names, outputs, strict=True)), status)


def template(model: AbstractModel, tuner: AbstractTuner) -> ClosedLoop:
    """The closed loop with zeros for θ*, θ₀ and the first time."""
    if not isinstance(model, AbstractModel):
        raise InputError(f"model must be a model, such as Regression(...), not {model!r:.80}.")
    if not isinstance(tuner, AbstractTuner):
        raise InputError(f"tuner must be a tuner, such as Gradient(0.1), not {tuner!r:.80}.")
    zeros: Any = np.zeros(tracing.inspect(model, _parameter_shape))
    return ClosedLoop(model, tuner, zeros, zeros, zeros.sum())


def available_outputs(model: AbstractModel, tuner: AbstractTuner) -> tuple[str, ...]:
    """The names that `save` accepts for this model and tuner."""
    return tracing.inspect(template(model, tuner), _output_names)


def _parameter_shape(model: AbstractModel) -> tuple[int, ...]:
    return tuple(model.parameter_shape)


def _output_names(loop: ClosedLoop) -> tuple[str, ...]:
    return tuple(loop.start().outputs())


def _gather(
    loop: ClosedLoop, given: dict[str, Any], vary: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, tuple[int, ...]]]:
    """The numbers that may differ by draw, and their shapes for one draw, each by path."""
    values = {name: checks.real(name, x) for name, x in given.items()}
    shapes = dict.fromkeys(given, loop.theta0.shape)
    parts = {"model": loop.model, "tuner": loop.tuner}
    for name, value in vary.items():
        path = naming.resolve(parts, name)
        nominal = naming.numbers(parts)[path]
        is_gain = path.startswith("tuner.") and np.ndim(nominal) == 0
        if nominal is None and not is_gain:
            raise InputError(f"{name} cannot vary, because it is not set. Give it a value first.")
        is_positive = is_gain and not checks.is_traced(nominal) and (nominal is None or nominal > 0)
        values[path] = checks.positive(name, value, None) if is_positive else checks.real(name, value)
        shapes[path] = np.shape(nominal)
    return values, shapes


def _count_draws(values: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> int:
    counts = {}
    for path, x in values.items():
        shape = shapes[path]
        if x.ndim == len(shape) + 1 and x.shape[1:] == shape:
            counts[path] = len(x)
        elif x.shape != shape:
            batch = ", ".join(map(str, ("draws", *shape)))
            raise InputError(
                f"{path} has shape {x.shape}, but this problem needs {shape} for one draw, "
                f"or ({batch}) for several."
            )
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{path} has {count}" for path, count in counts.items())
        raise InputError(f"The numbers of draws differ: {found}. Make them equal.")
    return max(counts.values(), default=1)


def _check_memory(draws: int, bytes_per_draw: int) -> None:
    needed = draws * bytes_per_draw
    if needed > 2**28 and needed > (free := psutil.virtual_memory().available):
        raise InputError(
            f"The results of {draws:,} draws need {needed / 2**30:,.1f} GiB, and "
            f"{free / 2**30:,.1f} GiB of memory is free. Use monte_carlo, which keeps summaries "
            "in bounded memory, or save fewer outputs or times."
        )
