"""Gram matrices of one shard: of its columns over some rows, and of its rows over some columns."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from adsaga import _core
from adsaga._data.layout import view_rows
from adsaga._data.shard import Shard
from adsaga._engine import costs
from adsaga._types import Floats, Indices

#: Data is copied to dense blocks of about this many numbers, which stay in cache.
BLOCK_CELLS = 2**16


def dense_blocks(
    shard: Shard,
    rows: Indices,
    scales: Floats,
    positions: np.ndarray,
    size: int,
    growth: int = 1,
    dtype: type = np.float64,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Scaled rows, with column j at positions[j]. The caller will make a block `growth` times as large.

    Each block overwrites the one before, since fresh pages take longer to get than to fill.
    """
    length = max(BLOCK_CELLS // (size * growth + 1), size, 1)
    space: np.ndarray = np.empty((min(length, len(rows)), size), dtype)
    for start, stop in shard.ranges(len(rows), length):
        block = space[: stop - start]
        if shard.matrix.is_sparse:
            block.fill(0)
        _core.gather(shard.matrix, rows[start:stop], scales[start:stop], positions, block)
        yield slice(start, stop), block


def add_gram(
    shard: Shard, rows: Indices, weights: Floats, positions: np.ndarray, gram: Floats, dtype: type
) -> None:
    """Fill a matrix of zeros with the weighted sum of these rows' outer products."""
    size = len(gram)
    entries = min(shard.matrix.n_entries / shard.n_rows + 1, size)
    pairwise_cost, product_cost = costs.of_gram_row(entries, size)
    is_pairwise = shard.matrix.is_sparse and pairwise_cost < product_cost
    cost_per_entry = entries if is_pairwise else 2 + product_cost / entries
    if is_pairwise or shard.matrix.is_narrow:
        for start, stop in shard.chunks(cost_per_entry, len(rows)):
            _core.add_half_gram(shard.matrix, rows[start:stop], weights[start:stop], positions, gram)
    else:
        shard.work += len(rows) * cost_per_entry / 2
        largest = weights.max()  # taken out, since float32 has little range
        for _, block in dense_blocks(shard, rows, np.sqrt(weights / largest), positions, size, dtype=dtype):
            _core.add_triangle(block, False, largest, gram)
    _core.fold(gram)


def add_bordered_gram(
    shard: Shard, rows: Indices, weights: Floats, positions: np.ndarray, gram: Floats, dtype: type
) -> None:
    """The same where the last columns are a category's levels. Their diagonal block is kept as one column."""
    n_others = gram.shape[1] - 1
    corner = np.zeros((n_others, n_others))
    add_gram(shard, rows, weights, np.where(positions < n_others, positions, np.int32(-1)), corner, dtype)
    gram[:n_others, :-1] = corner
    for start, stop in shard.chunks(n_rows=len(rows)):
        _core.add_level_sums(shard.matrix, rows[start:stop], weights[start:stop], positions, gram[n_others:])


def row_gram(shard: Shard, weights: Floats, dtype: type = np.float64) -> Floats:
    """X diag(weights) X', where X ends with the intercept's column."""
    matrix, n_rows, columns = shard.matrix, shard.n_rows, weights[:-1].nonzero()[0]
    gram = np.zeros((n_rows, n_rows))
    if matrix.is_sparse and len(columns):
        values, places, starts = _core.take_columns(matrix, columns, matrix.n_entries).arrays
        transposed = sparse.csr_array((values, places, starts), shape=(n_rows, len(columns))).T.tocsr()
        swapped = Shard(view_rows(transposed, 0, len(columns)), columns, weights)
        positions = np.append(np.arange(n_rows), -1).astype(np.int32)
        add_gram(swapped, np.arange(len(columns)), weights[columns], positions, gram, np.float64)
    else:
        roots, length = np.sqrt(weights[columns]), max(BLOCK_CELLS // n_rows, n_rows)
        space: np.ndarray = np.empty(n_rows * min(length, len(columns)), dtype)
        for start, stop in shard.ranges(len(columns), length):
            block = space[: n_rows * (stop - start)].reshape(n_rows, -1)
            _core.take_dense(matrix, columns[start:stop], roots[start:stop], block)
            _core.add_triangle(block, True, 1.0, gram)
        _core.fold(gram)
    gram += weights[-1] * shard.bias
    return gram
