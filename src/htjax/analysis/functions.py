"""Metrics as the user's functions of a run. A made-up run shows what one reads and gives."""

import contextlib
import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax import sources
from htjax.config import working_dtype
from htjax.errors import InputError, unknown
from htjax.ir import Graph, digest
from htjax.partition import Partition
from htjax.simulation.events import TIME_OF, Occurrences
from htjax.simulation.run import Run, in_parts

#: A larger output is one number for each draw, repeated, which takes no memory unless it is read.
_MOST_MADE_UP = 500_000


@dataclasses.dataclass(frozen=True, eq=False)
class UserFunction:
    """A function with this name, for runs whose outputs have these shapes at each of `ts`."""

    name: str
    function: Callable[[Run], Any]
    shapes: Mapping[str, tuple[int, ...]]
    parts: Partition
    ts: Any
    events: Collection[str] = ()

    def __call__(self, run: Run) -> Any:
        """Each draw's value. The function gets the run as `simulate` would give it."""
        with np.errstate(all="ignore"):  # A failed draw's outputs are not finite.
            found = self.function(in_parts(run, self.parts))
        values = found if isinstance(found, jax.Array) else _numbers(self.name, found)
        if values.shape != run.status.shape or values.dtype.kind == "c":
            raise _ShapeError(
                f"{self.name} must give one number for each draw, shape {run.status.shape}, but "
                f"it gave shape {values.shape}. A run's outputs have the shape (draws, times, ...)."
            )
        return values.astype(working_dtype())

    def reads(self) -> tuple[str, ...]:
        """The outputs without which it fails or changes. If it cannot be tried, that is all."""
        offered = [*self.shapes, *(f"{name}_rate" for name in self.shapes)]
        offered += [TIME_OF + name for name in self.events]
        outputs = self._made_up(offered)
        try:
            wanted = self._tried(outputs)
        except _ShapeError:
            raise
        except Exception as error:
            missing = re.match(r"Unknown saved output '(.*?)'\.", str(error))
            if missing and isinstance(error, AttributeError):
                raise unknown(
                    f"output in the metric {self.name}:", missing[1], self.shapes
                ) from None
            return tuple(self.shapes)
        for name in offered[::-1]:
            fewer = {key: x for key, x in outputs.items() if key != name}
            with contextlib.suppress(Exception):
                if np.array_equal(self._tried(fewer), wanted, equal_nan=True):
                    outputs = fewer
        return tuple(outputs)

    def check_draws_apart(self, names: Iterable[str]) -> None:
        """Refuse it if a draw's value depends on other draws, and so on the size of a block."""
        outputs = self._made_up(names)
        changed = {name: jnp.asarray(x).at[1:].multiply(-3) for name, x in outputs.items()}
        try:
            first, second = self._tried(outputs)[0], self._tried(changed)[0]
        except Exception:  # Made-up numbers need not suit it.
            return
        if not np.allclose(first, second, rtol=1e-4, atol=0, equal_nan=True):
            raise InputError(
                f"The metric {self.name} mixes the draws: one draw's value changes with the "
                "others. Reduce over time, which is axis 1, and not over axis 0."
            )

    def has_derivative(self, names: Iterable[str]) -> bool:
        """Whether JAX can differentiate it, and finds more than steps."""

        def pulled(outputs: dict[str, Array], weights: Array) -> Any:
            return jax.vjp(lambda x: self(self._run(x)), outputs)[1](weights)

        given = self._made_up(names), jnp.ones(self._draws)
        with contextlib.suppress(Exception):
            graph = Graph(pulled, *given)
            return not graph.reach(graph.inputs[-1:]).isdisjoint(jax.tree.leaves(graph.outputs))
        try:  # It may branch on values, and so have no trace.
            pulled(*given)
        except Exception as error:
            return not isinstance(error, jax.errors.JAXTypeError)
        return True

    def identity(self, names: Iterable[str]) -> str:
        """A text that changes with what it computes, alike in any process."""
        try:
            return digest(Graph(lambda x: self(self._run(x)), self._made_up(names))).hex()
        except Exception:
            return repr(sources.contents([self.function]))

    @functools.cached_property
    def _draws(self) -> int:
        """So many that no other axis can be taken for theirs."""
        sizes = {len(self.ts), *(n for shape in self.shapes.values() for n in shape)}
        return next(n for n in range(3, len(sizes) + 4) if n not in sizes)

    def _made_up(self, names: Iterable[str]) -> dict[str, Array]:
        def numbers(name: str) -> Any:
            shape = self.shapes.get(name, self.shapes.get(name.removesuffix("_rate"), ()))
            rng = np.random.default_rng(list(name.encode()))
            whole = self._draws, len(self.ts), *shape
            is_large = math.prod(whole) > _MOST_MADE_UP
            sizes = self._draws, 1 if is_large else len(self.ts), *[1] * len(shape)
            view = np.broadcast_to(rng.uniform(0.5, 1.5, sizes).astype(working_dtype()), whole)
            return view if is_large else jax.device_put(view)

        return {name: numbers(name) for name in names}

    def _run(self, outputs: dict[str, Any]) -> Run:
        status = jax.device_put(np.zeros(self._draws, np.int32))
        times = {x: outputs.get(TIME_OF + x) for x in self.events}
        events = {k: Occurrences(x[:, -1], status + 1) for k, x in times.items() if x is not None}
        return Run(self.ts, outputs, status, status, events=events)

    def _tried(self, outputs: dict[str, Any]) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(self(self._run(outputs)))


class _ShapeError(InputError):
    """What a function gave is not one real number for each draw."""


def _numbers(name: str, found: Any) -> Any:
    with contextlib.suppress(ValueError):
        if (values := np.asarray(found)).dtype.kind in "biuf":
            return values
    raise _ShapeError(f"{name} must give one number for each draw, not {found!r:.60}.")
