"""The options that commands share, and the problem that they describe."""

import dataclasses
import math
from pathlib import Path
from typing import Annotated, Any, Literal

import cyclopts
import jax
import numpy as np

from htjax import checks
from htjax.cli import printing
from htjax.config import configure
from htjax.engine import naming
from htjax.engine.steppers import solver_named
from htjax.errors import InputError
from htjax.files import write_atomically
from htjax.io.study import read_study
from htjax.scenarios.catalogue import SCENARIOS, scenario
from htjax.studies import settings
from htjax.studies.objectives import gains_of
from htjax.studies.problem import Problem
from htjax.tuners.wibisono import Wibisono

_MOST_TIMES = 2001


def _group(name: str) -> cyclopts.Parameter:
    return cyclopts.Parameter(name="*", group=cyclopts.Group.create_ordered(name))


@_group("Problem")
@dataclasses.dataclass(kw_only=True)
class Setup:
    """How to draw and integrate the runs.

    Attributes:
        draws: The number of draws.
        seed: The seed of the draws.
        horizon: The time at which a run ends.
        sampling: Random draws, or scrambled Sobol points.
        solver: A diffrax solver by name, such as Kvaerno5 for stiff gains.
        rtol: The solver's relative tolerance.
        max_steps: The steps allowed to one draw.
        device: Where to run. By default a GPU if JAX has one.
        float32: Work in single precision, which is faster on most GPUs.
    """

    draws: float | None = None
    seed: int | None = None
    horizon: float | None = None
    sampling: Literal["random", "sobol"] | None = None
    solver: str | None = None
    rtol: float | None = None
    max_steps: int | None = None
    device: Literal["cpu", "gpu"] | None = None
    float32: bool = False

    def problem(self, name: str, default_draws: int | None = None) -> Problem:
        """Set JAX up, and give this scenario or study file as these options change it."""
        configure(float64=not self.float32)
        _choose(self.device)
        is_file = name not in SCENARIOS and (Path(name).suffix or Path(name).is_file())
        if not is_file and name not in SCENARIOS and Path(f"{name}.toml").is_file():
            raise InputError(f"There is no scenario {name!r}. Did you mean the file {name}.toml?")
        problem = read_study(name) if is_file else scenario(name)
        keys = "draws", "seed", "sampling", "rtol", "max_steps"
        changes = {key: value for key in keys if (value := getattr(self, key)) is not None}
        if default_draws is not None:
            changes.setdefault("draws", min(default_draws, problem.draws))
        if self.solver is not None:
            changes["solver"] = solver_named(self.solver)
        if self.horizon is not None:
            changes["ts"] = _until(problem.ts, self.horizon)
        return problem.replace(**changes)


@_group("Gains")
@dataclasses.dataclass(kw_only=True)
class Gains:
    """Gains for every tuner that has them.

    Attributes:
        gamma: The learning rate γ.
        beta: The high-order law's friction β.
        mu: Its normalisation μ. By default the least that the proof allows.
    """

    gamma: float | None = None
    beta: float | None = None
    mu: float | None = None

    def apply(self, problem: Problem) -> Problem:
        """The problem with these gains. A Wibisono gain that was C = γβ/p² stays so."""
        given = {name: checks.positive(name, x) for name, x in vars(self).items() if x is not None}
        tuners = dict(problem.tuners)
        for name, value in given.items():
            paths = {key: naming.matches(tuner, name) for key, tuner in tuners.items()}
            if not any(paths.values()):
                raise InputError(
                    f"No tuner of {problem.name} has the gain {name}. Leave --{name} out."
                )
            tuners = {
                k: naming.replace(x, dict.fromkeys(paths[k], value)) for k, x in tuners.items()
            }
        old, new = _gamma_beta(problem.tuners), _gamma_beta(tuners)
        for key, x in tuners.items():
            if isinstance(x, Wibisono) and math.isclose(x.c * x.p**2, old):
                tuners[key] = Wibisono(new / x.p**2, x.p)
        return problem.replace(tuners=tuners)


@_group("Output")
@dataclasses.dataclass(kw_only=True)
class Output:
    """Where results go.

    Attributes:
        out: The directory for figures and numbers.
        json: Print JSON instead of tables.
        force: Replace what another study left in that directory.
    """

    out: Path | None = None
    json: bool = False
    force: bool = False

    def __post_init__(self) -> None:
        if self.out is not None:
            files = [path for path in (self.out, *self.out.parents) if path.is_file()]
            if files:
                raise InputError(f"--out needs a directory, but {files[0]} is a file.")

    def claim(self, kind: str, problem: Problem, **choices: Any) -> dict[str, Any]:
        """The study's settings, unless its files would replace those of a different one."""
        record = settings.record(problem, choices)
        self.protect(kind, record)
        return record

    def protect(self, kind: str, record: dict[str, Any]) -> None:
        """Refuse to go on if `<kind>.json` was written with another fingerprint."""
        if self.out is None or self.force or not (path := self.out / f"{kind}.json").exists():
            return
        if record["fingerprint"].encode() not in path.read_bytes():
            raise InputError(
                f"{path} belongs to a different study. Choose another directory with --out, "
                "or replace it with --force."
            )

    def record(self, kind: str, tree: dict[str, Any]) -> None:
        """Write `<kind>.json`."""
        assert self.out is not None
        write_atomically(self.out / f"{kind}.json", printing.to_json(tree).encode())
        printing.wrote(self.out)


@_group("Cluster")
@dataclasses.dataclass(kw_only=True)
class Cluster:
    """Which machines run the blocks.

    Attributes:
        workers: Start this many local Dask workers.
        scheduler: Join the Dask scheduler at this address.
    """

    workers: int | None = None
    scheduler: str | None = None


def assignments(flag: str, texts: list[str] | None, example: str) -> dict[str, str]:
    """Options of the form NAME=VALUE."""
    for text in texts or []:
        if "=" not in text:
            raise InputError(f"{flag} takes NAME=VALUE, such as {example}, not {text!r}.")
    return {name.strip(): value for name, _, value in (x.partition("=") for x in texts or [])}


def number(flag: str, text: str) -> float:
    """A number from the command line."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number where it has {text!r}.") from None


Many = Annotated[list[str] | None, cyclopts.Parameter(consume_multiple=True)]


def _gamma_beta(tuners: dict[str, Any]) -> float:
    gains = gains_of(tuners["high-order"]) if "high-order" in tuners else {}
    return (gains.get("gamma") or math.nan) * (gains.get("beta") or math.nan)


def _choose(device: str | None) -> None:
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
