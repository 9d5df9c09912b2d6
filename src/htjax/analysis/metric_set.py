"""A metric of any kind, made ready for the runs of one model and tuner."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array

from htjax import checks, signals
from htjax.analysis import metrics, responses
from htjax.analysis.formulas import Formula
from htjax.analysis.functions import UserFunction
from htjax.analysis.vocabulary import Vocabulary
from htjax.errors import InputError, unknown
from htjax.models.base import AbstractModel
from htjax.ode import Reduction
from htjax.simulation.closed_loop import why_absent
from htjax.simulation.inspection import partition, take_apart
from htjax.simulation.run import Run
from htjax.text import printable
from htjax.tuners.base import AbstractTuner

#: A metric's name or formula, or a function that gives one number for each draw of a run.
MetricLike: TypeAlias = str | Callable[[Run], Any]
#: Built in, but taken only when they are named.
_ON_REQUEST = "overshoot", "rise_time", "time_in_saturation"
_MOST_METRICS, _MOST_LETTERS = 200, 100


@dataclasses.dataclass(frozen=True, eq=False)
class Metric:
    """Takes a metric from these `outputs`, by a `Reduction`'s function or a `UserFunction`."""

    name: str
    outputs: tuple[str, ...]
    function: Any
    is_smooth: bool = True

    @property
    def measures(self) -> dict[str, Reduction]:
        """What the solver's loop takes for it."""
        if self.is_own_code:
            return {}
        passes = self.function.passes if isinstance(self.function, Formula) else 1
        return {f"metric/{self.name}": Reduction(self.function, self.outputs, passes)}

    @property
    def saved(self) -> tuple[str, ...]:
        """The outputs that it needs at the save times."""
        return self.outputs if self.is_own_code else ()

    @property
    def is_own_code(self) -> bool:
        """Whether it is the user's function."""
        return isinstance(self.function, UserFunction)

    @functools.cached_property
    def has_derivative(self) -> bool:
        """Whether its slope shows how it changes."""
        return self.function.has_derivative(self.outputs) if self.is_own_code else self.is_smooth

    @functools.cached_property
    def identity(self) -> str:
        """What tells it from another metric of the same name and outputs."""
        return self.function.identity(self.outputs) if self.is_own_code else ""

    def __call__(self, run: Run, measured: Mapping[str, Array]) -> Any:
        """Each draw's value, from a run of several. That of a failed draw has no meaning."""
        return self.function(run) if self.is_own_code else measured[f"metric/{self.name}"]


@dataclasses.dataclass(frozen=True, eq=False)
class WeightedSum(Metric):
    """A sum of metrics. Its `function` is a tuple of pairs, each a weight and a metric."""

    @classmethod
    def of(cls, name: str, *terms: tuple[float, Metric]) -> Metric:
        """The sum of these, under this name."""
        outputs = checks.names(output for _, x in terms for output in x.outputs)
        return cls(name, outputs, terms)

    @property
    def measures(self) -> dict[str, Reduction]:
        return {key: y for _, x in self.function for key, y in x.measures.items()}

    @property
    def saved(self) -> tuple[str, ...]:
        return checks.names(output for _, x in self.function for output in x.saved)

    @property
    def is_own_code(self) -> bool:
        return any(x.is_own_code for _, x in self.function)

    @functools.cached_property
    def has_derivative(self) -> bool:
        return all(x.has_derivative for _, x in self.function)

    @functools.cached_property
    def identity(self) -> str:
        return "".join(x.identity for _, x in self.function)

    def __call__(self, run: Run, measured: Mapping[str, Array]) -> Any:
        terms = (weight * x(run, measured) for weight, x in self.function)
        return functools.reduce(operator.add, terms)


@dataclasses.dataclass(frozen=True, eq=False)
class MetricSet:
    """The metrics of a model and a tuner at these save times: the user's, then the built-in."""

    model: AbstractModel
    tuner: AbstractTuner
    ts: np.ndarray
    definitions: Mapping[str, MetricLike]

    @functools.cached_property
    def vocabulary(self) -> Vocabulary:
        """The names that a formula can use."""
        return Vocabulary(self.model, self.tuner)

    def __getitem__(self, name: str) -> Metric:
        """The metric with this name. What is no name is taken as a formula."""
        checks.instance("metric", name, str, "one metric's name, or a function of a run")
        if callable(definition := self.definitions.get(name)):
            function = self.function(name, definition)
            function.check_draws_apart(outputs := function.reads())
            return Metric(name, outputs, function)
        if definition is None and name in metrics.METRICS:
            return self._built_in(name)
        if definition is None and name not in _ON_REQUEST and "(" not in name:
            offered = metrics.available(self.vocabulary.shapes)
            raise unknown("metric", name, [*self.definitions, *offered, *_ON_REQUEST])
        try:
            text = definition or (self._on_request(name) if name in _ON_REQUEST else name)
            formula = Formula.read(text, self.vocabulary, self.ts)
        except InputError as error:
            raise InputError(f"The metric {name}: {error}") from None
        return Metric(name, formula.outputs, formula, formula.has_derivative)

    def check(self, names: Iterable[str]) -> None:
        """Refuse any of these that has no meaning here. No function is called."""
        for name in names:
            if not callable(self.definitions.get(name)):
                self[name]

    def function(self, name: str, function: Callable[[Run], Any]) -> UserFunction:
        """The user's function, for these runs."""
        parts = partition(take_apart(self.model, self.tuner)[0])
        return UserFunction(
            name, function, self.vocabulary.shapes, parts, self.ts, self.vocabulary.events
        )

    def _built_in(self, name: str) -> Metric:
        metric, shapes = metrics.METRICS[name], self.vocabulary.shapes
        if why := why_absent(metric.output, shapes):
            raise InputError(f"The metric {name} cannot be taken: {why}")
        outputs = metrics.outputs_for([name], shapes)
        if metric.function is responses.error_settling_time and "command" in shapes:
            outputs += ["command"] * _may_repeat(getattr(self.model, "command", ()))
        return Metric(name, tuple(outputs), metric.function, is_smooth=metric.has_derivative)

    def _on_request(self, name: str) -> str:
        sizes = {key: math.prod(shape) for key, shape in self.vocabulary.shapes.items()}
        if name != "time_in_saturation":
            single = [key for key in ("state", "measurement") if sizes.get(key) == 1]
            if not single or sizes.get("command") != 1:
                raise InputError(
                    "it is not clear which output answers which command. Say so in the problem's "
                    f'metrics, as in {name} = "{name}(x1, r)".'
                )
            return f"{name}({single[0]}, command)"
        shape = self.vocabulary.numbers.get(limit := "model.effects.actuator_limit")
        if shape is None or "control" not in sizes:
            raise InputError(
                "the model has no actuator_limit on a control. For a limit of your own, define "
                f'the metric, as in {name} = "time_above(abs(u), 5)".'
            )
        shares = (
            f"abs(control{i + 1}) / {limit}{f'[{i}]' * len(shape)}" for i in range(sizes["control"])
        )
        return f"time_above({functools.reduce('max({}, {})'.format, shares)}, 1)"


def checked(definitions: Any) -> dict[str, MetricLike]:
    """The user's metrics by name, if each is a formula or a function of a run."""
    given = dict(checks.mapping("metrics", definitions, '{"travel": "peak(abs(x1))"}'))
    if len(given) > _MOST_METRICS:
        raise InputError(f"There are {len(given):,} metrics. The limit is {_MOST_METRICS}.")
    for name, x in given.items():
        is_text = isinstance(name, str) and name.strip() and name == printable(name)
        if not is_text or len(name) > _MOST_LETTERS:
            raise InputError(
                f"A metric's name is a line of 1 to {_MOST_LETTERS} characters, not {name!r:.60}."
            )
        if name in ("regret", "error_norm"):
            raise InputError(f"A study has its own {name}. Give the metric another name.")
        if callable(x):
            checks.takes(f"The metric {name}", x, "run")
        elif not isinstance(x, str) or not x.strip():
            raise InputError(
                f'The metric {name} must be a formula such as "peak(abs(x1))", or in Python a '
                f"function of a run, not {x!r:.60}."
            )
    return given


def _may_repeat(command: Any) -> bool:
    """Whether it may step more than once. If not, the loop is spared looking."""
    is_one_step = isinstance(command, signals.Steps) and len(command.times) == 1
    return not (is_one_step or isinstance(command, signals.Constant | signals.Sinusoid | None))
