"""The matrix of a table, put together from the encoded rows of its parts."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adsaga._data.coded_rows import CodedRows, LeadingValues, csr_of
from adsaga._encoding._kernels import drop_ones, spread, weave
from adsaga._encoding.buffers import Store
from adsaga._encoding.threads import in_order
from adsaga._types import Floats

#: Rows are encoded in pieces of about so many entries, which stay in the cache; but of no fewer rows than
#: outweigh Python's work for each column.
_ENTRIES_AT_ONCE = 2**19
_LEAST_ROWS_AT_ONCE = 4096
#: A pass reads an array about twice as fast as sparse rows of the same size. So a fit gets an array, if that
#: takes at most so many times their memory.
_LARGEST_ARRAY = 1.5
_MAX_INT32 = 2**31 - 1

#: For each of some rows, a column of the matrix and the value there.
Entry = tuple[np.ndarray, Floats]


class Shape(NamedTuple):
    """What a schema says of the rows of its matrix."""

    width: int
    n_entries: int  # of a row, at most
    n_values: int  # of those that are not 1, at most
    is_dense: bool  # if so, entry k is column k

    @property
    def _coded_bytes(self) -> int:
        return 4 * self.n_entries + 8 * self.n_values + 16

    @property
    def is_array_for_fit(self) -> bool:
        """Or else a fit gets `CodedRows`."""
        return self.is_dense or 8 * self.width <= _LARGEST_ARRAY * self._coded_bytes

    @property
    def bytes_a_row(self) -> int:
        """For a fit."""
        return 8 * self.width if self.is_array_for_fit else self._coded_bytes


class Encoded(NamedTuple):
    """Some rows of the matrix. Their words have been matched, and their entries are made on demand."""

    entries_of: Callable[[slice], list[Entry]]
    n_rows: int
    row: Shape

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, self.row.width

    def pieces(self) -> list[slice]:
        step = max(_ENTRIES_AT_ONCE // self.row.n_entries, _LEAST_ROWS_AT_ONCE)
        return [slice(start, min(start + step, self.n_rows)) for start in range(0, self.n_rows, step)]

    def __matmul__(self, weights: np.ndarray) -> np.ndarray:
        """It reads only the weights that its rows have, and adds them in the order of a CSR product."""
        if self.row.is_dense:
            return self.matrix() @ weights
        total = np.zeros((self.n_rows, *weights.shape[1:]))
        for rows in self.pieces():
            sums = total[rows]
            for indices, values in self.entries_of(rows):
                own = weights[indices[:1] if indices.strides == (0,) else indices]
                sums += (values if weights.ndim == 1 else values[:, None]) * own
        return total

    def matrix(self, *, is_coded: bool = False) -> Any:
        writer = MatrixWriter(self.row, self.n_rows, Store(), is_coded=is_coded)
        writer.add(self)
        return writer.matrix()


class MatrixWriter:
    """Writes up to `n_rows` rows to a store: as an array, or else as CSR or as `CodedRows`."""

    def __init__(self, row: Shape, n_rows: int, store: Store, *, is_coded: bool) -> None:
        self._row, self._is_coded = row, is_coded
        self._is_array = row.is_array_for_fit if is_coded else row.is_dense
        n_entries = n_rows * row.n_entries
        start_type = np.int64 if n_entries > _MAX_INT32 else np.int32
        layout: dict[str, tuple[tuple[int, ...], Any]] = {"X": ((n_rows, row.width), np.float64)}
        if not self._is_array:
            n_values = n_rows * row.n_values if is_coded else n_entries
            layout = {
                "data": ((n_values,), np.float64),
                "indices": ((n_entries,), np.int32),
                "indptr": ((n_rows + 1,), start_type),
            }
            if is_coded:
                layout["value_starts"] = (n_rows + 1,), start_type
        self._buffers = {name: store.buffer(name, *form) for name, form in layout.items()}
        for name in self._buffers.keys() & {"indptr", "value_starts"}:
            self._buffers[name].append(np.zeros(1, np.int64))

    def add(self, rows: Encoded) -> None:
        if not self._is_array:
            n_rows, n_columns = rows.n_rows, self._row.n_entries
            for piece in in_order(partial(self._woven, rows), rows.pieces(), n_rows, n_columns):
                self._add_sparse(*piece)
            return
        dense = self._buffers["X"]
        for some in rows.pieces():
            band = dense.room(some.stop - some.start)
            spread(rows.entries_of(some), band)
            dense.commit(band)

    def add_matrix(self, X: Floats | CodedRows) -> None:
        """Rows that another writer has put together."""
        if isinstance(X, CodedRows):
            self._add_sparse(*X.values, X.indices, X.indptr)
        else:
            self._buffers["X"].append(X)

    def _woven(self, rows: Encoded, some: slice) -> tuple[np.ndarray, ...]:
        entries, n_rows = rows.entries_of(some), some.stop - some.start
        if self._is_coded and not self._row.n_values and all(_are_ones(values) for _, values in entries):
            codes = np.column_stack([indices for indices, _ in entries]).ravel()
            return (
                np.empty(0),
                np.zeros(n_rows + 1, np.int64),
                codes,
                np.arange(0, len(codes) + 1, len(entries)),
            )
        data, indices = np.empty(n_rows * len(entries)), np.empty(n_rows * len(entries), np.int32)
        starts = np.zeros(n_rows + 1, np.int64)
        weave(entries, indices, data, starts)
        value_starts = drop_ones(indices, data, starts) if self._is_coded else starts
        return data[: value_starts[-1]], value_starts, indices[: starts[-1]], starts

    def _add_sparse(self, *arrays: np.ndarray) -> None:
        data, value_starts, indices, starts = arrays
        buffers = self._buffers
        buffers["indptr"].append(buffers["indices"].length + starts[1:].astype(np.int64))
        if self._is_coded:
            buffers["value_starts"].append(buffers["data"].length + value_starts[1:].astype(np.int64))
        buffers["data"].append(data)
        buffers["indices"].append(indices)

    def matrix(self) -> Any:
        return matrix_of({name: buffer.array() for name, buffer in self._buffers.items()}, self._row.width)


def _are_ones(values: Floats) -> bool:
    """Whether they are the constant that a column has if each of its words is a level."""
    return values.strides == (0,) and values[0] == 1


def matrix_of(arrays: dict[str, np.ndarray], width: int) -> Any:
    """It takes the arrays that a `MatrixWriter` stores out of the dict."""
    if "X" in arrays:
        return arrays.pop("X")
    data, indices, indptr = map(arrays.pop, ("data", "indices", "indptr"))
    if "value_starts" in arrays:
        return CodedRows(LeadingValues(data, arrays.pop("value_starts")), indices, indptr, width)
    return csr_of(data, indices, indptr, width)
