"""Reduce a block of draws to a tally for each tuner."""

import dataclasses
import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from htjax.analysis import certificates, metrics
from htjax.analysis.statistics import Running
from htjax.analysis.tally import Tally
from htjax.engine import status
from htjax.engine.backends import threads
from htjax.engine.run import Run
from htjax.engine.simulate import outputs_for
from htjax.engine.status import Ending, Status
from htjax.engine.stepping.measuring import Measure
from htjax.engine.tracing.inspection import available_outputs, describe
from htjax.engine.tracing.system import System
from htjax.storage import per_draw
from htjax.storage import tallies as stored_tallies
from htjax.studies.execution import feasibility
from htjax.studies.execution.work import Outcome, Work, batch_size
from htjax.studies.problem.definition import Runs, sampler
from htjax.studies.problem.draws import Draws
from htjax.tuners.base import AbstractTuner

Tallies: TypeAlias = dict[str, Tally]
#: Up to this many draws, and this many bytes of them, every value is kept for exact quantiles.
_MOST_EXACT_DRAWS, _MOST_EXACT_BYTES = 10_000, 2**30
#: Merging two histograms takes as long as counting a thousand draws or two.
_LEAST_SPAN, _ENOUGH_BLOCKS = 2**14, 2000


class Wanted(NamedTuple):
    """What to keep of the runs. The fields are those arguments of `compare`."""

    save: Any
    metrics: Any
    certify: bool
    limits: Any
    per_draw: bool


class _Batch(NamedTuple):
    """One tuner's draws: the numbers to take statistics of, and the counts, by the tally's keys."""

    values: dict[str, Any]
    counts: Counter[str]
    status: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Tallying(Work[Tallies]):
    """The work of a Monte Carlo study, which a sweep repeats."""

    wanted: Wanted
    is_repeated: bool = False

    def measures(self, tuner: str) -> dict[str, Measure]:
        """What the solver's loop reduces the runs of the tuner with this name to."""
        pair = self.problem.model, self.problem.tuners[tuner]
        metrics.outputs_for(self.wanted.metrics, available_outputs(*pair))
        found = {f"metric/{name}": metrics.METRICS[name].measure for name in self.wanted.metrics}
        if self.wanted.certify:
            found |= certificates.measures(*pair, len(self.problem.ts))
        return found

    def outputs(self, tuner: str) -> tuple[str, ...]:
        return outputs_for(self.wanted.save, self.measures(tuner))

    @functools.cached_property
    def bytes_per_draw(self) -> list[int]:
        """Of each tuner's saved outputs."""
        sizes = len(self.problem.ts), len(self.wanted.save)
        return [self._system(name).bytes_per_draw(*sizes) for name in self.problem.tuners]

    @functools.cached_property
    def size(self) -> int:
        """The draws that run at once."""
        return batch_size(max(self.bytes_per_draw))

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether the study is small enough to keep every value."""
        most = _MOST_EXACT_BYTES / max(sum(self.bytes_per_draw), 1)
        return self.problem.draws <= min(_MOST_EXACT_DRAWS, most)

    @property
    def span(self) -> int:
        """A long study's blocks are longer, so that fewer summaries travel."""
        batches = max(self.problem.draws // (self.size * _ENOUGH_BLOCKS), 1)
        least = 1 if self.is_exact else _LEAST_SPAN // self.size
        return self.size * min(max(batches, least), 64)

    @property
    def options(self) -> dict[str, Any]:
        """What decides the result, besides the problem."""
        return self.wanted._asdict() | {"block_size": self.size, "exact_quantiles": self.is_exact}

    def __call__(self, block: range, *_: Any) -> Outcome[Tallies]:
        return self.run(self.problem.tuners, block)

    def run(self, tuners: Mapping[str, AbstractTuner], block: range) -> Outcome[Tallies]:
        """The same, for the problem's tuners with other gains."""
        new = functools.partial(
            Running, block.start, self.is_exact, sampler(self.problem).scrambles
        )
        running: dict[str, dict[str, Running]] = {name: defaultdict(new) for name in tuners}
        counts = {name: Counter[str]() for name in tuners}
        reasons: dict[str, tuple[str, ...]] = dict.fromkeys(tuners, ())
        rows = [] if block.start else [per_draw.header(self.wanted.metrics)]
        for start in block[:: self.size]:
            indices, scores = range(start, min(start + self.size, block.stop)), {}
            sample = self.problem.sample(indices)
            for name, tuner in tuners.items():
                batch = self._batch(name, runs := self._runs(tuner, sample))
                scores[name] = {x: batch.values[f"metric/{x}"] for x in self.wanted.metrics}
                _pour(batch.values, running[name])
                counts[name].update(batch.counts)
                reasons[name] = reasons[name] or runs.reasons()
                if self.wanted.per_draw:
                    rows.append(per_draw.rows(name, indices, batch.status, scores[name]))
            for name, other in itertools.permutations(tuners, 2):
                counts[name].update(self._wins(scores[name], scores[other], other, start))
        tallies = {
            name: Tally(
                {key: x.statistics() for key, x in own.items()}, counts[name], reasons[name]
            )
            for name, own in running.items()
        }
        return Outcome(tallies, "".join(rows) if self.wanted.per_draw else "")

    def merge(self, earlier: Tallies, later: Tallies) -> Tallies:
        return {name: tally.merge(later[name]) for name, tally in earlier.items()}

    def covered(self, state: Tallies) -> int:
        return next(iter(state.values())).counts["draws"]

    def to_tree(self, state: Tallies) -> Any:
        return {name: stored_tallies.to_tree(tally) for name, tally in state.items()}

    def from_tree(self, tree: Any) -> Tallies:
        return {name: stored_tallies.from_tree(part) for name, part in tree.items()}

    def check_progress(self, name: str) -> None:
        """Refuse a costly study in which the tuner with this name would finish nothing."""

        def run(draws: Draws) -> Run:
            runs = self._runs(self.problem.tuners[name], draws)
            return runs.measured(self.measures(name), self.wanted.save)[0]

        feasibility.check_progress(self.problem, name, self._system(name).state_size, run)

    def _runs(self, tuner: AbstractTuner, draws: Draws) -> Runs:
        is_rare = not self.is_repeated and self.is_exact
        return Runs(self.problem, tuner, draws, is_rare)

    def _batch(self, name: str, runs: Runs) -> _Batch:
        run, measured = runs.measured(self.measures(name), self.wanted.save)
        outputs = jax.tree.map(np.asarray, run.outputs) if _is_on_host() else run.outputs
        codes, endings, measured = jax.device_get((run.status, run.endings, measured))
        values = {f"output/{key}": outputs[key] for key in self.wanted.save}
        for key in (f"metric/{metric}" for metric in self.wanted.metrics):
            values[key] = metrics.unless_failed(measured[key], codes)
        flags = {"diverged": codes == Status.DIVERGED, "out_of_steps": codes == Status.OUT_OF_STEPS}
        flags |= {
            f"limit/{x}": values[f"metric/{x}"] > most for x, most in self.wanted.limits.items()
        }
        for key, pair in certificates.excesses(run, measured, runs.measured, runs.solving).items():
            values[f"check/{key}"], flags[f"check/{key}"] = pair
        counts = {key: int(x.sum()) for key, x in flags.items()} | {"draws": len(codes)}
        causes = status.count(endings)
        counts["stiff"] = causes[Ending.IMPLICIT]
        counts |= {
            f"cause/{x.name.lower()}": n for x, n in causes.items() if x > Status.OUT_OF_STEPS
        }
        return _Batch(values, +Counter(counts), codes)

    def _wins(self, own: dict[str, Any], theirs: dict[str, Any], other: str, start: int) -> Any:
        counts, step = {}, sampler(self.problem).scrambles
        for metric, scores in own.items():
            wins, key = scores < theirs[metric], f"wins/{metric}/{other}"
            counts[key] = int(wins.sum())
            for k in range(step):
                counts[f"scramble/{k}/{key}"] = int(wins[(k - start) % step :: step].sum())
        return counts

    def _system(self, name: str) -> System:
        return describe(self.problem.model, self.problem.tuners[name], self.outputs(name))


def _pour(values: dict[str, Any], running: dict[str, Running]) -> None:
    """Move the values into their statistics, and so free their memory for the next run."""
    takers = {key: running[key] for key in values}

    def move(key: str) -> None:
        takers[key].add(values.pop(key))

    threads.each(move, [key for key, x in values.items() if x.ndim > 1 and _is_on_host()])
    for key in list(values):
        move(key)


def _is_on_host() -> bool:
    """Whether NumPy can summarise the runs without a copy. Elsewhere the device does."""
    return threads.current_device().platform == "cpu"
