"""Model reference adaptive control."""

from collections.abc import Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from htjax import checks
from htjax.errors import InputError
from htjax.models import actuator, dynamical
from htjax.models.controller import AbstractController
from htjax.models.effects import Effects, for_plant
from htjax.models.matching import state_in_features
from htjax.models.plant import AbstractPlant
from htjax.models.wired import AbstractLoop
from htjax.parts import aside
from htjax.seam import Action, Response
from htjax.shapes import Features, Matrix, Numbers, Parameters, Scalar, StateFunction, Vector
from htjax.signals.base import AbstractSignal, SignalLike, as_signal


class Baseline(NamedTuple):
    """The fixed controller u = -gain x + feedforward r."""

    gain: Array
    feedforward: Array


class Integrating(NamedTuple):
    """The state of a controller with integral action."""

    reference: Vector
    integral: Vector


class MRAC(dynamical.AbstractDynamical, AbstractLoop):
    """A plant that an adaptive controller makes follow a reference model.

    ẋ = a_m x + b (u + θ*ᵀφ) + b_command r,   u = -θᵀφ

    ẋ_m = a_m x_m + b_command r,   e = x_m - x,   g = φ eᵀPb,   a_mᵀP + P a_m = -q

    A run can also save `state` (x), `measurement` (x with its noise), `reference` (x_m), `control`
    (u), `applied` (u after the actuator) and `command` (r). Under an `input_gain` it can save
    `ideal_theta`, the θ that makes the plant follow its model, and `parameter_error` is the
    distance from that.

    Args:
        a_m: The stable reference dynamics, (n, n).
        b: (n,) for one input and θ of shape (N,), or (n, m) for θ of shape (N, m).
        b_command: How the command enters: (n,), or (n, k) for k commands.
        command: r, as a signal or a function of t.
        features: φ, as a `jax.numpy` function (t, x) -> (N,) or a signal. By default x.
        q: A positive definite matrix, or a multiple of the identity. By default 2I.
        x0: The plant's initial state, zero by default.
        x_m0: The reference model's initial state. By default the plant's.
        reference_gain: L of a closed-loop reference model, which adds L (x - x_m) to ẋ_m and
            damps the error. P is then that of a_m - L, and the proofs still hold.
        learn_feedforward: Add the command to the features, so that its gain adapts too.
        baseline: The fixed controller behind `a_m` and `b_command`, as `state_feedback` gives it.
            Its action is then part of `control`, and passes through the effects with u.
        integrals: How many of the last entries of x are integrals of an output minus its command.
            The controller then keeps them itself, and does not measure them.
        effects: Noise, disturbances, uncertainty, the actuator, sampling and delay.
    """

    a_m: Matrix
    b: Array
    b_command: Array
    command: AbstractSignal | None
    features: StateFunction | AbstractSignal | None
    q: Array
    x0: Vector
    x_m0: Vector | None
    reference_gain: Matrix | None
    learn_feedforward: bool = eqx.field(static=True)
    baseline: Baseline | None
    effects: Effects
    integrals: int = aside()
    _feeds_through: bool = aside()

    def __init__(
        self,
        a_m: Numbers,
        b: Numbers,
        *,
        b_command: Numbers | None = None,
        command: SignalLike | None = None,
        features: StateFunction | AbstractSignal | None = None,
        q: Numbers | None = None,
        x0: Numbers | None = None,
        x_m0: Numbers | None = None,
        reference_gain: Numbers | None = None,
        learn_feedforward: bool = False,
        baseline: Baseline | None = None,
        integrals: int = 0,
        effects: Effects | None = None,
    ) -> None:
        self.a_m = checks.stable("a_m", a_m)
        n = len(self.a_m)
        if command is not None and b_command is None:
            raise InputError("command needs b_command, the vector through which it enters.")
        self.b = dynamical.input_matrix("b", b, n)
        self.b_command = dynamical.input_matrix(
            "b_command", [0] * n if b_command is None else b_command, n
        )
        self.command = checks.optional(as_signal, "command", command)
        self.features = dynamical.state_function(features)
        self.q = dynamical.weight(q, n)
        self.x0 = dynamical.start("x0", x0, n)
        self.x_m0 = checks.optional(dynamical.start, "x_m0", x_m0, n)
        self.reference_gain = dynamical.damping(reference_gain, self.a_m)
        self.learn_feedforward = bool(learn_feedforward)
        self.baseline = checks.instance("baseline", baseline, Baseline | None, "a loop's .baseline")
        self.effects = for_plant(effects, (n,), self.b.shape[1:])
        self.integrals = k = checks.count("integrals", integrals, least=0)
        if k not in (0, self.b_command[0].size) or k >= n:
            raise InputError(
                f"integrals is {k}, but there must be one for each column of b_command, and at "
                "least one other state."
            )
        self._feeds_through = bool(not checks.is_traced(self.b) and self.b[n - k :].any())

    @property
    def _error_dynamics(self) -> Matrix:
        return self.a_m - (0 if self.reference_gain is None else self.reference_gain)

    def phi(self, t: Scalar, x: Vector) -> Features:
        return self._features(t, x, self._command(t))

    def _features(self, t: Scalar, x: Vector, r: Array) -> Features:
        phi = super().phi(t, x)
        return jnp.append(phi, r) if self.learn_feedforward else phi

    def initial_state(self) -> tuple[Vector, Vector | Integrating, actuator.Wire | None]:
        x_m0, n = self.x0 if self.x_m0 is None else self.x_m0, len(self.x0) - self.integrals
        own = Integrating(x_m0, self.x0[n:]) if self.integrals else x_m0
        return self.x0[:n], own, actuator.at_rest(self.effects, self.b.shape[1:])

    def respond(self, t: Scalar, state: PyTree, theta: PyTree, theta_star: PyTree) -> Response:
        if not self.integrals:
            return super().respond(t, state, theta, theta_star)
        (x, (x_m, z), wire), r = state, self._command(t)
        whole = jnp.concatenate([x, z])
        noisy = self.effects.measured(t, x, whole.shape)
        if self._feeds_through:  # The outputs then need sensors of their own.
            seen = self.effects.faulty("sensor", jnp.concatenate([noisy, z]))
            seen = jnp.concatenate([seen[: len(x)], z])
            rate = self._on_whole(t, (whole, x_m, wire), theta, theta_star, seen, r).rate[0]
            noisy = self.effects.measured(t, jnp.concatenate([x, rate[len(x) :] + r]))
        return self._respond_to(
            t, state, theta, theta_star, self.effects.faulty("sensor", noisy), r
        )

    def _plant(self, theta_star: Parameters) -> AbstractPlant:
        return _UncertainPlant(model=self, theta_star=theta_star, x0=self.x0)

    def _controller(self) -> AbstractController:
        return _Controller(self)

    def _respond_to(
        self, t: Scalar, state: PyTree, theta: PyTree, theta_star: PyTree, y: Array, r: Array
    ) -> Response:
        if not self.integrals:
            return self._on_whole(t, state, theta, theta_star, y, r)
        x, (x_m, z), wire = state
        whole, seen, n = jnp.concatenate([x, z]), jnp.concatenate([y[: len(x)], z]), len(x)
        found = self._on_whole(t, (whole, x_m, wire), theta, theta_star, seen, r)
        if self._feeds_through:
            z_rate = y[n:] - r
        else:
            z_rate = self.a_m[n:] @ seen + jnp.dot(self.b_command[n:], r)
        rate, x_m_rate, wire_rate = found.rate
        rates = rate[:n], Integrating(x_m_rate, z_rate), wire_rate
        return found._replace(rate=rates, outputs={**found.outputs, "measurement": y})

    def _on_whole(
        self, t: Scalar, state: PyTree, theta: PyTree, theta_star: PyTree, y: Array, r: Array
    ) -> Response:
        """The response where x and y include any integrals.

        The results have the true error, of which the tuner sees only the measured one.
        """
        found, (x, x_m, _) = super()._respond_to(t, state, theta, theta_star, y, r), state
        e, theta_star = x_m - x, self.effects.drifted(t, theta_star)
        outputs = {**found.outputs, "error": e, "theta_star": theta_star}
        if self.effects.input_gain is not None:
            outputs["ideal_theta"] = self._ideal(theta_star, self.effects.input_gain)
        return found._replace(outputs=outputs, storage=e @ self.p @ e)

    def _doubt(self, outputs: Collection[str]) -> str:
        is_asked = "ideal_theta" in outputs or "parameter_error" in outputs
        if not is_asked or self.effects.input_gain is None or self._baseline_weights()[1]:
            return ""
        return (
            "Under input_gain, no θ may make the plant follow its model: the features do not show "
            "the state and the command that the baseline controller uses. So ideal_theta and "
            "parameter_error leave out the baseline's share. Put the state among the features, and "
            "set learn_feedforward."
        )

    def _ideal(self, theta_star: Parameters, gain: Array) -> Parameters:
        """The θ with Λ(baseline - θᵀφ) + θ*ᵀφ = baseline. An input with Λ = 0 has none."""
        if gain.ndim == 2:
            weights = jnp.broadcast_to(self._baseline_weights()[0], theta_star.shape)
            return weights + (theta_star - weights) @ jnp.linalg.pinv(gain).T
        gain = jnp.broadcast_to(jnp.where(gain == 0, 1, gain), theta_star.shape)
        return (theta_star + (gain - 1) * self._baseline_weights()[0]) / gain

    def _baseline_weights(self) -> tuple[Any, bool]:
        """The W with Wᵀφ = baseline as far as the features allow, and whether that is all of it."""
        if self.baseline is None:
            return 0.0, True
        gain, feedforward = (checks.real("baseline", x) for x in self.baseline)
        count, *inputs = self.parameter_shape
        commands = self.b_command[0].size if self.learn_feedforward else 0
        found = state_in_features(super().phi, len(self.a_m))
        weights = np.zeros((count - commands, *inputs)) if found is None else -(gain @ found).T
        if self.learn_feedforward:
            weights = jnp.concatenate([weights, jnp.reshape(feedforward.T, (commands, *inputs))])
        is_idle = self.command is None or not (checks.is_traced(feedforward) or np.any(feedforward))
        return weights, found is not None and (self.learn_feedforward or is_idle)

    def _command(self, t: Scalar) -> Array:
        return dynamical.drive("command", self.command, t, self.b_command)

    def _baseline(self, x: Vector, r: Array) -> Array | float:
        if self.baseline is None:
            return 0.0
        return jnp.dot(self.baseline.feedforward, r) - self.baseline.gain @ x


class _UncertainPlant(AbstractPlant):
    """The plant of an `MRAC`, for one θ*."""

    model: MRAC
    theta_star: Parameters
    x0: Vector

    def _rate(self, t: Scalar, x: Vector, u: Array) -> Vector:
        model, r = self.model, self.model._command(t)
        uncertainty = model.phi(t, x) @ model.effects.drifted(t, self.theta_star)
        # a_m and b_command already hold the baseline's nominal action, so the rest is what counts.
        excess = u - model._baseline(x, r) + uncertainty
        return model.a_m @ x + jnp.dot(model.b, excess) + jnp.dot(model.b_command, r)

    def _output(self, t: Scalar, x: Vector, u: Array | None) -> Vector:
        return x


class _Controller(AbstractController):
    """The controller of an `MRAC`."""

    model: MRAC

    def act(self, t: Scalar, reference: Vector, theta: Parameters, x: Vector, r: Array) -> Action:
        model = self.model
        phi = model._features(t, x, r)
        rate = model.a_m @ reference + jnp.dot(model.b_command, r)
        if model.reference_gain is not None:
            rate += model.reference_gain @ (x - reference)
        u = model._baseline(x, r) - phi @ theta
        return Action(u, model.feedback(phi, reference - x), rate, {"reference": reference})

    def designed_constants(self) -> dict[str, Array]:
        return {"pb": self.model.p @ self.model.b}
