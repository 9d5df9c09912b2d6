"""Decide whether a step may pass over save times.

Error control cannot see a pulse that lies between a step's stages. The built-in signals have none
that they do not declare, but any other function of time might. Its steps then end on every save
time, so that whatever the results could show is also seen by the solver.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Var
from jaxtyping import Array

from htjax import signals
from htjax.engine.closed_loop import ClosedLoop, Instant, LoopState

_DECLARING = signals.Steps, signals.Sampled, signals.Square, signals.Noise, signals.Sinusoid


def hides_time(rebuild: Callable[[Any], ClosedLoop], *arguments: Any) -> bool:
    """Whether the rates read time other than through built-in signals.

    The arguments are the types of the time, the state and the numbers that `rebuild` takes.
    """

    def declares(node: Any) -> bool:
        return type(node) in _DECLARING

    def held(node: Any) -> Any:
        return signals.Constant(node(jnp.zeros(()))) if declares(node) else node

    def rate(t: Array, state: LoopState, numbers: list[Array]) -> LoopState:
        return Instant(jax.tree.map(held, rebuild(numbers), is_leaf=declares), t, state).rate()

    def variables(atoms: Any) -> set[Var]:
        return {atom for atom in atoms if isinstance(atom, Var)}

    jaxpr = jax.make_jaxpr(rate)(*arguments).jaxpr
    reached = {jaxpr.invars[0]}
    for equation in jaxpr.eqns:
        if reached & variables(equation.invars):
            reached.update(equation.outvars)
    return bool(reached & variables(jaxpr.outvars))
