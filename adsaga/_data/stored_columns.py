"""The columns that some shards store, and those shards' rows with only these columns numbered."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adsaga import _core, _transfer
from adsaga._cached import cached_property
from adsaga._data.coded_rows import LeadingValues
from adsaga._data.shard import Shard

#: Numbering anew takes a copy of the rows' indices, of 4 bytes an entry. It saves about ten vectors of 8
#: bytes for each column that it leaves out, and so pays up to this many entries for each of those.
_MOST_ENTRIES_PER_SAVED_COLUMN = 20


def pays_to_renumber(n_entries: int, n_saved_columns: int) -> bool:
    return n_entries < _MOST_ENTRIES_PER_SAVED_COLUMN * n_saved_columns


def _stored_indices(matrix: _core.Matrix, start: int, stop: int) -> np.ndarray:
    """The column of each entry in some rows of a sparse matrix."""
    _, indices, starts = matrix.arrays
    return indices[starts[start] : starts[stop]]


def columns_of_rows(matrix: _core.Matrix, start: int, stop: int) -> NDArray[np.int32]:
    """Those that some rows store, ascending, with the intercept's last."""
    if not matrix.is_sparse:
        return np.arange(matrix.n_columns + 1, dtype=np.int32)
    indices = _stored_indices(matrix, start, stop), np.array([matrix.n_columns])
    return _transfer.ColumnSet(matrix.n_columns + 1, indices).members


class StoredColumns:
    """Of one rank. If its rows are dense, or lack too few columns, it counts all as stored."""

    def __init__(self, shards: Sequence[Any]) -> None:
        matrices = [shard.matrix for shard in shards if isinstance(shard, Shard)]
        self.n_columns = self.count = matrices[0].n_columns if matrices else 0
        self._n_rows = sum(matrix.n_rows for matrix in matrices)
        self.n_entries = sum(matrix.n_entries for matrix in matrices)
        self._members: NDArray[np.int32] | None = None
        self._set: _transfer.ColumnSet | None = None
        self._renumbered: dict[int, tuple[_core.Matrix, _core.Matrix]] = {}  # by shard: its own, and the copy
        if matrices and all(matrix.is_sparse for matrix in matrices):
            indices = [_stored_indices(matrix, 0, matrix.n_rows) for matrix in matrices]
            stored = _transfer.ColumnSet(self.n_columns + 1, [*indices, np.array([self.n_columns])])
            self._members = stored.members
            if pays_to_renumber(self.n_entries, self.n_columns + 1 - len(stored.members)):
                self._set = stored
                self.count = len(stored.members) - 1

    @cached_property
    def columns(self) -> NDArray[np.int32]:
        """Ascending, with the intercept's last."""
        return np.arange(self.n_columns + 1, dtype=np.int32) if self._set is None else self._set.members

    def of_rows(self, matrix: _core.Matrix, start: int, stop: int) -> NDArray[np.int32]:
        """`columns_of_rows` while `renumbering`, with no pass if these rows are all that the rank has."""
        if self._members is None or stop - start < self._n_rows:
            return columns_of_rows(matrix, start, stop)
        return self._members if self._set is None else np.arange(self.count + 1, dtype=np.int32)

    @contextmanager
    def renumbering(self, shard: Shard) -> Iterator[None]:
        """Meanwhile column k of the shard is `columns[k]`. All that it keeps for each row stays as it is."""
        if self._set is None:
            yield
            return
        whole = shard.matrix
        narrow = self._narrow_matrix(shard, self._set)
        centres = whole.centre_array
        narrow.centre(None if centres is None else np.take(centres, self.columns[:-1]))
        shard.matrix = narrow
        shard.numbering = self._set
        try:
            yield
        finally:
            if shard.matrix is not narrow:  # the survey has added up entries that share a cell
                values, indices, starts = shard.matrix.arrays
                whole = _core.Matrix(values, self.n_columns, self.columns.take(indices), starts)
            elif narrow.centre_array is None:  # the survey has also taken the centres off
                whole.centre(None)
            shard.matrix = whole
            shard.numbering = None

    def _narrow_matrix(self, shard: Shard, stored: _transfer.ColumnSet) -> _core.Matrix:
        whole, narrow = self._renumbered.get(id(shard), (None, None))
        if whole is not shard.matrix or narrow is None:
            values, indices, starts = shard.matrix.arrays
            entries = slice(starts[0], starts[-1])
            numbers = stored.index(indices[entries])
            values = values if isinstance(values, LeadingValues) else values[entries]
            narrow = _core.Matrix(values, self.count, numbers, starts - starts[0])
            self._renumbered[id(shard)] = shard.matrix, narrow
        return narrow
