"""Which engine runs a job, and why."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar

from htjax.engine.backends.job import Job
from htjax.engine.backends.kernel import building, cpu, gpu
from htjax.engine.backends.kernel.program import UnsupportedError
from htjax.errors import InputError, warn
from htjax.journal import LOG

_T = TypeVar("_T")
KERNELS = {"cpu": cpu, "gpu": gpu}
#: For each platform whose kernel has failed in this process, the reason. XLA runs there instead.
_distrusted: dict[str, str] = {}


@dataclasses.dataclass(frozen=True)
class Route:
    """An engine and the reason for it. All compare equal, so that runs are trees of one shape."""

    engine: str | None = dataclasses.field(compare=False)
    reason: str = dataclasses.field(compare=False)

    def announce(self, job: Job) -> None:
        """Tell the log. A study's single draws are a detail."""
        level = logging.INFO if any(job.batched) else logging.DEBUG
        LOG.log(level, "%s, because %s.", self.engine, self.reason)


UNKNOWN = Route(None, "it is chosen when the transformed function runs, and told to the log")
SUPERPOSITION = Route("xla", "a few runs give all the draws, by superposition")


def run(
    job: Job,
    platform: str,
    by_kernel: Callable[[Any], _T],
    by_xla: Callable[[], _T],
    obstacle: str | None = None,
) -> tuple[_T, Route]:
    """The results of one of these, and the route. `by_kernel` gets the platform's module."""
    if (route := choose(job, platform, obstacle or _distrusted.get(platform))).engine == "kernel":
        try:
            return by_kernel(KERNELS[platform]), route
        except (building.BuildError, gpu.DistrustError) as error:
            route = _without_kernel(job, str(error))
            if isinstance(error, gpu.DistrustError):
                _distrusted[platform] = route.reason
            warn(f"XLA takes over from the kernel, because {error}. Please report this.")
    return by_xla(), route


def choose(job: Job, platform: str, obstacle: str | None = None) -> Route:
    """The route of a job on a `"cpu"` or a `"gpu"`. The caller may know of an `obstacle`."""
    if job.engine == "xla":
        return Route("xla", "it was asked for")
    if job.engine == "auto" and not any(job.batched):
        return Route("xla", "it starts sooner for a single draw")
    if obstacle := obstacle or _obstacle(job, platform):
        return _without_kernel(job, obstacle)
    is_asked = job.engine == "kernel"
    return Route("kernel", "it was asked for" if is_asked else "it is faster for a batch")


def _without_kernel(job: Job, reason: str) -> Route:
    if job.engine == "kernel":
        raise InputError(
            f"The engine kernel cannot run this, because {reason}. Use the engine auto or xla."
        )
    return Route("xla", reason)


@functools.lru_cache(maxsize=256)
def _obstacle(job: Job, platform: str) -> str | None:
    """Why the kernel cannot run the job. A fault of Warp's shows when the kernel is called."""
    try:
        building.begin(job, platform)
    except building.BuildError:
        return None
    except UnsupportedError as error:
        return str(error)
    return None
