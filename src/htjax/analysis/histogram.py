"""Histograms that give any quantile within 1% of its value, and that merge by addition.

A value's bin is the leading bits of its float64 form: the sign, the exponent and seven bits of
the mantissa. A bin is then at most 0.79% wide, at any magnitude and with no range to choose. Few
bins are ever used, so the counts are a sparse matrix with one row for each cell of an output.
"""

from typing import Any

import numpy as np
import scipy.sparse

from htjax.linalg import namespace

_MANTISSA_BITS = 7
_HALF = 1 << (11 + _MANTISSA_BITS)
BINS = 2 * _HALF


def count(values: Any) -> scipy.sparse.csr_array:
    """The histogram of each column of (draws, cells), counted on the device that holds them."""
    return _count_runs(sorted_columns(_keys(values)), values.dtype)


def count_sorted(rows: Any) -> scipy.sparse.csr_array:
    """The same, from the result of `sorted_columns`."""
    return _count_runs(_keys(rows), rows.dtype)


def _keys(values: Any) -> Any:
    if values.dtype == np.float64:
        return values.view(np.int32)[..., 1::2] >> (20 - _MANTISSA_BITS)
    return values.view(np.int32) >> (23 - _MANTISSA_BITS)


def _count_runs(keys: Any, dtype: Any) -> scipy.sparse.csr_array:
    xp, (cells, draws), keys = namespace(keys), keys.shape, keys.ravel()
    is_first = xp.concatenate([xp.ones(1, bool), keys[1:] != keys[:-1]]).reshape(cells, draws)
    starts = xp.flatnonzero(is_first | (xp.arange(draws) == 0)[None])
    keys, starts = np.asarray(keys[starts]), np.asarray(starts)
    if dtype != np.float64:
        keys = _keys((keys << (23 - _MANTISSA_BITS)).view(np.float32).astype(np.float64))
    # The bits of negative floats run backwards.
    bins = np.where(keys < 0, keys ^ (_HALF - 1), keys) + _HALF
    rows = np.searchsorted(starts, np.arange(cells + 1) * draws).astype(np.int32)
    counts = np.diff(starts, append=draws * cells)
    histogram = scipy.sparse.csr_array((counts, bins, rows), shape=(cells, BINS))
    histogram.sum_duplicates()  # It sorts the bins, and joins runs of the two zeros.
    return histogram


def order_statistic(histogram: scipy.sparse.csr_array, rank: int, edge: int | None = None) -> Any:
    """Each cell's value of this rank, counted from 0, spreading a bin's values evenly over it.

    With `edge` 0 or 1, it is the bin's lower or upper edge instead.
    """
    totals = np.concatenate([[0], np.cumsum(histogram.data)])
    wanted = totals[histogram.indptr[:-1]] + rank
    entry = np.searchsorted(totals, wanted, side="right") - 1
    keys = histogram.indices[entry].astype(np.int64) - _HALF
    magnitude = np.where(keys < 0, ~keys, keys)
    near, far = (((magnitude + i) << (52 - _MANTISSA_BITS)).view(np.float64) for i in (0, 1))
    far = np.where((near == 0) | ~np.isfinite(far), near, far)
    fraction = (wanted - totals[entry] + 0.5) / histogram.data[entry]
    low, high = np.where(keys < 0, (-far, -near), (near, far))
    return (1 - fraction) * low + fraction * high if edge is None else (low, high)[edge]


def sorted_columns(x: Any) -> Any:
    """The columns of a matrix as sorted rows."""
    if namespace(x) is not np:
        return namespace(x).sort(x.T)
    columns = np.empty(x.shape[::-1], x.dtype)
    for start in range(0, len(x), 64):  # A transposition in strips stays in the cache.
        columns[:, start : start + 64] = x[start : start + 64].T
    columns.sort()
    return columns
