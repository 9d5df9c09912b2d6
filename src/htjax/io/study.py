"""Study files: a `Problem` in TOML.

A table with a `type` names one of the library's classes, and its other keys are that class's
arguments. So the file and Python share every name, and the classes do the checking.
"""

import contextlib
import inspect
import json
import tomllib
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from htjax import checks
from htjax.engine.steppers import solver_named
from htjax.errors import InputError, unknown
from htjax.io import decoding, vocabulary
from htjax.io.expressions import Expression
from htjax.models.design import state_feedback
from htjax.models.effects import Actuator, Effects
from htjax.models.mrac import MRAC
from htjax.signals.base import as_signal
from htjax.studies.problem import Labels, Problem
from htjax.tuners.modifications import Modified

MOST_BYTES, MOST_DEPTH, MOST_TIMES = 2**20, 12, 100_000
_SECTIONS = "name", "model", "prior", "tuners", "vary", "run", "labels"
_RUN = (
    "horizon",
    "start",
    "times",
    "draws",
    "seed",
    "sampling",
    "solver",
    "rtol",
    "atol",
    "max_steps",
    "theta0",
    "example",
)


class _MistakeError(InputError):
    """An error that already names its key."""


def read_study(path: str | Path) -> Problem:
    """The problem that a study file describes. `htjax new` writes one to start from."""
    path = Path(path)
    text, code_page = next(decoding.readings(path, decoding.read_bytes(path, MOST_BYTES)))
    try:
        document = tomllib.loads(text.replace("\xa0", " "))
        _check_depth(document, MOST_DEPTH)
        if code_page and not json.dumps(document, ensure_ascii=False, default=str).isascii():
            warnings.warn(
                f"{path} is not clean UTF-8, so its names were read as {code_page}.", stacklevel=2
            )
        return _problem(document, path.stem)
    except RecursionError:
        raise InputError(f"{path} is nested more than {MOST_DEPTH} levels deep.") from None
    except ValueError as error:
        kind = "" if isinstance(error, InputError) else "not valid TOML: "
        raise InputError(f"{path}: {kind}{error}") from None


def _check_depth(node: Any, room: int) -> None:
    if isinstance(node, dict | list):
        if not room:
            raise RecursionError
        for child in node.values() if isinstance(node, dict) else node:
            _check_depth(child, room - 1)


@contextlib.contextmanager
def _at(key: str) -> Iterator[None]:
    """Put the key in front of any error below."""
    try:
        yield
    except _MistakeError:
        raise
    except InputError as error:
        raise _MistakeError(f"{key}: {error}") from None


def _table(
    value: Any, key: str, allowed: Collection[str] | None = None, needed: Collection[str] = ()
) -> dict[str, Any]:
    with _at(key):
        if not isinstance(value, dict):
            raise InputError(f"expected a table of keys, but found {value!r:.60}.")
        for name in value if allowed is not None else ():
            if allowed is not None and name not in allowed:
                raise unknown("key", name, allowed)
        for name in needed:
            if name not in value:
                raise InputError(f"the key {name!r} is missing.")
    return dict(value)


def _problem(document: dict[str, Any], stem: str) -> Problem:
    _table(document, "top level", _SECTIONS, ("model", "prior", "tuners"))
    model, prior = _model(document["model"]), _typed(document["prior"], "prior", vocabulary.PRIORS)
    tuners = {name: _tuner(x, name) for name, x in _table(document["tuners"], "tuners").items()}
    vary = {
        name: _typed(x, f"vary.{name}", vocabulary.PRIORS)
        for name, x in _table(document.get("vary", {}), "vary").items()
    }
    run = _table(document.get("run", {}), "run", _RUN)
    for name, value in run.items():
        with _at(key := f"run.{name}"):
            if name == "theta0" and isinstance(value, dict):
                run[name] = _typed(value, key, vocabulary.PRIORS)
            elif name in ("solver", "sampling"):
                run[name] = solver_named(str(value)) if name == "solver" else str(value)
            else:
                _numbers(value)
    with _at("run"):
        start, horizon = (
            checks.array(x, run.pop(x, default), 0)
            for x, default in (("start", 0), ("horizon", 50))
        )
        if horizon <= start:
            raise InputError(f"horizon must be after the start, {start:g}, but it is {horizon:g}.")
        if (times := checks.count("times", run.pop("times", 501), least=2)) > MOST_TIMES:
            raise InputError(f"times is {times:,}. The limit is {MOST_TIMES:,}.")
    labels = _table(document.get("labels", {}), "labels", Labels._fields)
    names = labels.pop("states", [])
    with _at("labels.states"):
        if not isinstance(names, list):
            raise InputError(f"expected a list of names, but found {names!r:.60}.")
    shown = Labels(tuple(map(str, names)), **{key: str(x) for key, x in labels.items()})
    ts = np.linspace(start, horizon, times)
    return Problem(
        model,
        tuners,
        prior,
        ts,
        name=str(document.get("name", stem)),
        vary=vary,
        labels=shown,
        **run,
    )


def _model(value: Any) -> Any:
    table = _table(value, "model")
    kind, make = _kind(table, "model", vocabulary.MODELS)
    if make is MRAC and "plant" in table:
        loop = _call(state_feedback, table.pop("plant"), "model.plant")
        if given := {"a_m", "b", "b_command"} & set(table):
            raise _MistakeError(
                f"model: {min(given)} comes from model.plant. Leave one of them out."
            )
        supplied = {
            "a_m": loop.a_m,
            "b": loop.b,
            "b_command": loop.b_command,
            "baseline": loop.baseline,
        }
        return _call(MRAC, table, "model", supplied, len(loop.a_m))
    matrix = table.get("a_m", table.get("a"))
    states = len(matrix) if isinstance(matrix, list) and kind != "regression" else 0
    return _call(
        make,
        table,
        "model",
        {"baseline": None} if make is MRAC else {},
        states,
        ["plant"] * (make is MRAC),
    )


def _tuner(value: Any, name: str) -> Any:
    table, key = {"type": name} | _table(value, f"tuners.{name}"), f"tuners.{name}"
    changes = table.pop("modifications", [])
    _, make = _kind(table, key, vocabulary.TUNERS)
    law = _call(make, table, key, also=["modifications"])
    changes = changes if isinstance(changes, list) else [changes]
    built = [
        _typed(x, f"{key}.modifications[{i}]", vocabulary.MODIFICATIONS)
        for i, x in enumerate(changes)
    ]
    return Modified(law, *built) if built else law


def _kind(table: dict[str, Any], key: str, kinds: Mapping[str, Any]) -> tuple[str, Any]:
    """Take `type` out of the table, and give it with its class."""
    with _at(key):
        if "type" not in table:
            raise InputError(f"the key 'type' is missing. It is one of: {', '.join(kinds)}.")
        if (kind := str(table.pop("type")).strip().lower()) not in kinds:
            raise unknown("type", kind, kinds)
    return kind, kinds[kind]


def _typed(value: Any, key: str, kinds: Mapping[str, Any]) -> Any:
    table = _table(value, key)
    return _call(_kind(table, key, kinds)[1], table, key)


def _call(
    make: Callable[..., Any],
    value: Any,
    key: str,
    supplied: Mapping[str, Any] = {},
    states: int = 0,
    also: Collection[str] = (),
) -> Any:
    """`make(**table)`. `also` names keys that the caller has dealt with, for suggestions."""
    signature = inspect.signature(make.__init__ if isinstance(make, type) else make)  # type: ignore[misc]
    parameters = {
        k: x for k, x in signature.parameters.items() if k != "self" and k not in supplied
    }
    needed = [name for name, x in parameters.items() if x.default is x.empty]
    arguments = _table(value, key, [*parameters, *also], needed)
    for name, x in arguments.items():
        with _at(inner := f"{key}.{name}"):
            arguments[name] = _argument(name, x, inner, parameters[name].default, states)
    with _at(key):
        return make(**arguments, **supplied)


def _argument(name: str, value: Any, key: str, default: Any, states: int) -> Any:
    match name:
        case "features" if states:
            return _features(value, key, states)
        case "features" | "command" | "input" | "noise" | "disturbance" | "drift":
            return _signal(value, key)
        case "terms":
            return [
                _signal(x, f"{key}[{i}]")
                for i, x in enumerate(value if isinstance(value, list) else [value])
            ]
        case "effects" | "actuator":
            return _call(Effects if name == "effects" else Actuator, value, key)
        case "factor":
            return _typed(value, key, vocabulary.PRIORS)
    if isinstance(default, bool) and not isinstance(value, bool):
        raise InputError(f"expected true or false, but found {value!r:.60}.")
    return value if isinstance(default, bool) else _numbers(value)


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_numbers, value))
    if isinstance(value, bool) or not isinstance(value, int | float):
        hint = " Write it without quotes, and with a decimal point." * isinstance(value, str)
        raise InputError(f"expected a number or a list of numbers, but found {value!r:.60}.{hint}")
    return value


def _signal(value: Any, key: str) -> Any:
    with _at(key):
        if isinstance(value, dict):
            return _typed(value, key, vocabulary.SIGNALS)
        if isinstance(value, list):
            value = [
                _signal(x, f"{key}[{i}]") if isinstance(x, str | dict) else _numbers(x)
                for i, x in enumerate(value)
            ]
            return as_signal("the signal", value)
        return as_signal(
            "the signal", Expression(value) if isinstance(value, str) else _numbers(value)
        )


def _features(value: Any, key: str, states: int) -> vocabulary.Features:
    parts = []
    for i, part in enumerate(value if isinstance(value, list) else [value]):
        with _at(inner := f"{key}[{i}]" if isinstance(value, list) else key):
            if isinstance(part, dict):
                parts.append(_typed(part, inner, vocabulary.FEATURES | vocabulary.SIGNALS))
            else:
                parts.append(
                    Expression(part, states=states)
                    if isinstance(part, str)
                    else _signal(part, inner)
                )
    if not parts:
        raise InputError("expected at least one feature.")
    return vocabulary.Features(tuple(parts))
