"""Keep kernels on disk, for any number of processes and CPUs.

A kernel's folder is named after all that decides its source, so a later process need not trace the
solver. Warp names the machine code in it after the CPU's features, and so unlike CPUs can share it.
"""

import contextlib
import functools
import hashlib
import os
import tempfile
from pathlib import Path
from typing import Any

import diffrax
import jax

from htjax import caching, sources
from htjax.engine.backends.job import Job
from htjax.engine.stepping.field import field_of
from htjax.engine.tracing.digest import digest
from htjax.engine.tracing.graph import Graph


def folder_of(job: Job, has_lanes: bool) -> Path:
    """The folder of the job's kernel."""
    system, graph = job.system, job.system.graph
    # Equal graphs may have their constants, which the kernel reads by position, in other orders.
    equations = digest(graph, [graph.outputs, field_of(system).constants])
    lists = [len(x) for x in graph.outputs if isinstance(x, list)]
    form: Any = (
        lists,
        system.weights,
        system.solved,
        system.perturbed,
        system.may_stride,
        job.batched,
    )
    form += tuple(map(int, system.roles)), job.line
    solver = sources.contents([job.stepper.solver]), job.stepper.order
    key = _own_code(), equations, form, solver, job.keeping.count, _measuring(job), has_lanes
    return folder_named(repr(key))


def folder_named(text: str) -> Path:
    """The folder of the kernel that this text decides."""
    return root() / _hash(text.encode())[:32]


def _measuring(job: Job) -> bytes:
    def twice(times: list[Any], first: list[Any], second: list[Any]) -> Any:
        memory = job.keeping.advanced(None, times[:3], first)
        memory = job.keeping.advanced(memory, times[3:], second)
        return memory, job.keeping.closed(memory, times[3:], second)

    time = job.system.time
    outputs = [jax.ShapeDtypeStruct(shape, time.dtype) for shape in job.system.output_shapes]
    return digest(Graph(twice, [time] * 6, outputs, outputs))


def root() -> Path:
    """The folder of all kernels: in the cache if that can be written, or else the scratch."""
    if (cache := caching.directory()) is not None:
        with contextlib.suppress(OSError):
            (found := cache / "kernels").mkdir(parents=True, exist_ok=True)
            if os.access(found, os.W_OK):
                return found
    return scratch()


def scratch() -> Path:
    """A folder that lasts as long as this process."""
    return Path(_scratch().name)


def read(path: Path) -> str | None:
    """The text that `write` has put there, or `None` if it is not whole."""
    with contextlib.suppress(OSError):
        check, _, content = path.read_bytes().partition(b"\n")
        if check.decode("ascii", "replace") == _hash(content):
            return content.decode()
    return None


def write(path: Path, text: str) -> None:
    """Keep a text if the disk allows. A reader that finds it half written makes its own."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(f"{_hash(text.encode())}\n{text}".encode())


def is_intact(path: Path) -> bool:
    """Whether a file is as it was when it was first asked about. Damaged code could run on."""
    seal, found = path.with_name(f"{path.name}.seal"), _hash(path.read_bytes())
    if (known := read(seal)) is None:
        write(seal, found)
    return known in (None, found)


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="htjax-")


@functools.cache
def _own_code() -> tuple[str, ...]:
    """A hash of the code that writes the source, and the versions that it traces with."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return _hash(b"".join(x.read_bytes() for x in files)), jax.__version__, diffrax.__version__
