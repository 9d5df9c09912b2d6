"""Tell a loop that grows slowly from one that is stable, by running it on past its horizon."""

import dataclasses

import numpy as np

from htjax.errors import InputError
from htjax.ir import is_float, operations
from htjax.models.events import Event
from htjax.ode.status import Ending
from htjax.ode.tolerances import MOST_STEPS
from htjax.simulation import events
from htjax.simulation.inspection import describe
from htjax.studies.problem.designs import Design
from htjax.studies.problem.runs import Runs

#: The runs last this many times the horizon.
LONGER = 8
#: The shares of such a run at which it is read. They are uneven, so that no period can alias.
SHARES = np.append(np.sort(np.arange(256) * (5**0.5 - 1) / 2 % 1), 1)
_OVER_FIRST_EIGHTH = 10
_SATURATING = {
    *("max", "min", "clamp", "sign", "gt", "ge", "lt", "le", "lt_to", "le_to"),
    *("tanh", "logistic", "atan", "erf"),
}


def check_no_saturation(design: Design) -> None:
    """Refuse a loop whose instability can end in a limit cycle, which does not grow."""
    graph = describe(design.model, design.tuner, ()).graph
    moving = {x for x in graph.reach(graph.inputs.states) if is_float(graph.types[x])}
    nodes = (x for x in graph.needed(graph.outputs.rates) if moving.intersection(x.inputs))
    has_events = any(isinstance(x, Event) for x in events.of(design.model).values())
    if has_events or any(x.primitive.name in _SATURATING for x in operations(nodes)):
        raise InputError(
            "This loop has a saturation, a switch or an event, so its instability can end in a "
            "limit cycle, which only a limit can tell from a sound run. Set one on the size of its "
            "late motion, such as tail_error (--limits tail_error=0.1)."
        )


def grows(runs: Runs, output: str, longer: float = LONGER) -> tuple[np.ndarray, np.ndarray]:
    """Whether each draw grows in some entry of this output, and whether its longer run finished.

    An entry grows if its quartiles in the last eighth are further apart than its extremes were in
    the first half. A steady oscillation, noise, a ramp and a parabola all pass that. So that growth
    into a limit cycle counts, it also does if they are ten times as far apart as the extremes were
    in the first eighth.
    """
    start, steps = runs.ts[0], runs.solving.max_steps
    solving = runs.solving._replace(max_steps=steps and min(round(longer * steps), MOST_STEPS))
    ts = start + longer * (runs.ts[-1] - start) * SHARES
    run = dataclasses.replace(runs, ts=ts, solving=solving).saved(output)
    endings = np.asarray(run.endings).reshape(-1)
    x = np.asarray(run.outputs[output]).reshape(len(endings), len(ts), -1)
    with np.errstate(invalid="ignore", over="ignore"):
        low, high = np.quantile(x[:, SHARES >= 7 / 8], [0.25, 0.75], 1)
        half, eighth = (np.ptp(x[:, share >= SHARES], 1) for share in (1 / 2, 1 / 8))
        is_wider = (high - low > np.minimum(half, _OVER_FIRST_EIGHTH * eighth)).any(1)
    return is_wider | np.isin(endings, [Ending.DIVERGED, Ending.GROWING]), endings <= Ending.OK
