"""A tuner of your own, with its own Lyapunov function, compared with the gradient law."""

import jax.numpy as jnp

import htjax as ht


class SoftSign(ht.AbstractTuner):
    """Gradient flow that large errors cannot jolt: θ̇ = -γ g / √(1 + (e/scale)²)."""

    gamma: float
    scale: float

    def rate(self, t, state, feedback):
        softening = jnp.sqrt(1 + jnp.sum(feedback.error**2) / self.scale**2)
        return -self.gamma * feedback.gradient / softening

    def proof(self, state, feedback, theta_star, storage, passivity):
        is_regression = storage is None
        return ht.Proof(jnp.sum((state - theta_star) ** 2)) if is_regression else None


def compare(draws):
    tuners = {"gradient": ht.Gradient(0.1), "soft-sign": SoftSign(gamma=0.3, scale=1.0)}
    return ht.compare(ht.scenario("exciting").replace(tuners=tuners, draws=draws), certify=True)


if __name__ == "__main__":
    ht.configure()
    print(compare(draws=4096))
