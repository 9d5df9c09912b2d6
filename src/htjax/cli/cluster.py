"""Start or join a Dask cluster."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from htjax import checks
from htjax.cli.options import Cluster
from htjax.engine.threads import core_count
from htjax.errors import InputError

if TYPE_CHECKING:
    import distributed

_SECONDS_TO_CONNECT = 4


@contextlib.contextmanager
def connect(cluster: Cluster) -> Iterator["distributed.Client | None"]:
    """A client of a new local cluster or of a running scheduler, or `None` with neither."""
    workers, scheduler = cluster.workers, cluster.scheduler
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers to start a cluster or --scheduler to join one, not both.")
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(
            "A cluster needs Dask. Install htjax with its extra: htjax[cluster]."
        ) from None
    with contextlib.ExitStack() as stack:
        # Dask otherwise waits half a minute for a worker that has died.
        stack.enter_context(
            dask.config.set({"distributed.comm.timeouts.connect": _SECONDS_TO_CONNECT})
        )
        if workers is not None:
            threads = str(max(core_count() // checks.count("--workers", workers), 1))
            local = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                worker_dashboard_address=None,
                env={"HTJAX_THREADS": threads},
            )
            scheduler = stack.enter_context(local).scheduler_address
        try:
            client = distributed.Client(scheduler, timeout=_SECONDS_TO_CONNECT)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler} ({error}). Check that it is running, "
                "and that the address has the form tcp://host:8786."
            ) from error
        yield stack.enter_context(client)
