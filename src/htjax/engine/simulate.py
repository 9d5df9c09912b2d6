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
from htjax.engine.system import System
from htjax.engine.tracing import Structure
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
    structure, operands = _take_apart(model, tuner)
    ts = tolerances.save_times(ts, tracing.inspect(structure, _earliest_time), type(tuner).__name__)
    limits = tolerances.limits(rtol, atol, max_steps)
    if save is None:
        save = DEFAULT_OUTPUTS
        if "lyapunov" in tracing.inspect(structure, _output_names):
            save += ("lyapunov",)
    names = checks.names(save)

    given = {"theta_star": theta_star} | ({} if theta0 is None else {"theta0": theta0})
    if vary:
        structure, operands = _take_apart(*_make_room(model, tuner, vary))
        given |= _by_path(model, tuner, vary)
    system, captured = tracing.trace(structure, names)
    positions = tracing.inspect(structure, _positions)
    values = {path: checks.real(path, x) for path, x in given.items()}
    draws = _count_draws(values, {path: system.operands[positions[path]].shape for path in values})
    _check_memory(draws, system.bytes_per_draw(len(ts)))

    operands[positions["t0"]] = ts[0]
    for path, x in values.items():
        operands[positions[path]] = _cast(path, x, operands[positions[path]].dtype)
    for message in conditions.unmet(structure, operands):
        warnings.warn(message, ProofWarning, stacklevel=2)
    operands += captured
    batched = tuple(x.ndim > one.ndim for x, one in zip(operands, system.operands, strict=True))
    job = Job(system, batched, stepper(solver))
    *outputs, status = primitive.integrate(job, ts, limits, operands)
    return Run(ts, dict(zip(names, outputs, strict=True)), status)


def available_outputs(model: AbstractModel, tuner: AbstractTuner) -> tuple[str, ...]:
    """The names that `save` accepts for this model and tuner."""
    return tracing.inspect(_take_apart(model, tuner)[0], _output_names)


def parameter_shape(model: AbstractModel, tuner: AbstractTuner) -> tuple[int, ...]:
    """The shape of θ, found without evaluating the model."""
    return _take_apart(model, tuner)[1][-2].shape


def describe(
    model: AbstractModel, tuner: AbstractTuner, save: Sequence[str]
) -> tuple[System, list[Any]]:
    """The traced equations for one draw and their numbers, without running anything."""
    structure, operands = _take_apart(model, tuner)
    return tracing.trace(structure, tuple(save))[0], operands


def unmet_conditions(model: AbstractModel, tuner: AbstractTuner) -> list[str]:
    """The conditions of the tuner's proof that its gains break on this model."""
    return conditions.unmet(*_take_apart(model, tuner))


def _take_apart(model: AbstractModel, tuner: AbstractTuner) -> tuple[Structure, list[Any]]:
    """The closed loop's structure and numbers, with zeros for θ*, θ₀ and the first time."""
    if not isinstance(model, AbstractModel):
        raise InputError(f"model must be a model, such as Regression(...), not {model!r:.80}.")
    if not isinstance(tuner, AbstractTuner):
        raise InputError(f"tuner must be a tuner, such as Gradient(0.1), not {tuner!r:.80}.")
    parts, numbers = Structure.of((model, tuner))
    structure, zeros = tracing.inspect(parts, _close_loop)
    return structure, numbers + zeros


def _close_loop(parts: tuple[AbstractModel, AbstractTuner]) -> tuple[Structure, list[Any]]:
    zeros: Any = np.zeros(parts[0].parameter_shape)
    structure, numbers = Structure.of(ClosedLoop(*parts, zeros, zeros, zeros.sum()))
    return structure, numbers[-3:]


def _output_names(loop: ClosedLoop) -> tuple[str, ...]:
    return tuple(loop.start().outputs())


def _earliest_time(loop: ClosedLoop) -> float:
    return loop.tuner.earliest_time()


def _positions(loop: ClosedLoop) -> dict[str, int]:
    paths = [path for path, x in naming.numbers(loop).items() if x is not None]
    return {path: position for position, path in enumerate(paths)}


def _make_room(model: AbstractModel, tuner: AbstractTuner, vary: Mapping[str, Any]) -> list[Any]:
    """The model and the tuner, with a number for each varied gain that was left as `None`."""
    parts = {"model": model, "tuner": tuner}
    nominal = naming.numbers(parts)
    unset = [path for name in vary if nominal[path := naming.resolve(parts, name)] is None]
    if any(path.startswith("model.") for path in unset):
        raise InputError(f"{unset[0]} cannot vary, because it is not set. Give it a value first.")
    return list(naming.replace(parts, dict.fromkeys(unset, 1.0)).values())


def _by_path(model: AbstractModel, tuner: AbstractTuner, vary: Mapping[str, Any]) -> dict[str, Any]:
    """The varied numbers under their full names. A positive gain has to stay positive."""
    parts = {"model": model, "tuner": tuner}
    values = {naming.resolve(parts, name): x for name, x in vary.items()}
    for path, nominal in naming.numbers(parts).items():
        is_gain = path in values and path.startswith("tuner.") and not checks.is_traced(nominal)
        if is_gain and (nominal is None or (np.ndim(nominal) < 2 and np.all(nominal > 0))):
            checks.positive(path, values[path], None)
    return values


def _cast(path: str, value: Any, dtype: Any) -> Any:
    numbers = checks.array(path, value)
    if dtype.kind != "f" and not checks.is_traced(numbers) and np.any(numbers % 1):
        raise InputError(
            f"{path} holds whole numbers, so it cannot take fractions. Make it a float."
        )
    return numbers.astype(dtype)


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
