"""The section on events: bouncing balls against peers, and what an event adds to a loop."""

import functools

import jax.numpy as jnp
import numpy as np

import htjax as ht
from benchmarks import balls, taylor
from benchmarks.measure import CHECKED, Entry, loosest, race
from benchmarks.tables import report, table
from htjax.runtime.threads import core_count

DRAWS, TS = 16_384, np.linspace(0, 50, 501)


class Feedback(ht.AbstractController):
    def act(self, t, state, theta, y, r):
        return ht.Action(4 * (r - y[0]) - 2 * y[1])


def events(options):
    report("Bouncing balls with drag", race(list(_ball_entries()), options.rounds), "Balls")
    rows = []
    for title, period in {"Continuous": None, "Digital": 0.05}.items():
        pairs = _pairs(period)
        entries = [Entry("", call, DRAWS) for pair in pairs.values() for call in pair]
        for entry in entries:
            entry.call()
        times = np.array([x.seconds for x in race(entries, 2 * options.rounds)])
        speeds = (f"{x:.2f}" for x in np.median(times[1::2] / times[::2], 1))
        rows.append({"Controller": title} | dict(zip(pairs, speeds, strict=True)))
    table("The speed of a pendulum's loop with an event, as a multiple of that without", rows)


def _ball_entries():
    bounce = ht.Event(
        lambda t, x, u, p: x[0], lambda t, x, u, p: x.at[2].multiply(-p["e"]), direction=-1
    )
    plant = ht.Plant(
        lambda t, x, u, p: jnp.stack(balls.rate(x, p["drag"], jnp.sqrt)),
        balls.START,
        parameters={"e": 1, "drag": 0},
        events={"bounce": bounce},
    )
    loop = ht.Loop(plant, Feedback())

    def by_htjax(tolerance, draws):
        vary = {"e": draws[:, 0], "drag": draws[:, 1]}
        run = ht.simulate(loop, None, None, [0, balls.END], vary=vary, save="state", rtol=tolerance)
        return np.asarray(run.state)[:, -1, 0]

    def on_every_core(solve, tolerance, draws):
        parts = np.split(draws, core_count())
        return np.concatenate([*taylor.pool().map(functools.partial(solve, tolerance), parts)])

    contenders = {
        "htjax": (by_htjax, DRAWS),
        **{
            f"heyoka, batches of {n}": (
                functools.partial(on_every_core, functools.partial(balls.by_heyoka, n)),
                DRAWS,
            )
            for n in (4, 8, 16)
        },
        "SciPy's DOP853 in a loop": (balls.by_scipy, CHECKED),
    }
    exact = balls.by_scipy(1e-13, checked := balls.draws(CHECKED))
    for name, (solve, count) in contenders.items():
        found = loosest(lambda x, solve=solve: np.abs(solve(x, checked) - exact).max())
        yield Entry(name, functools.partial(solve, found[0], balls.draws(count)), count, *found)


def _pairs(period):
    """For each case, the call with an event and the one without."""
    rng = np.random.default_rng(0)
    weights, times = rng.uniform(0.5, 1.5, DRAWS), rng.uniform(10, 40, DRAWS)

    def call(vary, events=None, **effects):
        plant = ht.Plant(
            lambda t, x, u, p: jnp.stack([x[1], u - p["weight"] * jnp.sin(x[0])]),
            [0, 0],
            parameters={"weight": 1},
            events=events,
        )
        effects = ht.Effects(sample_period=period, **effects)
        loop = ht.Loop(plant, Feedback(), command=ht.signals.Sinusoid(1, 1), effects=effects)
        vary = {"weight": weights} | vary
        return lambda: np.asarray(ht.simulate(loop, None, None, TS, vary=vary, save="state").state)

    falls = ht.Event(lambda t, x, u, p: x[0] - 3, terminal=True)
    return {
        "One that never fires": (call({}, {"falls": falls}), call({})),
        "A fault, against a signal's jump": (
            call({"push.time": times}, faults={"push": ht.Bias(1, 0.5)}),
            call({"disturbance.times": times[:, None]}, disturbance=ht.signals.Steps([1], [0.5])),
        ),
    }
