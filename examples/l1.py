"""L1 control: a fast estimate, and a low-pass filter on the control. After Cao and Hovakimyan."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import htjax as ht

A, B = np.array([[0, 1], [-1, -1.4]]), np.array([0, 1])
PB = scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(2)) @ B


class L1(ht.AbstractController):
    parameter_shape = (2,)

    def initial_state(self):
        return jnp.zeros(2), 0.0

    def act(self, t, state, theta, x, r):
        x_hat, u = state
        feedback = ht.Feedback(x, x_hat - x, gradient=x * ((x_hat - x) @ PB))
        rate = A @ x_hat + B * (u + theta @ x), 160 * (r - theta @ x - u)
        return ht.Action(u, feedback, rate, {"prediction": x_hat})


def simulate(ts, **options):
    loop = ht.Loop(ht.LinearPlant(A + np.outer(B, [4, -4.5]), B), L1(), command=25)
    save = ["state", "prediction", "theta", "control"]
    return ht.simulate(loop, ht.Gradient(1e4), None, ts, save=save, **options)


if __name__ == "__main__":
    ht.configure()
    run = simulate(np.linspace(0, 10, 50_001))
    plt.plot(run.ts, run.state[:, 0], run.ts, run.control)
    plt.axhline(25, color="k", linestyle="--")
    plt.legend(["output $x_1$", "control u", "command"])
    plt.xlabel("time (s)")
    plt.savefig("l1.png")
