import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import padasip
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import htjax as ht
from htjax.discrete import NLMS, RLS, HighOrder, high_order_optimizer

RNG = np.random.default_rng(0)
X, THETA_STAR = RNG.normal(size=(400, 3)), np.array([1.0, -2, 5])
Y = X @ THETA_STAR + 0.1 * RNG.normal(size=400)
TUNERS = [HighOrder(0.04, 0.6, regularization=0.01), NLMS(0.4), RLS(0.98, p0=100)]
each_tuner = pytest.mark.parametrize("tuner", TUNERS, ids=lambda tuner: type(tuner).__name__)


@pytest.mark.parametrize(
    ("tuner", "peer"),
    [
        (NLMS(0.4), lambda: padasip.filters.FilterNLMS(3, mu=0.4, eps=1, w="zeros")),
        (RLS(0.98, p0=100), lambda: padasip.filters.FilterRLS(3, mu=0.98, eps=0.01, w="zeros")),
    ],
    ids=["nlms", "rls"],
)
def test_it_equals_padasip(tuner, peer):
    predictions, _, weights = peer().run(Y, X)
    trace = tuner.scan(X, Y)
    assert_allclose(trace.predictions, predictions, atol=1e-9)
    assert_allclose(trace.theta[:-1], weights[1:], atol=1e-9)


def test_rls_stays_accurate_on_ill_conditioned_data_and_finite_without_excitation():
    features = np.vander(np.linspace(1, 2, 400), 3) * [1e-2, 1, 1e3]
    assert_allclose(
        RLS(p0=1e16).scan(features, features @ THETA_STAR).theta[-1], THETA_STAR, rtol=1e-7
    )
    still = np.tile([1.0, 1, 0], (20_000, 1))
    trace = RLS(0.8).scan(np.r_[still, X], np.r_[still, X] @ THETA_STAR)
    assert_allclose(trace.theta[-1], THETA_STAR, rtol=1e-8)


@each_tuner
def test_steps_give_the_scan_and_a_saved_state_goes_on_exactly(tuner, tmp_path):
    whole, state = tuner.scan(X, Y), tuner.init([0, 0, 0])
    for k in range(400):
        if k == 200:
            tuner.save_state(tmp_path / "state.json", state)
            jax.tree.map(
                assert_array_equal, state, state := tuner.load_state(tmp_path / "state.json")
            )
        state, prediction = tuner.step(state, X[k], Y[k])
    assert_allclose(
        [prediction, *state.theta], [whole.predictions[-1], *whole.theta[-1]], rtol=1e-10
    )
    assert_allclose(
        tuner.scan(X, Y, state=state).theta[-1], tuner.scan(np.r_[X, X], np.r_[Y, Y]).theta[-1]
    )


def test_a_state_of_format_one_opens_and_a_wrong_file_is_explained(tmp_path):
    fixture = pathlib.Path(__file__).parents[1] / "fixtures/state-v1.json"
    assert_array_equal(RLS().load_state(fixture).root, [[2, 0], [0.5, 1]])
    with pytest.raises(ht.InputError, match="saved by RLS"):
        NLMS().load_state(fixture)
    for content, message in (
        ("{", "cannot be read"),
        (fixture.read_text().replace(": 1,", ": 2,"), "newer htjax"),
    ):
        (tmp_path / "state.json").write_text(content)
        with pytest.raises(ht.InputError, match=message):
            RLS().load_state(tmp_path / "state.json")


@pytest.mark.parametrize(
    "make", [lambda x: HighOrder(x / 20), NLMS, RLS], ids=["high-order", "nlms", "rls"]
)
def test_a_scan_batches_over_gains_and_differentiates(make):
    def loss(gain):
        return jnp.mean((make(gain).scan(X, Y).predictions - Y)[10:] ** 2)

    values = jax.vmap(loss)(jnp.array([0.9, 0.9001, 0.8999]))
    assert_allclose(values[0], loss(0.9))
    assert_allclose(jax.grad(loss)(0.9), (values[1] - values[2]) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize("beta", [0.05, 0.5, 0.99])
def test_theorem_four_holds_against_an_adversary(beta):
    tuner, rng, rows = HighOrder(beta=beta), np.random.default_rng(1), []
    state = tuner.init(np.zeros(3))

    @jax.jit
    def excess(state, phi):
        after = tuner.update(state, phi, phi @ THETA_STAR)
        values = [
            (jnp.sum((x.vartheta - THETA_STAR) ** 2) + jnp.sum((x.theta - x.vartheta) ** 2))
            / tuner.gamma
            for x in (state, after)
        ]
        return values[1] - values[0] + ((after.theta - THETA_STAR) @ phi) ** 2 / (2 + 2 * phi @ phi)

    worst_of = jax.jit(jax.vmap(excess, (None, 0)))
    for _ in range(150):  # Of many features of wildly different sizes, it plays the worst.
        options = rng.normal(size=(200, 3)) * 10 ** rng.uniform(-1, 4, (200, 1))
        found = np.asarray(worst_of(state, options))
        assert found.max() <= 1e-9
        rows.append(options[found.argmax()])
        state, _ = tuner.step(state, rows[-1], rows[-1] @ THETA_STAR)
    assert tuner.certify(rows, THETA_STAR).holds


def test_gains_outside_the_proof_warn_and_can_fail_the_check():
    with pytest.warns(ht.ProofWarning, match="gamma = 9 is above 0.04615"):
        tuner = HighOrder(9, 0.5)
    report = tuner.certify(X, THETA_STAR)
    assert (report.applies, report.holds) == (False, False)


def nesterov(features, step, momentum):
    """The points at which Nesterov's method takes its gradients."""
    previous = ahead = np.zeros(3)
    for phi in features:
        point = ahead - step * phi * ((ahead - THETA_STAR) @ phi)
        ahead, previous = point + momentum * (point - previous), point
        yield ahead


def test_it_is_nesterovs_method_for_constant_features_and_survives_a_jump_that_nesterov_does_not():
    phi, tuner = np.array([1.0, 2, 1]), HighOrder(beta=0.3)
    features = np.r_[np.tile(phi, (200, 1)), np.tile(100 * phi[::-1] + [0, 0, 50], (40, 1))]
    rival = np.array(list(nesterov(features, tuner.gamma * 0.3 / 7, 0.7)))

    # In Nesterov's method from rest, ϑ is one gradient step ahead of θ.
    start = tuner.init(np.zeros(3))
    start = start._replace(vartheta=tuner.gamma / 7 * phi * (THETA_STAR @ phi))
    theta = np.asarray(tuner.scan(features, features @ THETA_STAR, state=start).theta)
    assert_allclose(theta[:200], rival[:200], atol=1e-12)
    assert np.abs(rival[-1]).max() > 1e20
    assert np.abs(theta).max() < 10


def test_the_optax_transformation_is_the_discrete_tuner_on_a_tree_in_a_chain():
    optimizer = optax.chain(
        optax.zero_nans(), high_order_optimizer(0.04, 0.6, regularization=0.01), optax.scale(1.0)
    )

    def step(carry, sample):
        (params, state), (phi, y) = carry, sample
        gradient = jax.grad(lambda p: (p["w"] @ phi[:2] + p["b"][0] * phi[2] - y) ** 2 / 2)
        updates, state = optimizer.update(
            gradient(params),
            state,
            params,
            grad_fn=lambda p, _: gradient(p),
            normalizer=1 + phi @ phi,
        )
        return (optax.apply_updates(params, updates), state), None

    params = {"w": jnp.zeros(2), "b": (jnp.zeros(()),)}
    (found, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), (X, Y))
    assert_allclose([*found["w"], *found["b"]], TUNERS[0].scan(X, Y).theta[-1], rtol=1e-10)
    with pytest.raises(ht.InputError, match="grad_fn"):
        optimizer.update(params, optimizer.init(params), params)


@pytest.mark.parametrize("forgetting", [0.98, 0.8])
@pytest.mark.parametrize("others", [[0], [1], [0] * 12, [1, -3, 0]], ids=str)
def test_idle_or_twin_columns_do_not_end_the_forgetting_of_rls(others, forgetting):
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=(2, 4000))
    x, y = np.outer(u, [1, *others]), np.where(np.arange(4000) < 3900, 1, 3) * u + 0.1 * noise
    weights = forgetting ** np.arange(4000)[::-1]
    theta = RLS(forgetting).scan(x, y).theta[-1]
    assert theta @ np.array([1, *others]) == pytest.approx(
        weights @ (u * y) / (weights @ u**2), rel=1e-6
    )
    assert_allclose(
        theta, np.linalg.lstsq(x * weights[:, None] ** 0.5, y * weights**0.5)[0], atol=1e-4
    )
