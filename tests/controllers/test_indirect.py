import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax.controllers.indirect import _least_share
from tests.controllers.designs import A_M, CARTS_A, CARTS_B, RICH, B, two_carts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_estimates_reach_the_plant_under_a_rich_command():
    plant = ht.LinearPlant([[0, 1], [0.5, -0.2]], 2 * B)
    model = ht.Loop(plant, ht.IndirectMRAC(A_M, B, B), command=RICH)
    save = "a_estimate", "b_estimate", "parameter_error", "error_norm"
    run = ht.simulate(model, ht.HighOrder(2, 10), None, [0, 900], save=save)
    assert_allclose(run.a_estimate[-1], plant.a, atol=1e-4)
    assert_allclose(run.b_estimate[-1], plant.b, atol=1e-4)
    assert run.parameter_error[0] == pytest.approx(np.linalg.norm([0.5, -0.2, 1]))
    assert max(run.parameter_error[-1], run.error_norm[-1]) < 1e-4


@pytest.mark.parametrize("first", [0, -0.5, 1e-9])
def test_the_guard_leads_an_estimate_of_b_back_from_zero_or_the_wrong_sign(first):
    model = ht.Loop(ht.LinearPlant(1, 2), ht.IndirectMRAC(-2, 2, 1), command=RICH)
    save, ts = ("control", "guarding", "b_estimate", "state", "command"), np.linspace(0, 200, 2001)
    run = ht.simulate(model, ht.Gradient(2), None, ts, theta0=[[0], [first - 1]], save=save)
    assert run.guarding[0] == pytest.approx(0.1 - first)
    assert run.guarding[-1] == 0
    assert run.b_estimate[-1, 0] == pytest.approx(2, abs=1e-4)
    assert np.abs(run.control).max() < 20


def test_a_singular_estimate_of_two_inputs_gives_a_bounded_control():
    theta0 = np.zeros((6, 2))
    theta0[4:] = [[0, 0.5], [0.5, 0]]  # Both columns of B̂ are the same.
    tuner, save = ht.Gradient(0.1), ["control", "ideal_theta"]
    run = ht.simulate(two_carts(), tuner, None, [0, 30], theta0=theta0, save=save)
    assert run.ok
    assert np.linalg.norm(run.control[0]) <= 25 / (0.1 * 0.5)
    wanted = np.hstack([CARTS_A, CARTS_B - np.kron(np.eye(2), [[0], [0.5]])])[[1, 3]].T
    assert_allclose(run.ideal_theta[0], wanted)


@pytest.mark.parametrize("inputs", [1, 2, 3, 5])
def test_the_guards_bound_is_below_the_least_eigenvalue_and_exact_where_it_says(inputs):
    rng = np.random.default_rng(inputs)
    b = rng.normal(size=(6, inputs))
    b /= np.linalg.norm(b, axis=0)
    for mix in rng.normal(size=(10, inputs, inputs)):
        least, found = np.linalg.eigvalsh((mix + mix.T) / 2)[0], _least_share(b @ mix, b)
        assert found == pytest.approx(least) if inputs <= 2 else found <= least
        assert _least_share(b @ np.diag(mix[0]), b) == pytest.approx(mix[0].min())


def test_a_row_that_is_not_learnt_is_named_and_can_be_learnt():
    plant, tuner = ht.LinearPlant([[-0.1, 1], [0, 0]], B), ht.Gradient(1)
    model = ht.Loop(plant, ht.IndirectMRAC(A_M, B, B), command=RICH)
    with pytest.raises(ht.InputError, match="a row that is not learnt"):
        ht.simulate(model, tuner, None, [0, 1], save="parameter_error")
    model = ht.Loop(plant, ht.IndirectMRAC(A_M, B, B, rows=[0, 1]), command=RICH)
    run = ht.simulate(model, tuner, None, [0, 900], save="a_estimate")
    assert_allclose(run.a_estimate[-1], plant.a, atol=1e-4)
