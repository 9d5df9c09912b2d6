"""A model and a tuner joined, for one draw: the vector field and everything a run can save."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from htjax.errors import InputError, unknown
from htjax.ir import Graph
from htjax.linalg import gram, norm, regressor, squared_norm
from htjax.models import actuator
from htjax.models.base import AbstractModel
from htjax.models.events import Record
from htjax.models.functions import match
from htjax.models.wired import AbstractLoop, AbstractWired
from htjax.partition import Partition
from htjax.seam import Feedback, Proof, Response
from htjax.shapes import Parameters, Scalar
from htjax.simulation import events, naming
from htjax.tuners import memory
from htjax.tuners.base import AbstractTuner

#: Before an output's name, this asks how much of the output may be rounding.
ROUNDING = "rounding:"
#: Before the path of one of the loop's numbers, this asks for that number as an output.
NUMBER = "number:"
#: As an output, `Instant.memory` in one vector.
MEMORY = "memory:"
#: Over a run, a state's rounding errors add up to about so many of one operation's.
_ROUNDINGS = 100
_BOUNDS = "regret_bound", "lag_bound"


class LoopState(NamedTuple):
    """The states of the model and the tuner, and the integrals that are kept.

    Attributes:
        remainders: For a digital controller in float32, what rounding has so far kept out of the
            tuner's state and the controller's, as one vector, and out of the integrals.
        records: One for each of the model's events and faults, if it has any.
    """

    model: PyTree
    tuner: PyTree
    integrals: dict[str, Array]
    remainders: tuple[Array, Array] | None = None
    records: tuple[Record, ...] | None = None


class ClosedLoop(NamedTuple):
    """Everything that decides one draw's run."""

    model: AbstractModel
    tuner: AbstractTuner
    theta_star: Parameters
    theta0: Parameters
    t0: Scalar
    parts: Partition

    def law(self) -> AbstractTuner:
        """The tuner, with its gains for the parts of θ joined."""
        parts = self.parts

        def is_gain(path: Any, _: object = None) -> bool:
            return path[-1:] == (jax.tree_util.GetAttrKey("gamma"),)

        def joined(path: Any, x: Any) -> Any:
            is_numbers = isinstance(x, dict | list) or hasattr(x, "shape")
            is_ours = not parts.is_whole or isinstance(x, dict)
            return parts.spread(x) if is_gain(path) and is_numbers and is_ours else x

        return jax.tree.map_with_path(joined, self.tuner, is_leaf=is_gain, is_leaf_takes_path=True)

    def joined(self, feedback: Feedback) -> Feedback:
        """The model's feedback as the tuner sees it, with all that is in parts made one array."""
        features, error, gradient = feedback
        owner = "controller" if hasattr(self.model, "controller") else "model"
        match(f"The {owner}'s gradient", gradient, "θ", self.parts.split(self.theta0))
        features = _floats(features) if jnp.isscalar(features) else features
        features = features if hasattr(features, "shape") else ravel_pytree(features)[0]
        return Feedback(features, _floats(error), self.parts.join("The gradient", gradient))

    def informed(
        self, tuner: AbstractTuner, theta: Parameters, feedback: Feedback, outputs: Any
    ) -> AbstractTuner:
        """The tuner, with the regression of this instant if it has a `Memory`."""
        if not memory.among(tuner):
            return tuner
        return memory.informed(tuner, self.model._relation(theta, feedback, outputs))

    def period(self) -> Scalar | None:
        """The sample period, if the controller is digital."""
        return self.model.effects.sample_period if isinstance(self.model, AbstractWired) else None

    def start(self) -> "Instant":
        """The loop at its first instant, with no integrals."""
        tuner = self.law().complete(self.model.passivity())
        if memory.among(tuner):
            first = jax.tree.map(_floats, self.model.initial_state())
            response = _response(self, self.t0, first, self.theta0)
            tuner = self.informed(tuner, self.theta0, response.feedback, response.outputs)
        state: PyTree = self.model.initial_state(), tuner.initial_state(self.theta0), {}
        state = self._with_remainders(jax.tree.map(_floats, LoopState(*state)))
        if events.of(self.model):
            state = state._replace(records=Instant(self, self.t0, state).events.first_records())
        return Instant(self, self.t0, state)

    def initial_state(self, save: Sequence[str]) -> LoopState:
        """The first state, with the regret and the other integrals that `save` names."""
        start = self.start()
        kept = {name: x for name, x in start.integrands().items() if name in ("regret", *save)}
        state = start.state._replace(integrals=jax.tree.map(jnp.zeros_like, kept))
        return self._with_remainders(state)

    def _with_remainders(self, state: LoopState) -> LoopState:
        if self.period() is None or _floats(0).dtype != jnp.float32:
            return state
        own, integrals = (state.tuner, state.model[1]), state.integrals
        first, second = (jnp.zeros(ravel_pytree(x)[0].shape) for x in (own, integrals))
        return state._replace(remainders=(first, second))


class Instant:
    """The closed loop at one time and state.

    `inputs` are a measurement and a command for its controller to read, in place of the loop's.
    """

    def __init__(self, loop: ClosedLoop, t: Scalar, state: LoopState, *inputs: Array) -> None:
        self.loop, self.t, self.state = loop, t, state
        self.tuner = loop.law().complete(loop.model.passivity())
        self.theta = self.tuner.estimate(state.tuner)
        model: Any = loop.model
        faulty = loop._replace(model=model._with_records(state.records)) if state.records else loop
        self.response = _response(faulty, t, state.model, self.theta, *inputs)
        self.feedback = self.response.feedback
        self.tuner = loop.informed(self.tuner, self.theta, self.feedback, self.response.outputs)
        self.error = _floats(self.response.outputs.get("error", self.feedback.error))
        self.theta_star = self.response.outputs.get("theta_star", loop.theta_star)
        self.ideal = self.response.outputs.get("ideal_theta", self.theta_star)
        told = {"theta_star", "ideal_theta"} & self.response.outputs.keys()
        self.has_ideal = loop.model._has_theta_star() or bool(told)

    @property
    def memory(self) -> tuple[PyTree, PyTree, Array | None]:
        """For a model with wires, the tuner's state, the controller's, and their remainder."""
        remainders = self.state.remainders
        return self.state.tuner, self.state.model[1], None if remainders is None else remainders[0]

    @property
    def events(self) -> events.Happening:
        """For a loop that has events or faults, those."""
        x, records = self.state.model[0], self.state.records or ()
        return events.Happening(self.loop.model, self.t, x, self.response.outputs, records)

    @functools.cached_property
    def proof(self) -> Proof | None:
        """What the tuner's proof says here."""
        passivity = self.loop.model._true_passivity()
        if passivity is None or not self.loop.model._is_proven():
            return None
        state, feedback, ideal = self.state.tuner, self.feedback, self.ideal
        if (effectiveness := self.loop.model._proof_weights()) is not None:
            # For θ Λ^½ the error model is the usual one, with B Λ^½ for B.
            roots = jnp.broadcast_to(jnp.sqrt(effectiveness), ideal.shape)
            if (state := self.tuner.with_scaled_columns(state, roots)) is None:
                return None
            feedback, ideal = feedback._replace(gradient=feedback.gradient * roots), ideal * roots
        return self.tuner.proof(state, feedback, ideal, self.response.storage, passivity)

    def integrands(self) -> dict[str, Array]:
        """The rate of each integral that a run can keep."""
        dissipated = self.proof.dissipated if self.proof else {}
        found = {name: term for name, (_, term) in dissipated.items()}
        if self.error.size:
            found["regret"] = squared_norm(self.error)
        if self.theta.size:
            phi = regressor(self.feedback.features, next(iter(self.theta.shape), 1))
            found["gram"] = gram(phi)
        return found

    def history(self) -> list[Array]:
        """A continuous controller's true delay and what goes into it, if there is one."""
        model: Any = self.loop.model
        if not (isinstance(model, AbstractWired) and actuator.has_history(model.effects)):
            return []
        control, shape = (
            self.response.outputs[model._control],
            self.state.model[-1].transit.control.shape,
        )
        return [_floats(model.effects.delay), jnp.broadcast_to(_floats(control), shape)]

    def rate(self) -> LoopState:
        """The vector field."""
        model, arguments = self.response.rate, (self.t, self.state.tuner, self.feedback)
        if (period := self.loop.period()) is None:
            tuner = self.tuner.rate(*arguments)
        else:
            tuner = self.tuner._sampled_rate(*arguments, period)
        match("The model's rate", model, "its state", self.state.model)
        match("The tuner's rate", tuner, "its state", self.state.tuner)
        integrals = {name: self.integrands()[name] for name in self.state.integrals}
        still = jax.tree.map(jnp.zeros_like, (self.state.remainders, self.state.records))
        return jax.tree.map(_floats, LoopState(model, tuner, integrals, *still))

    def outputs(self) -> dict[str, Any]:
        """Each value that a run can save, by name. An integral that is not kept is `None`."""
        own = {
            "theta": self.theta,
            "theta_star": self.theta_star,
            "error": self.error,
            "error_norm": norm(self.error),
            "parameter_error": norm(self.theta - self.ideal),
            "features": self.feedback.features,
        }
        of_tuner = functools.partial(self.tuner.outputs, self.state.tuner, self.feedback)
        is_there = {
            **dict.fromkeys(("theta", "features"), self.theta.size),
            **dict.fromkeys(("error", "error_norm"), self.error.size),
            **{"theta_star": self.loop.model._has_theta_star(), "parameter_error": self.has_ideal},
        }
        outputs: dict[str, Any] = {
            **{name: x for name, x in own.items() if is_there[name]},
            **self.response.outputs,
            **(of_tuner(self.ideal) if self.has_ideal else _without(self.ideal, of_tuner)),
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
            if str(name).startswith(NUMBER):
                return naming.numbers(self.loop)[name.removeprefix(NUMBER)]
            if str(name).startswith((events.TIME_OF, events.COUNT)):
                return self.events.output(name)
            if name == MEMORY:
                return ravel_pytree(self.memory)[0]
            if outputs.get(base := str(name).removesuffix("_rate")) is not None:
                return self._rate_of(base)
            if why := why_absent(base, outputs):
                raise InputError(f"{name} cannot be saved: {why}")
            if needs_ideal(base) and (why := self.loop.model._why_no_ideal()):
                raise InputError(f"{name} cannot be saved: {why}.")
            if self.proof is None and base.startswith("lyapunov"):
                raise InputError(
                    f"{name} cannot be saved: {type(self.tuner).__name__} has no Lyapunov "
                    f"function on {type(self.loop.model).__name__}. Leave it out of save."
                )
            if base in ("theta_star", "parameter_error"):
                raise InputError(f"{name} needs a θ*, which this run was not given.")
            raise unknown("output", name, outputs)

        return [_floats(value(name)) for name in save]

    def _rounding_of(self, name: str) -> Array:
        """How far an output moves when each state moves by the rounding that a run gathers."""
        states, tree = jax.tree.flatten(self.state)
        reach = _ROUNDINGS * jnp.finfo(self.t.dtype).eps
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


def needs_ideal(name: str) -> bool:
    """Whether an output is measured from the ideal θ."""
    return name.startswith(("ideal_theta", "parameter_error", "lyapunov")) or name in _BOUNDS


def why_absent(name: str, offered: Collection[str]) -> str:
    """For an output that only a controller with no θ lacks, why it does. Otherwise nothing."""
    if name in ("error", "error_norm", "regret") and "error" not in offered:
        return (
            "the loop has no error, because its command and its measurement differ in size. Give "
            "the controller an output named error."
        )
    is_of_theta = name in ("theta", "theta_star", "features", "gram") or needs_ideal(name)
    return "the controller has no θ." if is_of_theta and "theta" not in offered else ""


def _response(
    loop: ClosedLoop, t: Scalar, state: PyTree, theta: Parameters, *inputs: Array
) -> Response:
    """The model's response, with all that is in parts made one array."""
    parts, model = loop.parts, cast(AbstractLoop, loop.model)
    arguments = t, state, parts.split(theta), parts.split(loop.theta_star)
    response = model._respond_to(*arguments, *inputs) if inputs else model.respond(*arguments)
    outputs = {
        name: parts.join(name, x) if name in ("theta_star", "ideal_theta") else x
        for name, x in response.outputs.items()
    }
    return response._replace(feedback=loop.joined(response.feedback), outputs=outputs)


def _floats(x: Any) -> Array:
    return jnp.asarray(x, float)


def _without(star: Parameters, outputs: Callable[[Parameters], Any]) -> dict[str, Array]:
    """Those of the outputs that do not depend on θ*."""
    graph = Graph(outputs, star)
    reached = graph.reach(graph.inputs)
    found = outputs(star).items()
    return {
        name: x for name, x in found if reached.isdisjoint(jax.tree.leaves(graph.outputs[name]))
    }
