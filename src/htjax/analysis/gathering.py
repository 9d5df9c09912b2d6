"""Take the moments and the histogram of an output in one pass over memory, on a CPU.

NumPy needs a dozen passes, which take longer than the solver does.
"""

from typing import Any, NamedTuple

import numpy as np

from htjax import config
from htjax.analysis.histogram import BINS_PER_PAGE, PAGES_PER_CELL, Histogram
from htjax.engine.backends.kernel import building
from htjax.engine.backends.kernel.dialects import NO_WARNINGS

_STRIP, _STAGGER = 8, 80
#: It takes a strip of cells at a time, whose pages stay in the cache. `rows` finds them, and is all
#: zeros between strips. It stops early, and says where, if the next strip might lack room.
_SOURCE = """
typedef long long whole;
typedef double Reals __attribute__((ext_vector_type(STRIP)));
typedef whole Wholes __attribute__((ext_vector_type(STRIP)));
typedef REAL Given __attribute__((ext_vector_type(STRIP)));
const auto *a = arguments.data;
const REAL *values = (REAL *) a[0];
double *moments = (double *) a[1];
whole *pages = (whole *) a[2], *order = (whole *) a[3], *place = (whole *) a[4];
unsigned *counts = (unsigned *) a[5], *rows = (unsigned *) a[6];
const whole draws = a[7], cells = a[8], known = a[9], room = a[10], most_per_strip = a[11];
whole first = place[0], used = place[1], seen = place[2];

for (; first < cells && used + most_per_strip <= room; first += STRIP) {
  const whole width = cells - first < STRIP ? cells - first : STRIP;
  const whole base = first * PAGES, used_before = used, seen_before = seen;
  // Cells use much the same pages. Unless they are staggered, they evict each other from the cache.
  auto row = [&](whole i, whole page) -> unsigned & { return rows[i * (PAGES + STAGGER) + page]; };
  auto row_of = [&](whole page) -> unsigned & { return row(page / PAGES - first, page % PAGES); };
  for (; seen < known && pages[order[seen]] < base + width * PAGES; ++seen) {
    row_of(pages[order[seen]]) = order[seen] + 1;
    for (int k = 0; k < BINS; k += 16) __builtin_prefetch(counts + order[seen] * BINS + k, 1, 2);
  }

  const Reals infinity = __builtin_inf(), zero = 0.0, one = 1.0;
  Reals finite = zero, low = infinity, high = -infinity, center = zero, deviation = zero;
  for (whole draw = 0; draw < draws; ++draw) {
    const REAL *from = values + draw * cells + first;
    __builtin_prefetch(from + 2 * STRIP - 1, 0, 2);  // For the next strip.
    __builtin_prefetch(from + 6 * cells), __builtin_prefetch(from + 6 * cells + STRIP - 1);
    Given given = 0;
    if (width == STRIP || draw + STRIP < draws) __builtin_memcpy(&given, from, sizeof given);
    else for (int i = 0; i < width; ++i) given[i] = from[i];
    Reals x = __builtin_convertvector(given, Reals);
    const auto is_good = __builtin_elementwise_abs(x) < infinity;
    x = is_good ? x : infinity;
    low = x < low ? x : low;
    high = x > high ? x : high;

    // Welford's update.
    finite += is_good ? one : zero;
    const Reals offset = is_good ? x - center : zero;
    const Reals shift = offset / (finite > one ? finite : one);
    center += shift;
    deviation += offset * (offset - shift);

    const Wholes bits = __builtin_bit_cast(Wholes, x);
    const Wholes bins = ((bits >> 45) & (PAGES * BINS / 2 - 1) ^ (bits >> 63)) + PAGES * BINS / 2;
    unsigned long long each[STRIP];
    __builtin_memcpy(each, &bins, sizeof each);
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
      if (i >= width) continue;
      unsigned &own = row(i, each[i] / BINS);
      if (__builtin_expect(!own, 0)) {
        for (int k = 0; k < BINS; ++k) counts[used * BINS + k] = 0;
        pages[used] = base + i * PAGES + each[i] / BINS, own = ++used;
      }
      ++counts[whole(own - 1) * BINS + each[i] % BINS];
    }
  }

  const Reals found[] = {finite, low, high, center, deviation};
  for (int k = 0; k < 5; ++k)
    for (int i = 0; i < width; ++i) moments[k * cells + first + i] = found[k][i];
  for (whole k = seen_before; k < seen; ++k) row_of(pages[order[k]]) = 0;
  for (whole k = used_before; k < used; ++k) row_of(pages[k]) = 0;
}
place[0] = first, place[1] = used, place[2] = seen;
"""


class Moments(NamedTuple):
    """For each cell, the fields of `Statistics` of these names."""

    finite: Any
    min: Any
    max: Any
    center: Any
    deviation: Any


class Gatherer:
    """Counts one output's values, batch after batch, in one histogram."""

    def __init__(self, routine: Any) -> None:
        self._routine, self._draws, self._used = routine, 0, 0
        self._pages, self._counts = np.zeros(0, np.int64), np.zeros((0, BINS_PER_PAGE), np.uint32)

    @classmethod
    def like(cls, values: Any) -> "Gatherer | None":
        """One for such values, if they are on the host and Warp may compile it."""
        if not isinstance(values, np.ndarray) or values.ndim < 2 or config.engine() == "xla":
            return None
        real = {"float32": "float", "float64": "double"}[values.dtype.name]
        sizes = f"STRIP = {_STRIP}, PAGES = {PAGES_PER_CELL}, BINS = {BINS_PER_PAGE}"
        head = f"{NO_WARNINGS}\ntypedef {real} REAL;\nconstexpr int {sizes}, STAGGER = {_STAGGER};"
        return cls(routine) if (routine := building.routine(head + _SOURCE)) else None

    @property
    def histogram(self) -> Histogram:
        """That of all the values so far. Adding more changes it."""
        return Histogram(self._draws, self._pages[: self._used], self._counts[: self._used])

    def add(self, values: Any) -> Moments:
        """Count some draws, and give their moments. What is not finite counts as +∞."""
        flat, known = np.ascontiguousarray(values).reshape(len(values), -1), self._used
        moments, order = np.empty((5, flat.shape[1])), np.argsort(self._pages[:known])
        rows, place = np.zeros(_STRIP * (PAGES_PER_CELL + _STAGGER), "u4"), np.array([0, known, 0])
        most_per_strip = _STRIP * min(len(flat), PAGES_PER_CELL)
        while place[0] < flat.shape[1]:
            if self._used + most_per_strip > len(self._pages):
                self._grow(max(2 * self._used, 32 * flat.shape[1]) + most_per_strip)
            arrays = flat, moments, self._pages, order, place, self._counts, rows
            sizes = *flat.shape, known, len(self._pages), most_per_strip
            self._routine([*(x.ctypes.data for x in arrays), *sizes])
            self._used = int(place[1])
        self._draws += len(flat)
        return Moments(*moments.reshape(5, *values.shape[1:]))

    def _grow(self, room: int) -> None:
        """The system gives no memory to room that is never touched."""
        held = self.histogram
        self._pages, self._counts = np.empty(room, np.int64), np.empty((room, BINS_PER_PAGE), "u4")
        self._pages[: self._used], self._counts[: self._used] = held.pages, held.counts
