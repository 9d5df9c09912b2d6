"""The MIT rule: descend e²/2, by filtered signals as slopes. After Åström and Wittenmark."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import htjax as ht


class MIT(ht.AbstractController):
    """u = k_r r + k_x x should make ẋ = -x + u/2 follow 2/(s + 2). The ideal gains are (4, -2)."""

    parameter_shape = (2,)

    def initial_state(self):
        return jnp.zeros(2)

    def act(self, t, filtered, gains, x, r):
        signals, x_m = jnp.append(r, x), filtered[0]  # The filter is the reference model.
        e = x[0] - x_m
        feedback = ht.Feedback(filtered, e, gradient=filtered * e)
        return ht.Action(gains @ signals, feedback, 2 * (signals - filtered), {"reference": x_m})


def simulate(ts, **options):
    loop = ht.Loop(ht.LinearPlant(-1, 0.5), MIT(), command=ht.signals.Square(1, 20))
    save = ["state", "reference", "theta"]
    return ht.simulate(loop, ht.Gradient(1), None, ts, save=save, **options)


if __name__ == "__main__":
    ht.configure()
    run = simulate(np.linspace(0, 400, 2001))
    plt.plot(run.ts, run.theta, label=["$k_r$", "$k_x$"])
    plt.hlines([4, -2], 0, 400, "k", "--", label="ideal")
    plt.legend()
    plt.gca().set(xlabel="time (s)", ylabel="gain")
    plt.savefig("mit_rule.png")
