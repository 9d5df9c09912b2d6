"""Wing rock, cancelled by radial basis functions that know nothing of it. After Chowdhary."""

import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import htjax as ht

A_M, W = np.array([[0, 1], [-4, -2]]), np.array([0.8, 0.2314, 0.6918, -0.6245, 0.0095, 0.0214])
PB = scipy.linalg.solve_continuous_lyapunov(A_M.T, -np.eye(2))[1]
bumps = ht.RadialBasis(list(itertools.product(range(-2, 3), repeat=2)), width=0.5**0.5)


def wing(t, x, u, p):
    roll, rate = x
    terms = jnp.array([1, roll, rate, abs(roll) * rate, abs(rate) * rate, roll**3])
    return jnp.array([rate, u + W @ terms])


class Network(ht.AbstractController):
    parameter_shape = (26,)

    def initial_state(self):
        return jnp.array([1.5, 1.5])

    def act(self, t, x_m, weights, x, r):
        sigma, e = bumps(t, x), x_m - x
        u, rate = A_M[1] @ x + 4 * r - weights @ sigma, A_M @ x_m + jnp.array([0, 4 * r])
        return ht.Action(u, ht.Feedback(sigma, e, sigma * (e @ PB)), rate, {"reference": x_m})


def simulate(ts, **options):
    loop = ht.Loop(ht.Plant(wing, [1.5, 1.5]), Network(), command=ht.signals.Square(1, 20))
    tuner = ht.Modified(ht.Gradient(10), ht.EModification(0.2))
    return ht.simulate(loop, tuner, None, ts, save=["state", "reference", "theta"], **options)


if __name__ == "__main__":
    ht.configure()
    run = simulate(np.linspace(0, 40, 801))
    plt.plot(run.ts, run.state[:, 0], run.ts, run.reference[:, 0], "k--")
    plt.legend(["wing", "reference"])
    plt.gca().set(xlabel="time (s)", ylabel="roll angle")
    plt.savefig("wing_rock.png")
