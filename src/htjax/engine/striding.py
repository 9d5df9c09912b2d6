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


class _Held(signals.AbstractSignal):
    """A built-in signal that does not depend on the solver's time `now`.

    Read at any other time, such as a delayed one, it does: its jumps are then not where it says.
    """

    signal: signals.AbstractSignal
    now: Array

    def __call__(self, t: Array) -> Array:
        return self.signal(jnp.zeros(()) if t is self.now else t)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("signal"), name)


def hides_time(rebuild: Callable[[Any], ClosedLoop], *arguments: Any) -> bool:
    """Whether the rates read time other than through built-in signals.

    The arguments are the types of the time, the state and the numbers that `rebuild` takes.
    """

    def declares(node: Any) -> bool:
        return type(node) in _DECLARING

    def rate(t: Array, state: LoopState, numbers: list[Array]) -> LoopState:
        def held(node: Any) -> Any:
            return _Held(node, t) if declares(node) else node

        return Instant(jax.tree.map(held, rebuild(numbers), is_leaf=declares), t, state).rate()

    def variables(atoms: Any) -> set[Var]:
        return {atom for atom in atoms if isinstance(atom, Var)}

    jaxpr = jax.make_jaxpr(rate)(*arguments).jaxpr
    reached = {jaxpr.invars[0]}
    for equation in jaxpr.eqns:
        if reached & variables(equation.invars):
            reached.update(equation.outvars)
    return bool(reached & variables(jaxpr.outvars))
