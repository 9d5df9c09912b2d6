"""A thrown ball with quadratic drag, for heyoka and for SciPy. Its state is z, ẋ and ż."""

import functools

import heyoka
import numpy as np
import scipy.integrate

#: By the end, a ball has bounced 20 times on average.
START, END = np.array([10.0, 5.0, 0.0]), 38.0


def draws(count):
    """Each ball's restitution and drag."""
    return np.random.default_rng(0).uniform([0.97, 0.002], [0.99, 0.006], (count, 2))


def rate(x, drag, sqrt):
    slowing = drag * sqrt(x[1] * x[1] + x[2] * x[2])
    return [x[2], -slowing * x[1], -9.81 - slowing * x[2]]


def by_scipy(tolerance, balls):
    """Each ball's last height."""

    def floor(t, x, *_):
        return x[0]

    floor.terminal, floor.direction, heights = True, -1, []
    for restitution, drag in balls:
        t, x = 0, START
        while t < END:
            options = {"events": floor, "args": [drag], "rtol": tolerance, "atol": tolerance}
            found = scipy.integrate.solve_ivp(
                lambda t, x, drag: rate(x, drag, np.sqrt), (t, END), x, "DOP853", **options
            )
            t, x = found.t[-1], found.y[:, -1] * [1, 1, -restitution]
        heights.append(x[0])
    return np.array(heights)


def _bounce(integrator, _, lane):
    integrator.state[2, lane] *= -integrator.pars[0, lane]
    return True


@functools.cache
def _integrator(batch, tolerance):
    x = heyoka.make_vars("z", "vx", "vz")
    system = list(zip(x, rate(x, heyoka.par[1], heyoka.sqrt), strict=True))
    event = heyoka.t_event_batch(x[0], callback=_bounce, direction=heyoka.event_direction.negative)
    return heyoka.taylor_adaptive_batch(
        system, np.zeros((3, batch)), tol=tolerance, fast_math=True, t_events=[event]
    )


def by_heyoka(batch, tolerance, balls):
    """The same, for a multiple of `batch` balls."""
    integrator, heights = _integrator(batch, tolerance), []
    for group in balls.reshape(-1, batch, 2):
        integrator.set_time(0.0)
        integrator.reset_cooldowns()
        integrator.state[:], integrator.pars[:] = START[:, None], group.T
        integrator.propagate_until(END)
        heights.append(integrator.state[0].copy())
    return np.concatenate(heights)
