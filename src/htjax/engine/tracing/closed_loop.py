"""A model and a tuner joined, for one draw: the vector field and everything a run can save."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from htjax.errors import InputError, unknown
from htjax.linalg import norm, outer, squared_norm
from htjax.models.base import AbstractModel
from htjax.seam import Proof, Response
from htjax.shapes import Parameters, Scalar
from htjax.tuners.base import AbstractTuner

#: Before an output's name, this asks how much of the output may be rounding.
ROUNDING = "rounding:"
_GATHERED = 100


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
        state: PyTree = self.model.initial_state(), tuner.initial_state(self.theta0), {}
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
        self.ideal = self.response.outputs.get("ideal_theta", self.theta_star)
        _match("The model's gradient", self.feedback.gradient, "θ", loop.theta0)

    @functools.cached_property
    def proof(self) -> Proof | None:
        """What the tuner's proof says here."""
        if self.passivity is None:
            return None
        return self.tuner.proof(
            self.state.tuner, self.feedback, self.ideal, self.response.storage, self.passivity
        )

    def integrands(self) -> dict[str, Array]:
        """The rate of each integral that a run can keep."""
        dissipated = self.proof.dissipated if self.proof else {}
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

    def outputs(self) -> dict[str, Any]:
        """Each value that a run can save, by name. An integral that is not kept is `None`."""
        outputs: dict[str, Any] = {
            "theta": self.theta,
            "theta_star": self.theta_star,
            "error": self.error,
            "error_norm": norm(self.error),
            "parameter_error": norm(self.theta - self.ideal),
            "features": self.feedback.features,
            **self.response.outputs,
            **self.tuner.outputs(self.state.tuner, self.feedback, self.ideal),
            **{name: self.state.integrals.get(name) for name in self.integrands()},
        }
        if self.proof and (first := self.loop.start().proof):
            outputs["lyapunov"] = self.proof.lyapunov
            outputs["lyapunov_rate_bound"] = self.proof.rate_bound
            for name, (weight, _) in self.proof.dissipated.items():
                outputs[f"{name}_bound"] = first.lyapunov / weight
        return outputs

    def observe(self, save: Sequence[str]) -> list[Array]:
        """The outputs with these names. `<name>_rate` is an output's exact time derivative."""
        outputs = self.outputs()

        def value(name: str) -> Any:
            if name in outputs:
                return outputs[name]
            if str(name).startswith(ROUNDING):
                return self._rounding_of(name.removeprefix(ROUNDING))
            if outputs.get(base := str(name).removesuffix("_rate")) is not None:
                return self._rate_of(base)
            if self.proof is None and base.startswith("lyapunov"):
                raise InputError(
                    f"{name} cannot be saved: {type(self.tuner).__name__} has no Lyapunov "
                    f"function on {type(self.loop.model).__name__}. Leave it out of save."
                )
            raise unknown("output", name, outputs)

        return [_floats(value(name)) for name in save]

    def _rounding_of(self, name: str) -> Array:
        """How far an output moves when each state moves by the rounding that a run gathers."""
        states, tree = jax.tree.flatten(self.state)
        reach = _GATHERED * jnp.finfo(self.t.dtype).eps
        # Unlike factors, so that differences between states move too.
        factors = [1 + reach * (-1) ** i * (1 + i / len(states)) for i in range(len(states))]
        moved = Instant(
            self.loop, self.t, jax.tree.unflatten(tree, map(jnp.multiply, states, factors))
        )
        if name in self.integrands():
            change = moved.integrands()[name] - self.integrands()[name]
            return jnp.abs(change) * (self.t - self.loop.t0)
        return jnp.abs(moved.observe([name])[0] - self.observe([name])[0])

    def _rate_of(self, name: str) -> Array:
        def output(t: Scalar, state: LoopState) -> Array:
            return _floats(Instant(self.loop, t, state).outputs()[name])

        return jax.jvp(output, (self.t, self.state), (jnp.ones_like(self.t), self.rate()))[1]


def _floats(x: Any) -> Array:
    return jnp.asarray(x, float)


def _match(name: str, value: PyTree, other: str, expected: PyTree) -> None:
    found, wanted = (jax.tree.map(lambda x: str(jnp.shape(x)), tree) for tree in (value, expected))
    if jax.tree.flatten(found) != jax.tree.flatten(wanted):
        raise InputError(
            f"{name} has the shape {found}, but {other} has {wanted}. They must match."
        )
