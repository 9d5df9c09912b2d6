"""Sliding on a switch, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import htjax as ht
from tests.hybrid import block_position, loop_of, on_a_spring, states

TS = np.linspace(0, 30, 121)


class SlidingMode(ht.AbstractController):
    """u = -2 sign(y - r)."""

    def act(self, t, state, theta, y, r):
        return ht.Action(-2 * jnp.sign(y - r))


def check_blocks(**options):
    friction = np.array([0.13, 0.3, 0.45, 0.7, 2.5])
    loop = loop_of(on_a_spring, [2, 0], friction=0.3)
    run = states(loop, TS, vary={"friction": friction}, **options)
    assert_allclose(run.state[..., 0], [block_position(TS, 2, x) for x in friction], atol=2e-6)
    assert np.abs(run.state[:, -1, 1]).max() < 1e-12


def test_a_block_with_coulomb_friction_sticks_where_its_closed_form_says(engine):
    check_blocks()


def test_a_gpus_threads_slide_too(as_on_a_gpu):
    check_blocks()


def test_an_implicit_solver_slides_too():
    check_blocks(solver="Kvaerno5", rtol=1e-8)


def test_it_slides_under_jit():
    def end(friction):
        return states(loop_of(on_a_spring, [2, 0], friction=friction), TS).state[-1, 0]

    assert jax.jit(end)(0.3) == pytest.approx(-0.2, abs=1e-6)


def by_cond(v):
    return jax.lax.cond(v > 0, lambda: 1.0, lambda: -1.0)


def by_where(v):
    return jnp.where(v > 0, 1.0, jnp.where(0 > v, -1.0, 0.0))  # noqa: SIM300


def by_table(v):
    return jnp.array([-1.0, 1.0, 7.0])[jnp.searchsorted(jnp.array([0.0, 1e3]), v)]


@pytest.mark.parametrize("sign", [jnp.sign, by_where, by_cond, by_table])
def test_a_block_breaks_away_when_the_force_passes_the_friction(sign):
    def pushed(t, x, u, p):
        return jnp.stack([x[1], t - 3 * sign(x[1])])

    ts = np.linspace(0, 6, 25)
    late = np.maximum(ts - 3, 0)
    run = states(loop_of(pushed, [0, 0]), ts)
    assert_allclose(run.state, np.transpose([late**3 / 6, late**2 / 2]), atol=1e-7)


def test_a_sliding_mode_law_follows_its_command_with_the_equivalent_control(engine):
    command = ht.signals.Steps([0, 5], [1, -1])
    loop = loop_of(
        lambda t, x, u, p: u + jnp.sin(t), 0.0, command=command, controller=SlidingMode()
    )
    ts = np.linspace(0, 10, 101)
    run = states(loop, ts, save=["state", "control"])
    rising, falling = 2 * ts + 1 - np.cos(ts), 1 - 2 * (ts - 5) + np.cos(5) - np.cos(ts)
    exact = np.where(ts < 5, np.minimum(rising, 1), np.maximum(falling, -1))
    assert_allclose(run.state, exact, atol=1e-7)
    slides = (np.abs(exact) == 1) & (ts != 5)
    assert_allclose(run.control[slides], -np.sin(ts[slides]), atol=1e-9)


def test_a_quantised_feedback_slides_on_the_edge_of_a_stair():
    run = states(loop_of(lambda t, x, u, p: 2.5 - jnp.floor(x), 0.0), [0, 0.4, 2, 10])
    assert_allclose(run.state, [0, 1, 2 + 0.5 * (1.6 - 2 / 3), 3], atol=1e-6)


def test_coupled_surfaces_slide_together_if_their_effects_add_up(engine):
    inverse = np.linalg.inv([[2.0, 0.5], [0.5, 1.0]])

    def rate(t, v, u, p):
        return inverse @ (jnp.stack([0.3 * t, -0.2 + 0 * t]) - jnp.sign(v))

    def smooth(t, v, u, p):
        return inverse @ (jnp.stack([0.3 * t, -0.2 + 0 * t]) - jnp.tanh(v / 1e-8))

    ts = np.linspace(0, 12, 25)
    run = states(loop_of(rate, [0.2, -0.5]), ts)
    assert np.abs(run.state[4:7]).max() < 1e-12
    near = states(loop_of(smooth, [0.2, -0.5]), ts, solver="Kvaerno5", rtol=1e-9)
    assert_allclose(run.state, near.state, atol=1e-5)


def test_surfaces_whose_effects_do_not_add_up_are_refused_by_name():
    def rate(t, x, u, p):
        s = jnp.sign(x[:2])
        return jnp.append(0.1 - s, s[0] * s[1])

    assert "several surfaces" in states(loop_of(rate, [1, 2, 0]), TS).message


def test_a_branch_with_no_value_beyond_its_edge_does_no_harm():
    def rate(t, x, u, p):
        return jnp.stack([-jnp.sign(x[0]), 1 + 0 * t, jnp.where(x[1] < 2, (2 - x[1]) ** 1.5, 0)])

    assert_allclose(
        states(loop_of(rate, [1, 0, 0]), [0, 3]).state[-1], [0, 3, 2**2.5 / 2.5], atol=2e-5
    )


def test_a_relay_loop_has_its_period(engine):
    def rate(t, x, u, p):
        return jnp.stack([x[1], -jnp.sign(x[0])])

    up = ht.Event(lambda t, x, u, p: x[0], direction=1)
    run = states(loop_of(rate, [2, 0], events={"up": up}), [0, 80])
    assert (run.events["up"].time, run.events["up"].count) == (pytest.approx(6, rel=1e-6), 10)
    assert_allclose(run.state[-1], [2, 0], atol=1e-4)


def test_backlash_drags_the_load_only_while_the_gear_is_engaged(engine):
    """The states are the load, and the mode: ±1 on either flank, and 0 in the gap."""

    def rate(t, x, u, p):
        return jnp.stack([jnp.abs(x[1]) * jnp.cos(t), 0 * t])

    def engage(side):
        return ht.Event(
            lambda t, x, u, p: jnp.where(x[1] == 0, side * (jnp.sin(t) - x[0]) - 0.25, 1),
            lambda t, x, u, p: x.at[1].set(side),
            direction=1,
        )

    part = ht.Event(lambda t, x, u, p: jnp.cos(t), lambda t, x, u, p: x.at[1].set(0))
    loop = loop_of(rate, [0, 0], events={"ahead": engage(1), "back": engage(-1), "part": part})
    ts = np.linspace(0, 4 * np.pi, 801)
    load = [0.0]
    for drive in np.sin(ts[1:]):
        load.append(np.clip(load[-1], drive - 0.25, drive + 0.25))
    assert_allclose(states(loop, ts).state[:, 0], load, atol=1e-6)


def test_an_event_on_the_surface_counts_each_turn_and_none_while_it_sticks(engine):
    turns = ht.Event(lambda t, x, u, p: x[1], direction=1)
    loop = loop_of(on_a_spring, [2, 0], events={"turns": turns}, friction=0.3)
    loop = ht.Loop(loop.plant, loop.controller, command=ht.signals.Sinusoid(1e-4, 3))
    run = states(loop, TS, vary={"friction": [0.13, 0.3]})
    # Each swing to the left ends in one.
    assert_array_equal(run.events["turns"].count, [4, 2])


def test_events_that_pile_up_beside_friction_are_named(engine):
    def rate(t, x, u, p):
        return jnp.stack([x[1], -9.81 + 0 * t, -jnp.sign(x[2])])

    bounce = ht.Event(lambda t, x, u, p: x[0], lambda t, x, u, p: x.at[1].multiply(-0.8))
    assert states(loop_of(rate, [10, 0, 1], events={"it": bounce}), TS).status == ht.Status.PILED_UP


def test_a_digital_controller_finds_a_body_that_sticks_at_rest():
    class Reading(ht.AbstractController):
        def act(self, t, state, theta, y, r):
            return ht.Action(jnp.sign(y[1]))

    def rate(t, x, u, p):
        return jnp.stack([u, 0.4 - jnp.sign(x[1])])

    loop = loop_of(rate, [0, 0.3], controller=Reading(), effects=ht.Effects(sample_period=1))
    run = states(loop, np.arange(6.0))
    assert_allclose(run.state[:, 0], [0, 1, 1, 1, 1, 1], atol=1e-12)
