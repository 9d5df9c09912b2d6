"""Run a study's blocks on local devices or on a Dask cluster, and give the results in order."""

import collections
import contextlib
import functools
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np

from htjax.config import configure
from htjax.engine.structure import working_dtype
from htjax.engine.threads import core_count, current_device

if TYPE_CHECKING:
    import distributed

_T = TypeVar("_T")
_MOST_CPU_BLOCKS_AT_ONCE = 8


def in_order(
    work: Callable[[int], _T], blocks: range, client: "distributed.Client | None"
) -> Generator[_T, None, None]:
    """`work(block)` for each block. Only a few are in flight or waiting at any time."""
    float64 = working_dtype() == np.float64
    with _locally(work, float64) if client is None else _remotely(work, float64, client) as pool:
        flying: collections.deque[Any] = collections.deque()
        try:
            for block in blocks:
                flying.append(pool.submit(block))
                if len(flying) >= pool.capacity():
                    yield flying.popleft().result()
            while flying:
                yield flying.popleft().result()
        finally:
            for future in flying:
                future.cancel()


def local_devices() -> list[Any]:
    """Every local device of the kind that JAX is set to use."""
    return jax.local_devices(backend=current_device().platform)


class _Pool(NamedTuple):
    submit: Callable[[int], Any]
    capacity: Callable[[], int]


@contextlib.contextmanager
def _locally(work: Callable[[int], Any], float64: bool) -> Iterator[_Pool]:
    """Each device gets whole blocks. Sharding one adaptive loop across them is far slower."""
    devices = local_devices()
    threads = len(devices)
    if devices[0].platform == "cpu":  # One block is summarised while the next is integrated.
        threads = max(threads, min(core_count(), _MOST_CPU_BLOCKS_AT_ONCE))

    def run(block: int) -> Any:
        with jax.enable_x64(float64), jax.default_device(devices[block % len(devices)]):
            return work(block)

    with contextlib.ExitStack() as stack:
        lanes = [stack.enter_context(ThreadPoolExecutor(1)) for _ in range(threads)]
        yield _Pool(lambda block: lanes[block % threads].submit(run, block), lambda: 2 * threads)


@contextlib.contextmanager
def _remotely(work: Callable[[int], Any], float64: bool, client: Any) -> Iterator[_Pool]:
    import cloudpickle

    # As a task's result, the work reaches each worker once and survives the loss of any of them.
    parcel = client.submit(bytes, cloudpickle.dumps(work))
    yield _Pool(
        lambda block: client.submit(
            _on_worker, parcel, float64, block, pure=False, priority=-block
        ),
        lambda: 2 * max(sum(client.nthreads().values()), 1),
    )


def _on_worker(parcel: bytes, float64: bool, block: int) -> Any:
    work = _unwrap(parcel, float64)
    with jax.enable_x64(float64):
        return work(block)


@functools.lru_cache(maxsize=4)
def _unwrap(parcel: bytes, float64: bool) -> Any:
    """Unpickled once, the user's functions keep their identity and so their compiled code."""
    import cloudpickle

    configure(float32=not float64)
    return cloudpickle.loads(parcel)
