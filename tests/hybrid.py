"""Plants with events and switches, for the tests of both."""

import jax.numpy as jnp
import numpy as np

import htjax as ht


class OpenLoop(ht.AbstractController):
    """u = r."""

    def act(self, t, state, theta, measurement, command):
        return ht.Action(command)


def loop_of(rate, x0, *, command=0.0, effects=None, controller=None, events=None, **parameters):
    plant = ht.Plant(rate, x0, parameters=parameters, events=events)
    return ht.Loop(plant, controller or OpenLoop(), command=command, effects=effects)


def states(loop, ts, **options):
    return ht.simulate(loop, None, None, ts, **{"save": "state"} | options)


def height(t, x, u, p):
    return x[0] - p["floor"]


def rebound(t, x, u, p):
    return x.at[1].multiply(-p["e"])


def falling(t, x, u, p):
    return jnp.stack([x[1], -p["g"]])


def ball(x0=(10.0, 0.0), e=0.8, floor=0.0, direction=-1, terminal=False, **more):
    bounce = ht.Event(height, rebound, direction=direction, terminal=terminal)
    return loop_of(falling, x0, events={"bounce": bounce} | more, g=9.81, e=e, floor=floor)


def bounces(h, e, g=9.81, count=200, xp=np):
    """The times of a ball's bounces, and its speed after each."""
    speeds = xp.sqrt(2 * g * h) * e ** xp.arange(count, dtype=float)
    return (2 * xp.cumsum(speeds) - speeds[0]) / g, e * speeds


def ball_height(t, h, e, g=9.81, xp=np):
    times, speeds = bounces(h, e, g, xp=xp)
    last = xp.searchsorted(times, t, side="right") - 1
    since = t - times[last]
    return xp.where(last < 0, h - g * t**2 / 2, since * (speeds[last] - g * since / 2))


def on_a_spring(t, x, u, p):
    """A block with Coulomb friction."""
    return jnp.stack([x[1], u - x[0] - p["friction"] * jnp.sign(x[1])])


def block_position(t, x0, friction):
    """From rest, each half period is a cosine about ±friction, until the spring is too weak."""
    swings = np.minimum(np.floor(t / np.pi), np.ceil((x0 - friction) / (2 * friction)))
    start = (-1) ** swings * (x0 - 2 * friction * swings)
    centre = (-1) ** swings * friction
    moving = centre + (start - centre) * np.cos(t - np.pi * swings)
    return np.where(np.abs(start) > friction, moving, start)
