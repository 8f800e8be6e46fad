"""A column's cells in one part of a table, before anyone knows what they mean."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from adsaga._cached import cached_property
from adsaga._encoding._kernels import fill_gaps
from adsaga._encoding.cells import Cells, Tally, holds_hashes
from adsaga._encoding.times import days_of, ticks_of
from adsaga._encoding.words import TEXT, Words, matches, spelled
from adsaga._types import Floats

#: Columns of text that store up to so many words are examined together, up to so many words at once.
_SHORT = 2**12
_BATCH_CELLS = 2**16
_LOOKS_NUMERIC = re.compile(r"[-+\d.,eE ]*")


class Column:
    """What every column offers."""

    #: The type of its cells: "number", "boolean", "date", "duration" or "text".
    form: str
    #: Whether its type says that it is categorical, as a pandas Categorical does.
    is_declared = False
    is_finite = False  # if so, it is known to have neither a gap nor an infinity
    array: pa.ChunkedArray

    def __len__(self) -> int:
        return len(self.array)

    def tally(self) -> Tally:
        """What its cells can be read as."""
        raise NotImplementedError

    def evidence(self) -> Tally:
        """As much of the tally as decides its kind."""
        return Counter(declared=1) if self.is_declared else self.tally()

    def values(self, kind: str, notation: str, unit: str) -> Floats:
        """Its numbers or its dates, with NaN for a gap and infinity for a cell that is none."""
        raise NotImplementedError

    def words(self) -> Words:
        raise NotImplementedError

    def cell(self, row: int) -> str:
        """One cell, for a message."""
        return (self.array.slice(row, 1).cast(TEXT)[0].as_py() or "").strip()


class TypedColumn(Column):
    """Numbers, booleans, dates or durations that are stored as such."""

    def __init__(self, array: pa.ChunkedArray, form: str) -> None:
        self.array, self.form = array, form

    @cached_property
    def _values(self) -> Floats:
        if self.form in ("date", "duration"):
            return days_of(self.array)
        # Arrow's cast of a decimal is not the nearest float, as that of its text is.
        array = self.array.cast(TEXT) if pa.types.is_decimal(self.array.type) else self.array
        return _with_gaps(array.cast(pa.float64(), safe=False))

    def tally(self) -> Tally:
        n_filled = len(self) - self.array.null_count
        if pa.types.is_floating(self.array.type):
            n_filled = len(self) - int(np.isnan(self._values).sum())
        keys = ("number", "duration", "unit days") if self.form == "duration" else (self.form,)
        return +Counter(dict.fromkeys(("filled", *keys), n_filled))

    def values(self, kind: str, notation: str, unit: str) -> Floats:
        fits = (kind == "date") == (self.form == "date")
        if fits and (self.form != "duration" or unit == "days"):
            return self._values
        return np.where(np.isnan(self._values), np.nan, np.inf)

    def ticks(self) -> Floats:
        """Dates or durations in the unit that they are stored in."""
        return np.where(np.isnan(self._values), np.nan, ticks_of(self.array))

    def words(self) -> Words:
        if pa.types.is_decimal(self.array.type):  # Arrow has no dictionaries of the narrow ones
            return Words.of(pa.chunked_array(map(spelled, self.array.chunks), TEXT))
        encoded = self.array.combine_chunks().dictionary_encode(null_encoding="encode")
        return Words(spelled(encoded.dictionary).fill_null(""), encoded.indices.to_numpy())


class FetchedColumn(TypedColumn):
    """One of the plain numbers of a frame, which were fetched and checked all at once."""

    form = "number"

    def __init__(self, values: Floats, n_gaps: int, is_finite: bool) -> None:
        self._values, self._n_filled, self.is_finite = values, len(values) - n_gaps, is_finite

    @cached_property
    def array(self) -> pa.ChunkedArray:
        return pa.chunked_array([self._values])

    def __len__(self) -> int:
        return len(self._values)

    def tally(self) -> Tally:
        return Counter(filled=self._n_filled, number=self._n_filled) if self._n_filled else Counter()


class TextColumn(Column):
    form = "text"

    def __init__(self, array: pa.ChunkedArray, is_quoted: bool) -> None:
        """Text `is_quoted` if its source could have stored numbers, as any but a CSV file can."""
        self.array, self._is_quoted = array, is_quoted
        self.is_packed = pa.types.is_dictionary(array.type)
        self._words: Words | None = None
        self._batch: tuple[_Batch, int] | None = None

    def join(self, batch: "_Batch") -> None:
        """Be examined together with the others there."""
        self._batch = batch, batch.add(self.words() if self.is_packed else self.array, self._is_quoted)

    def _cells(self) -> tuple[Cells, int]:
        if self._batch is None:
            self.join(_Batch())
        assert self._batch is not None
        batch, place = self._batch
        return batch.cells, place

    def tally(self) -> Tally:
        cells, place = self._cells()
        return cells.tallies[place]

    def evidence(self) -> Tally:
        # One hash settles it, which spares the largest dictionaries every other test.
        if not self.is_declared and len(self) > _SHORT and holds_hashes(self._head()).any():
            return Counter(hash=1)
        return super().evidence()

    def _head(self) -> pa.Array:
        head = self.array[:64].chunk(0)
        return (head.dictionary_decode() if self.is_packed else head).cast(TEXT)

    @property
    def n_stored(self) -> int:
        """Its cells, or the words of its dictionaries."""
        return sum(len(chunk.dictionary) for chunk in self.array.chunks) if self.is_packed else len(self)

    def values(self, kind: str, notation: str, unit: str) -> Floats:
        cells, place = self._cells()
        return cells.values(place, notation, unit)

    def words(self) -> Words:
        if self._words is None:
            self._words = Words.of(self.array)
        return self._words


def column_of(array: pa.ChunkedArray, *, is_declared: bool, is_quoted: bool) -> Column:
    """Raises an ArrowException for lists, structures and the like."""
    is_dictionary = pa.types.is_dictionary(array.type)
    stored = array.type.value_type if is_dictionary else array.type
    column: Column
    if pa.types.is_string(stored) or pa.types.is_large_string(stored):
        column = TextColumn(array, is_quoted)
    else:
        if is_dictionary:
            array = pa.chunked_array([chunk.dictionary_decode() for chunk in array.chunks], stored)
        if pa.types.is_float16(stored) or pa.types.is_null(stored):
            array = array.cast(pa.float32())
        form = _form(array.type)
        column = TextColumn(array.cast(TEXT), is_quoted) if form == "text" else TypedColumn(array, form)
    column.is_declared = is_declared
    return column


def packed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Long text as a dictionary, as Parquet's comes, unless it is of numbers that seldom repeat."""
    if len(cells) <= _SHORT or cells.type != TEXT:
        return cells
    head = cells[:_SHORT]
    if 2 * len(head.unique()) > len(head) and matches(head, r"^-?\d*[.,]\d").any():
        return cells
    return pa.chunked_array([cells.dictionary_encode().combine_chunks()])


def _with_gaps(numbers: pa.ChunkedArray) -> Floats:
    """NaN for each null. Arrow's own conversion has a branch for each cell, which gaps mislead."""
    if not numbers.null_count or len(numbers) <= _SHORT:
        return numbers.to_numpy()
    whole = numbers.chunk(0) if numbers.num_chunks == 1 else pa.concat_arrays(numbers.chunks)
    is_valid, stored = whole.buffers()
    return fill_gaps(
        np.frombuffer(stored, count=whole.offset + len(whole)),
        np.frombuffer(is_valid, np.uint8),
        whole.offset,
    )


def _form(stored: pa.DataType) -> str:
    if pa.types.is_integer(stored) or pa.types.is_floating(stored) or pa.types.is_decimal(stored):
        return "number"
    if pa.types.is_date(stored) or pa.types.is_timestamp(stored):
        return "date"
    if pa.types.is_duration(stored):
        return "duration"
    return "boolean" if pa.types.is_boolean(stored) else "text"


class _Batch:
    """Columns of text that are examined when the first of them needs it."""

    def __init__(self) -> None:
        self._columns: list[Any] = []
        self.size = 0

    def add(self, column: pa.ChunkedArray | Words, is_quoted: bool) -> int:
        """Returns its place."""
        self._columns.append(column)
        self._is_quoted = is_quoted
        self.size += len(column.words if isinstance(column, Words) else column)
        return len(self._columns) - 1

    @cached_property
    def cells(self) -> Cells:
        return Cells(self._columns, self._is_quoted)


def batch_text(columns: Sequence[Column]) -> None:
    """Have columns of little text examined together: a call to Arrow costs as much as a thousand cells."""
    batches: dict[tuple[bool, ...], _Batch] = defaultdict(_Batch)
    for column in columns:
        if isinstance(column, TextColumn) and len(column) and column.n_stored <= _SHORT:
            # Apart, so that a column of words does not slow down those of numbers.
            looks_numeric = bool(_LOOKS_NUMERIC.fullmatch(column.array[0].as_py() or ""))
            column.join(batch := batches[key := (looks_numeric, column.is_packed, column.is_declared)])
            if batch.size >= _BATCH_CELLS:
                del batches[key]
