"""What the names in a metric's formula mean, for one model and tuner."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from htjax.errors import InputError, unknown
from htjax.models.base import AbstractModel
from htjax.simulation import naming
from htjax.simulation.closed_loop import NUMBER
from htjax.simulation.events import COUNT, TIME_OF
from htjax.simulation.inspection import event_kinds, output_shapes, take_apart
from htjax.tuners.base import AbstractTuner

_LETTERS = {"x": "state", "y": "measurement", "u": "control", "r": "command", "e": "error"}


class Quantity(NamedTuple):
    """An output or a number of the loop, or one entry of it, by its place among them all."""

    output: str
    shape: tuple[int, ...]
    place: int | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same at every time."""
        return self.output.startswith((NUMBER, TIME_OF, COUNT))

    def entries(self) -> list["Quantity"]:
        """The single numbers in it."""
        places = range(math.prod(self.shape)) if self.place is None else [self.place]
        return [self._replace(place=i) for i in places]

    def at(self, name: str, index: Sequence[int]) -> "Quantity":
        """The entry with this index, which counts from 0."""
        shape = self.shape if self.place is None else ()
        return self._replace(place=naming.place(name, shape, index))


class Vocabulary:
    """The outputs, their entries such as `x1`, the user's names for them, numbers and events."""

    def __init__(self, model: AbstractModel, tuner: AbstractTuner) -> None:
        self.shapes, self._own = output_shapes(model, tuner), model._entries()
        self.events = event_kinds(take_apart(model, tuner)[0])
        numbers = naming.numbers({"model": model, "tuner": tuner}).items()
        self.numbers = {
            k: np.shape(x) for k, x in numbers if x is not None and not naming.is_key(x)
        }

    def names(self) -> list[str]:
        """Those that a message suggests."""
        letters = [
            letter + (str(i + 1) if size > 1 or letter == "x" else "")
            for letter, output in _LETTERS.items()
            if output in self.shapes and (size := math.prod(self.shapes[output]))
            for i in range(min(size, 4))
        ]
        numbers = [naming.short_name(path, list(self.numbers)) for path in self.numbers]
        return list(dict.fromkeys([*self._own, *letters, *self.shapes, *numbers]))

    def __getitem__(self, name: str) -> Quantity:
        paths = [path for path in self.numbers if f".{path}".endswith(f".{name}")]
        # Beside a name that the user gave, a field of the library's that has it is not meant.
        own = [path for path in paths if ".parameters." in path]
        paths = own if own or name in self._own else paths
        found = {path: Quantity(NUMBER + path, self.numbers[path]) for path in paths}
        if signal := self._signal(name):
            found[signal.output + ("" if signal.place is None else str(signal.place + 1))] = signal
        if len(found) > 1:
            raise InputError(f"{name!r} could mean {' or '.join(found)}. Use one of those names.")
        if not found:
            raise unknown("name", name, [*self.names(), "t", "pi"])
        return found.popitem()[1]

    def _signal(self, name: str) -> Quantity | None:
        if name in self._own:
            output, place = self._own[name]
            return Quantity(output, self.shapes[output], place)
        if (output := name if name in self.shapes else _LETTERS.get(name, "")) in self.shapes:
            return Quantity(output, self.shapes[output])
        if name.endswith("_rate") and (base := self._signal(name.removesuffix("_rate"))):
            return (
                None
                if base.output.endswith("_rate")
                else base._replace(output=f"{base.output}_rate")
            )
        if not (numbered := re.fullmatch(r"(.*\D)([1-9]\d{0,8})", name)):
            return None
        output, place = numbered[1], int(numbered[2]) - 1
        shape = self.shapes.get(
            output := output if output in self.shapes else _LETTERS.get(output, "")
        )
        return (
            Quantity(output, shape, place)
            if shape is not None and place < math.prod(shape)
            else None
        )
