import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax.engine import superposition
from tests.support import EXCITING, GRADIENT, HIGH_ORDER, TIGHT, TS, by_scipy

DRAWS = ht.Uniform([-9, -12, -5], [11, 8, 15]).sample(200)


@pytest.fixture
def used(monkeypatch):
    """For each batch that is simulated, whether superposition gave it."""
    record, combine = [], superposition.combine

    def spy(*arguments):
        result = combine(*arguments)
        record.append(result is not None)
        return result

    monkeypatch.setattr(superposition, "combine", spy)
    return record


def assert_matches_direct_runs(run, tuner, draws, starts):
    for i in range(0, len(draws), 40):
        alone = ht.simulate(EXCITING, tuner, draws[i], TS, theta0=starts[i], **TIGHT)
        for name, wanted in alone.outputs.items():
            assert_allclose(run.outputs[name][i], wanted, atol=1e-8 * np.abs(wanted).max())


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-3, 0), (1e8, 0), (1, 300)])
def test_superposition_agrees_with_direct_integration(used, scale, offset):
    draws, starts = scale * DRAWS + offset, scale * DRAWS[::-1] / 3 + offset
    run = ht.simulate(EXCITING, HIGH_ORDER, draws, TS, theta0=starts, **TIGHT)
    assert used == [True]
    assert_matches_direct_runs(run, HIGH_ORDER, draws, starts)


class Saturating(ht.AbstractTuner):
    """Linear near zero, so that trying a few small draws would not unmask it."""

    def rate(self, t, state, feedback):
        return -0.1 * jnp.clip(feedback.gradient, -150, 150)


def test_a_nonlinear_tuner_is_integrated_directly(used):
    run = ht.simulate(EXCITING, Saturating(), 3 * DRAWS, TS, **TIGHT)
    assert used == [False]
    assert_matches_direct_runs(run, Saturating(), 3 * DRAWS, 0 * DRAWS)


def test_gains_that_vary_by_draw_are_integrated_directly(used):
    ht.simulate(EXCITING, GRADIENT, DRAWS, TS, vary={"gamma": np.linspace(0.1, 1, 200)})
    assert used == [False]


def test_one_enormous_draw_does_not_spoil_the_others():
    draws = DRAWS.copy()
    draws[1] = 1e200
    run = ht.simulate(EXCITING, HIGH_ORDER, draws, TS, **TIGHT)
    assert np.flatnonzero(~run.ok).tolist() == [1]
    assert_matches_direct_runs(run, HIGH_ORDER, draws, 0 * draws)


@pytest.mark.parametrize("spread", [1e-2, 1e-4])
def test_a_tight_prior_around_the_first_guess_keeps_its_small_regret(used, spread):
    n, ts = 12, np.linspace(0, 20, 21)
    w, nominal = 0.7 * np.arange(1, n + 1), np.linspace(3, 7, n)

    def rate(t, y):
        return -np.outer(np.sin(w * t), np.sin(w * t) @ y.reshape(n, n)).ravel()

    transition = by_scipy(rate, np.eye(n).ravel(), ts)[-1].reshape(n, n)
    offsets = nominal * spread * np.random.default_rng(0).normal(size=(512, n))
    wanted = ((offsets**2).sum(1) - ((offsets @ transition.T) ** 2).sum(1)) / 2
    model = ht.Regression(ht.signals.Sinusoid(1, w))
    run = ht.simulate(model, ht.Gradient(1.0), nominal + offsets, ts, theta0=nominal, save="regret")
    assert used == [True]
    assert_allclose(run.regret[:, -1], wanted, rtol=1e-7 / spread)  # θ is held to 1e-7 of itself.


def test_draws_that_are_tiny_beside_the_rest_keep_their_own_accuracy():
    draws = DRAWS.copy()
    draws[::40] *= 1e-9
    run = ht.simulate(EXCITING, HIGH_ORDER, draws, TS, **TIGHT)
    assert_matches_direct_runs(run, HIGH_ORDER, draws, 0 * draws)


@pytest.mark.parametrize("save", ["error", "error_norm", "prediction"])
def test_an_output_that_is_smaller_than_the_states_agrees_too(used, save):
    run = ht.simulate(EXCITING, HIGH_ORDER, DRAWS, TS, save=save, **TIGHT)
    wanted = ht.simulate(EXCITING, HIGH_ORDER, DRAWS[7], TS, save=save, **TIGHT).outputs[save]
    assert used == [True]
    assert_allclose(run.outputs[save][7], wanted, atol=1e-8 * np.abs(wanted).max())
