"""A problem's draws: from their indices to points of the unit cube, to numbers, and to runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from htjax import checks
from htjax.analysis import certificates
from htjax.engine.run import Run
from htjax.engine.simulate import simulate
from htjax.engine.tracing import naming
from htjax.engine.tracing.inspection import available_outputs
from htjax.errors import InputError
from htjax.priors import AbstractPrior
from htjax.studies import sampling
from htjax.tuners.base import AbstractTuner

if TYPE_CHECKING:
    from htjax.studies.problem import Problem

MOST_DRAWS, MOST_SOBOL_DRAWS = 10**11, 10**10
_EXAMPLE_OUTPUTS = (
    *("theta", "theta_star", "error_norm", "regret", "features", "lyapunov", "regret_bound"),
    *("output", "prediction", "state", "reference", "state_estimate", "control", "input"),
    "ideal_theta",
)


class Draws(NamedTuple):
    """The arguments of `simulate` that differ by draw: `theta_star`, `theta0` and `vary`."""

    theta_star: Any
    theta0: Any
    vary: dict[str, Any]


def count(draws: Any, kind: str) -> int:
    """`draws` as a number of draws that this kind of sampling can give."""
    most = MOST_SOBOL_DRAWS if kind == "sobol" else MOST_DRAWS
    if (number := checks.count("draws", draws)) > most:
        raise InputError(f"draws is {draws!r:.20}. The limit is {most:.0e} {kind} draws.")
    return number


def priors(problem: "Problem") -> dict[str, AbstractPrior]:
    """The prior of each quantity that is drawn."""
    start = {"theta0": problem.theta0} if isinstance(problem.theta0, AbstractPrior) else {}
    return {"theta_star": problem.prior, **start, **dict(sorted(problem.vary.items()))}


def scrambles(problem: "Problem") -> int:
    """How many independent scrambles the draws are dealt to. Random draws have none."""
    return sampling.SCRAMBLES if problem.sampling == "sobol" else 0


def units(problem: "Problem", indices: range) -> list[Any]:
    """The points of the unit cube behind these draws, for each of `priors`."""
    dimensions = [prior.dimension for prior in priors(problem).values()]
    size = 32 * (indices.stop - indices.start) * sum(dimensions)
    checks.fits(f"{indices.stop - indices.start:,} draws at once", size, "Use fewer draws.")
    return sampling.units(problem.sampling, problem.seed, indices, dimensions)


def at(problem: "Problem", points: Sequence[Any], indices: Any) -> Draws:
    """The draws at these points, with the noise of the draws at `indices`."""
    pairs = zip(priors(problem).items(), points, strict=True)
    values = {name: prior.transform(x) for (name, prior), x in pairs}
    first_stream = np.random.SeedSequence(problem.seed).generate_state(1).item()
    for path in naming.numbers({"model": problem.model}):
        if path.endswith(".stream"):
            values[path] = (first_stream + indices) % 2**32
    return Draws(values.pop("theta_star"), values.pop("theta0", problem.theta0), values)


def sample(problem: "Problem", index: int | range) -> Draws:
    """The draws of a range, or one draw without an axis of draws."""
    if isinstance(index, range) and index.step == 1 and index and index.start >= 0:
        return at(problem, units(problem, index), np.arange(index.start, index.stop))
    first = checks.count("index, if it is not a range of consecutive draws,", index, least=0)
    theta_star, theta0, vary = sample(problem, range(first, first + 1))
    theta0 = theta0[0] if "theta0" in priors(problem) else theta0
    return Draws(theta_star[0], theta0, {name: x[0] for name, x in vary.items()})


def run(
    problem: "Problem", tuner: AbstractTuner, draws: Draws, save: str | Sequence[str] | None
) -> Run:
    """One tuner's run on these draws."""
    return simulate(
        problem.model,
        tuner,
        draws.theta_star,
        problem.ts,
        theta0=draws.theta0,
        vary=_varied(problem, tuner, draws),
        save=save,
        solver=problem.solver,
        rtol=problem.rtol,
        atol=problem.atol,
        max_steps=problem.max_steps,
    )


def reasons(problem: "Problem", tuner: AbstractTuner, draws: Draws) -> tuple[str, ...]:
    """Why the theorem does not cover some of these draws."""
    return certificates.reasons(problem.model, tuner, _varied(problem, tuner, draws))


def example(problem: "Problem", tuner: AbstractTuner, draw: Draws | None = None) -> Run:
    """One draw's run with all that figures show. By default the draw is the problem's example."""
    if draw is None and isinstance(problem.example, int):
        draw = sample(problem, problem.example)
    elif draw is None:
        draw = sample(problem, 0)._replace(theta_star=problem.example)
    offered = set(available_outputs(problem.model, tuner))
    if not certificates.outputs_for(problem.model, tuner):
        offered -= {"lyapunov", "regret_bound"}
    save = [name for name in _EXAMPLE_OUTPUTS if name in offered]
    return jax.tree.map(np.asarray, run(problem, tuner, draw, save))


def _varied(problem: "Problem", tuner: AbstractTuner, draws: Draws) -> dict[str, Any]:
    """A gain that only the problem's other tuners have is left out."""
    parts = {"model": problem.model, "tuner": tuner}
    return {name: x for name, x in draws.vary.items() if naming.matches(parts, name)}
