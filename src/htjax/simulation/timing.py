"""Check a run's times against its signals: not too many jumps, and floats that tell them apart."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from htjax import checks, signals
from htjax.config import working_dtype
from htjax.errors import InputError, warn
from htjax.ode.tolerances import MOST_JUMPS, MOST_SAMPLES, ROUNDINGS
from htjax.shapes import AnyArray, Numbers
from htjax.simulation import digital, trace
from htjax.simulation.closed_loop import ClosedLoop
from htjax.simulation.naming import is_number
from htjax.simulation.structure import Structure

MOST_IN_LINE = 65_000
#: Lines have few sizes, so that a new delay seldom compiles. A traced delay gets the last but one.
_LINES = 16, 128, 1024, 4096, 2**16
#: Rounding may move a time by this share of the gap to the next, and by this share of the run.
_SHARE_OF_GAP, _SHARE_OF_RUN = 0.02, 1e-4


class _TimeScale(NamedTuple):
    """A signal's period or the like: its class, its field and its place in the operands."""

    kind: type
    field: str
    position: int


def save_times(ts: Numbers, earliest: float, tuner_name: str) -> Any:
    """The save times in the working precision."""
    times = checks.save_times(ts)
    if checks.is_traced(times):
        return times
    if times[0] < earliest:
        raise InputError(
            f"ts starts at {times[0]:g}, but {tuner_name} is defined from t = {earliest:g} on."
        )
    times = times.astype(working_dtype(), copy=False)
    if times.dtype == np.float32 and not (times[1:] > times[:-1]).all():
        raise InputError(
            "Some times in ts are equal in float32. Call htjax.configure() first for float64."
        )
    return times


def check(structure: Structure, operands: Sequence[Any], ts: Any) -> None:
    """Refuse a run that cannot end, and warn of times that rounding blurs."""
    if isinstance(ts, jax.core.Tracer) or len(ts) < 2:
        return
    first, last = float(ts[0]), float(ts[-1])
    gaps = {"the length of the run": (last - first) * _SHARE_OF_RUN / _SHARE_OF_GAP}
    rounding = float(np.spacing(max(-ts[0], ts[-1])))
    for kind, field, position in trace.inspect(structure, _time_scales):
        if isinstance(x := operands[position], jax.core.Tracer):
            continue
        name = f"the {field} of {kind.__name__}"
        if field in ("times", "jumps"):
            _check_table(name, x, first, last)
            continue
        fastest = float(np.abs(x).max())
        gaps[name] = (1 / fastest if fastest else np.inf) if field == "frequency" else x.min()
        steps = (last - first) / float(gaps[name]) * (2 if kind is signals.Square else 1)
        if steps > MOST_JUMPS:
            raise InputError(
                f"From t = {first:g} to {last:g}, {name} needs {steps:.3g} steps or more. The "
                f"limit is {MOST_JUMPS:.0e} jumps or radians. Slow the signal, or shorten the run."
            )
    for name, gap in gaps.items():
        if rounding > _SHARE_OF_GAP * gap:
            _warn(name, ts.dtype, rounding)
            return
    _check_table("ts", ts, first, last)


def line(structure: Structure, operands: Sequence[AnyArray], ts: np.ndarray) -> int:
    """The size of a digital controller's delay line, once its times have been checked."""
    period, *delays = (operands[i] for i in trace.inspect(structure, _timing))
    span = np.inf
    if not checks.is_traced(period, ts):
        first, last, least = float(ts[0]), float(ts[-1]), float(period.min())
        span, blur = last - first, ROUNDINGS * np.finfo(ts.dtype).eps * max(-first, last)
        if span > MOST_SAMPLES * least:
            raise InputError(
                f"From t = {first:g} to {last:g}, a sample_period of {least:g} makes "
                f"{span / least:.3g} samples. The limit is {MOST_SAMPLES:.0e}."
            )
        if least <= 4 * blur:
            raise InputError(_too_coarse(f"a sample_period of {least:g}", ts.dtype, blur, ""))
        if blur > ROUNDINGS * _SHARE_OF_GAP * least:
            _warn("the sample_period", ts.dtype, blur)
    if not delays:
        return 1
    if checks.is_traced(period, delays):
        return _LINES[-2]
    delay, period = np.broadcast_arrays(*delays, period)
    counts = np.minimum(delay, span) / period  # No more can be on their way than are ever sent.
    if counts.max() > MOST_IN_LINE:
        worst = np.argmax(counts)
        raise InputError(
            f"A delay of {delay.flat[worst]:g} at a sample_period of {period.flat[worst]:g} keeps "
            f"{counts.max():,.0f} samples on their way. The limit is {MOST_IN_LINE:,}."
        )
    return next(size for size in _LINES if counts.max() < size - 1.5)


def _timing(loop: ClosedLoop) -> list[int]:
    """The places of the sample period and of any delay in the operands."""
    places = _places(loop)
    return [places[id(x)] for x in digital.timing(loop.model)]


def _places(loop: ClosedLoop) -> dict[int, int]:
    """Each number's place in the operands, by its `id`."""
    return {id(x): i for i, x in enumerate(filter(is_number, jax.tree.leaves(loop)))}


def _check_table(name: str, times: Any, first: float, last: float) -> None:
    """Warn if rounding moves the times inside the run by much of the gaps between them."""
    if times.dtype != np.float32:  # They are as the user gave them.
        return
    earlier, later = times[..., :-1], times[..., 1:]
    rounding, is_inside = np.abs(np.spacing(later)), (later >= first) & (earlier <= last)
    if (is_blurred := is_inside & (rounding > _SHARE_OF_GAP * (later - earlier))).any():
        _warn(name, times.dtype, rounding[is_blurred].max())


def _warn(name: str, dtype: Any, rounding: float) -> None:
    warn(_too_coarse(name, dtype, rounding, " Results may be off."))


def _too_coarse(name: str, dtype: Any, rounding: float, outcome: str) -> str:
    remedy = ", or call htjax.configure() first for float64" if dtype == np.float32 else ""
    return (
        f"{dtype} cannot tell times apart that are within {rounding:.2g} of each other here, which "
        f"is too coarse for {name}.{outcome} Count time from the run's start{remedy}."
    )


def _time_scales(loop: ClosedLoop) -> list[_TimeScale]:
    fields: dict[type, str] = {
        signals.Square: "period",
        signals.Noise: "period",
        signals.Sinusoid: "frequency",
        signals.Steps: "times",
        signals.Sampled: "times",
        signals.Function: "jumps",
    }
    places = _places(loop)
    nodes = jax.tree.leaves(loop, is_leaf=lambda node: type(node) in fields)
    found = [(type(x), fields[type(x)], x) for x in nodes if type(x) in fields]
    return [
        _TimeScale(kind, field, places[id(number)])
        for kind, field, signal in found
        if (number := getattr(signal, field)) is not None
    ]
