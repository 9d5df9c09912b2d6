"""Implicit solvers, and the hand-over of stiff draws to one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from jax.extend.core import Primitive
from jax.interpreters import mlir
from numpy.testing import assert_allclose, assert_array_equal

import htjax as ht
from htjax.ode.backends import elimination
from tests.ode.test_advice import coulomb, hidden_coulomb, with_friction
from tests.support import F16, F16_GAIN, F16_PRIOR, GRADIENT, HIGH_ORDER, TS, f16_error_by_scipy


class Plain(ht.AbstractModel):
    """ẋ = function(t, x, θ*), with nothing to learn."""

    function: object
    x0: np.ndarray
    parameter_shape = (1,)

    def initial_state(self):
        return self.x0

    def respond(self, t, x, theta, theta_star):
        feedback = ht.Feedback(jnp.zeros(1), x[0], jnp.zeros(1))
        return ht.Response(feedback, self.function(t, x, theta_star[0], jnp), outputs={"x": x})


def by_radau(model, number, ts):
    def rate(t, x):
        return model.function(t, x, number, np)

    options = {"t_eval": ts, "rtol": 1e-11, "atol": 1e-16}
    return scipy.integrate.solve_ivp(rate, ts[[0, -1]], model.x0, "Radau", **options).y.T


def robertson(t, x, k, xp):
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], k * x[1] ** 2
    return xp.stack([-slow, slow - fast, fast])


def van_der_pol(t, x, k, xp):
    return xp.stack([x[1], k * ((1 - x[0] ** 2) * x[1] - x[0])])


def saturating_servo(t, x, k, xp):
    """Stiff until it saturates, and then not at all. The Jacobian at a step's start misleads."""
    return xp.stack([xp.clip(k * (x[1] - x[0]), -0.8, 0.8), xp.cos(t)])


def draining(t, x, k, xp):
    """The root has an infinite slope at the start."""
    return xp.stack([1 - k * xp.sqrt(xp.abs(x[0])), x[0] - x[1]])


@pytest.mark.parametrize(
    ("function", "x0", "number", "end"),
    [
        (robertson, [1, 0, 0], 3e7, 1e4),
        (van_der_pol, [2, 0], 1e4, 2),
        (saturating_servo, [0, 0], 1e6, 10),
        (draining, [0, 0], 1e3, 5),
    ],
    ids=["robertson", "van der pol", "servo", "draining"],
)
def test_stiff_plants_match_radau_in_each_states_own_units(engine, function, x0, number, end):
    model, ts = Plain(function, np.array(x0, float)), np.linspace(0, end, 21)
    run = ht.simulate(model, GRADIENT, [[number], [number / 2]], ts, save="x", solver="Kvaerno5")
    wanted = by_radau(model, number, ts)
    size = np.abs(wanted).max(0)
    assert run.engine == engine
    assert_allclose(run.x[0] / size[None], wanted / size, 0, 2e-5)


@pytest.mark.parametrize("solver", ["Kvaerno3", "Kvaerno4", "KenCarp3", "KenCarp4", "KenCarp5"])
def test_each_tableau_gives_the_matrix_exponential(solver):
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(4, 4))
    a = basis @ np.diag([-0.1, -1, -1e3, -1e6]) @ np.linalg.inv(basis)
    model, ts = Plain(lambda t, x, k, xp: k * a @ x, np.ones(4)), np.linspace(0, 5, 6)
    run = ht.simulate(model, GRADIENT, [[1.0]], ts, save="x", solver=solver, max_steps=20_000)
    assert run.engine == "kernel"
    assert_allclose(run.x[0], [scipy.linalg.expm(t * a).sum(1) for t in ts], 0, 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_written_out_elimination_solves_in_any_units(seed):
    rng = np.random.default_rng(seed)
    units, x = 10 ** rng.uniform(-50, 50, 5), rng.normal(size=5)
    matrix = units[:, None] * (np.eye(5) + 0.3 * rng.normal(size=(5, 5))) / units
    assert_allclose(elimination.factor(jnp.asarray(matrix))(matrix @ (units * x)) / units, x, 1e-9)


def test_the_default_solver_hands_over_the_stiff_draws_alone_and_counts_them(engine):
    betas = np.array([1, 1e4, 3, 1e6, 1e9])
    run = ht.simulate(F16, HIGH_ORDER, F16_GAIN, TS, vary={"beta": betas}, save="error_norm")
    assert run.status.tolist() == [ht.Status.OK] * 5
    assert run.stiff.tolist() == [False, True, False, True, True]
    assert run.message == "0 of 5 draws failed. Kvaerno5 finished 3 that turned out stiff."
    assert_allclose(run.error_norm[0], f16_error_by_scipy(F16_GAIN, TS), atol=1e-6)
    first_order = ht.simulate(F16, GRADIENT, F16_GAIN, TS, rtol=1e-10).error_norm
    gaps = np.abs(np.asarray(run.error_norm) - np.asarray(first_order)).max(1)
    assert gaps[3] / gaps[1] == pytest.approx(0.01, rel=0.3)  # The gap falls like 1/β.
    assert gaps[4] < 2e-6


@pytest.mark.parametrize("max_steps", [None, 150])
def test_a_single_draw_is_handed_over_however_soon_it_runs_out(max_steps):
    model = Plain(lambda t, x, k, xp: k * (xp.cos(t) - x), np.ones(1))
    run = ht.simulate(model, GRADIENT, [1e7], TS / 10, save="x", max_steps=max_steps)
    assert (run.ok, run.stiff) == (True, True)
    assert_allclose(run.x[:, 0], np.cos(TS / 10) + 1e-7 * np.sin(TS / 10), atol=1e-6)


def test_a_draw_that_neither_solver_finishes_is_not_told_to_use_the_other():
    model = Plain(lambda t, x, k, xp: k * (xp.cos(1e3 * t) - x), np.ones(1))
    run = ht.simulate(model, GRADIENT, [[1e9], [0.0]], TS, save="x", max_steps=2000)
    assert (run.ok.tolist(), run.stiff.tolist()) == ([False, True], [False, False])
    assert "raise max_steps" in run.message
    assert np.isnan(run.x[0, -1, 0])


def test_long_fast_motion_is_not_taken_for_stiffness():
    model = Plain(lambda t, x, k, xp: xp.stack([x[1], -k * k * x[0]]), np.array([1.0, 0]))
    options = {"save": "x", "max_steps": 10**6}
    run = ht.simulate(model, GRADIENT, [[300.0], [1000.0]], TS, **options)
    alone = ht.simulate(model, GRADIENT, [[300.0], [1000.0]], TS, solver="Tsit5", **options)
    assert not run.stiff.any()
    assert_array_equal(run.x, alone.x)


def test_a_stiff_draw_has_its_derivative():
    def regret(gamma):
        run = ht.simulate(ht.Regression([1.0]), ht.Gradient(gamma), [[1.0], [2.0]], TS)
        return run.regret[:, -1].sum(), run.stiff

    slope, stiff = jax.grad(regret, has_aux=True)(1e7)
    assert stiff.all()
    assert slope == pytest.approx(-2.5e-14, rel=1e-4)


def test_under_jit_a_stiff_draw_is_handed_over_too(engine):
    def run(beta):
        stars = np.outer([1, 0.5], F16_GAIN)
        found = ht.simulate(F16, ht.HighOrder(0.1, 1), stars, TS, vary={"beta": beta})
        return found.regret[:, -1], found.status, found.stiff

    compiled = jax.jit(run)
    for beta in jnp.array([[1, 2], [1, 1e7], [5e3, 1e7]]):
        (regret, status, stiff), (wanted, _, _) = compiled(beta), run(beta)
        assert_allclose(regret, wanted, rtol=1e-6, equal_nan=False)
        assert not status.any()
        assert np.array_equal(stiff, beta > 100)


def test_equations_with_no_derivative_keep_their_explicit_solver():
    same = Primitive("has_no_derivative")
    same.def_abstract_eval(lambda x: x)
    mlir.register_lowering(same, lambda _, x: [x])

    def function(t, x, k, xp):
        return k * (xp.cos(t) - same.bind(x))

    run = ht.simulate(Plain(function, np.ones(1)), GRADIENT, [3e3], TS, save="x")
    assert (run.ok, run.stiff) == (True, False)
    assert_allclose(run.x[1:, 0], np.cos(TS[1:]) + np.sin(TS[1:]) / 3e3, atol=1e-6)


def test_a_study_and_a_sweep_count_their_stiff_draws(tmp_path):
    problem = ht.Problem(ht.Regression([1.0]), ht.Gradient(1e7), ht.Uniform([1], [1]), TS, draws=3)
    ht.compare(problem, certify=True, out=tmp_path)
    summary = ht.load(tmp_path)["gradient"]
    assert (summary.failed, summary.stiff, summary.certificate.holds) == (0, 3, True)
    assert summary.message.endswith("Kvaerno5 finished 3 that turned out stiff.")
    table = ht.sweep(problem, {"gamma": [1, 1e7]})
    assert table["stiff"].values.tolist() == [0, 3]
    assert_allclose(table["regret"], [0.5, 5e-8], rtol=1e-5)


def test_a_run_that_dies_down_can_go_on_for_ever():
    draws = F16_PRIOR.sample(512)
    run = ht.simulate(F16, HIGH_ORDER, draws, np.linspace(0, 1e9, 501))
    assert run.stiff.all()
    short = ht.simulate(F16, HIGH_ORDER, draws, np.linspace(0, 2000, 501), solver="Tsit5")
    assert_allclose(run.regret[:, -1], short.regret[:, -1], rtol=200 * 1e-7)  # As documented.


def test_the_rounding_of_a_very_stiff_state_does_not_loosen_the_others():
    # The actuator stays at its limit, so ẋ = 2x + 1/2, while 1 + μx² reaches 10⁵¹.
    model = ht.MRAC(-1, 1, b_command=1, command=1.0, effects=ht.Effects(actuator_limit=0.5))
    run = ht.simulate(model, ht.HighOrder(1, 2), [3.0], 0.6 * TS, save="state")
    assert run.stiff
    assert run.state[-1, 0] / run.state[25, 0] == pytest.approx(np.exp(30), rel=1e-4)


def test_chatter_is_not_taken_for_stiffness_and_an_implicit_solver_starts_on_a_switch():
    assert not with_friction(hidden_coulomb, max_steps=10**7).stiff
    assert with_friction(coulomb, solver="Kvaerno5", max_steps=3000).ok
    assert "chattering" in with_friction(hidden_coulomb, solver="Kvaerno5", max_steps=3000).message
