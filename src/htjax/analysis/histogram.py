"""Histograms that give any quantile within 1% of its value, and that merge by addition.

A value's bin is the leading bits of its float64 form: the sign, the exponent and seven bits of
the mantissa. A bin is then at most 0.79% wide, at any magnitude and with no range to choose. Few
bins are ever used, so the counts are a sparse matrix with one row for each cell of an output.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from htjax.linalg import namespace

_MANTISSA_BITS = 7
_HALF = 1 << (11 + _MANTISSA_BITS)
BINS = 2 * _HALF
_RUNS_PER_PAGE = 4096


def count(values: Any) -> scipy.sparse.csr_array:
    """The histogram of each column of (draws, cells), counted on the device that holds them."""
    if namespace(values) is np:
        return _count_runs(sorted_columns(_keys(values)), values.dtype)
    (draws, cells), pages = values.shape, [jax.device_get(_page_of_runs(values, 0))]
    while (pages[-1][0][:, -1] < draws - 1).any():
        pages.append(jax.device_get(_page_of_runs(values, len(pages))))
    starts, keys = np.concatenate(pages, axis=-1)
    is_run = starts < draws
    starts = (starts + draws * np.arange(cells)[:, None])[is_run]
    return _of_runs(keys[is_run], starts, (cells, draws), values.dtype)


def count_sorted(rows: Any) -> scipy.sparse.csr_array:
    """The same, from the result of `sorted_columns`."""
    return _count_runs(_keys(rows), rows.dtype)


def _keys(values: Any) -> Any:
    if values.dtype == np.float64:
        return values.view(np.int32)[..., 1::2] >> (20 - _MANTISSA_BITS)
    return values.view(np.int32) >> (23 - _MANTISSA_BITS)


@jax.jit
def _page_of_runs(values: Any, page: Any) -> tuple[Any, Any]:
    """Where some runs of equal keys start in each sorted column, and their keys.

    How many runs there are depends on the data, and a shape that did would compile again.
    """
    keys, size = jnp.sort(_keys(values).T), min(len(values), _RUNS_PER_PAGE)
    runs = jnp.cumsum(jnp.diff(keys, prepend=keys[:, :1]) != 0, 1)
    starts = jax.vmap(jnp.searchsorted, (0, None))(runs, page * size + jnp.arange(size))
    return starts, jnp.take_along_axis(keys, starts, 1, mode="clip")


def _count_runs(keys: Any, dtype: Any) -> scipy.sparse.csr_array:
    shape, keys = keys.shape, keys.ravel()
    is_first = np.concatenate([[True], keys[1:] != keys[:-1]])
    is_first[:: shape[1]] = True
    starts = np.flatnonzero(is_first)
    return _of_runs(keys[starts], starts, shape, dtype)


def _of_runs(keys: Any, starts: Any, shape: tuple[int, int], dtype: Any) -> scipy.sparse.csr_array:
    cells, draws = shape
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
    columns = np.empty(x.shape[::-1], x.dtype)
    for start in range(0, len(x), 64):  # A transposition in strips stays in the cache.
        columns[:, start : start + 64] = x[start : start + 64].T
    columns.sort()
    return columns
