"""Rohrs' counterexample, as a model of your own: unmodelled dynamics make a proven law diverge.

The design assumes the plant 2/(s + 1). The true plant has the further factor 229/(s² + 30s + 229).
"""

import jax.numpy as jnp
import numpy as np

import htjax as ht


class Rohrs(ht.AbstractModel):
    """u = k_r r + k_y y should make y follow 3/(s + 3), with θ = (k_r, k_y)."""

    command: ht.signals.AbstractSignal
    parameter_shape = (2,)

    def initial_state(self):
        return jnp.zeros(4)

    def respond(self, t, state, theta, theta_star):
        y, lagged, lagged_rate, y_m = state
        r = self.command(t)
        features = jnp.stack([r, y])
        u, error = theta @ features, y - y_m
        rate = [2 * lagged - y, lagged_rate, 229 * (u - lagged) - 30 * lagged_rate, 3 * (r - y_m)]
        return ht.Response(
            ht.Feedback(features, error, gradient=error * features),
            rate=jnp.stack(rate),
            outputs={"y": y, "control": u},
        )


def simulate(tuner, ts):
    model = Rohrs(command=0.3 + ht.signals.Sinusoid(1.85, 16.1))
    ideal = [1.5, -1]  # These gains would be exact on the assumed plant.
    return ht.simulate(
        model, tuner, ideal, ts, theta0=[1.14, -0.65], save=["theta", "y"], rtol=1e-9
    )


if __name__ == "__main__":
    ht.configure()
    ts = np.linspace(0, 21, 2101)
    plain = ht.Gradient(1)
    for name, tuner in ("plain", plain), ("projected", ht.Modified(plain, ht.Projection(3))):
        run = simulate(tuner, ts)
        print(f"{name}: gains {run.theta[-1]} at t = 21, largest |y| {abs(run.y).max():.3g}")
