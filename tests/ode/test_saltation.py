"""Derivatives through events and switches, against those of closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from tests.hybrid import ball, ball_height, height, loop_of, on_a_spring, states

TS = np.linspace(0, 8, 17)


def dropped(numbers, **options):
    h, e, g = numbers
    return states(ball(jnp.stack([h, 0 * h]), e, **options), TS, vary={"g": g})


NUMBERS = jnp.array([10, 0.8, 9.81])


def test_a_balls_height_and_first_bounce_have_their_derivatives(engine):
    def found(numbers):
        run = dropped(numbers)
        return jnp.append(run.state[:, 0], run.events["bounce"].time)

    def exact(x):
        return jnp.append(ball_height(TS, *x, xp=jnp), jnp.sqrt(2 * x[0] / x[2]))

    assert_allclose(jax.jacfwd(found)(NUMBERS), jax.jacfwd(exact)(NUMBERS), atol=1e-9)


def test_so_has_its_second_derivative():
    found = jax.hessian(lambda e: states(ball(e=e), TS).state[-1, 0])(0.8)
    assert_allclose(found, jax.hessian(lambda e: ball_height(8.0, 10, e, xp=jnp))(0.8), rtol=1e-9)


def test_what_a_terminal_event_holds_moves_with_its_time(engine):
    def found(h):
        loop = ball(jnp.stack([h, 0 * h]), terminal=True)
        loop = ht.Loop(loop.plant, loop.controller, command=lambda t: t**2)
        run = states(loop, TS, save=["state", "command"])
        return jnp.append(run.state[-1], run.command[-1])

    assert_allclose(jax.jacfwd(found)(10.0), [0, 0.8 * (9.81 / 20) ** 0.5, 2 / 9.81], atol=1e-10)


def test_the_time_of_a_change_of_mode_has_a_derivative_beside_a_digital_controller(engine):
    def end(when):
        switch = ht.Event(lambda t, x, u, p: t - p["when"], lambda t, x, u, p: x.at[1].set(3))
        loop = loop_of(
            lambda t, x, u, p: jnp.stack([u * x[1], 0 * t]),
            [0, 1],
            command=lambda t: t,
            effects=ht.Effects(sample_period=0.5),
            events={"it": switch},
            when=when,
        )
        return states(loop, TS).state[-1, 0]

    assert jax.grad(end)(2.7) == pytest.approx(-2 * 2.5)


def test_a_switch_in_the_rates_has_the_saltation_term(engine):
    def end(k):
        return states(loop_of(lambda t, x, u, p: jnp.where(x < 1, p["k"], 3.0), 0.0, k=k), TS).state

    assert_allclose(jax.jacfwd(end)(0.7), np.where(0.7 * TS < 1, TS, 3 / 0.49), rtol=1e-9)


def test_a_block_that_sticks_has_the_derivative_of_its_place_of_rest(engine):
    def rest(x):
        return states(loop_of(on_a_spring, jnp.stack([x[0], 0.0]), friction=x[1]), [0, 30]).state[
            -1
        ]

    # After three swings it is at -(x0 - 6 friction).
    assert_allclose(jax.jacrev(rest)(jnp.array([2, 0.3])), [[-1, 6], [0, 0]], atol=1e-5)


def test_a_second_derivative_passes_a_saturation():
    def end(k):
        return states(
            loop_of(lambda t, x, u, p: jnp.minimum(1, p["k"] * (2 - x)), 0.0, k=k), [0, 3]
        ).state[-1]

    exact = jax.hessian(lambda k: 2 - jnp.exp(-k * (1 + 1 / k)) / k)(1.5)
    assert_allclose(jax.hessian(end)(1.5), exact, rtol=1e-5)


def test_a_draw_that_grazes_says_so_and_the_others_keep_their_derivative(engine):
    def thrown(speeds):
        ceiling = ht.Event(
            lambda t, x, u, p: height(t, x, u, p) - 2, lambda t, x, u, p: x * np.array([1, -1])
        )
        loop = ball([1.0, 0.0], floor=0.0, ceiling=ceiling)
        run = states(loop, [0, 0.5], vary={"x0": jnp.stack([1 + 0 * speeds, speeds], 1)})
        return run.state[:, -1, 0], run

    speeds = (2 * 9.81) ** 0.5 + jnp.array([-1, -1e-9, 1e-9])
    slopes, run = jax.jacfwd(thrown, has_aux=True)(speeds)
    assert_allclose(np.diag(slopes), [0.5, np.nan, np.nan])
    assert "2 have no derivative, because the condition of an event grazes" in run.message


def test_events_that_happen_to_share_an_instant_each_move_on_their_own(engine):
    def stop(i):
        return ht.Event(lambda t, x, u, p: x[i] - 1, lambda t, x, u, p: x.at[2 + i].set(0))

    def found(speeds):
        events = {"a": stop(0), "b": stop(1), "seen": ht.Event(lambda t, x, u, p: x[1] - 1)}
        x0 = jnp.concatenate([jnp.zeros(2), speeds])
        run = states(
            loop_of(lambda t, x, u, p: jnp.append(x[2:], jnp.zeros(2)), x0, events=events), TS
        )
        return jnp.stack([*(run.events[x].time for x in events), *run.state[-1, :2]])

    exact = [[-0.25, 0], [0, -0.25], [0, -0.25], [0, 0], [0, 0]]
    assert_allclose(jax.jacfwd(found)(jnp.array([2.0, 2.0])), exact, atol=1e-12)
