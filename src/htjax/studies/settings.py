"""A record of what a study ran, and a fingerprint that tells it from any other study."""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import json
import platform
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from htjax import checks
from htjax.engine import naming, steppers, tolerances
from htjax.engine.inspection import describe
from htjax.engine.structure import working_dtype
from htjax.engine.threads import current_device
from htjax.studies import draws
from htjax.studies.problem import Problem

_LARGEST_RECORDED_ARRAY = 400
_FOREIGN = b"a user's code"


def record(problem: Problem, options: dict[str, Any]) -> dict[str, Any]:
    """The settings as JSON values. `options` are those of the study that decide its result."""
    rtol, atol, *_ = tolerances.limits(problem.rtol, problem.atol, problem.max_steps).tolist()
    atol = atol or rtol / 100
    settings = {
        "name": problem.name,
        "model": _described(problem.model),
        "tuners": {name: _described(tuner) for name, tuner in problem.tuners.items()},
        "priors": {name: _described(prior) for name, prior in draws.priors(problem).items()},
        "times": {"first": problem.ts[0], "last": problem.ts[-1], "count": len(problem.ts)},
        "draws": problem.draws,
        "seed": problem.seed,
        "sampling": problem.sampling,
        "solver": _solver(steppers.resolve(problem.solver)),
        "rtol": rtol,
        "atol": atol,
        "max_steps": problem.max_steps,
        "dtype": working_dtype().name,
        "platform": current_device().platform,
        "example": np.asarray(problem.example).tolist(),
        "labels": problem.labels,
        **options,
    }
    text = json.dumps(settings)
    versions = {name: importlib.metadata.version(name) for name in ("htjax", "jax", "diffrax")}
    versions["python"] = platform.python_version()
    return json.loads(text) | {"versions": versions, "fingerprint": _fingerprint(problem, text)}


def _solver(solver: Any) -> str:
    """The class's name, with the options if they are not its defaults."""
    with contextlib.suppress(TypeError):  # Some solvers have no defaults.
        if eqx.tree_equal(solver, type(solver)()):
            return type(solver).__name__
    return " ".join(eqx.tree_pformat(solver, short_arrays=False).split())


def _described(tree: Any) -> dict[str, Any]:
    numbers = {path: x for path, x in naming.numbers(tree).items() if x is not None}
    return {"type": type(tree).__name__} | {
        path: np.asarray(x).tolist() if _is_recordable(x) else f"array of shape {np.shape(x)}"
        for path, x in numbers.items()
    }


def _is_recordable(x: Any) -> bool:
    return np.size(x) <= _LARGEST_RECORDED_ARRAY and not naming.is_key(x)


def _fingerprint(problem: Problem, settings: str) -> str:
    """A hash of the study. htjax's own classes enter by name, so that it outlives a release."""
    digest = hashlib.sha256(settings.encode())
    parts = problem.model, *problem.tuners.values()
    priors = draws.priors(problem)
    theta0 = None if "theta0" in priors else checks.optional(checks.real, "theta0", problem.theta0)
    digest.update(b"".join(_parts([parts, priors, problem.ts, theta0])))
    if _FOREIGN in _parts(priors):
        digest.update(b"".join(_parts(problem.sample(range(16)))))
    # Only its traced equations tell one user's function from another.
    if _FOREIGN in _parts(parts):
        for tuner in problem.tuners.values():
            graph = describe(problem.model, tuner, ()).graph
            nodes = [(x.primitive.name, x.inputs, str(x.params)) for x in graph.nodes]
            digest.update(re.sub(r"0x[0-9a-f]+", "", str([nodes, graph.outputs])).encode())
            digest.update(b"".join(_parts(list(graph.constants.values()))))
    return digest.hexdigest()


def _parts(node: Any) -> Iterator[bytes]:
    """All that is set in a tree. A field that is `None` leaves no trace, so one can be added."""
    if naming.is_number(node):
        yield np.asarray(jax.random.key_data(node) if naming.is_key(node) else node).tobytes()
    elif isinstance(node, list | tuple | dict):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _parts(child)
    elif dataclasses.is_dataclass(node) or callable(node):
        source: Any = node if hasattr(node, "__name__") else type(node)
        is_ours = str(getattr(source, "__module__", "")).partition(".")[0] in ("htjax", "_operator")
        yield source.__name__.encode() if is_ours else _FOREIGN
        for field in dataclasses.fields(node) if dataclasses.is_dataclass(node) else ():
            if (child := getattr(node, field.name)) is not None:
                yield field.name.encode()
                yield from _parts(child)
    elif isinstance(node, int | str):
        yield repr(node).encode()
