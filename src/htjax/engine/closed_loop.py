"""A model and a tuner joined, for one draw: the vector field and everything a run can save."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from htjax.errors import InputError, unknown
from htjax.linalg import norm, outer, squared_norm
from htjax.models.base import AbstractModel
from htjax.seam import Certificate, Response
from htjax.shapes import Parameters, Scalar
from htjax.tuners.base import AbstractTuner


class LoopState(NamedTuple):
    """The states of the model and the tuner, and the integrals that are kept."""

    model: PyTree
    tuner: PyTree
    integrals: dict[str, Array]


class ClosedLoop(NamedTuple):
    """Everything that decides one draw's run."""

    model: AbstractModel
    tuner: AbstractTuner
    theta_star: Parameters
    theta0: Parameters
    t0: Scalar

    def start(self) -> "Instant":
        """The loop at its first instant, with no integrals."""
        tuner = self.tuner.complete(self.model.passivity())
        state = self.model.initial_state(), tuner.initial_state(self.theta0), {}
        return Instant(self, self.t0, LoopState(*jax.tree.map(_floats, state)))

    def initial_state(self, save: Sequence[str]) -> LoopState:
        """The first state, with the regret and the other integrals that `save` names."""
        start = self.start()
        kept = {name: x for name, x in start.integrands().items() if name in ("regret", *save)}
        return start.state._replace(integrals=jax.tree.map(jnp.zeros_like, kept))


class Instant:
    """The closed loop at one time and state."""

    def __init__(self, loop: ClosedLoop, t: Scalar, state: LoopState) -> None:
        self.loop, self.t, self.state = loop, t, state
        self.passivity = loop.model.passivity()
        self.tuner = loop.tuner.complete(self.passivity)
        self.theta = self.tuner.estimate(state.tuner)
        self.response: Response = loop.model.respond(t, state.model, self.theta, loop.theta_star)
        self.feedback = self.response.feedback
        self.error = self.response.outputs.get("error", self.feedback.error)
        self.theta_star = self.response.outputs.get("theta_star", loop.theta_star)
        _match("The model's gradient", self.feedback.gradient, "θ", loop.theta0)

    @functools.cached_property
    def certificate(self) -> Certificate | None:
        """What the tuner's proof says here."""
        if self.passivity is None:
            return None
        return self.tuner.certificate(
            self.state.tuner, self.feedback, self.theta_star, self.response.storage, self.passivity
        )

    def integrands(self) -> dict[str, Array]:
        """The rate of each integral that a run can keep."""
        dissipated = self.certificate.dissipated if self.certificate else {}
        return {name: term for name, (_, term) in dissipated.items()} | {
            "regret": squared_norm(self.error),
            "gram": outer(self.feedback.features, self.feedback.features),
        }

    def rate(self) -> LoopState:
        """The vector field."""
        model, tuner = self.response.rate, self.tuner.rate(self.t, self.state.tuner, self.feedback)
        _match("The model's rate", model, "its state", self.state.model)
        _match("The tuner's rate", tuner, "its state", self.state.tuner)
        integrals = {name: self.integrands()[name] for name in self.state.integrals}
        return jax.tree.map(_floats, LoopState(model, tuner, integrals))

    def outputs(self) -> dict[str, Callable[[], Any]]:
        """How to compute each value that a run can save."""
        known = {
            "theta": self.theta,
            "theta_star": self.theta_star,
            "error": self.error,
            "error_norm": norm(self.error),
            "parameter_error": norm(self.theta - self.theta_star),
            "features": self.feedback.features,
            **self.response.outputs,
            **self.tuner.outputs(self.state.tuner),
        }
        outputs: dict[str, Callable[[], Any]] = {
            name: functools.partial(_floats, x) for name, x in known.items()
        }
        for name in self.integrands():
            outputs[name] = functools.partial(self.state.integrals.get, name)
        if (certificate := self.certificate) is not None:
            outputs["lyapunov"] = self._lyapunov
            outputs["lyapunov_rate"] = self._lyapunov_rate
            outputs["lyapunov_rate_bound"] = lambda: certificate.rate_bound
            for name, (weight, _) in certificate.dissipated.items():
                outputs[f"{name}_bound"] = functools.partial(self._integral_bound, weight)
        return outputs

    def observe(self, save: Sequence[str]) -> list[Array]:
        """The values with these names."""
        outputs = self.outputs()
        for name in save:
            if name not in outputs:
                if self.certificate is None and str(name).startswith("lyapunov"):
                    raise InputError(
                        f"{name} cannot be saved: {type(self.tuner).__name__} has no Lyapunov "
                        f"function on {type(self.loop.model).__name__}. Leave it out of save."
                    )
                raise unknown("output", name, outputs)
        return [_floats(outputs[name]()) for name in save]

    def _lyapunov(self) -> Scalar:
        assert self.certificate is not None
        return self.certificate.lyapunov

    def _lyapunov_rate(self) -> Scalar:
        def lyapunov(t: Scalar, state: LoopState) -> Scalar:
            return Instant(self.loop, t, state)._lyapunov()

        return jax.jvp(lyapunov, (self.t, self.state), (jnp.ones_like(self.t), self.rate()))[1]

    def _integral_bound(self, weight: Scalar | float) -> Scalar:
        return self.loop.start()._lyapunov() / weight


def _floats(x: Any) -> Array:
    return jnp.asarray(x, float)


def _match(name: str, value: PyTree, other: str, expected: PyTree) -> None:
    found, wanted = (jax.tree.map(lambda x: str(jnp.shape(x)), tree) for tree in (value, expected))
    if jax.tree.flatten(found) != jax.tree.flatten(wanted):
        raise InputError(f"{name} has the shape {found}, but {other} has {wanted}. They must match.")
