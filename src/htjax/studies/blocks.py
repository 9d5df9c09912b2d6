"""Reduce one block of draws to tallies. This is the unit of work for a thread or a worker."""

import dataclasses
import functools
import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from htjax.analysis import certificates, metrics
from htjax.analysis.statistics import Statistics
from htjax.analysis.tally import Tally
from htjax.engine import status
from htjax.engine.backends.threads import current_device
from htjax.engine.run import Run
from htjax.engine.status import Status
from htjax.engine.tracing.inspection import available_outputs, describe
from htjax.storage import per_draw
from htjax.storage import tallies as stored_tallies
from htjax.studies import draws, settings
from htjax.studies.problem import Problem
from htjax.tuners.base import AbstractTuner

#: Up to this many draws, and this many bytes of them, every value is kept for exact quantiles.
_MOST_EXACT_DRAWS, _MOST_EXACT_BYTES = 10_000, 2**30
_CPU_BLOCK_BYTES = 2**26
_ENOUGH_BLOCKS = 2000


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A problem, and what to keep of its runs. The first `done` draws are left out."""

    problem: Problem
    save: tuple[str, ...]
    metrics: tuple[str, ...]
    certify: bool = False
    limits: Mapping[str, float] = dataclasses.field(default_factory=dict)
    per_draw: bool = False
    done: int = 0

    def outputs(self, name: str) -> list[str]:
        """All that this tuner's runs have to save."""
        pair = self.problem.model, self.problem.tuners[name]
        for_metrics = metrics.outputs_for(self.metrics, available_outputs(*pair))
        for_checks = certificates.outputs_for(*pair) if self.certify else []
        return list(dict.fromkeys([*self.save, *for_metrics, *for_checks]))

    @functools.cached_property
    def size(self) -> int:
        """The draws that run at once. It depends on the kind of device, not on their number."""
        largest = max(
            self._bytes_per_draw(name, self.outputs(name)) for name in self.problem.tuners
        )
        budget, most = _CPU_BLOCK_BYTES, 2**13
        if (device := current_device()).platform != "cpu":
            # The reductions need several copies of a block's outputs.
            budget, most = (device.memory_stats() or {}).get("bytes_limit", 2**32) // 8, 2**20
        return min(max(2 ** (budget // max(largest, 1)).bit_length() // 2, 64), most)

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether the study is small enough to keep every value."""
        size = sum(self._bytes_per_draw(name, self.save) for name in self.problem.tuners)
        return self.problem.draws <= min(_MOST_EXACT_DRAWS, _MOST_EXACT_BYTES / max(size, 1))

    @functools.cached_property
    def equations(self) -> str:
        """A hash of what its runs compute, as this process traces them."""
        return settings.equations(self.problem, self.outputs)

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key != "equations"}

    @property
    def options(self) -> dict[str, Any]:
        """What decides the result, besides the problem."""
        return {
            "save": self.save,
            "metrics": self.metrics,
            "certify": self.certify,
            "limits": self.limits,
            "per_draw": self.per_draw,
            "block_size": self.size,
            "exact_quantiles": self.is_exact,
        }

    @property
    def span(self) -> int:
        """The draws in a block. A long study's are longer, so that fewer summaries travel."""
        return self.size * min(max(self.problem.draws // (self.size * _ENOUGH_BLOCKS), 1), 64)

    @property
    def count(self) -> int:
        """The number of blocks."""
        return -(-self.problem.draws // self.span)

    def indices(self, block: int) -> range:
        """The indices of a block's draws."""
        stop = min((block + 1) * self.span, self.problem.draws)
        return range(max(block * self.span, self.done), stop)

    def after(self, state: dict[str, Tally]) -> tuple["Plan", int]:
        """The plan of the draws that these tallies lack, and its first block."""
        done = next(iter(state.values())).counts["draws"]
        first = done // self.span if done < self.problem.draws else self.count
        return dataclasses.replace(self, done=done), first

    def __call__(self, block: int) -> tuple[dict[str, Tally], str]:
        """Each tuner's tally of one block, and the rows of the per-draw table if one is kept."""
        return self.run(self.problem.tuners, block)

    def run(self, tuners: Mapping[str, AbstractTuner], block: int) -> tuple[dict[str, Tally], str]:
        """The same, for the problem's tuners with other gains."""
        indices = self.indices(block)
        tallies, rows = self._run_batch(tuners, indices[: self.size])
        for start in range(self.size, len(indices), self.size):
            later, more = self._run_batch(tuners, indices[start : start + self.size])
            tallies, rows = self.merge(tallies, later), rows + more
        return tallies, rows

    def _run_batch(
        self, tuners: Mapping[str, AbstractTuner], indices: range
    ) -> tuple[dict[str, Tally], str]:
        sample = self.problem.sample(indices)
        found, scores, rows = {}, {}, ""
        for name, tuner in tuners.items():
            run = draws.run(self.problem, tuner, sample, self.outputs(name))
            if _is_on_host():
                run = jax.tree.map(np.asarray, run)
            scores[name] = metrics.metrics(run, self.metrics)
            reasons = draws.reasons(self.problem, tuner, sample)
            rerun = functools.partial(draws.run, self.problem, tuner, sample)
            found[name] = Tally(*self._summarise(run, rerun, scores[name], indices), reasons)
            if self.per_draw:
                codes, own = jax.device_get((run.status, scores[name]))
                rows += per_draw.rows(name, indices, codes, self.metrics, own)
            del run  # The next run needs the memory.
        for name, other in itertools.permutations(scores, 2):
            for metric in self.metrics:
                wins, counts = scores[name][metric] < scores[other][metric], found[name].counts
                counts[f"wins/{metric}/{other}"] = int(wins.sum())
                for k in range(step := draws.scrambles(self.problem)):
                    own = wins[(k - indices.start) % step :: step]
                    counts[f"scramble/{k}/wins/{metric}/{other}"] = int(own.sum())
        return found, per_draw.header(self.metrics) + rows if rows and not indices.start else rows

    def weight(self, block: int) -> int:
        """How many draws there are in this block and those before it."""
        return self.indices(block).stop

    def merge(self, earlier: dict[str, Tally], later: dict[str, Tally]) -> dict[str, Tally]:
        """The tallies of two stretches of blocks together."""
        return {name: tally.merge(later[name]) for name, tally in earlier.items()}

    def to_tree(self, state: dict[str, Tally]) -> Any:
        """Tallies as plain values and arrays."""
        return {name: stored_tallies.to_tree(tally, compact=False) for name, tally in state.items()}

    def from_tree(self, tree: Any) -> dict[str, Tally]:
        """The tallies that `to_tree` was given."""
        return {name: stored_tallies.from_tree(part) for name, part in tree.items()}

    def _summarise(
        self, run: Run, rerun: certificates.Rerun, scores: dict[str, Any], indices: range
    ) -> tuple[dict[str, Statistics], Counter[str]]:
        values = {f"output/{name}": run.outputs[name] for name in self.save}
        values |= {f"metric/{name}": scores[name] for name in self.metrics}
        flags = {"diverged": run.status == Status.DIVERGED}
        flags["out_of_steps"] = run.status == Status.OUT_OF_STEPS
        flags |= {f"limit/{name}": scores[name] > limit for name, limit in self.limits.items()}
        if self.certify:
            found = certificates.excesses(run, rerun, self.problem.rtol, self.problem.atol)
            for name, (excess, broken) in found.items():
                values[f"check/{name}"], flags[f"check/{name}"] = excess, broken
        summarise = functools.partial(
            Statistics.of,
            first=indices.start,
            exact=self.is_exact,
            scrambles=draws.scrambles(self.problem),
        )
        counts = {key: int(x.sum()) for key, x in flags.items()} | {"draws": len(indices)}
        causes = {x: n for x, n in status.count(run.endings).items() if x > Status.OUT_OF_STEPS}
        counts |= {f"cause/{cause.name.lower()}": n for cause, n in causes.items() if n}
        return {key: summarise(x) for key, x in values.items()}, Counter(counts)

    def _bytes_per_draw(self, name: str, save: Any) -> int:
        system = describe(self.problem.model, self.problem.tuners[name], save)
        return system.bytes_per_draw(len(self.problem.ts))


def _is_on_host() -> bool:
    """Whether NumPy can summarise the runs without a copy. Elsewhere the device does."""
    return current_device().platform == "cpu"
