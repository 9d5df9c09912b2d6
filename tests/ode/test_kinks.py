"""A derivative is right or refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from tests.hybrid import loop_of, states

pytestmark = pytest.mark.usefixtures("engine")
TS = np.linspace(0, 10, 51)


def regret(gamma, theta_star, **options):
    command = ht.signals.Sinusoid(2, 1)
    model = ht.MRAC([[0, 1], [-2, -2]], [0, 1], b_command=[0, 1], command=command, **options)
    run = ht.simulate(model, ht.Gradient(gamma), theta_star, TS, save="regret", rtol=1e-10)
    return run.regret[-1]


def by_differences(f):
    return float(f(1 + 1e-4) - f(1 - 1e-4)) / 2e-4


def saturated(p):
    return regret(p[0], [1.0, -0.5], effects=ht.Effects(actuator_limit=p[1]))


def test_a_norm_at_rest_has_a_derivative():
    def drag(t, x):
        return jnp.linalg.norm(x) * x[1]

    value, slope = jax.value_and_grad(regret)(1.0, [-0.5], features=drag)
    assert value == pytest.approx(float(regret(1.0, [-0.5], features=drag)), rel=1e-7)
    assert slope == pytest.approx(-0.03031, abs=1e-5)


def test_a_saturation_has_a_gradient_and_a_hessian():
    p = np.array([1.0, 0.4])
    wanted = [(saturated(p + h) - saturated(p - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_allclose(jax.grad(saturated)(p), wanted, rtol=1e-4)
    slopes = [
        (jax.grad(saturated)(p + h) - jax.grad(saturated)(p - h)) / 2e-4 for h in 1e-4 * np.eye(2)
    ]
    assert_allclose(jax.hessian(saturated)(p), slopes, rtol=1e-4)


def test_a_saturation_that_is_never_reached_does_not_stop_a_hessian():
    p, h = np.array([1.0, 100]), np.array([1e-2, 0])
    wanted = (saturated(p + h) - 2 * saturated(p) + saturated(p - h)) / 1e-4
    assert jax.hessian(saturated)(p)[0, 0] == pytest.approx(float(wanted), rel=1e-3)


def test_a_switch_on_the_state_has_its_derivative_under_jit_too():
    def f(gamma):
        return regret(gamma, [0.5], features=relay)

    def relay(t, x):
        return jnp.where(x[0] > 0.3, 1.0, 0.2)

    assert_allclose([jax.grad(f)(1.0), jax.jit(jax.grad(f))(1.0)], by_differences(f), rtol=1e-4)


def test_a_rest_on_a_kink_is_refused_and_is_nan_under_jit():
    def end(push):
        loop = loop_of(lambda t, x, u, p: jnp.abs(x) + p["push"], 0.0, push=push)
        return states(loop, TS).state[-1]

    with pytest.raises(ht.InputError, match="rests on a kink"):
        jax.grad(end)(0.0)
    assert np.isnan(jax.jit(jax.grad(end))(0.0))


def test_a_custom_vjp_is_followed_to_second_order():
    # Its rule calls the function itself, and it has a second result that is no float.
    sine = jax.custom_vjp(lambda x: (jnp.sin(jax.lax.stop_gradient(x)), jnp.int32(1)))
    sine.defvjp(lambda x: (sine(x), x), lambda x, g: (g[0] * sine(x + jnp.pi / 2)[0],))

    def f(gamma):
        return regret(gamma, [0.5, 0.2], features=features)

    def features(t, x):
        return jnp.multiply(*sine(x))

    below, at, above = (float(f(gamma)) for gamma in (0.99, 1.0, 1.01))
    assert jax.grad(f)(1.0) == pytest.approx((above - below) / 0.02, rel=1e-4)
    assert jax.hessian(f)(1.0) == pytest.approx((above - 2 * at + below) / 1e-4, rel=1e-3)


class Waiting(ht.AbstractTuner):
    def rate(self, t, state, feedback):
        return jnp.where(jnp.abs(feedback.error) > 0.1, -feedback.gradient, 0)


def test_leaving_a_dead_zone_from_rest_has_a_derivative_even_if_the_law_jumps_there():
    # Nothing has a size yet, so the steps shrink until the error sits exactly on the zone's edge.
    def last(theta_star, tuner):
        model = ht.Regression(ht.signals.Sinusoid(1, 1))
        return ht.simulate(model, tuner, [theta_star], [0, 1], save="theta", rtol=1e-12).theta[
            -1, 0
        ]

    for tuner in ht.Modified(ht.Gradient(1), ht.DeadZone(0.1)), Waiting():
        for theta_star in np.linspace(0.5, 1, 12):
            wanted = (last(theta_star + 1e-5, tuner) - last(theta_star - 1e-5, tuner)) / 2e-5
            assert_allclose(jax.grad(last)(theta_star, tuner), wanted, rtol=1e-5)


@pytest.mark.parametrize(
    "hidden",
    [
        lambda f, x: jax.lax.fori_loop(0, 2, lambda _, y: y + f(x) / 2, 0.0),
        lambda f, x: jax.lax.cond(x > -5, f, lambda x: x, x),
        lambda f, x: jax.lax.map(lambda y: jax.lax.cond(y < 9, f, jnp.sin, y), jnp.array([x, 10]))[
            0
        ],
    ],
    ids=["a loop", "a branch", "a branch in a loop"],
)
def test_a_switch_inside_a_branch_or_a_loop_is_watched_like_any_other(hidden):
    def slope(f):
        return jax.grad(lambda gamma: regret(gamma, [0.5], features=lambda t, x: f(x[0])))(1.0)

    def kink(x):
        return jnp.where(x > 0.3, 0.3, x)

    def jump(x):
        return jnp.where(x > 0.3, 1.0, 0.2)

    for f in kink, jump:
        assert slope(functools.partial(hidden, f)) == pytest.approx(float(slope(f)), rel=1e-6)


def test_a_switch_inside_an_unbounded_loop_is_refused_unless_a_rule_covers_it():
    def folded(x):
        return jax.lax.while_loop(lambda y: abs(y) > 9, lambda y: jnp.where(y > 0, y - 1, y + 1), x)

    def slope(f):
        return jax.grad(lambda gamma: regret(gamma, [0.5], features=lambda t, x: f(x[0])))(1.0)

    with pytest.raises(ht.InputError, match="switch inside a while_loop"):
        slope(folded)
    ruled = jax.custom_jvp(folded)
    ruled.defjvp(lambda x, dx: (ruled(*x), dx[0]))
    assert slope(ruled) == pytest.approx(float(slope(lambda x: x)), rel=1e-6)
