"""Under an input gain, the ideal θ is the one that makes the plant follow its model."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht

LOOP = ht.state_feedback([[0, 1], [-1, -0.2]], [0, 1], output=[1, 0])
TWO_INPUTS = ht.state_feedback([[0, 1], [-1, -0.2]], [[1, 0.3], [0, 1]], output=np.eye(2))
WAVE, WEAK = ht.signals.Sinusoid(2, 1), ht.Effects(input_gain=0.5)


def test_the_parameter_error_vanishes_once_theta_has_converged():
    model = ht.MRAC(-1, 1, b_command=1, command=WAVE, learn_feedforward=True, effects=WEAK)
    run = ht.simulate(model, ht.Gradient(5), [2, -1], [0, 300], save=["theta", "parameter_error"])
    assert_allclose(run.theta[-1], [4, -2], atol=1e-6)
    assert run.parameter_error[-1] < 1e-6


def mixed(t, x):
    return jnp.stack([jnp.sin(x[0]), x[0] + x[1], 1e-3 * x[1], x[0] * jnp.abs(x[1])])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "model",
    [
        LOOP.mrac(command=WAVE, learn_feedforward=True, effects=WEAK),
        LOOP.mrac(x0=[1, 0], features=mixed, effects=WEAK),
        ht.state_feedback(-1, 1, output=1, integral=True).mrac(
            command=WAVE, features=ht.Polynomial(2), effects=WEAK
        ),
        TWO_INPUTS.mrac(
            command=ht.signals.Sinusoid([1, 2], [1, 3]),
            learn_feedforward=True,
            effects=ht.Effects(input_gain=[0.5, 1.4]),
        ),
    ],
    ids=["feedforward", "own features", "integral", "two inputs"],
)
def test_a_run_that_starts_at_the_ideal_theta_has_no_error(model):
    theta_star = np.random.default_rng(0).uniform(-0.2, 0.2, model.parameter_shape)

    def run(theta0):
        save = ["ideal_theta", "error_norm", "parameter_error"]
        return ht.simulate(model, ht.Gradient(1), theta_star, [0, 1, 2], theta0=theta0, save=save)

    naive = run(theta_star)
    ideal = run(naive.ideal_theta[0])
    assert naive.error_norm.max() > 1e-2
    assert max(ideal.error_norm.max(), ideal.parameter_error.max()) < 1e-10


@pytest.mark.parametrize("options", [{"command": WAVE}, {"features": lambda t, x: jnp.tanh(x)}])
def test_features_that_cannot_make_up_for_the_baseline_get_a_warning(options):
    with pytest.warns(UserWarning, match="no θ may make the plant follow"):
        ht.simulate(
            LOOP.mrac(effects=WEAK, **options),
            ht.Gradient(1),
            [0, 0],
            [0, 1],
            save="parameter_error",
        )
