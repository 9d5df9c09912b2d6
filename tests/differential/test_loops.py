"""Random loops that are linear as a whole, against python-control's `interconnect` and `c2d`.

With the one feature 1, the gradient law is an integrator, so python-control can hold all of it.
"""

import dataclasses
import functools

import control
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import htjax as ht
from tests.differential.cases import searching
from tests.support import random_stable

PERIOD, SAMPLES = 0.07, 100
TS = PERIOD * np.arange(SAMPLES + 1)
#: Ten times the default tolerance.
ALLOWED = 1e-6


class Filtered(ht.AbstractController):
    """u = θ + k z, where z follows the error y - r through a lag, and g = z."""

    k: np.ndarray
    speed: np.ndarray

    @property
    def parameter_shape(self):
        return (1, len(self.k))

    def initial_state(self):
        return jnp.zeros(len(self.k))

    def act(self, t, z, theta, y, r):
        feedback = ht.Feedback(jnp.ones(1), y - r, z[None])
        return ht.Action(theta[0] + self.k @ z, feedback, self.speed * (y - r - z))


@dataclasses.dataclass(frozen=True)
class Case:
    states: int
    inputs: int
    is_digital: bool
    #: In samples.
    delay: int
    has_lag: bool
    seed: int

    @functools.cached_property
    def numbers(self):
        rng, n, m = np.random.default_rng(self.seed), self.states, self.inputs
        shapes = {"b": (n, m), "c": (m, n), "k": (m, m), "gain": (m, m), "x0": (40, n), "r": m}
        found = {name: 0.5 * rng.normal(size=shape) for name, shape in shapes.items()}
        return found | {"a": random_stable(rng, n), "gamma": rng.uniform(0.1, 1)}

    def run(self, x0, unit=1.0, tick=1.0, start=0.0):
        x = self.numbers
        effects = ht.Effects(
            input_gain=x["gain"],
            actuator_lag=0.2 * tick if self.has_lag else None,
            sample_period=PERIOD * tick if self.is_digital else None,
            delay=self.delay * PERIOD * tick if self.delay else None,
            pade_order=6 if self.delay and not self.is_digital else None,
        )
        plant = ht.LinearPlant(x["a"] / tick, x["b"] / tick, x["c"])
        controller = Filtered(x["k"], np.array(3 / tick))
        loop = ht.Loop(plant, controller, command=unit * x["r"], effects=effects)
        options = {"vary": {"x0": unit * x0}, "save": ["state", "theta"]}
        run = ht.simulate(loop, ht.Gradient(x["gamma"] / tick), None, start + tick * TS, **options)
        return jnp.concatenate([run.state, run.theta[..., 0, :]], -1) / unit

    def by_control(self, x0):
        x, n, m = self.numbers, self.states, self.inputs
        one, zero = np.eye(m), np.zeros((m, m))

        def each(single):
            return control.append(*[control.ss(single)] * m)

        plant = control.ss(x["a"], x["b"] @ x["gain"], x["c"], zero)
        plant = plant * each(control.tf(1, [0.2, 1])) if self.has_lag else plant
        a, b = np.block([[zero, -x["gamma"] * one], [zero, -3 * one]]), np.vstack([zero, 3 * one])
        law = control.ss(a, b, np.hstack([one, x["k"]]), zero)
        wire = control.ss(control.tf(*control.pade(self.delay, 6)))  # In samples, for its scaling.
        wire = control.ss(wire.A / PERIOD, wire.B / PERIOD, wire.C, wire.D)
        if self.is_digital:
            plant, law = control.c2d(plant, PERIOD), control.c2d(law, PERIOD, "euler")
            wire = control.tf(1, [1] + [0] * self.delay, PERIOD)
        parts = {"plant": (plant, "v", "y"), "law": (law, "e", "u"), "wire": (each(wire), "u", "v")}
        named = [
            control.ss(part, inputs=m, outputs=m, input_prefix=i, output_prefix=o, name=name)
            for name, (part, i, o) in parts.items()
        ]
        difference = control.summing_junction(["y", "-r"], "e", dimension=m, dt=plant.dt)
        whole = control.interconnect([*named, difference], inputs="r", outputs="y")
        first, start = plant.nstates - n, np.zeros(whole.nstates)  # The lag's states come first.
        start[first : first + n] = x0
        states = control.forced_response(
            whole, TS, np.outer(x["r"], np.ones_like(TS)), start
        ).states
        return states[first : first + n + m].T


@pytest.mark.parametrize("is_digital", [False, True])
def test_a_loop_is_python_controls_in_any_units_at_any_start_and_by_any_route(engine, is_digital):
    @searching(2)
    @hypothesis.given(
        st.builds(
            Case,
            states=st.sampled_from([3, 1, 2]),
            inputs=st.sampled_from([2, 1]),
            is_digital=st.just(is_digital),
            delay=st.sampled_from([3, 0, 1, 20]),
            has_lag=st.sampled_from([True, False]),
            seed=st.integers(0, 2**32),
        )
    )
    def check(case):
        draws = case.numbers["x0"]
        wanted = np.array([case.by_control(x) for x in draws[:2]])
        found = {
            "batch": (case.run(draws)[:2], ALLOWED),
            "alone": ([case.run(x) for x in draws[:2]], ALLOWED),
            "small and slow": (case.run(draws, 1e-10, 1e4)[:2], ALLOWED),
            "large and quick": (case.run(draws, 1e10, 1e-6, -2e-6)[:2], ALLOWED),
            "at a Unix time": (case.run(draws, start=1.7e9)[:2], 1e-4),
            "jit": (jax.jit(case.run)(draws)[:2], ALLOWED),
        }
        for route, (x, share) in found.items():
            assert_allclose(x, wanted, 0, share * np.abs(wanted).max(), err_msg=route)

    check()
