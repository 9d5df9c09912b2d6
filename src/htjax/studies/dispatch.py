"""Run a study's blocks on local devices or on a Dask cluster, and give the results in order."""

import collections
import contextlib
from collections.abc import Callable, Generator, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax

from htjax.engine.backends import interrupts
from htjax.engine.backends.threads import core_count, current_device
from htjax.studies.workers import Remote

if TYPE_CHECKING:
    import distributed

_T = TypeVar("_T")
_MOST_CPU_BLOCKS_AT_ONCE = 8


def in_order(
    work: Callable[[int], _T], blocks: range, client: "distributed.Client | None"
) -> Generator[_T, None, None]:
    """`work(block)` for each block. Only a few are in flight or waiting at any time."""
    with _locally(work) if client is None else _remotely(work, client) as pool:
        flying: collections.deque[Any] = collections.deque()
        try:
            for block in blocks:
                flying.append(pool.submit(block))
                if len(flying) >= pool.capacity():
                    yield pool.receive(flying.popleft().result())
            while flying:
                yield pool.receive(flying.popleft().result())
        finally:
            for future in flying:
                future.cancel()


def local_devices() -> list[Any]:
    """Every local device of the kind that JAX is set to use."""
    return jax.local_devices(backend=current_device().platform)


class _Pool(NamedTuple):
    submit: Callable[[int], Any]
    capacity: Callable[[], int]
    receive: Callable[[Any], Any] = lambda result: result


@contextlib.contextmanager
def _locally(work: Callable[[int], Any]) -> Iterator[_Pool]:
    """Each device gets whole blocks. Sharding one adaptive loop across them is far slower."""
    devices = local_devices()
    threads = len(devices)
    if devices[0].platform == "cpu":  # One block is summarised while the next is integrated.
        threads = max(threads, min(core_count(), _MOST_CPU_BLOCKS_AT_ONCE))

    def run(block: int) -> Any:
        with jax.default_device(devices[block % len(devices)]):
            return work(block)

    with contextlib.ExitStack() as stack:
        lanes = [stack.enter_context(interrupts.pool(1)) for _ in range(threads)]
        yield _Pool(lambda block: lanes[block % threads](run, block), lambda: 2 * threads)


@contextlib.contextmanager
def _remotely(work: Callable[[int], Any], client: Any) -> Iterator[_Pool]:
    remote = Remote(work, client)
    yield _Pool(remote.submit, lambda: 2 * max(sum(client.nthreads().values()), 1), remote.receive)
