"""What a model and a tuner make together, found without running them."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from htjax import checks
from htjax.errors import InputError
from htjax.models.base import AbstractModel
from htjax.ode import System
from htjax.partition import Partition
from htjax.simulation import events, naming, trace
from htjax.simulation.closed_loop import ClosedLoop
from htjax.simulation.structure import Structure
from htjax.tuners.base import AbstractTuner
from htjax.tuners.fixed import Fixed, or_fixed


def take_apart(model: AbstractModel, tuner: AbstractTuner | None) -> tuple[Structure, list[Any]]:
    """The closed loop's structure and numbers. θ*, θ₀ and the first time are zeros."""
    checks.instance(
        "model", model, AbstractModel, "a model, such as Regression(...) or loop.mrac()"
    )
    parts, numbers = Structure.of((model, or_fixed(tuner)))
    structure, zeros = _closed(parts.as_of_now())
    return structure, numbers + zeros


def available_outputs(model: AbstractModel, tuner: AbstractTuner) -> tuple[str, ...]:
    """The names that `save` accepts for this model and tuner."""
    return output_names(take_apart(model, tuner)[0])


def output_names(structure: Structure) -> tuple[str, ...]:
    """The same, for a loop that has been taken apart."""
    return trace.inspect(structure, _output_names)


def output_shapes(model: AbstractModel, tuner: AbstractTuner) -> dict[str, tuple[int, ...]]:
    """The shape of each of those that is an array, for one draw at one time."""
    return trace.inspect(take_apart(model, tuner)[0], _output_shapes)


def event_kinds(structure: Structure) -> dict[str, bool]:
    """For each event and fault by its name, whether it ends the run."""
    return trace.inspect(structure, _event_kinds)


def earliest_time(structure: Structure) -> float:
    """The time from which the tuner is defined."""
    return trace.inspect(structure, _earliest_time)


def parameter_shape(model: AbstractModel, tuner: AbstractTuner) -> tuple[int, ...]:
    """The shape of θ as one array."""
    structure, _ = take_apart(model, tuner)
    return structure.types[positions(structure)["theta0"]].shape


def partition(structure: Structure) -> Partition:
    """The parts of θ."""
    return trace.inspect(structure, _partition)


def positions(structure: Structure) -> dict[str, int]:
    """Where each of a loop's numbers is among its operands, by its path."""
    return trace.inspect(structure, _positions)


def describe(model: AbstractModel, tuner: AbstractTuner, save: Sequence[str]) -> System:
    """The traced equations for one draw."""
    return trace.system_of(take_apart(model, tuner)[0], tuple(save))[0]


def has_derivative(
    model: AbstractModel, tuner: AbstractTuner, name: str, always: bool = True
) -> bool:
    """Whether they have a number with this name, which moves no jump, sample or arrival.

    A continuous delay does not `always` have one: not at zero, and not for every metric.
    """
    system, places = describe(model, tuner, ()), positions(take_apart(model, tuner)[0])
    found = naming.matches({"model": model, "tuner": tuner}, name)
    chosen = [i in map(places.get, found) for i in range(len(system.operands))]
    is_delay = always and system.delay_depends_on(chosen)
    return bool(found) and not (is_delay or system.times_depend_on(chosen))


@functools.lru_cache(maxsize=512)
def _closed(parts: Structure) -> tuple[Structure, list[np.ndarray]]:
    structure, zeros = trace.inspect(parts, _close_loop)
    return dataclasses.replace(structure, snapshot=parts.snapshot), zeros


def _close_loop(parts: tuple[AbstractModel, AbstractTuner]) -> tuple[Structure, list[Any]]:
    of_theta = Partition.of(parts[0].parameter_shape)
    if not of_theta.shapes and not isinstance(parts[1], Fixed):
        raise InputError(
            f"The controller has no parameter_shape, so {type(parts[1]).__name__} has nothing to "
            "learn. Pass None as the tuner, or give the controller a θ."
        )
    zeros: Any = np.zeros(of_theta.shape)
    added = zeros, zeros, zeros.sum()
    return Structure.of(ClosedLoop(*parts, *added, of_theta))[0], Structure.of(added)[1]


def _partition(loop: ClosedLoop) -> Partition:
    return loop.parts


def _output_names(loop: ClosedLoop) -> tuple[str, ...]:
    return tuple(loop.start().outputs())


def _output_shapes(loop: ClosedLoop) -> dict[str, tuple[int, ...]]:
    start, shapes = loop.start(), {}
    for name, x in (start.outputs() | start.integrands()).items():
        with contextlib.suppress(TypeError, ValueError):  # A tuner's state can hold any tree.
            shapes[name] = jnp.asarray(x, float).shape
    return shapes


def _event_kinds(loop: ClosedLoop) -> dict[str, bool]:
    return {name: getattr(x, "terminal", False) for name, x in events.of(loop.model).items()}


def _earliest_time(loop: ClosedLoop) -> float:
    return loop.tuner.earliest_time()


def _positions(loop: ClosedLoop) -> dict[str, int]:
    paths = [path for path, x in naming.numbers(loop).items() if x is not None]
    return {path: position for position, path in enumerate(paths)}
