"""The problem that a command's arguments describe."""

import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from htjax import checks
from htjax.cli.options import Gains, Setup
from htjax.config import configure
from htjax.errors import InputError
from htjax.io.study import read_study
from htjax.scenarios.catalogue import SCENARIOS, scenario
from htjax.studies.problem.definition import Problem, tuner_name
from htjax.studies.problem.gains import check_not_drawn, gains_of, owned, share_out
from htjax.tuners.wibisono import Wibisono

_MOST_TIMES = 2001


def choose(
    name: str, setup: Setup, gains: Gains = Gains(), *, most_draws: int | None = None
) -> Problem:
    """Set JAX up, and give this scenario or study file as the options change it.

    `most_draws` limits the problem's own number of draws, and not one that the options give.
    """
    # JAX would take most of a GPU's memory at once, and leave none to this command's workers.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    configure(float32=setup.float32, engine=setup.engine)
    _use_device(setup.device)
    problem = _find(name)
    changes = _given(setup, "draws", "seed", "sampling", "solver", "rtol", "atol", "max_steps")
    if most_draws is not None:
        changes.setdefault("draws", min(most_draws, problem.draws))
    if setup.horizon is not None:
        changes["ts"] = _until(problem.ts, setup.horizon)
    return problem.replace(tuners=_with_gains(problem, _given(gains, *vars(gains))), **changes)


def _given(options: object, *names: str) -> dict[str, Any]:
    """Those of the options with these names that were not left out."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _find(name: str) -> Problem:
    if name not in SCENARIOS and (Path(name).suffix or Path(name).is_file()):
        return read_study(name)
    if name not in SCENARIOS and Path(f"{name}.toml").is_file():
        raise InputError(f"There is no scenario {name!r}. Did you mean the file {name}.toml?")
    return scenario(name)


def _with_gains(problem: Problem, gains: dict[str, Any]) -> dict[str, Any]:
    """The problem's tuners with these gains. A Wibisono gain that was C = γβ/p² stays so."""
    gains = {name: checks.positive(name, x) for name, x in gains.items()}
    for name in gains:
        owners = [tuner for tuner in problem.tuners.values() if name in owned(tuner, gains)]
        if not owners:
            raise InputError(f"No tuner of {problem.name} has the gain {name}. Leave --{name} out.")
        check_not_drawn(problem, owners[0], name)
    tuners = share_out(problem.tuners, gains)
    old, new = (_gamma_beta(x[tuner_name(problem, None)]) for x in (problem.tuners, tuners))
    for key, x in tuners.items():
        if gains and isinstance(x, Wibisono) and math.isclose(x.c * x.p**2, old):
            tuners[key] = Wibisono(new / x.p**2, x.p)
    return tuners


def _gamma_beta(tuner: Any) -> float:
    gains = gains_of(tuner)
    return (gains.get("gamma") or math.nan) * (gains.get("beta") or math.nan)


def _use_device(device: str | None) -> None:
    if device is not None:
        try:
            jax.config.update("jax_default_device", jax.local_devices(backend=device)[0])
        except RuntimeError:
            raise InputError(
                f"JAX finds no {device.upper()}. Install htjax with its extra, htjax[cuda], on a "
                "machine with an NVIDIA driver, or use --device cpu."
            ) from None


def _until(ts: Any, horizon: float) -> Any:
    """Times with the same spacing, as far as their number stays moderate."""
    if checks.array("--horizon", horizon) <= ts[0]:
        raise InputError(
            f"--horizon must be after the first time, {ts[0]:g}, but it is {horizon:g}."
        )
    intervals = (len(ts) - 1) * (horizon - ts[0]) / (ts[-1] - ts[0])
    return np.linspace(ts[0], horizon, round(min(max(intervals, 10), _MOST_TIMES - 1)) + 1)
