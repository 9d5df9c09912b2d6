"""Find the first crossing of an event's condition in a step, along the step's dense output.

The step is gone through in intervals. In each, a condition is taken as the quartic through five of
its values. An interval is halved until every condition is clear of zero in it, or crosses once. So
two crossings within one step are both found. The Illinois method, a regula falsi, then closes in
on the first, to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from htjax.ir import choose, larger, smaller
from htjax.ode.quartic import NODES, Quartic

#: Noise is rough at any length, so the shortest interval grows by this factor each time it is used.
_AFTER_NOISE = 4
#: After the first count of iterations the bracket is bisected, as a condition may jump.
_SECANTS, _MOST_ITERATIONS = 12, 80
#: A condition grazes zero if it turns back within so many times its tolerance of it.
_GRAZING = 10


class Course(NamedTuple):
    """The conditions over a step, each with the sign that makes it positive before it crosses.

    Attributes:
        at: Their values at some shares of the step, in a row for each.
        floor: A condition has crossed when it is below this, which allows for rounding.
        noise: The rounding error of each, and `tolerance` its error from the solver's tolerance.
        slack: The share of the step within which two times count as one.
        has_kinks: Whether some condition may have a kink or a jump.
    """

    at: Callable[[Array], Float[Array, "shares events"]]
    floor: Array
    noise: Array
    tolerance: Array
    slack: Array
    has_kinks: bool


class Crossing(NamedTuple):
    """The first one in a step.

    Attributes:
        share: Where it is in the step, or 1 if there is none.
        crossed: Which conditions cross there.
        slope: That of each condition there, for each whole step, or 0 if rounding hides it.
        is_jump: Whether one of them jumps across zero.
        grazes: Which come so near to touching zero that their crossing cannot be told.
        is_nan: Whether some condition is NaN from there on.
    """

    share: Array
    crossed: Bool[Array, " events"]
    slope: Array
    is_jump: Array
    grazes: Bool[Array, " events"]
    is_nan: Array


class _Interval(NamedTuple):
    """The last interval that was examined, and the length of the next."""

    goes_on: Array
    begin: Array
    end: Array
    length: Array
    shortest: Array
    curve: Quartic
    crosses: Array
    grazes: Array


def first_crossing(course: Course) -> Crossing:
    """Where the first of the conditions crosses zero."""
    last = _search(course)
    curve, length = last.curve, last.end - last.begin
    share, values = _root(course, last)
    is_found, is_nan = last.crosses.any(), jnp.isnan(curve.last).any()
    u = 2 * (share - last.begin) / length - 1
    is_told = (abs(curve.slope(u)) > 4 * course.noise) & jnp.isfinite(curve.reach)
    slope = jnp.where(is_told, 2 * curve.slope(u) / length, 0)
    near = course.noise + abs(slope) * course.slack
    beyond = 4 * (course.noise + abs(slope) * _eps(share))
    # One that is about to cross, at a time that counts as this one, crosses with it.
    is_about_to = (slope < 0) & (values <= near) & (curve.first > near)
    crossed = (last.crosses & (values <= near)) | is_about_to
    # Its parabola would turn back just beyond zero.
    is_shallow = curve.slope(u) ** 2 < 4 * _GRAZING * curve.c2 * course.tolerance
    return Crossing(
        share=jnp.where(is_found & (share < 1 - course.slack), share, 1),
        crossed=crossed,
        slope=slope,
        is_jump=(last.crosses & (values < -beyond)).any() & (share > last.begin),
        grazes=last.grazes | (crossed & is_shallow & (share > 0)),
        is_nan=is_nan & ~is_found,
    )


def _search(course: Course) -> _Interval:
    """The first interval in which some condition crosses or is NaN, or else the last of all."""

    def examine(last: _Interval) -> _Interval:
        begin, end = last.end, smaller(last.end + last.length, 1.0)
        values = course.at(begin + NODES.astype(end.dtype) * (end - begin))
        curve = Quartic.through(values)
        noise = course.noise + 8 * _eps(end) * curve.reach
        floor, (_, top) = smaller(course.floor, -noise), curve.extremum()
        lowest, crosses = smaller(values.min(0), top), curve.last < floor
        is_unclear = (lowest < 2 * curve.wiggle) & (curve.wiggle > 4 * noise)
        dips = curve.turns & ~crosses & (top < floor + larger(curve.error(0 * end) - noise, 0.0))
        if course.has_kinks:  # A narrow V beside one end leaves the quartic monotone.
            bend = 8 * (abs(curve.c3) + abs(curve.c4))
            is_unclear |= (lowest < bend) & (bend > course.tolerance + 8 * noise)
        returns = crosses & (curve.first <= noise)  # It may first move away from zero.
        is_hidden = is_unclear | (dips & (curve.c2 > 0)) | returns | jnp.isnan(values).any(0)
        is_halved = is_hidden.any() & (end - begin > last.shortest)
        is_over = ~is_halved & (crosses.any() | jnp.isnan(curve.last).any() | (end == 1))
        reach = _GRAZING * course.tolerance
        touches = curve.turns & (curve.wiggle == 0) & (abs(top) < reach) & (curve.first > reach)
        return _Interval(
            goes_on=~is_over,
            begin=begin,
            end=jnp.where(is_halved, begin, end),
            length=jnp.where(is_halved, 0.5, 2) * (end - begin),
            shortest=last.shortest * jnp.where(is_hidden.any() & ~is_halved, _AFTER_NOISE, 1),
            curve=curve,
            crosses=crosses,
            grazes=last.grazes | touches,
        )

    zero, none = jnp.zeros_like(course.slack), jnp.zeros(course.floor.shape, bool)
    blank = Quartic(*[jnp.zeros_like(course.floor)] * len(Quartic._fields))
    first = _Interval(
        jnp.asarray(True), zero, zero, zero + 1, zero + _eps(zero) ** 0.5, blank, none, none
    )
    return jax.lax.while_loop(lambda x: x.goes_on, examine, first)


class _Bracket(NamedTuple):
    """Two shares with the first crossing between them, and the weights that interpolate there."""

    goes_on: Array
    tries: Array
    shares: tuple[Array, Array]
    weights: tuple[Array, Array]
    was_past: Array
    values: Array


def _root(course: Course, interval: _Interval) -> tuple[Array, Array]:
    """The share at which the first of those that cross in the interval does, and all the values."""
    curve, crosses = interval.curve, interval.crosses
    scale = 1 / (curve.first - curve.last)

    def least(values: Array) -> Array:
        return jnp.where(crosses, values * scale, jnp.inf).min()

    def narrow(last: _Bracket) -> _Bracket:
        (low, high), (before, after) = last.shares, last.weights
        secant = low + (high - low) * before / (before - after)
        is_inside = (secant > low) & (secant < high) & (last.tries < _SECANTS)
        share = jnp.where(is_inside, secant, (low + high) / 2)
        found = least(values := course.at(share[None])[0])
        is_past = ~(found > 0)
        is_on = (crosses & (values <= course.noise)).any()
        is_on &= ~(crosses & (values < -course.noise)).any()
        kept = jnp.where((is_past == last.was_past) & (last.tries > 0), 0.5, 1)
        shares = choose(is_past | is_on, (low, share), (share, high))
        is_open = (shares[1] - shares[0] > 2 * _eps(share)) & (last.tries < _MOST_ITERATIONS)
        return _Bracket(
            goes_on=~is_on & is_open,
            tries=last.tries + 1,
            shares=shares,
            weights=choose(is_past, (kept * before, found), (found, kept * after)),
            was_past=is_past,
            values=jnp.where(is_past | is_on, values, last.values),
        )

    is_at_once = (crosses & (curve.first <= course.noise)).any()
    first = _Bracket(
        goes_on=crosses.any() & ~is_at_once,
        tries=jnp.zeros((), int),
        shares=(interval.begin, jnp.where(is_at_once, interval.begin, interval.end)),
        weights=(least(curve.first), least(curve.last)),
        was_past=is_at_once,
        values=jnp.where(is_at_once, curve.first, curve.last),
    )
    end = jax.lax.while_loop(lambda x: x.goes_on, narrow, first)
    return end.shares[1], end.values


def _eps(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)
