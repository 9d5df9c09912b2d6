"""Choose and check the tolerances and the budget of steps."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from htjax import checks
from htjax.config import working_dtype
from htjax.errors import InputError
from htjax.ir import larger

#: Near zero, a state's error is held to this share of `rtol` times its scale.
SHARE_OF_SCALE = 0.01
_DEFAULT_STEPS, _DEFAULT_STEPS_PER_TIME = 100_000, 2_000
#: The most that the length of a run adds to its budget, and the most that `max_steps` can be.
MOST_LATER_STEPS, MOST_STEPS = 10**8, 2 * 10**9
#: The most jumps and samples in a run. Each takes at least one step.
MOST_JUMPS = MOST_SAMPLES = 10**8
#: The rows of a history's ring buffer at first, and for the draws that fill each shorter one.
HISTORY_LINES = 2**10, 2**14, 2**18
#: A sample and another time count as one if they are within this many roundings of each other.
ROUNDINGS = 4


class Options(NamedTuple):
    """The tolerances and a draw's budget of steps. An `atol` of 0 follows each state's scale.

    Attributes:
        stiff_steps: A stiff draw stops, for an implicit solver to take it, if it would need more
            steps than this. At 0 it never does.
        stops_to_slide: At 1, a draw that chatters at a switch stops, to be run again so that it
            slides. At 0 it goes on.
    """

    rtol: Any
    atol: Any
    steps: Any
    steps_per_time: Any
    stiff_steps: Any
    stops_to_slide: Any


_IS_STIFF_STEPS, _IS_SLIDING = (np.array(Options._fields) == x for x in Options._fields[-2:])
#: This many explicit steps take a few times as long as an implicit run, which has to be compiled.
_STIFF_STEPS, _STIFF_STEPS_PER_TIME = 20_000, 20


def with_stiffness_detection(options: np.ndarray, times: int, states: int) -> np.ndarray:
    """The vector of options for a run that leaves its stiff draws to an implicit solver."""
    # That solver lands on every save time, and its steps grow dear with the size of the Jacobian.
    steps = (_STIFF_STEPS + _STIFF_STEPS_PER_TIME * times) * max(states / 32, 1) ** 2
    return without_stiffness_detection(options) + (steps * _IS_STIFF_STEPS).astype(options.dtype)


def without_stiffness_detection(options: Any) -> Any:
    """The vector of options for a run in which every draw keeps its solver."""
    return options * ~_IS_STIFF_STEPS


def without_sliding(options: Any) -> Any:
    """The vector of options for a run in which a draw that chatters goes on."""
    return options * ~_IS_SLIDING


def rounding(t0: Array, t: Array) -> Array:
    """How close two times have to be to count as one, in a run from t0 that has come to t."""
    return ROUNDINGS * np.finfo(t.dtype).eps * larger(abs(t0), abs(t))


def later_steps(options: Options, span: Array, xp: Any = np) -> Any:
    """The steps that a draw earns evenly over a run of this length, besides its first ones."""
    earned = xp.clip(options.steps_per_time * span, _DEFAULT_STEPS, MOST_LATER_STEPS)
    return xp.where(options.steps_per_time > 0, earned, 0)


def options(rtol: float | None, atol: float | None, max_steps: int | None) -> Any:
    """The fields of `Options`, as a vector."""
    is_plain = all(x is None or isinstance(x, float | int) for x in (rtol, atol, max_steps))
    return (_remembered if is_plain else _options)(rtol, atol, max_steps, working_dtype())


def _options(
    rtol: float | None, atol: float | None, max_steps: int | None, dtype: np.dtype
) -> np.ndarray:
    is_single = dtype == np.float32
    relative: Any = checks.positive("rtol", (1e-5 if is_single else 1e-7) if rtol is None else rtol)
    absolute = 0 if atol is None else checks.positive("atol", atol)
    if not checks.is_traced(relative) and relative < (least := 4 * np.finfo(dtype).eps):
        remedy = " or call htjax.configure() first for float64" if is_single else ""
        raise InputError(
            f"rtol = {relative:g} cannot be met in {dtype}. Use at least {least:.0e}{remedy}."
        )
    budget = [_DEFAULT_STEPS, _DEFAULT_STEPS_PER_TIME]
    if max_steps is not None:
        budget = [min(checks.count("max_steps", max_steps), MOST_STEPS), 0]
    xp = checks.library(relative, absolute)
    return xp.asarray([relative, absolute, *budget, 0, 1], dtype)


_remembered = functools.lru_cache(_options)
