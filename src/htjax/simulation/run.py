"""The result of `simulate`."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from htjax import checks
from htjax.errors import unknown
from htjax.linalg import namespace
from htjax.ode import UNKNOWN, Route
from htjax.ode.status import Ending, Status, count, explain
from htjax.partition import Partition
from htjax.shapes import AnyArray
from htjax.simulation.events import Occurrences

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIKE_THETA = "theta", "vartheta", "theta_star", "ideal_theta"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Trajectories at the save times. Each saved output is an attribute, such as `run.theta`.

    An output has the shape (draws, times, ...), or (times, ...) for a single draw. Where θ
    is in parts, `theta` and the outputs like it are trees of such arrays.

    Attributes:
        ts: The save times.
        outputs: The saved outputs by name.
        status: Each draw's `Status`.
        events: For each event and fault by its name, each draw's first `time` and its `count`.
    """

    ts: Float[Array, " times"]
    outputs: dict[str, Array]
    status: Int[Array, "*draws"]
    # The status with its cause, as an `Ending`.
    endings: Int[Array, "*draws"] | None = None
    _route: Route = dataclasses.field(default=UNKNOWN, metadata={"static": True})
    events: dict[str, Occurrences] = dataclasses.field(default_factory=dict)

    @property
    def engine(self) -> str | None:
        """`"kernel"` or `"xla"`, whichever ran. Under `jit`, `vmap` or `grad` only the log says."""
        return self._route.engine

    @property
    def engine_reason(self) -> str:
        """Why that engine ran."""
        return self._route.reason

    @property
    def ok(self) -> Bool[Array, "*draws"]:
        """Whether each draw reached the last time, or a terminal event."""
        if checks.is_traced(self.status):
            return self.status == Status.OK
        return jax.device_put(np.asarray(self.status) == Status.OK)

    @property
    def stiff(self) -> Bool[Array, "*draws"]:
        """Whether each draw turned out stiff under the default solver, and Kvaerno5 finished it."""
        return (self.status if self.endings is None else self.endings) == Ending.IMPLICIT.value

    @property
    def message(self) -> str:
        """How many draws failed, why, and what to do about it."""
        return explain(count(self.status if self.endings is None else self.endings))

    def plot(self, name: str = "error_norm", *, ax: "Axes | None" = None) -> "Axes":
        """Draw one output against time, for up to 20 draws."""
        from htjax.plots.trajectories import plot_run

        return plot_run(self, name, ax)

    def __getattr__(self, name: str) -> Any:
        outputs = vars(self).get("outputs", {})
        if name in outputs:
            return outputs[name]
        raise AttributeError(
            f"{unknown('saved output', name, outputs)} To keep another, name it in save=."
        )

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.outputs]

    def __repr__(self) -> str:
        lines = [f"  {name}: {jax.tree.map(np.shape, x)}" for name, x in self.outputs.items()]
        is_known = eqx.is_array(self.status) and not checks.is_traced(self.status)
        return "\n".join([f"Run: {self.message}" if is_known else "Run", *lines])


def in_parts(run: Run, parts: Partition) -> Run:
    """The run with θ, and each output like it, as a tree of its parts."""
    if parts.is_whole:
        return run
    names = [name for name in run.outputs if name.removesuffix("_rate") in _LIKE_THETA]
    split = {name: parts.split(run.outputs[name]) for name in names}
    return dataclasses.replace(run, outputs=run.outputs | split)


def whole(run: Run, name: str) -> AnyArray:
    """An output as one array, even if it is in parts."""
    if hasattr(x := run.outputs[name] if name in run.outputs else getattr(run, name), "shape"):
        return x
    rows = [part.reshape(*run.status.shape, len(run.ts), -1) for part in jax.tree.leaves(x)]
    return namespace(rows[0]).concatenate(rows, -1)
