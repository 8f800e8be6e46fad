"""One rank's cells of one column, and the ways in which they can be read."""

import re
import unicodedata
from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adsaga.io._dates import parse_dates, resemble_dates
from adsaga.io._numbers import NOT_AVAILABLE, matches, parse_numbers, resemble_numbers, units

# Counts of cells, which add up over ranks:
#   "filled"                    neither empty nor a word such as NA
#   "number", "date", "boolean" look like one
#   ".", ",", "dmy", "mdy"      can be read in this notation and not in its rival
#   "number?", "date?"          can be read in both, with different values
#   "comma"                     numbers that hold a comma
#   "unit $"                    not zero if that sign occurs
Tally = Counter[str]

NOTATIONS = {"number": (".", ","), "date": ("dmy", "mdy")}
_SAMPLE = 64
_STAND_INS = pa.array(sorted(NOT_AVAILABLE), pa.large_string())
_MAYBE_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}[.,]\d{3}([eE].*)?\s*")


class _Plain(NamedTuple):
    values: np.ndarray
    mark: str | None  # None if the values do not depend on it


class Cells:
    """Text is examined once for each distinct word. Plain numbers, the common case, skip all that."""

    def __init__(self, array: pa.ChunkedArray) -> None:
        self._array = array

    def __getitem__(self, row: int) -> str:
        value = self._array[row].as_py()
        return "" if value is None else str(value).strip()

    def tally(self) -> Tally:
        if self._plain is None:
            return self._tally_words()
        values, mark = self._plain
        n_filled = int(np.count_nonzero(~np.isnan(values)))
        tally = Counter(filled=n_filled, number=n_filled)
        if mark is not None:
            tally["comma"] = mark == ","
            # One sure decimal mark settles the notation, and the first rows nearly always hold one.
            for cells in (self._array[:_SAMPLE], self._array):
                marked = [cell for cell in cells.unique().to_pylist() if cell and mark in cell]
                if not all(map(_MAYBE_THOUSANDS.fullmatch, marked)):
                    tally[mark] = n_filled
                    break
                tally["number?"] = len(marked)
        return tally

    def values(self, notation: str) -> tuple[np.ndarray, np.ndarray]:
        """The value of each cell, NaN where it cannot be read; and which cells are missing."""
        if self._plain is not None and notation in (self._plain.mark or NOTATIONS["number"]):
            return self._plain.values, np.isnan(self._plain.values)
        words, codes = self._dictionary
        if notation == "boolean":
            values = np.select([matches(words, "^true$"), matches(words, "^false$")], [1.0, 0.0], np.nan)
        else:
            values = (self._numbers if notation in NOTATIONS["number"] else self._dates)[notation]
        return values[codes], self._is_missing[codes]

    def words(self) -> tuple[list[str], np.ndarray]:
        """Words, which may repeat, and the position among them of each cell. An empty cell is ""."""
        words, codes = self._dictionary
        return words.to_pylist(), codes

    @cached_property
    def _plain(self) -> _Plain | None:
        """The column as numbers, if its cells are missing or have only digits and one decimal mark."""
        text = self._array
        if not pa.types.is_large_string(text.type):
            return _Plain(text.cast(pa.float64(), safe=False).to_numpy(), None)
        numbers, mark = _to_floats(text), "."
        if numbers is None:
            text = pc.ascii_trim_whitespace(text)
            text = pc.if_else(pc.is_in(pc.ascii_lower(text), _STAND_INS), None, text)
            numbers = _to_floats(text)
        if numbers is None and not _holds(text, "."):
            numbers, mark = _to_floats(pc.replace_substring(text, ",", ".")), ","
        return None if numbers is None else _Plain(numbers, mark if _holds(text, mark) else None)

    @cached_property
    def _dictionary(self) -> tuple[pa.Array, np.ndarray]:
        array = self._array
        if pa.types.is_floating(array.type):
            array = pc.if_else(pc.is_nan(array), None, array)
        encoded = array.cast(pa.large_string()).fill_null("").combine_chunks().dictionary_encode()
        return tidy_words(encoded.dictionary), encoded.indices.to_numpy()

    @cached_property
    def _is_missing(self) -> np.ndarray:
        return pc.is_in(pc.ascii_lower(self._dictionary[0]), _STAND_INS).to_numpy(zero_copy_only=False)

    @cached_property
    def _numbers(self) -> dict[str, np.ndarray]:
        return parse_numbers(self._dictionary[0])

    @cached_property
    def _dates(self) -> dict[str, np.ndarray]:
        return parse_dates(self._dictionary[0])

    def _tally_words(self) -> Tally:
        words, codes = self._dictionary
        is_number = ~(np.isnan(self._numbers["."]) & np.isnan(self._numbers[","]))
        masks = {
            "filled": ~self._is_missing,
            "number": is_number | resemble_numbers(words),
            "date": resemble_dates(words),
            "boolean": matches(words, "^(true|false)$"),
            "comma": is_number & matches(words, ","),
        }
        for kind, readings in (("number", self._numbers), ("date", self._dates)):
            (one, first), (other, second) = readings.items()
            masks[one] = ~np.isnan(first) & np.isnan(second)
            masks[other] = np.isnan(first) & ~np.isnan(second)
            masks[f"{kind}?"] = differ(first, second)
        counts = np.bincount(codes, minlength=len(words))
        tally = Counter({key: int(counts[mask].sum()) for key, mask in masks.items()})
        tally.update(f"unit {unit}" for unit in units(pc.filter(words, is_number)))
        return tally


def tidy_words(words: pa.Array) -> pa.Array:
    """Undo what saving a file again does to a word: spaces, split accents, line ends, TRUE for true."""
    words = pc.utf8_trim_whitespace(pc.utf8_trim(pc.replace_substring(words, "\r\n", "\n"), "\0\ufeff"))
    if not pc.all(pc.string_is_ascii(words), min_count=0).as_py():
        # Arrow's own utf8_normalize does not compose accents.
        words = pa.array([unicodedata.normalize("NFC", word) for word in words.to_pylist()], words.type)
    return pc.if_else(matches(words, "(?i)^(true|false)$"), pc.ascii_lower(words), words)


def differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where both are numbers, and not the same."""
    return (first < second) | (first > second)


def _to_floats(text: pa.ChunkedArray) -> np.ndarray | None:
    try:
        text[:_SAMPLE].cast(pa.float64())  # Arrow goes on after a bad cell, so fail early
        return text.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _holds(text: pa.ChunkedArray, mark: str) -> bool:
    return any(pc.any(pc.match_substring(cells, mark)).as_py() for cells in (text[:_SAMPLE], text))
