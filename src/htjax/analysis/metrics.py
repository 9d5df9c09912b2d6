"""One number for each draw that says how well it went. Smaller is always better."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from htjax import checks
from htjax.engine.run import Run
from htjax.errors import InputError, unknown
from htjax.linalg import namespace

_SETTLED, _TAIL = 0.02, 0.1


class Metric(NamedTuple):
    """A function of the times and of one output, which is given as (draws, times, ...)."""

    output: str
    function: Callable[[Any, Any], Any]
    has_derivative: bool = True


def _last(ts: Any, x: Any) -> Any:
    return x[:, -1]


def _peak(ts: Any, x: Any) -> Any:
    return x.max(1)


def _tail(ts: Any, x: Any) -> Any:
    in_tail = ts >= ts[-1] - _TAIL * (1 + 1e-6) * (ts[-1] - ts[0])
    return x.max(1, where=in_tail[None], initial=0)


def _settling_time(ts: Any, x: Any) -> Any:
    xp = namespace(x)
    outside = x > _SETTLED * x.max(1, keepdims=True)
    first_settled = xp.where(outside.any(1), len(ts) - xp.argmax(outside[:, ::-1], 1), 0)
    return xp.append(ts - ts[0], xp.inf)[first_settled]


def _total_variation(ts: Any, x: Any) -> Any:
    changes = (x[:, 1:] - x[:, :-1]).reshape(len(x), -1)
    return (np.abs(changes, out=changes) if namespace(x) is np else abs(changes)).sum(1)


METRICS = {
    "regret": Metric("regret", _last),
    "parameter_error": Metric("parameter_error", _last),
    "peak_error": Metric("error_norm", _peak),
    "tail_error": Metric("error_norm", _tail),
    "settling_time": Metric("error_norm", _settling_time, has_derivative=False),
    "control_activity": Metric("control", _total_variation),
    "parameter_activity": Metric("theta", _total_variation),
}


def metrics(run: Run, names: str | Sequence[str] | None = None) -> dict[str, Any]:
    """Each draw's metrics, by default all that the run's saved outputs allow.

    They are `regret`, `parameter_error`, `peak_error`, `tail_error`, `settling_time`,
    `control_activity` and `parameter_activity`. A failed draw's metrics are infinite.
    """
    checks.instance("run", run, Run, "a result of simulate")
    chosen = available(run.outputs) if names is None else checks.names(names)
    outputs_for(chosen, run.outputs)
    results = {}
    for name in chosen:
        output, function, _ = METRICS[name]
        x = run.outputs[output]
        draws = x.reshape(run.status.size, *x.shape[run.status.ndim :])
        with np.errstate(invalid="ignore"):
            values = function(run.ts, draws).reshape(run.status.shape)
        results[name] = namespace(x).where(run.status == 0, values, np.inf)
    return results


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
