"""What a study keeps of its draws."""

import dataclasses
from collections import Counter
from typing import Self

from htjax.analysis.statistics import Statistics


@dataclasses.dataclass(frozen=True)
class Tally:
    """All that is kept of one tuner's runs on some draws.

    Attributes:
        statistics: By `kind/name`, such as `metric/regret`.
        counts: Of draws, such as those that failed or broke a limit.
        reasons: Why the theorem does not apply, from the first draws for which it does not.
    """

    statistics: dict[str, Statistics]
    counts: Counter[str]
    reasons: tuple[str, ...]

    def compact(self) -> Self:
        """The tally as a file keeps it, with histograms in place of the outputs' every value."""
        return dataclasses.replace(
            self, statistics={k: x.compact for k, x in self.statistics.items()}
        )

    def merge(self, later: Self) -> Self:
        """The tally of these draws and the `later` ones together."""
        ours, theirs = self.statistics, later.statistics
        both = {key: x.merge(theirs[key]) for key, x in ours.items() if key in theirs}
        return type(self)(
            ours | theirs | both, self.counts + later.counts, self.reasons or later.reasons
        )
