"""Integrate concrete draws by the fastest route, and account for those that fail."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from htjax.engine import routes, superposition
from htjax.engine.backends import threads
from htjax.engine.backends.job import Job
from htjax.engine.backends.xla import running
from htjax.engine.recovery import Recovery
from htjax.engine.routes import Route
from htjax.engine.status import NO_DERIVATIVE, Ending
from htjax.errors import DerivativeError


def integrate(job: Job, ts: Any, limits: Any, operands: Sequence[Any]) -> tuple[list[Array], Route]:
    """Each output and then each draw's `Ending`; and the route that gave them."""
    ts, limits, *operands = map(np.asarray, (ts, limits, *operands))
    results, route = _announced_run(job, ts, limits, operands)
    if not _endings(results).any():
        return results, route
    recovery = Recovery(_announced_run, job, ts, limits, operands, list(results))
    recovery.finish_stiff(otherwise=Ending.OUT_OF_STEPS)
    if job.system.original is not None and (recovery.endings > 0).any():
        _check_tangents(job, ts, limits, operands, recovery.endings)
    recovery.ask_second_opinions()
    recovery.finish_stiff(otherwise=Ending.LONG)
    return recovery.results, route


def _announced_run(
    job: Job, ts: Any, limits: Any, operands: Sequence[Any]
) -> tuple[list[Array], Route]:
    results, route = _first_run(job, ts, limits, operands)
    route.announce(job)
    return results, route


def _first_run(
    job: Job, ts: Any, limits: Any, operands: Sequence[Any]
) -> tuple[list[Array], Route]:
    arguments, platform = (job, ts, limits, operands), threads.current_device().platform
    may_combine = any(job.batched) and platform == "cpu" and job.engine != "kernel"
    if may_combine and (combined := superposition.combine(*arguments)):
        return combined, routes.SUPERPOSITION
    is_wide = platform != "cpu" and not job.system.is_solitary
    by_xla = running.integrate_wide if is_wide else running.integrate_tiled
    return routes.run(
        job,
        platform,
        lambda kernel: kernel.integrate(*arguments),
        lambda: (by_xla if any(job.batched) else running.integrate_one)(*arguments),
    )


def _check_tangents(job: Job, ts: Any, limits: Any, operands: Sequence[Any], endings: Any) -> None:
    """Refuse a derivative that fails where the run itself does not."""
    assert job.system.original is not None
    count, failed = len(job.system.original.operands), np.flatnonzero(endings > 0)
    plain = dataclasses.replace(job, system=job.system.original, batched=job.batched[:count])
    found, _ = integrate(plain, ts, limits, plain.take(operands[:count], failed))
    unexplained = endings[failed][np.broadcast_to(_endings(found) <= Ending.OK, failed.shape)]
    if unexplained.size and (unexplained == Ending.OUT_OF_STEPS).all():
        raise DerivativeError(
            "simulate cannot be differentiated here: the run finishes, but its derivatives run out "
            "of steps. Raise max_steps."
        )
    if unexplained.size:
        raise DerivativeError(f"simulate cannot be differentiated here: {NO_DERIVATIVE}.")


def _endings(results: list[Array]) -> Any:
    *_, endings = results
    return np.atleast_1d(endings)
