import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax.engine import superposition
from tests.support import EXCITING, GRADIENT, HIGH_ORDER, TIGHT, TS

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
