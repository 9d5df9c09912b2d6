"""What every kind of solver is given for a step, and what it gives back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
from jaxtyping import Array

from htjax.engine.stepping.field import Slope, State
from htjax.engine.stepping.guards import Margins

#: From the time since the step's start and a state, the slope there.
Rate: TypeAlias = Callable[[Array, State], Slope]
#: From a guess at the end of a step, the error that each state is allowed in it.
Tolerance: TypeAlias = Callable[[State], State]


class Trial(NamedTuple):
    """The end of a step, its estimated error, and the slope at each stage, the last at the end.

    Attributes:
        damping: For an implicit step, the share of an error in each state's rate that it keeps.
    """

    y: State
    error: State
    slopes: list[Slope]
    damping: State | None = None

    @property
    def ends(self) -> tuple[Margins, Margins]:
        """The margins at the start and at the end."""
        return self.slopes[0].margins, self.slopes[-1].margins


def increment(h: Array | float, weights: Sequence[float], slopes: list[Slope]) -> State:
    """`h` times the weighted sum of the rates."""

    def combine(*parts: Array) -> Array:
        first, *others = ((w / lead, x) for w, x in zip(weights, parts, strict=True) if w)
        return length * sum((float(w) * x for w, x in others), first[1])

    # With the first weight taken out, each term is one fused product and sum.
    lead = float(next(w for w in weights if w))
    length = lead * h
    return jax.tree.map(combine, *(slope.rate for slope in slopes))
