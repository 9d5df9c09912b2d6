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
from htjax.ode.solver.trial import Rate, Tolerance, Trial, hermite, increment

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
        return trial._replace(states=functools.partial(self._states, h, y, trial, backend))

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

    def _states(self, h: Array, y: State, trial: Trial, backend: Backend, shares: Array) -> Array:
        """The method's dense output. Up to order 5 it is a quartic, and is cheaper as one."""
        graph = _weights(self.solver, h.dtype, backend.sparse)

        def weights(share: Any) -> Array:
            return evaluate(graph, {graph.inputs[0]: share}, [graph.outputs])[0]

        def total(weights: Array) -> State:
            pairs = zip(jax.lax.optimization_barrier(weights), trial.slopes, strict=True)
            return h * functools.reduce(operator.add, (w * x.rate for w, x in pairs))

        if self.order > _MOST_QUARTIC_ORDER:
            return jnp.stack([trial.y + total(jnp.where(x < 1, weights(x), 0)) for x in shares])
        # The bump is 16 times the distance from the cubic to the dense output, in the middle.
        first, *_, last = np.eye(self._tableau.num_stages)
        of_cubic = (-self._tableau.b_sol / 2 + (first - last) / 8).astype(h.dtype)
        curve = hermite(h, y, trial, total(16 * (weights(h.dtype.type(0.5)) - of_cubic)))
        return jnp.stack(list(map(curve, shares)))


@functools.lru_cache(maxsize=16)
def _weights(solver: Any, dtype: np.dtype, sparse: Callable[[Array], Array]) -> Graph:
    """From a share of a step, each stage's weight in the way from the step's end to there.

    Run as a graph, its small products do not become calls to a library.
    """

    def weights(share: Array) -> Array:
        stages = sparse(jnp.eye(solver.tableau.num_stages, dtype=dtype))
        ends = {"y0": 0 * stages[0], "y1": jnp.asarray(solver.tableau.b_sol, dtype)}
        return solver.interpolation_cls(t0=0, t1=1, k=stages, **ends).evaluate(share) - ends["y1"]

    return Graph(weights, jax.ShapeDtypeStruct((), dtype))
