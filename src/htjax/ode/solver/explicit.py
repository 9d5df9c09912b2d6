"""One trial step of an explicit Runge-Kutta method, from the Butcher tableau that diffrax has."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.ir import Graph, evaluate
from htjax.ode.solver.backend import Backend
from htjax.ode.solver.crossings import crosses_kink
from htjax.ode.solver.field import Slope, State
from htjax.ode.solver.trial import DenseOutput, Rate, Tolerance, Trial, hermite, increment

_MOST_QUARTIC_ORDER = 5


@dataclasses.dataclass(frozen=True)
class Explicit:
    """An embedded pair whose last stage is the next step's first (FSAL), such as Tsit5."""

    solver: type[diffrax.AbstractERK]
    order: int
    is_implicit: ClassVar[bool] = False

    @property
    def _tableau(self) -> Any:
        return self.solver.tableau

    def step(
        self, rate: Rate, h: Array, y: State, slope: Slope, tolerance: Tolerance, backend: Backend
    ) -> Trial:
        """Step from the time 0 of `rate` to `h`, given the first `slope`."""
        slopes, stage = [slope], y
        for weights, fraction in zip(self._tableau.a_lower, self._tableau.c, strict=True):
            # Without the barriers XLA computes earlier stages again inside each later one.
            stage = jax.lax.optimization_barrier(y + increment(h, weights, slopes))
            found = rate(float(fraction) * h, stage)
            slopes.append(found._replace(rate=jax.lax.optimization_barrier(found.rate)))
        trial = Trial(stage, increment(h, self._tableau.b_error, slopes), slopes)
        return trial._replace(states=self._dense_output(h, y, trial, backend))

    @property
    def middle(self) -> tuple[int, float]:
        """The stage that is nearest to the middle of a step, and its share of the step."""
        return min(enumerate([0.0, *map(float, self._tableau.c)]), key=lambda x: abs(x[1] - 0.5))

    def stiffness(self, trial: Trial, units: State) -> Array:
        """(hλ)², where λ is the fastest rate of decay. It is 0 if that cannot be told.

        The last two stages are at one time, so λ ≈ ‖Δk‖ / ‖Δy‖ between them, in these `units`.
        """
        tableau = self._tableau
        if len(tableau.c) < 2 or tableau.c[-2] != 1:
            return jnp.zeros((), units.dtype)

        def square(weights: Sequence[float]) -> Array:
            return jnp.square(increment(1, weights, trial.slopes[-len(weights) :]) * units).sum()

        found = square([-1, 1]) / square(tableau.b_sol - np.pad(tableau.a_lower[-2], (0, 2)))
        # Chattering at a switch looks much the same, and no implicit solver helps with that.
        is_at_kink = crosses_kink(*(x.switching for x in trial.slopes[-2:]))
        return jnp.where(is_at_kink, 0, found)

    def interpolant(self, trial: Trial, h: Array, backend: Backend) -> Callable[[Array], State]:
        """The method's dense output: the state as a function of the time before the step's end."""
        graph, inverse = self._weights(h.dtype, backend), 1 / h

        def state(ago: Array) -> State:
            (found,) = evaluate(graph, {graph.inputs[0]: 1 - ago * inverse}, [graph.outputs])
            shares = jax.lax.optimization_barrier(jnp.where(ago > 0, h, 0) * found)
            return sum((shares[i] * x.rate for i, x in enumerate(trial.slopes)), trial.y)

        return state

    def _dense_output(self, h: Array, y: State, trial: Trial, backend: Backend) -> DenseOutput:
        """The same at several points. Up to order 5 it is a quartic, which is cheaper that way."""
        if self.order > _MOST_QUARTIC_ORDER:
            return lambda shares: jnp.stack(
                list(map(self.interpolant(trial, h, backend), h * (1 - shares)))
            )

        def states(shares: Array) -> Array:
            graph = self._weights(h.dtype, backend)
            (middle,) = evaluate(graph, {graph.inputs[0]: h.dtype.type(0.5)}, [graph.outputs])
            ends = np.eye(self._tableau.num_stages)[[0, -1]]
            weights = 16 * middle + (8 * self._tableau.b_sol - 2 * (ends[0] - ends[1])).astype(
                h.dtype
            )
            bump = h * functools.reduce(
                operator.add, (w * x.rate for w, x in zip(weights, trial.slopes, strict=True))
            )
            return jnp.stack([hermite(h, y, trial, bump, x) for x in shares])

        return states

    def _weights(self, dtype: Any, backend: Backend) -> Graph:
        """From a share of a step, each stage's weight in the way from the step's end to there.

        Run as a graph, its small products do not become calls to a library.
        """

        def weights(share: Array) -> Array:
            stages = backend.sparse(jnp.eye(self._tableau.num_stages, dtype=dtype))
            ends = {"y0": 0 * stages[0], "y1": jnp.asarray(self._tableau.b_sol, dtype)}
            curve = self.solver.interpolation_cls(t0=0, t1=1, k=stages, **ends)
            return curve.evaluate(share) - ends["y1"]

        return Graph(weights, jax.ShapeDtypeStruct((), dtype))
