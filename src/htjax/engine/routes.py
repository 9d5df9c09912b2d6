"""Which engine runs a job, and why."""

import dataclasses
import functools
import logging

from htjax.engine.backends.job import Job
from htjax.engine.backends.kernel import building, gpu
from htjax.engine.backends.kernel.program import UnsupportedError
from htjax.errors import InputError, warn

_LOG = logging.getLogger("htjax")
_distrusted: dict[str, str] = {}


@dataclasses.dataclass(frozen=True)
class Route:
    """An engine and the reason for it. All compare equal, so that all runs are trees of one shape."""

    engine: str | None = dataclasses.field(compare=False)
    reason: str = dataclasses.field(compare=False)

    def announce(self) -> None:
        """Tell the log."""
        _LOG.info("Engine: %s, because %s.", self.engine, self.reason)


UNKNOWN = Route(None, "it is chosen when the transformed function runs, and told to the log")
SUPERPOSITION = Route("xla", "a few runs give all the draws, by superposition")


def choose(job: Job, platform: str, *, is_compiled: bool = False) -> Route:
    """The route of a job on a `"cpu"` or a `"gpu"`, called plainly or inside the user's `jit`."""
    if job.engine == "xla":
        return Route("xla", "it was asked for")
    if job.engine == "auto" and not any(job.batched):
        return Route("xla", "it starts sooner for a single draw")
    if obstacle := _distrusted.get(platform) or _obstacle(job, platform):
        return _without_kernel(job, obstacle)
    if is_compiled and platform == "gpu":
        try:
            gpu.check_device()
        except gpu.DistrustError as error:
            return give_up(job, platform, error)
    is_asked = job.engine == "kernel"
    return Route("kernel", "it was asked for" if is_asked else "it is faster for a batch")


def give_up(job: Job, platform: str, error: Exception) -> Route:
    """The route from now on, since the kernel has failed on this platform."""
    _distrusted[platform] = str(error)
    route = _without_kernel(job, str(error))
    warn(f"XLA takes over from the kernel, because {error}. Please report this.")
    return route


def _without_kernel(job: Job, reason: str) -> Route:
    if job.engine == "kernel":
        raise InputError(
            f"The kernel cannot run this problem: {reason}. Use the engine auto or xla."
        )
    return Route("xla", reason)


@functools.lru_cache(maxsize=256)
def _obstacle(job: Job, platform: str) -> str | None:
    """Why the kernel cannot run the job. If it can, it is then ready."""
    try:
        building.kernel(job, platform)
    except building.BuildError as error:
        if job.engine == "auto":
            warn(f"XLA takes over from the kernel, because {error}.")
        return str(error)
    except UnsupportedError as error:
        return str(error)
    return None
