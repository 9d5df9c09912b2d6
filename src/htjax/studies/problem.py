"""A problem: everything that says which runs a study makes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import diffrax
import numpy as np

from htjax import checks
from htjax.engine import naming, tolerances
from htjax.engine.run import Run
from htjax.engine.simulate import describe, parameter_shape, simulate
from htjax.errors import InputError, unknown
from htjax.models.base import AbstractModel
from htjax.priors import AbstractPrior
from htjax.shapes import Numbers
from htjax.studies import sampling
from htjax.text import hyphenated
from htjax.tuners.base import AbstractTuner


class Labels(NamedTuple):
    """Names for figures, with their units."""

    states: tuple[str, ...] = ()
    control: str = "input u"
    time: str = "time (s)"


class Draws(NamedTuple):
    """The arguments of `simulate` that differ by draw."""

    theta_star: Any
    theta0: Any
    vary: dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A model, the tuners to try on it, and how to draw and integrate its runs.

    Attributes:
        model: The error model.
        tuners: The tuners by name. A tuner or a list of them is named after its class.
        prior: The distribution of θ*.
        ts: The save times.
        name: A name for figures and files.
        theta0: The first estimate, or a prior for it. Zero by default.
        vary: Priors for numbers of the model or the tuners, by name: `{"x0": Normal(...)}`.
            Noise differs by draw without being named.
        draws: The number of draws.
        seed: Draw i depends on this and on i alone.
        sampling: `"random"`, or `"sobol"` for scrambled Sobol points.
        solver: As for `simulate`, like `rtol`, `atol` and `max_steps`.
        example: The θ* of the run that figures show, or the index of a draw. By default draw 0.
        labels: Names for figures.
    """

    model: AbstractModel
    tuners: Any
    prior: AbstractPrior
    ts: Any
    _: dataclasses.KW_ONLY
    name: str = "study"
    theta0: Numbers | AbstractPrior | None = None
    vary: Mapping[str, AbstractPrior] = dataclasses.field(default_factory=dict)
    draws: int = 4096
    seed: int = 0
    sampling: str = "random"
    solver: diffrax.AbstractSolver | None = None
    rtol: float | None = None
    atol: float | None = None
    max_steps: int | None = None
    example: Numbers | int = 0
    labels: Labels = Labels()  # noqa: RUF009  # It is immutable.

    def __post_init__(self) -> None:
        checked = {
            "tuners": _by_name(self.tuners),
            "ts": checks.increasing("ts", self.ts),
            "draws": checks.count("draws", self.draws),
            "seed": checks.count("seed", self.seed, least=0),
        }
        vars(self).update(checked)
        if self.sampling not in sampling.SAMPLINGS:
            raise unknown("sampling", self.sampling, sampling.SAMPLINGS)
        tolerances.limits(self.rtol, self.atol, self.max_steps)
        for tuner in self.tuners.values():
            describe(self.model, tuner, ())  # Whatever does not fit together is refused now.
        shape = parameter_shape(self.model, tuner)
        if np.ndim(checks.real("example", self.example)):
            checks.shaped("example", self.example, shape, "like θ*")
        else:
            vars(self)["example"] = checks.count("example", self.example, least=0)
        if self.theta0 is not None and "theta0" not in self.priors:
            checks.shaped("theta0", self.theta0, shape, "like θ*")
        for name, prior in self.priors.items():
            if not isinstance(prior, AbstractPrior):
                raise InputError(
                    f"{name} needs a prior, such as Uniform(low, high), not {prior!r:.60}. "
                    "To run given draws, use simulate."
                )
            wanted = shape if name in ("theta_star", "theta0") else self._shape_of(name)
            if prior.shape != wanted:
                raise InputError(
                    f"The prior of {name} has shape {prior.shape}, but this problem needs {wanted}."
                    + " θ* has an entry for each feature and input." * (name == "theta_star")
                )

    @property
    def priors(self) -> dict[str, AbstractPrior]:
        """The prior of each quantity that is drawn."""
        start = {"theta0": self.theta0} if isinstance(self.theta0, AbstractPrior) else {}
        return {"theta_star": self.prior, **start, **dict(sorted(self.vary.items()))}

    def replace(self, **changes: Any) -> Self:
        """This problem with some attributes changed."""
        return dataclasses.replace(self, **changes)

    def tuner(self, name: str | None = None) -> AbstractTuner:
        """The tuner with this name. By default the high-order one, or else the first."""
        return self.tuners[self.tuner_name(name)]

    def tuner_name(self, name: str | None = None) -> str:
        """`name` if there is such a tuner, or the default tuner's name."""
        if name is None:
            return "high-order" if "high-order" in self.tuners else next(iter(self.tuners))
        if name not in self.tuners:
            raise unknown("tuner", name, self.tuners)
        return name

    def sample(self, draws: range | None = None) -> Draws:
        """The draws with these indices, by default all."""
        draws = range(self.draws) if draws is None else draws
        return self.transform(self.units(draws), np.arange(draws.start, draws.stop))

    def units(self, draws: range) -> list[Any]:
        """The points of the unit cube behind these draws, for each of `priors`."""
        dimensions = [prior.dimension for prior in self.priors.values()]
        return sampling.units(self.sampling, self.seed, draws, dimensions)

    def transform(self, units: Sequence[Any], indices: Any) -> Draws:
        """The draws at these points, with the noise of the draws at `indices`."""
        pairs = zip(self.priors.items(), units, strict=True)
        values = {name: prior.transform(points) for (name, prior), points in pairs}
        first_stream = np.random.SeedSequence(self.seed).generate_state(1).item()
        for path in naming.numbers({"model": self.model}):
            if path.endswith(".stream"):
                values[path] = (first_stream + indices) % 2**32
        return Draws(values.pop("theta_star"), values.pop("theta0", self.theta0), values)

    def simulate(
        self,
        tuner: str | AbstractTuner | None = None,
        draws: int | range | Draws | None = None,
        *,
        save: str | Sequence[str] | None = None,
    ) -> Run:
        """Run one tuner on a range of draws, by default all. An index replays that draw alone."""
        law = tuner if isinstance(tuner, AbstractTuner) else self.tuner(tuner)
        if isinstance(draws, int | np.integer):
            draws = self.one_draw(draws)
        theta_star, theta0, vary = draws if isinstance(draws, Draws) else self.sample(draws)
        parts = {"model": self.model, "tuner": law}
        return simulate(
            self.model,
            law,
            theta_star,
            self.ts,
            theta0=theta0,
            vary={name: x for name, x in vary.items() if naming.matches(parts, name)},
            save=save,
            solver=self.solver,
            rtol=self.rtol,
            atol=self.atol,
            max_steps=self.max_steps,
        )

    def one_draw(self, index: Any) -> Draws:
        """The draw with this index, without an axis of draws."""
        index = checks.count("A draw's index", index, least=0)
        theta_star, theta0, vary = self.sample(range(index, index + 1))
        theta0 = theta0[0] if "theta0" in self.priors else theta0
        return Draws(theta_star[0], theta0, {name: x[0] for name, x in vary.items()})

    def __repr__(self) -> str:
        return (
            f"Problem {self.name!r}: {type(self.model).__name__} with {', '.join(self.tuners)}; "
            f"{self.draws:,} draws of θ* of shape {self.prior.shape}; "
            f"{len(self.ts)} times from {self.ts[0]:g} to {self.ts[-1]:g}"
        )

    def _shape_of(self, name: str) -> tuple[int, ...]:
        trees = [{"model": self.model, "tuner": tuner} for tuner in self.tuners.values()]
        tree = next((tree for tree in trees if naming.matches(tree, name)), trees[-1])
        return np.shape(naming.numbers(tree)[naming.resolve(tree, name)])


def _by_name(tuners: Any) -> dict[str, AbstractTuner]:
    if isinstance(tuners, Mapping) and tuners:
        return {str(name): tuner for name, tuner in tuners.items()}
    tuners = list(tuners) if isinstance(tuners, list | tuple) else [tuners]
    named = {hyphenated(type(x).__name__): x for x in tuners}
    if not named or len(named) < len(tuners):
        raise InputError("Give at least one tuner, and name those of one class in a dict.")
    return named
