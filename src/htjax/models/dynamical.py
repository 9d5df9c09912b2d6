"""What adaptive control and identification share: the error model ė = A e + B (θ - θ*)ᵀφ."""

import abc
from collections.abc import Mapping
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.linalg import left_inverse, outer, solve_lyapunov, spectral_norm
from htjax.models.actuator import Wire
from htjax.models.functions import evaluate, feature_vector
from htjax.models.wired import AbstractWired
from htjax.seam import Feedback, Passivity, Relation
from htjax.shapes import Features, Matrix, Numbers, Parameters, Scalar, StateFunction, Vector
from htjax.signals.base import AbstractSignal, as_signal

#: The states of the plant, of the model that it is compared with, and of the wire between.
State: TypeAlias = tuple[Vector, Vector, Wire | None]


class AbstractDynamical(AbstractWired):
    """A model whose error passes through stable linear dynamics."""

    b: eqx.AbstractVar[Array]
    q: eqx.AbstractVar[Array]
    x0: eqx.AbstractVar[Vector]
    features: eqx.AbstractVar[StateFunction | AbstractSignal | None]

    @property
    @abc.abstractmethod
    def _error_dynamics(self) -> Matrix:
        """A."""

    @property
    def p(self) -> Matrix:
        """The solution P of the Lyapunov equation."""
        return solve_lyapunov(self._error_dynamics, self.q)

    @property
    def parameter_shape(self) -> tuple[int, ...]:
        return self.phi(jnp.zeros(()), jnp.asarray(self.x0)).shape + self.b.shape[1:]

    def phi(self, t: Scalar, x: Vector) -> Features:
        """The features at one time and state."""
        return x if self.features is None else features_at(self.features, t, x)

    def feedback(self, phi: Features, error: Vector) -> Feedback:
        """g = φ eᵀPB."""
        return Feedback(phi, error, gradient=outer(phi, error @ (self.p @ self.b)))

    def passivity(self) -> Passivity:
        return passivity(self.q, self.p @ self.b)

    def _relation(
        self, theta: Parameters, feedback: Feedback, outputs: Mapping[str, Array]
    ) -> Relation:
        """θ*ᵀφ = θᵀφ - B⁺(ė - A e)."""
        (phi, e, _), a, inverse = feedback, self._error_dynamics, left_inverse(self.b)
        return Relation(phi, phi @ theta + inverse @ (a @ e), (0, -inverse @ e), -jnp.trace(a))


def passivity(q: Array, pb: Array) -> Passivity:
    """λ_min(Q) and ‖PB‖."""
    return Passivity(jnp.linalg.eigvalsh(q)[0] if q.ndim else q, spectral_norm(pb))


def features_at(features: StateFunction | AbstractSignal, t: Scalar, x: Vector) -> Features:
    """Those of a function of the time and the state, or of a signal."""
    if isinstance(features, AbstractSignal):
        return feature_vector(features, t=t)
    return feature_vector(features, t=t, x=x)


def damping(reference_gain: Numbers | None, a_m: Matrix) -> Matrix | None:
    """L of a closed-loop reference model, if it leaves the error stable."""
    found = checks.optional(square, "reference_gain", reference_gain, len(a_m))
    if found is not None:
        checks.stable("a_m - reference_gain", a_m - found)
    return found


def input_matrix(name: str, value: Numbers, states: int) -> Array:
    """A vector for one input, or a matrix with a column for each."""
    matrix = checks.array(name, value, (0, 1, 2))
    matrix = matrix if matrix.ndim else matrix.reshape(1)
    if len(matrix) != states:
        raise InputError(
            f"{name} has shape {matrix.shape}, but the plant has {states} states. "
            f"Give shape ({states},) for one input, or ({states}, m) for several."
        )
    return matrix


def square(name: str, value: Numbers, size: int) -> Matrix:
    """A matrix given whole, by its diagonal, or as a multiple of the identity."""
    matrix = checks.array(name, value, (0, 1, 2))
    if matrix.shape in ((), (size,)):
        matrix = matrix.reshape(-1, 1) * np.eye(size)
    return checks.shaped(name, matrix, (size, size), f"a diagonal of {size} or one number")


def weight(q: Numbers | None, states: int) -> Array:
    """Q, which is 2I by default. A multiple of the identity stays one number."""
    if (value := checks.array("q", 2 if q is None else q)).ndim == 0:
        return checks.positive("q", value)
    return checks.positive_definite("q", square("q", value, states))


def start(name: str, value: Numbers | None, states: int) -> Vector:
    """An initial state, zero by default."""
    value = np.zeros(states) if value is None else checks.array(name, value)
    value = value if value.ndim else value.reshape(1)
    return checks.shaped(name, value, (states,), "one value for each state")


def state_function(features: object) -> StateFunction | AbstractSignal | None:
    """Features as given, with numbers and lists of signals made into a signal."""
    return features if features is None or callable(features) else as_signal("features", features)


def drive(name: str, signal: AbstractSignal | None, t: Scalar, matrix: Array) -> Array:
    """A signal's value, with one entry for each column of the `matrix` that it enters through."""
    shape = matrix.shape[1:]
    if signal is None:
        return jnp.zeros(shape)
    value = evaluate(name, signal, t=t)
    if value.size != np.prod(shape) or value.ndim > 1:
        raise InputError(
            f"{name} gives shape {value.shape}, but it enters through a matrix of shape "
            f"{matrix.shape}. It must give {f'{shape[0]} values' if shape else 'one number'}."
        )
    return value.reshape(shape)
