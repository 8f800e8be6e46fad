"""The problem of the paper's second experiment, made so that each rank can generate just its own rows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

NOISE = 100.0
_ROWS_PER_SEED = 100


class LeastSquares(NamedTuple):
    """Rows of covariance I / d, as in the paper, but sparse: its 10 GB hold 1,390 entries a row."""

    n_rows: int = 600_000
    n_columns: int = 200_000
    per_row: int = 1390

    def scaled(self, share: float) -> "LeastSquares":
        return LeastSquares(*(max(round(size * share), 1) for size in self))

    def shard(self, index: int = 0, n_shards: int = 1) -> tuple[sparse.csr_array, np.ndarray]:
        """The rows are the same however they are split."""
        start, stop = (self.n_rows * k // n_shards for k in (index, index + 1))
        index_type = np.int32 if (stop - start) * self.per_row < 2**31 else np.int64
        values = np.empty((stop - start, self.per_row))
        columns = np.empty(values.shape, index_type)
        noise = np.empty(stop - start)
        # One column from each band keeps a row's columns sorted and distinct.
        bands = np.arange(self.per_row + 1) * self.n_columns // self.per_row
        widths, shape = np.diff(bands), (_ROWS_PER_SEED, self.per_row)
        for first in range(start - start % _ROWS_PER_SEED, stop, _ROWS_PER_SEED):
            rng = np.random.default_rng([1, first])
            low, high = max(first, start), min(first + _ROWS_PER_SEED, stop)
            ours, drawn = slice(low - start, high - start), slice(low - first, high - first)
            values[ours] = rng.standard_normal(shape)[drawn] * np.sqrt(widths / self.n_columns)
            columns[ours] = rng.random(shape)[drawn] * widths + bands[:-1]
            noise[ours] = rng.normal(0, NOISE, _ROWS_PER_SEED)[drawn]
        starts = np.arange(0, values.size + 1, self.per_row, dtype=index_type)
        A = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(stop - start, self.n_columns))
        return A, A @ np.random.default_rng(0).standard_normal(self.n_columns) + noise
