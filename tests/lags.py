"""A first-order lag, x = gain (1 - exp(-t / tau)), whose every metric has a closed form."""

import numpy as np

import htjax as ht
from tests.loops import Fixed

TS = np.linspace(0, 4, 41)
VARY = {"k": ht.Uniform(1, 2), "tau": ht.Uniform(0.5, 1)}


def rate(t, x, u, p):
    return (p["k"] * u - x) / p["tau"]


def lag(*, vary=VARY, draws=200, effects=None, **options):
    plant = ht.Plant(rate, 0, parameters={"k": 1.5, "tau": 0.7})
    loop = ht.Loop(plant, Fixed(np.array(0.0)), command=1, effects=effects)
    return ht.Problem(loop, ht.Gradient(1), None, TS, vary=vary, draws=draws, **options)


def end(problem, t=4):
    drawn = {"k": 1.5, "tau": 0.7} | problem.sample().vary
    return drawn["k"] * (1 - np.exp(-t / drawn["tau"]))
