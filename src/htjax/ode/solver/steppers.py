"""How to take a step with one of diffrax's solvers: by its tableau, or else by its own code."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError, unknown
from htjax.ode.solver.backend import Backend
from htjax.ode.solver.explicit import Explicit
from htjax.ode.solver.field import Slope, State
from htjax.ode.solver.implicit import Implicit
from htjax.ode.solver.trial import Rate, Tolerance, Trial, with_middle

_SOLVERS = (
    *("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun"),
    *("Kvaerno3", "Kvaerno4", "Kvaerno5", "KenCarp3", "KenCarp4", "KenCarp5", "ImplicitEuler"),
)
_NEWTON_MARGIN = 10
#: These run by their tableaus, unless they are given options.
_DIAGONAL = tuple(getattr(diffrax, name) for name in _SOLVERS if name.startswith("K"))


@dataclasses.dataclass(frozen=True)
class General:
    """Any other solver, through its own `step`. Only XLA can run it."""

    solver: diffrax.AbstractSolver
    order: int
    middle: ClassVar[tuple[int, float]] = 1, 0.5

    def step(
        self, rate: Rate, h: Array, y: State, slope: Slope, tolerance: Tolerance, backend: Backend
    ) -> Trial:
        """Step from the time 0 of `rate` to `h`. Its dense output is by shorter steps."""

        def state(share: Array) -> State:
            found, _ = self._step(rate, jnp.where(share > 0, share, 1) * h, y, tolerance)
            return jnp.where(share > 0, found, y)

        end, error = self._step(rate, h, y, tolerance)
        trial = Trial(
            end, error, [slope, rate(h, end)], states=functools.partial(jax.lax.map, state)
        )
        return with_middle(rate, h, y, trial)

    def _step(self, rate: Rate, h: Array, y: State, tolerance: Tolerance) -> tuple[State, State]:
        """The state at the end and its error. The solver evaluates the first rate itself."""

        def f(t: Array, y: State, _: None = None) -> State:
            return rate(t, y).rate

        solver, zero, fallback = self.solver, jnp.zeros_like(h), (y, jnp.full_like(y, jnp.inf))
        if self.is_implicit:
            # Across a switch its equations may have no root. Heun's step then takes its place.
            first = f(zero, y)
            second = f(h, y + h * first)
            fallback = y + h * (first + second) / 2, h * (second - first) / 2
            solver = _with_tolerance(solver, tolerance(y + h * f(h, y)) / h)
        terms = _terms(solver, f)
        memory = solver.init(terms, zero, h, y, None)
        outcome: Any = solver.step(terms, zero, h, y, None, memory, False)
        *found, _, _, result = outcome
        is_solved = (result == diffrax.RESULTS.successful) & jnp.isfinite(found[1]).all()
        end, error = (jnp.where(is_solved, *pair) for pair in zip(found, fallback, strict=True))
        return end, error

    @property
    def is_implicit(self) -> bool:
        """Whether stiffness does not limit its steps."""
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)


Stepper: TypeAlias = Explicit | Implicit | General


def stepper(solver: diffrax.AbstractSolver | str | None) -> Stepper:
    """How to take a step with this solver. The default is Tsit5."""
    kinds, example = diffrax.AbstractSolver | str | None, 'a diffrax solver, such as "Kvaerno5"'
    return _stepper(checks.instance("solver", solver, kinds, example))


def resolve_solver(solver: diffrax.AbstractSolver | str | None) -> diffrax.AbstractSolver:
    """The solver itself, from a name in any letter case."""
    if not isinstance(solver, str):
        return diffrax.Tsit5() if solver is None else solver
    by_lower_case = {known.lower(): known for known in _SOLVERS}
    if solver.lower() not in by_lower_case:
        raise unknown("solver", solver, _SOLVERS)
    return getattr(diffrax, by_lower_case[solver.lower()])()


@functools.lru_cache
def _stepper(solver: Any) -> Stepper:
    solver = resolve_solver(solver)
    terms = _terms(solver, lambda t, y, _: y)
    if solver.term_structure is not diffrax.AbstractTerm and isinstance(terms, diffrax.ODETerm):
        raise InputError(
            f"{type(solver).__name__} does not solve a general first-order ODE. "
            "Use a solver such as diffrax.Tsit5(), or diffrax.Kvaerno5() for stiff gains."
        )
    # `isinstance` would look through a wrapper such as `HalfSolver`.
    is_explicit = issubclass(type(solver), diffrax.AbstractERK)
    if is_explicit and solver.tableau.fsal and solver.tableau.ssal:
        return Explicit(type(solver), solver.error_order(terms))
    if type(solver) in _DIAGONAL and eqx.tree_equal(solver, type(solver)()):
        return Implicit(type(solver), solver.error_order(terms))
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
