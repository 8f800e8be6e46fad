"""Tables in memory as columns: pandas, Polars and Arrow frames, lists of dicts, and arrays."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import chain, compress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from adsaga._cached import cached_property
from adsaga._encoding.columns import Column, FetchedColumn, batch_text, column_of, packed
from adsaga._encoding.schema import spelling
from adsaga._encoding.threads import LEAST_SHARED_ROWS, for_each
from adsaga._encoding.words import TEXT
from adsaga._messages import DataError, listing
from adsaga._types import Data


class Frame:
    """Columns by name. Only those that are asked for are converted."""

    source = "frame"

    def __init__(self, native: Any, labels: Sequence[Any], n_rows: int) -> None:
        self.native, self.n_rows = native, n_rows
        self._labels = list(labels)  # those of pandas may be numbers
        self.names = list(map(str, self._labels))
        self.has_header = all(isinstance(label, str) for label in self._labels)
        self._columns: dict[int, Column] = {}

    @staticmethod
    def of(X: Data) -> "Frame | None":
        """None unless X is a data frame or a list of dicts."""
        if isinstance(X, Frame):
            return X
        if type(X) is np.ndarray or hasattr(type(X), "tocsr"):  # Narwhals takes a while to say so
            return None
        if isinstance(X, list | tuple):
            return _Records(X) if X and isinstance(X[0], Mapping) else None
        if isinstance(X, pa.RecordBatch):
            X = pa.table(X)
        if nw.dependencies.is_pandas_dataframe(X):
            return _Pandas(X, X.columns.tolist(), len(X))
        frame = nw.from_native(X, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            return Frame.of(frame.collect().to_native())
        return _Narwhals(frame) if isinstance(frame, nw.DataFrame) else None

    @staticmethod
    def of_array(X: np.ndarray) -> "Frame":
        return _Array(X, range(X.shape[1]), len(X))

    def positions(self, names: Sequence[str]) -> list[int]:
        if absent := [name for name in names if name not in self._positions]:
            raise DataError(f"X has no column {listing(absent)}; its columns are {listing(self.names)}")
        if len(self._positions) < len(self.names):
            counts = Counter(self.names)
            for name in (name for name in names if counts[name] > 1):
                raise DataError(f"X has {counts[name]} columns that are named {name!r}")
        return [self._positions[name] for name in names]

    def plain_numbers(self, positions: Sequence[int]) -> Data | None:
        """Some columns as a matrix, if they are numbers or booleans and all finite. It is seldom a copy."""
        if not all(self._are_plain(positions, with_booleans=True)):
            return None
        if self.is_sparse(positions):
            X = self._to_sparse(positions)
            return X if np.isfinite(X.data).all() else None
        values = self._to_array(positions)
        return values if np.isfinite(values).all() else None

    def is_sparse(self, positions: Sequence[int]) -> bool:
        """Whether most of these columns store only their non-zeros."""
        return False

    def columns(self, positions: Sequence[int], as_levels: Collection[int] = ()) -> list[Column]:
        """Those `as_levels` keep their type, since a float cannot hold every integer."""
        new = [at for at in positions if at not in self._columns]
        numeric = [at for at in new if at not in as_levels]
        if self.n_rows < LEAST_SHARED_ROWS and (plain := list(compress(numeric, self._are_plain(numeric)))):
            # Fetched at once, which copies them: one by one, a table of genes takes seconds.
            block = np.asarray(self._to_array(plain), np.float64).T
            n_gaps, are_finite = np.isnan(block).sum(axis=1), np.asarray(np.isfinite(block).all(axis=1))
            for number, at in enumerate(plain):
                self._columns[at] = FetchedColumn(
                    block[number], int(n_gaps[number]), bool(are_finite[number])
                )
        others = [at for at in new if at not in self._columns]
        self._columns.update(zip(others, for_each(self._column, others, self.n_rows), strict=True))
        batch_text([self._columns[at] for at in new if at not in as_levels])
        return [self._columns[at] for at in positions]

    def _column(self, at: int) -> Column:
        try:
            array = self._to_arrow(at)
            cells = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
            return column_of(packed(cells), is_declared=pa.types.is_dictionary(array.type), is_quoted=True)
        except (pa.ArrowException, TypeError, UnicodeError) as error:
            raise DataError(f"column {self.names[at]!r} holds neither numbers nor text ({error})") from error

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}

    @cached_property
    def _kinds(self) -> list[str]:
        """NumPy's letter for each column's type."""
        return ["O"] * len(self.names)

    def _are_plain(self, positions: Sequence[int], *, with_booleans: bool = False) -> list[bool]:
        """Whether each column has a type of integers or floats, or of booleans if those count too."""
        kinds, plain = self._kinds, "iufb" if with_booleans else "iuf"
        return [kinds[at] in plain for at in positions]

    def _is_whole(self, positions: Sequence[int]) -> bool:
        return list(positions) == list(range(len(self.names)))

    def _to_array(self, positions: Sequence[int]) -> np.ndarray:
        """Plain columns, with NaN for a gap: as float32 if all are that, and otherwise as float64."""
        raise NotImplementedError

    def _to_sparse(self, positions: Sequence[int]) -> Data:
        """The same as CSR, in float64."""
        raise NotImplementedError

    def _to_arrow(self, at: int) -> pa.Array | pa.ChunkedArray:
        raise NotImplementedError


class _Pandas(Frame):
    """Narwhals takes as long over the type of one column of pandas as a pass does over a thousand rows."""

    @cached_property
    def _types(self) -> list[Any]:
        return self.native.dtypes.tolist()

    @cached_property
    def _kinds(self) -> list[str]:
        return [each.kind for each in self._types]

    def _to_array(self, positions: Sequence[int]) -> np.ndarray:
        is_single = all(str(each).lower() == "float32" for each in {self._types[at] for at in positions})
        chosen = self.native if self._is_whole(positions) else self.native.iloc[:, list(positions)]
        return chosen.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan)

    def is_sparse(self, positions: Sequence[int]) -> bool:
        return 2 * sum(_leaves_out_zeros(self._types[at]) for at in positions) > len(positions)

    def _to_sparse(self, positions: Sequence[int]) -> Data:
        from scipy import sparse

        rows, values = zip(*(_non_zeros(self.native[self._labels[at]]) for at in positions), strict=True)
        stored = np.concatenate(values, dtype=float), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        return sparse.csc_matrix(stored, shape=(self.n_rows, len(positions))).tocsr()

    def _to_arrow(self, at: int) -> pa.Array | pa.ChunkedArray:
        series = self.native[self._labels[at]]
        if not hasattr(series.dtype, "categories"):
            return _from_pandas(series)
        codes, categories = series.array.codes, series.array.categories
        if len(categories) > len(codes):  # a few rows of a large frame carry all of its categories
            used, inverse = np.unique(np.maximum(codes, 0), return_inverse=True)
            codes, categories = np.where(codes < 0, -1, inverse), categories[used]
        dictionary = _from_pandas(categories)
        if isinstance(dictionary, pa.ChunkedArray):
            dictionary = dictionary.combine_chunks()
        is_gap = codes < 0
        return pa.DictionaryArray.from_arrays(
            pa.array(codes, mask=is_gap if is_gap.any() else None), dictionary
        )


def _leaves_out_zeros(dtype: Any) -> bool:
    """By default a sparse column of floats leaves out its NaNs instead."""
    return hasattr(dtype, "fill_value") and np.isscalar(dtype.fill_value) and dtype.fill_value == 0


def _non_zeros(series: Any) -> tuple[np.ndarray, np.ndarray]:
    """Their rows and their values."""
    if _leaves_out_zeros(series.dtype):
        return series.array.sp_index.to_int_index().indices, series.array.sp_values
    values = series.to_numpy(float, na_value=np.nan)
    return np.flatnonzero(values), values[values != 0]


def _from_pandas(values: Any) -> pa.Array | pa.ChunkedArray:
    if values.dtype == np.float64:  # with nulls in place of NaN, it would be copied to get those back
        return pa.array(np.asarray(values))
    if hasattr(values.dtype, "fill_value"):  # a sparse column
        values = np.asarray(values)
    elif hasattr(values.dtype, "closed") or hasattr(values.dtype, "freq"):  # Arrow would lose their names
        codes, distinct = values.factorize()
        return pa.array(list(map(str, distinct)), TEXT).take(pa.array(codes, mask=codes < 0))
    return _from_objects(values)


def _from_objects(values: Any) -> pa.Array | pa.ChunkedArray:
    """Values of several types, such as numbers with a "?" among them, become the text of a CSV file."""
    with suppress(pa.ArrowInvalid, TypeError, OverflowError):
        array = pa.array(values, from_pandas=True)
        is_typed = hasattr(values, "dtype") and values.dtype.name != "object"
        if is_typed or not (pa.types.is_nested(array.type) or _mixes_times(values, array)):
            return array
    return pa.array(list(map(_text, values)), TEXT)


def _mixes_times(values: Any, array: pa.Array) -> bool:
    """Arrow would cut a moment among dates to its day, and take a number among moments for microseconds."""
    if not pa.types.is_temporal(array.type):
        return False
    return len(set(map(type, compress(values, np.asarray(array.is_valid()))))) > 1


def _text(value: Any) -> str | None:
    if isinstance(value, Collection) and not isinstance(value, str | tuple):
        raise TypeError(f"it has a {type(value).__name__}")
    with suppress(pa.ArrowException, TypeError, OverflowError):
        if not isinstance(value, str | int) and not pa.scalar(value, from_pandas=True).is_valid:
            return None
    return spelling(value)


class _Narwhals(Frame):
    def __init__(self, frame: nw.DataFrame[Any]) -> None:
        super().__init__(frame.to_native(), frame.columns, len(frame))
        self._frame = frame

    @cached_property
    def _types(self) -> list[Any]:
        return list(self._frame.schema.values())

    @cached_property
    def _kinds(self) -> list[str]:
        """Booleans are not told apart: beside numbers they could come as an array of objects."""
        return ["f" if each.is_float() else "i" if each.is_integer() else "O" for each in self._types]

    def _to_array(self, positions: Sequence[int]) -> np.ndarray:
        is_single = all(self._types[at] == nw.Float32 for at in positions)
        chosen = self._frame if self._is_whole(positions) else self._frame[:, list(positions)]
        return np.asarray(chosen.to_numpy(), np.float32 if is_single else np.float64)

    def _to_arrow(self, at: int) -> pa.Array | pa.ChunkedArray:
        column = self._frame.get_column(self._labels[at])
        if isinstance(native := column.to_native(), pa.ChunkedArray):
            return native  # Narwhals would join the chunks, which overflows past 2 GiB of text
        return _from_objects(column.to_list()) if column.dtype == nw.Object else column.to_arrow()


class _Records(Frame):
    """As in a frame made of them, a key that only some of the dicts have is a gap in the others."""

    def __init__(self, records: Sequence[Mapping[Any, Any]]) -> None:
        if not all(isinstance(record, Mapping) for record in records):
            raise DataError("X is a list of which only some items are dicts")
        super().__init__(records, list(dict.fromkeys(chain.from_iterable(records))), len(records))

    def _to_arrow(self, at: int) -> pa.Array | pa.ChunkedArray:
        return _from_objects([record.get(self._labels[at]) for record in self.native])


class _Array(Frame):
    source = "array"

    @cached_property
    def _kinds(self) -> list[str]:
        return [self.native.dtype.kind] * len(self.names)

    def _to_array(self, positions: Sequence[int]) -> np.ndarray:
        dtype = np.float32 if self.native.dtype == np.float32 else np.float64
        return np.asarray(
            self.native if self._is_whole(positions) else self.native[:, list(positions)], dtype
        )

    def _to_arrow(self, at: int) -> pa.Array | pa.ChunkedArray:
        return _from_objects(self.native[:, at])
