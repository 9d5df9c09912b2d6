"""Bad input gets an error that names the value and the remedy."""

import diffrax
import numpy as np
import pytest

import htjax as ht
from htjax.signals import Sinusoid, Steps
from tests.support import EXCITING, F16, GRADIENT, HIGH_ORDER, THETA_STAR, TS, WIBISONO

A, B = [[0, 1], [-1, -1]], [0, 1]


def simulate(model=EXCITING, tuner=GRADIENT, theta_star=THETA_STAR, ts=TS, **options):
    return ht.simulate(model, tuner, theta_star, ts, **options)


CASES = {
    "gamma must be positive, but it is -1": lambda: ht.Gradient(-1),
    "beta must be positive, but it is 0": lambda: ht.HighOrder(1, 0),
    "mu must be finite, but it is NaN": lambda: ht.HighOrder(1, 1, np.nan),
    "c must be real numbers": lambda: ht.Wibisono("fast"),
    "a_m is not stable: it has the eigenvalue 0.31. Pass": lambda: ht.MRAC([[0.31]], [1]),
    "a_m is not stable": lambda: ht.MRAC([[0, 1], [-1, 0]], B),
    "a_m must be square": lambda: ht.MRAC([[1, 2]], B),
    "a_m must be real numbers in rows of equal length": lambda: ht.MRAC([[1, 2], [1]], B),
    r"b has shape \(3,\), but the plant has 2 states": lambda: ht.MRAC(A, [0, 1, 0]),
    "q is not positive definite: it has the eigenvalue -1": lambda: ht.MRAC(
        A, B, q=[[1, 2], [2, 1]]
    ),
    "q must be symmetric": lambda: ht.MRAC(A, B, q=[[1, 1], [0, 1]]),
    r"x0 has shape \(1,\), but it needs \(2,\)": lambda: ht.Identification(A, B, x0=[1]),
    "command needs b_command": lambda: ht.MRAC(A, B, command=1),
    r"times\[1\] = 1 follows 2": lambda: Steps([2, 1], [1, 1]),
    "There are 2 times, but values": lambda: Steps([1, 2], [1]),
    "cannot be combined": lambda: (Sinusoid([1, 2], 1) + Sinusoid([1, 2, 3], 1))(0.0),
    "is above high": lambda: ht.Uniform(2, 1),
    "std must be zero or positive": lambda: ht.Normal(0, -1),
    r"theta_star has shape \(2,\), but this problem needs \(3,\)": lambda: simulate(
        theta_star=[1, 2]
    ),
    r"theta_star\[1, 2\] is NaN": lambda: simulate(theta_star=[[1, 2, 3], [1, 2, np.nan]]),
    "theta_star is empty": lambda: simulate(theta_star=np.zeros((0, 3))),
    "theta_star has 2, theta0 has 4": lambda: simulate(
        theta_star=np.ones((2, 3)), theta0=np.ones((4, 3))
    ),
    r"ts must be increasing, but ts\[2\] = 1 follows 1": lambda: simulate(ts=[0, 1, 1]),
    "Wibisono is defined from t = 0": lambda: simulate(tuner=WIBISONO, ts=[-1, 1]),
    "Did you mean 'regret'": lambda: simulate(save=["regrte"]),
    "Wibisono has no Lyapunov function": lambda: simulate(tuner=WIBISONO, save="lyapunov"),
    "Did you mean 'gamma'": lambda: simulate(vary={"gama": [1, 2]}),
    r"tuner.beta\[1\] is -2": lambda: simulate(tuner=HIGH_ORDER, vary={"beta": [1, -2]}),
    "holds whole numbers": lambda: simulate(
        ht.Regression(ht.signals.Noise([1, 1, 1], 1)), vary={"seed": [0.5]}
    ),
    "solver must be a diffrax solver": lambda: simulate(solver=5),
    "does not solve a general first-order ODE": lambda: simulate(
        solver=diffrax.SemiImplicitEuler()
    ),
    "rtol = 1e-18 cannot be met in float64": lambda: simulate(rtol=1e-18),
    "model must be a model": lambda: simulate(GRADIENT, EXCITING),
    "Write it with jax.numpy": lambda: simulate(ht.Regression(lambda t: np.sin(t))),
    r"features must be a function of \(t, x\)": lambda: simulate(
        ht.MRAC(A, B, features=lambda x: x)
    ),
    "It must give one number": lambda: simulate(
        ht.MRAC(A, B, b_command=B, command=[1, 2]), theta_star=B
    ),
    "Use monte_carlo": lambda: simulate(F16, theta_star=np.broadcast_to(THETA_STAR, (10**10, 3))),
    "draws must be a whole number": lambda: ht.monte_carlo(
        F16, GRADIENT, ht.Uniform(0, [1] * 3), TS, draws=0
    ),
    r"prior of theta_star has shape \(\)": lambda: ht.monte_carlo(
        F16, GRADIENT, ht.Uniform(0, 1), TS, draws=9
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_names_the_cause(message):
    with pytest.raises(ht.InputError, match=message):
        CASES[message]()


def test_lists_and_integers_are_as_good_as_arrays():
    plain = simulate(theta_star=[1, -2, 5], ts=list(range(51)), theta0=[0, 0, 0])
    assert np.array_equal(plain.theta, simulate().theta)


def test_an_output_that_was_not_saved_says_how_to_get_it():
    with pytest.raises(AttributeError, match="name it in save="):
        _ = simulate().features
