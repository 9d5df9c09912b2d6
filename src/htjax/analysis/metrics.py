"""The built-in metrics: one number for each draw. Smaller is always better."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from htjax import checks
from htjax.analysis import reductions
from htjax.analysis.reductions import Window
from htjax.analysis.responses import error_settling_time
from htjax.errors import InputError, unknown
from htjax.linalg import namespace
from htjax.ode import Over, of_saved
from htjax.shapes import AnyArray
from htjax.simulation.run import Run, whole

TAIL = 0.1


class BuiltIn(NamedTuple):
    """A function of an `Over` and of one output."""

    output: str
    function: Callable[..., Any]
    has_derivative: bool = True


def _last(over: Over, x: Array) -> Array:
    return reductions.final(over, Window(), x)


def _peak(over: Over, x: Array) -> Array:
    return reductions.peak(over, Window(), x)


def _tail(over: Over, x: Array) -> Array:
    return reductions.peak(over, Window(over.end - TAIL * (over.end - over.start)), x)


def _total_variation(over: Over, x: Array) -> Array:
    return reductions.variation(over, Window(), x)


METRICS = {
    "regret": BuiltIn("regret", _last),
    "parameter_error": BuiltIn("parameter_error", _last),
    "peak_error": BuiltIn("error_norm", _peak),
    "tail_error": BuiltIn("error_norm", _tail),
    "settling_time": BuiltIn("error_norm", error_settling_time, has_derivative=False),
    "control_activity": BuiltIn("control", _total_variation),
    "parameter_activity": BuiltIn("theta", _total_variation),
}


def metrics(run: Run, names: str | Sequence[str] | None = None) -> dict[str, AnyArray]:
    """Each draw's metrics, by default all that the run's saved outputs allow.

    They are `regret`, `parameter_error`, `peak_error`, `tail_error`, `settling_time`,
    `control_activity` and `parameter_activity`. A failed draw's metrics are infinite. Where the
    command steps again and again, save `command` too: `settling_time` then counts from each step.

    A run holds only its save times, so this sees nothing between them. A study does.
    """
    checks.instance("run", run, Run, "a result of simulate")
    chosen = available(run.outputs) if names is None else checks.names(names)
    outputs_for(chosen, run.outputs)
    results = {}
    for name in chosen:
        output, function, _ = METRICS[name]
        read = [output] + ["command"] * (name == "settling_time" and "command" in run.outputs)
        arrays = (whole(run, key) for key in read)
        draws = (x.reshape(run.status.size, *x.shape[run.status.ndim :]) for x in arrays)
        values = of_saved(function, run.ts, *draws)
        results[name] = unless_failed(values.reshape(run.status.shape), run.status)
    return results


def unless_failed(values: AnyArray, status: AnyArray) -> AnyArray:
    """Each draw's value, or infinity."""
    return namespace(values).where(status == 0, values, np.inf)


def available(outputs: Iterable[str]) -> list[str]:
    """The metrics that these outputs give."""
    return [name for name, metric in METRICS.items() if metric.output in outputs]


def activity(outputs: Iterable[str]) -> str:
    """The measure of effort that suits a model: of its control if it has one, else of θ."""
    return "control_activity" if "control" in outputs else "parameter_activity"


def outputs_for(names: Iterable[str], offered: Iterable[str]) -> list[str]:
    """The outputs that these metrics read, which have to be among those `offered`."""
    for name in names:
        if name not in METRICS:
            raise unknown("metric", name, METRICS)
        if (output := METRICS[name].output) not in offered:
            raise InputError(
                f"The metric {name} needs the output {output!r}, which this run does not have. "
                f"Save it, or use one of: {', '.join(available(offered))}."
            )
    return list(dict.fromkeys(METRICS[name].output for name in names))
