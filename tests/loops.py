"""Loops that the tests share, and an independent run of a digital one."""

import itertools
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import scipy.integrate

import htjax as ht

FAST, SLOW = ht.Gradient([6000, 6000, 8]), ht.Gradient([600, 600, 0.8])


class Fixed(ht.AbstractController):
    """u = command - gain y. Its one parameter learns y's first entry, and acts on nothing."""

    gain: np.ndarray
    parameter_shape = (1,)

    def act(self, t, state, theta, y, command):
        error = theta[0] - jnp.ravel(y)[0]
        feedback = ht.Feedback(jnp.ones(1), error, error[None])
        return ht.Action(command - jnp.dot(self.gain, y), feedback)


def wire(command, **effects):
    """An integrator of whatever the effects make of the command."""
    plant = ht.Plant(lambda t, x, u, p: u, 0)
    return ht.Loop(plant, Fixed(np.array(0.0)), command=command, effects=ht.Effects(**effects))


def digital_by_scipy(rate, x0, step, z0, period, delay, ts):
    """The plant's state, the controller's and the input at `ts`, with all times as exact fractions.

    `step(t, z, x)` gives the control and the rate of z, and `rate(t, x, u)` that of x.
    """
    period, delay, *ts = (Fraction(x).limit_denominator(10**7) for x in (period, delay, *ts))
    samples = {ts[0] + k * period for k in range(int((ts[-1] - ts[0]) / period) + 1)}
    events = sorted({*ts, *samples, *(t + delay for t in samples if t + delay < ts[-1])})
    x, ahead, u, sent, rows = np.array(x0, float), np.array(z0, float), None, {}, []
    for t, end in itertools.zip_longest(events, events[1:]):
        if t in samples:
            sent[t + delay], slope = step(float(t), z := ahead, x)
            ahead, u = z + float(period) * slope, 0 * sent[t + delay] if u is None else u
        u = sent.pop(t, u)
        rows += [(x, z, u)] * (t in ts)
        if end is not None:
            span, options = (float(t), float(end)), {"rtol": 1e-12, "atol": 1e-24}
            solution = scipy.integrate.solve_ivp(rate, span, x, "DOP853", args=(u,), **options)
            assert solution.success
            x = solution.y[:, -1]
    return map(np.array, zip(*rows, strict=True))


def helicopter_by_scipy(period, delay, ts, gamma=(600, 600, 0.8), power=-6.65):
    """q, then q_ref with θ and the regret, and the input."""

    def rate(t, q, delta):
        return -0.61 * q + power * (delta - 0.01 * np.tanh(360 * q / np.pi))

    def step(t, z, x):
        (q,), c = x, 0.05 if t % 20 < 10 else -0.05
        phi, e = np.array([q, c, -np.tanh(360 * q / np.pi)]), q - z[0]
        return z[1:4] @ phi, np.r_[4 * (c - z[0]), np.multiply(gamma, phi) * e, e * e]

    return digital_by_scipy(rate, [0], step, np.zeros(5), period, delay, ts)
