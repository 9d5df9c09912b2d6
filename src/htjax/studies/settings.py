"""A record of what a study ran, and a fingerprint that tells it from any other study."""

import hashlib
import importlib.metadata
import json
import platform
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from htjax.analysis import certificates
from htjax.engine import naming, tolerances
from htjax.engine.simulate import describe
from htjax.engine.threads import current_device
from htjax.engine.tracing import working_dtype
from htjax.studies.problem import Problem

_LARGEST_RECORDED_ARRAY = 400


def record(problem: Problem, options: dict[str, Any]) -> dict[str, Any]:
    """The settings as JSON values. `options` are those of the study that decide its result."""
    rtol, atol, *_ = tolerances.limits(problem.rtol, problem.atol, problem.max_steps).tolist()
    tuners = {
        name: _described(tuner) | {"outside_proof": certificates.reasons(problem.model, tuner)}
        for name, tuner in problem.tuners.items()
    }
    settings = {
        "name": problem.name,
        "model": _described(problem.model),
        "tuners": tuners,
        "priors": {name: _described(prior) for name, prior in problem.priors.items()},
        "times": {"first": problem.ts[0], "last": problem.ts[-1], "count": len(problem.ts)},
        "draws": problem.draws,
        "seed": problem.seed,
        "sampling": problem.sampling,
        "solver": "Tsit5" if problem.solver is None else type(problem.solver).__name__,
        "rtol": rtol,
        "atol": atol,
        "max_steps": problem.max_steps,
        "dtype": working_dtype().name,
        "platform": current_device().platform,
        "example": np.asarray(problem.example).tolist(),
        "labels": problem.labels._asdict(),
        **options,
    }
    text = json.dumps(settings)
    versions = {name: importlib.metadata.version(name) for name in ("htjax", "jax", "diffrax")}
    versions["python"] = platform.python_version()
    return json.loads(text) | {"versions": versions, "fingerprint": _fingerprint(problem, text)}


def _described(tree: Any) -> dict[str, Any]:
    numbers = {path: x for path, x in naming.numbers(tree).items() if x is not None}
    return {"type": type(tree).__name__} | {
        path: np.asarray(x).tolist() if _is_recordable(x) else f"array of shape {np.shape(x)}"
        for path, x in numbers.items()
    }


def _is_recordable(x: Any) -> bool:
    return np.size(x) <= _LARGEST_RECORDED_ARRAY and not naming.is_key(x)


def _fingerprint(problem: Problem, settings: str) -> str:
    """A hash of the traced equations, so that it sees inside the user's own functions too."""
    digest = hashlib.sha256(settings.encode())

    def add(arrays: Sequence[Any]) -> None:
        for x in arrays:
            digest.update(np.asarray(jax.random.key_data(x) if naming.is_key(x) else x).tobytes())

    for tuner in problem.tuners.values():
        system, numbers = describe(problem.model, tuner, ())
        nodes = [(x.primitive.name, x.inputs, str(x.params)) for x in system.graph.nodes]
        digest.update(re.sub(r"0x[0-9a-f]+", "", str([nodes, system.graph.outputs])).encode())
        add([*numbers, *system.graph.constants.values()])
    first = problem.sample(range(16))
    add([problem.ts, *jax.tree.leaves(first)])
    return digest.hexdigest()
