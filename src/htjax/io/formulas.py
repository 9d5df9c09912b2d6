"""A plant's equations and a controller, as formulas over named values."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from htjax.errors import InputError
from htjax.expressions import Expression
from htjax.models.controller import AbstractController
from htjax.parts import Part, aside
from htjax.seam import Action, Feedback
from htjax.shapes import Scalar, Vector

#: In a controller's formulas, θᵀφ.
ESTIMATE = "estimate"


class Rates(Part):
    """The `rate` of a `Plant`, or the `condition` or the `action` of one of its events."""

    formulas: tuple[Expression, ...]
    states: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t: Scalar, x: Vector, u: Array, p: Mapping[str, Array]) -> Vector:
        known = _named("state", self.states, x) | _named("control", self.inputs, u)
        return _vector(self.formulas, {**p, **known, "t": t})

    def _named_entries(self) -> dict[str, Sequence[str]]:
        return {"state": self.states, "control": self.inputs}


class Measure(Part):
    """The `measure` of a `Plant`."""

    formulas: tuple[Expression, ...]
    states: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = aside()

    def __call__(self, t: Scalar, x: Vector, p: Mapping[str, Array]) -> Vector:
        return _vector(self.formulas, {**p, **_named("state", self.states, x), "t": t})

    def _named_entries(self) -> dict[str, Sequence[str]]:
        return {"measurement": self.names}


class Feature(Part):
    """One of a ready controller's `features`."""

    formula: Expression
    measurements: tuple[str, ...] = eqx.field(static=True)

    def __str__(self) -> str:
        return str(self.formula)

    def __call__(self, t: Scalar, x: Vector) -> Scalar:
        return self.formula.of({**_named("measurement", self.measurements, x), "t": t})


class Controller(AbstractController):
    """Formulas in the measurements, the commands, its own states and parameters, and θ.

    Attributes:
        features: With none it has no θ, and needs no error.
        gradient: By default the features times the one error.
    """

    features: tuple[Expression, ...]
    control: tuple[Expression, ...]
    error: tuple[Expression, ...]
    gradient: tuple[Expression, ...] | None
    rates: tuple[Expression, ...]
    outputs: dict[str, tuple[Expression, ...]]
    start: Vector | None
    parameters: dict[str, Array]
    states: tuple[str, ...] = eqx.field(static=True)
    measurements: tuple[str, ...] = eqx.field(static=True)
    commands: tuple[str, ...] = eqx.field(static=True)

    @property
    def parameter_shape(self) -> tuple[int, ...] | None:
        return (len(self.gradient or self.features),) if self.features else None

    def _named_entries(self) -> dict[str, Sequence[str]]:
        return {"measurement": self.measurements, "command": self.commands}

    def _own_states(self) -> Sequence[str]:
        return self.states

    def _equations(self) -> list[str]:
        lists = {name: getattr(self, name) for name in ("features", "control", "error", "gradient")}
        texts = {name: ", ".join(map(str, x)) for name, x in lists.items() if x}
        if self.features:
            texts.setdefault("gradient", "features * error")
        if (len(self.features),) == self.parameter_shape:
            texts[ESTIMATE] = "θᵀ features"
        texts |= {f"{name}'": str(x) for name, x in zip(self.states, self.rates, strict=True)}
        return [f"{name} = {text}" for name, text in texts.items()]

    def initial_state(self) -> Any:
        return () if self.start is None else self.start

    def act(
        self, t: Scalar, state: Any, theta: Vector, measurement: Array, command: Array
    ) -> Action:
        known = {**self.parameters, "t": t} | _named("state", self.states, jnp.asarray(state))
        known |= _named("measurement", self.measurements, measurement)
        known |= _named("command", self.commands, command)
        feedback, outputs = None, ({"error": self.error} if self.error else {}) | self.outputs
        if self.features:
            known |= _named("θ", thetas(len(theta)), theta)
            phi = _vector(self.features, known)
            if phi.shape == theta.shape:
                known[ESTIMATE] = theta @ phi
            error = _value(self.error, known)
            gradient = phi * error if self.gradient is None else _vector(self.gradient, known)
            feedback, outputs = Feedback(phi, error, gradient), self.outputs
        return Action(
            _value(self.control, known),
            feedback,
            rate=_vector(self.rates, known) if self.rates else (),
            outputs={name: _value(x, known) for name, x in outputs.items()},
        )


def thetas(count: int) -> tuple[str, ...]:
    """The names of θ's entries."""
    return tuple(f"theta{i + 1}" for i in range(count))


def _named(kind: str, names: Sequence[str], values: Array) -> dict[str, Array]:
    if values.size != len(names):
        raise InputError(
            f"The {kind} has {values.size} values, but {len(names)} names: {', '.join(names)}."
        )
    return dict(zip(names, values.ravel(), strict=True))


def _vector(formulas: Sequence[Expression], known: Mapping[str, Array]) -> Vector:
    return jnp.stack([x.of(known) for x in formulas])


def _value(formulas: Sequence[Expression], known: Mapping[str, Array]) -> Array:
    return formulas[0].of(known) if len(formulas) == 1 else _vector(formulas, known)
