"""Check the gains against the conditions of the tuner's proof."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from htjax import checks
from htjax.engine.tracing import inspection, trace
from htjax.engine.tracing.closed_loop import ClosedLoop
from htjax.engine.tracing.structure import Structure
from htjax.seam import Condition

#: A gain that was rounded, or computed in float32, still counts as meeting its condition.
SLACK = 1e-5


def of(loop: ClosedLoop) -> list[Condition]:
    """The conditions for one draw."""
    passivity = loop.model.passivity()
    conditions = [] if passivity is None else loop.law().conditions(passivity)
    return conditions if conditions and loop.start().proof else []


def unmet(structure: Structure, operands: Sequence[Any]) -> list[str]:
    """A message for each condition that some draw breaks, with the worst draw's numbers."""
    if not (texts := trace.inspect(structure, _texts)):
        return []
    operands, places = list(operands), inspection.positions(structure)
    for i in (places[name] for name in ("theta_star", "theta0", "t0")):  # No condition has these.
        operands[i] = np.zeros(structure.types[i].shape, structure.types[i].dtype)
    if checks.is_traced(operands):
        return []
    with jax.ensure_compile_time_eval():
        sides = _sides(structure, operands)
    messages = []
    for (gain, rule), pair in zip(texts, sides, strict=True):
        value, least = np.broadcast_arrays(*map(np.asarray, pair))
        worst = np.argmin(value - least * (1 - SLACK))
        if value.flat[worst] < least.flat[worst] * (1 - SLACK):
            messages.append(
                f"{gain} = {value.flat[worst]:.6g} is below {least.flat[worst]:.6g}, the least for "
                f"which stability is proven ({rule}). Raise {gain} to keep the guarantee."
            )
    return messages


def _texts(loop: ClosedLoop) -> list[tuple[str, str]]:
    return [(condition.gain, condition.rule) for condition in of(loop)]


@functools.partial(jax.jit, static_argnums=0)
def _sides(structure: Structure, operands: list[Array]) -> list[tuple[Array, Array]]:
    def one(numbers: list[Array]) -> list[tuple[Array, Array]]:
        return [(condition.value, condition.least) for condition in of(structure.rebuild(numbers))]

    axes = [
        0 if x.ndim > kind.ndim else None for x, kind in zip(operands, structure.types, strict=True)
    ]
    with trace.afresh(structure):
        return jax.vmap(one, (axes,))(operands) if 0 in axes else one(operands)
