"""One trial step of a diffrax solver, with its error estimate."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from htjax import checks
from htjax.engine.stepping import guards
from htjax.engine.stepping.field import Slope, State
from htjax.engine.stepping.implicit import Diagonal
from htjax.engine.stepping.layout import Layout
from htjax.engine.stepping.trial import Rate, Tolerance, Trial, increment
from htjax.engine.tracing.graph import Graph
from htjax.engine.tracing.lanes import evaluate_one
from htjax.errors import InputError, unknown

_SOLVERS = (
    *("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun"),
    *("Kvaerno3", "Kvaerno4", "Kvaerno5", "KenCarp3", "KenCarp4", "KenCarp5", "ImplicitEuler"),
)
_NEWTON_MARGIN = 10
#: These run by their tableaus, unless they are given options.
_DIAGONAL = tuple(getattr(diffrax, name) for name in _SOLVERS if name.startswith("K"))


@dataclasses.dataclass(frozen=True)
class Tableau:
    """An explicit Runge-Kutta solver whose last stage is the next step's first."""

    solver: type[diffrax.AbstractERK]
    order: int
    tiled: ClassVar[bool] = True
    is_implicit: ClassVar[bool] = False

    def step(
        self, rate: Rate, h: Array, y: State, slope: Slope, tolerance: Tolerance, layout: Layout
    ) -> Trial:
        """Step from the time 0 of `rate` to `h`, given the first `slope`."""
        tableau: Any = self.solver.tableau
        slopes, stage = [slope], y

        def advanced(weights: Sequence[float]) -> State:
            return jax.tree.map(operator.add, y, increment(h, weights, slopes))

        for weights, fraction in zip(tableau.a_lower, tableau.c, strict=True):
            # Without the barriers XLA recomputes earlier stages inside each later one.
            stage = layout.once(functools.partial(advanced, weights), stage, ~(h < 0))
            found = rate(float(fraction) * h, stage)
            slopes.append(found._replace(rate=list(map(jax.lax.optimization_barrier, found.rate))))
        return Trial(stage, increment(h, tableau.b_error, slopes), slopes)

    def is_rough(self, trial: Trial) -> Array:
        """Whether a pulse could hide between the trial's stages."""
        shares = [0, *map(float, self.solver.tableau.c)]  # type: ignore[union-attr]
        middle = min(range(len(shares)), key=lambda i: abs(shares[i] - 0.5))
        start, between, end = (trial.slopes[i].margins for i in (0, middle, -1))
        return guards.is_rough(start, between, end, shares[middle])

    def stiffness(self, trial: Trial, scale: State) -> Array:
        """The step's length times the fastest rate of decay, squared. 0 if it cannot be told.

        It comes from two stages at one time, whose states are measured in units of `scale`.
        """
        tableau: Any = self.solver.tableau
        if len(tableau.c) < 2 or tableau.c[-2] != 1:
            return jnp.zeros((), scale[0].dtype)

        def size(weights: Sequence[float]) -> Array:
            pairs = zip(increment(1, weights, trial.slopes[-len(weights) :]), scale, strict=True)
            return sum(jnp.square(x * unit).sum() for x, unit in pairs)  # type: ignore[return-value]

        found = size([-1, 1]) / size(tableau.b_sol - np.pad(tableau.a_lower[-2], (0, 2)))
        # Chatter at a switch looks much the same, and no implicit solver helps with that.
        return jnp.where(guards.has_crossed(*(x.margins for x in trial.slopes[-2:])), 0, found)

    def interpolant(self, trial: Trial, h: Array) -> Callable[[Array], State]:
        """Gives the state so long before the end of a step, by the solver's own interpolation."""
        tableau: Any = self.solver.tableau

        def weights(fraction: Array) -> Array:
            stages = jnp.eye(tableau.num_stages, dtype=h.dtype)
            ends = {"y0": 0 * stages[0], "y1": jnp.asarray(tableau.b_sol, h.dtype)}
            curve = self.solver.interpolation_cls(t0=0, t1=1, k=stages, **ends)
            return curve.evaluate(fraction) - ends["y1"]

        # Run as a graph, its small products do not become calls to a library.
        graph, inverse = Graph(weights, jax.ShapeDtypeStruct((), h.dtype)), 1 / h

        def look_back(time: Array) -> State:
            (found,) = evaluate_one(graph, {graph.inputs[0]: 1 - time * inverse}, [graph.outputs])
            shares = jax.lax.optimization_barrier(jnp.where(time > 0, h, 0) * found)

            def combine(end: Array, *parts: Array) -> Array:
                return sum((shares[i] * part for i, part in enumerate(parts)), end)

            return jax.tree.map(combine, trial.y, *(slope.rate for slope in trial.slopes))

        return look_back


@dataclasses.dataclass(frozen=True)
class General:
    """Any other solver, through its own `step`, for one draw."""

    solver: diffrax.AbstractSolver
    order: int
    tiled: ClassVar[bool] = False

    def step(
        self, rate: Rate, h: Array, y: State, slope: Slope, tolerance: Tolerance, layout: Layout
    ) -> Trial:
        """Step from the time 0 of `rate` to `h`. The solver evaluates the first rate itself."""
        (start, unflatten), zero = ravel_pytree(y), jnp.zeros_like(h)

        def flat_rate(t: Array, y: Array, _: Any = None) -> Array:
            return ravel_pytree(rate(t, unflatten(y)).rate)[0]

        solver, fallback = self.solver, (start, jnp.full_like(start, jnp.inf))
        if self.is_implicit:
            # Across a switch its equations may have no root. Heun's step then takes its place.
            first = flat_rate(zero, start)
            second = flat_rate(h, start + h * first)
            fallback = start + h * (first + second) / 2, h * (second - first) / 2
            allowed = tolerance(unflatten(start + h * flat_rate(h, start)))
            solver = _with_tolerance(solver, ravel_pytree(allowed)[0] / h)
        terms = _terms(solver, flat_rate)
        memory = solver.init(terms, zero, h, start, None)
        outcome: Any = solver.step(terms, zero, h, start, None, memory, False)
        *found, _, _, result = outcome
        is_solved = (result == diffrax.RESULTS.successful) & jnp.isfinite(found[1]).all()
        end, error = (jnp.where(is_solved, *pair) for pair in zip(found, fallback, strict=True))
        return Trial(unflatten(end), unflatten(error), [slope])

    @property
    def is_implicit(self) -> bool:
        """Whether stiffness does not limit its steps."""
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)


Stepper: TypeAlias = Tableau | Diagonal | General


def stepper(solver: diffrax.AbstractSolver | str | None) -> Stepper:
    """How to take a step with this solver. The default is Tsit5."""
    kinds, example = diffrax.AbstractSolver | str | None, 'a diffrax solver, such as "Kvaerno5"'
    return _stepper(checks.instance("solver", solver, kinds, example))


def resolve(solver: diffrax.AbstractSolver | str | None) -> diffrax.AbstractSolver:
    """The solver itself, from a name in any letter case."""
    if not isinstance(solver, str):
        return diffrax.Tsit5() if solver is None else solver
    by_lower_case = {known.lower(): known for known in _SOLVERS}
    if solver.lower() not in by_lower_case:
        raise unknown("solver", solver, _SOLVERS)
    return getattr(diffrax, by_lower_case[solver.lower()])()


@functools.lru_cache
def _stepper(solver: Any) -> Stepper:
    solver = resolve(solver)
    terms = _terms(solver, lambda t, y, _: y)
    if solver.term_structure is not diffrax.AbstractTerm and isinstance(terms, diffrax.ODETerm):
        raise InputError(
            f"{type(solver).__name__} does not solve a general first-order ODE. "
            "Use a solver such as diffrax.Tsit5(), or diffrax.Kvaerno5() for stiff gains."
        )
    # `isinstance` would look through a wrapper such as `HalfSolver`.
    is_explicit = issubclass(type(solver), diffrax.AbstractERK)
    if is_explicit and solver.tableau.fsal and solver.tableau.ssal:
        return Tableau(type(solver), solver.error_order(terms))
    if type(solver) in _DIAGONAL and eqx.tree_equal(solver, type(solver)()):
        return Diagonal(type(solver), solver.error_order(terms))
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        solver = diffrax.HalfSolver(solver)
    return General(solver, solver.error_order(terms))


def _terms(solver: Any, function: Callable[..., Array]) -> Any:
    """The ODE as the solver wants it. An implicit-explicit solver treats all of it as stiff."""
    term = diffrax.ODETerm(function)
    if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):
        return diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y)), term)
    return term


def _with_tolerance(solver: Any, of_rates: Array) -> Any:
    """Have an implicit solver find its stages' rates this closely, unless it has its own say."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, _with_tolerance(solver.solver, of_rates))
    finder = getattr(solver, "root_finder", None)
    if finder is None or eqx.is_array_like(finder.rtol):
        return solver
    return eqx.tree_at(
        lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
        solver,
        (0.0, of_rates / _NEWTON_MARGIN, diffrax.PIDController.norm),
    )
