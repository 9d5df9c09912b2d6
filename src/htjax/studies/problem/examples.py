"""The single runs that figures show."""

import jax
import numpy as np

from htjax.analysis import certificates
from htjax.engine.run import Run
from htjax.engine.tracing.inspection import available_outputs
from htjax.studies.problem.definition import Problem, Runs
from htjax.studies.problem.draws import Draws
from htjax.tuners.base import AbstractTuner

_OUTPUTS = (
    *("theta", "theta_star", "error_norm", "regret", "features", "lyapunov", "regret_bound"),
    *("output", "prediction", "state", "reference", "state_estimate", "control", "input"),
    "ideal_theta",
)


def example(problem: Problem, tuner: AbstractTuner, draw: Draws | None = None) -> Run:
    """One draw's run with all that figures show. By default the draw is the problem's example."""
    if draw is None and isinstance(problem.example, int):
        draw = problem.sample(problem.example)
    elif draw is None:
        draw = problem.sample(0)._replace(theta_star=problem.example)
    offered = set(available_outputs(problem.model, tuner))
    if not certificates.outputs_for(problem.model, tuner):
        offered -= {"lyapunov", "regret_bound"}
    save = [name for name in _OUTPUTS if name in offered]
    return jax.tree.map(np.asarray, Runs(problem, tuner, draw, is_rare=True).saved(save))
