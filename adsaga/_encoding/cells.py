"""Cells of text, and the ways in which they can be read."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adsaga._cached import cached_property
from adsaga._encoding.dates import DATE, MONTH_ALONE, parse_dates
from adsaga._encoding.numbers import MAY_BE_A_NUMBER, NEARLY_A_NUMBER, parse_numbers
from adsaga._encoding.times import days_of
from adsaga._encoding.words import NO_NUMBER, TEXT, Words, among, matches, tidy

# Counts of a column's cells, which add up over parts. Beside the keys of _LOOKS:
#   "filled"                  neither empty nor a word such as NA
#   ".", ",", "dmy", "mdy"    can be read in this notation and not in its rival
#   "number?", "date?"        can be read in both, with different values
#   "unit kg"                 numbers with that unit
#   "hash", "code"            look like numbers or nearly, but name something: see the patterns below
#   "duration"                typed durations
#   "declared"                not 0 if the column's type is categorical
Tally = Counter[str]
NOTATIONS = {"number": (".", ","), "date": ("dmy", "mdy")}
_LOOKS = {
    "number": NEARLY_A_NUMBER,
    "comma": r"\d,\d",
    "digit": r"^[-+]?\d$",
    "boolean": "^(true|false)$",
    "date": DATE,
    "month": MONTH_ALONE,
    "short year": r"^\d\d?[-/. ]\w+\.?[-/. ]\d\d\b",
    "period": r"^\d\d?:\d\d|^\d{4}[-/ ]?[-/QWM]\d\d?$|^Q[1-4][- ]\d{4}$|^[A-Z][a-z]{2}-\d\d$",
    "amount": r"^\D{1,5}\d+[.,]\d+$|^[A-Z]{3} \d+$|^[-+]?\d[\d.,]* ?[^\d\s]{1,12}$",
    "ordinal": r"^\d+(st|nd|rd|th)$",
}

_PROBED_CELLS = 64
_HASH = r"^[0-9a-fA-F]{8,}$"
# No program writes a number so: with a leading zero, an exponent without a sign, or past a float's digits.
_CODE = r"^(0\d+|\d+[eE]\d+|\d{16,})$"
#: With more words, such as the users of a log, one pass sets aside those that no other pattern would match.
_MANY_WORDS = 4096
# Its first choice takes every word for a gap.
_MAY_BE_MORE_THAN_TEXT = "|".join(
    f"(?:{pattern})" for pattern in ("^.{0,4}$", _HASH, MAY_BE_A_NUMBER, *_LOOKS.values())
)


def holds_hashes(words: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Which words are eight or more hexadecimal digits, with both a letter and a decimal digit."""
    is_mixed = pc.and_not(
        pc.ascii_is_alnum(words), pc.or_(pc.ascii_is_decimal(words), pc.ascii_is_alpha(words))
    )
    found = np.array(is_mixed.fill_null(False), bool)
    if found.any():
        found[found] = matches(pc.filter(words, found), _HASH)
    return found


class Cells:
    """Columns of text, laid end to end. Of those that come as `Words`, only the dictionaries are.

    Text is examined once for each distinct word. Where Arrow can cast it all, that is skipped.
    """

    def __init__(self, columns: Sequence[pa.ChunkedArray] | Sequence[Words], is_quoted: bool) -> None:
        arrays = [pa.chunked_array([each.words]) if isinstance(each, Words) else each for each in columns]
        self._array, self._is_quoted = arrays[0], is_quoted
        if len(arrays) > 1:
            chunks = [chunk for array in arrays for chunk in array.cast(TEXT).chunks]
            self._array = pa.chunked_array([pa.concat_arrays(chunks)])
        self._bounds = [0, *accumulate(map(len, arrays))]
        self._packed = [each for each in columns if isinstance(each, Words)]
        self._casts: dict[str, np.ndarray] = {}  # by notation
        self._readings: dict[tuple[str, str], np.ndarray] = {}  # of the dictionary, by notation and unit
        if masks := self._cast_cells(self._array):
            self.tallies = self._count(masks, None)
            return
        codes = self._dictionary[1]
        self.tallies = self._count(self._examine_words(), codes)
        if (units := self._numbers[1]).any():
            for column, tally in enumerate(self.tallies):
                found = Counter(self._by_row(column, units, codes)).most_common(4)
                tally.update({f"unit {unit}": n for unit, n in found if unit})

    def _count(self, masks: dict[str, np.ndarray], codes: np.ndarray | None) -> list[Tally]:
        """Each column's rows in each mask, which is of the cells or else of the words that have `codes`."""
        if not len(self._array):
            return [Counter(dict.fromkeys(masks, 0))]
        rows = np.concatenate([each.counts() for each in self._packed]) if self._packed else None
        starts, counts = self._bounds[:-1], []
        if codes is not None and len(starts) == 1:  # its words are fewer than its cells
            rows, codes = np.bincount(codes, rows, len(masks["filled"])).astype(np.int64), None
        for mask in masks.values():
            found = mask if codes is None else mask.take(codes)
            counts.append(np.add.reduceat(found if rows is None else found * rows, starts, dtype=np.int64))
        return [Counter(dict(zip(masks, some, strict=True))) for some in np.transpose(counts).tolist()]

    def _by_row(self, column: int, values: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
        """One column's, of values for the cells or else for the words that have `codes`."""
        span = slice(*self._bounds[column : column + 2])
        own = values[span] if codes is None else values.take(codes[span])
        return own.take(self._packed[column].codes) if self._packed else own

    def values(self, column: int, notation: str, unit: str) -> np.ndarray:
        """With NaN for a missing cell, and infinity for one that cannot be read."""
        if not unit and (cast := self._casts.get(notation)) is not None:
            return self._by_row(column, cast, None)
        words, codes = self._dictionary
        if (notation, unit) not in self._readings:
            values = np.nan_to_num(self._read_words(notation, unit), nan=np.inf, posinf=np.inf, neginf=np.inf)
            self._readings[notation, unit] = np.where(among(words, NO_NUMBER), np.nan, values)
        return self._by_row(column, self._readings[notation, unit], codes)

    def _read_words(self, notation: str, unit: str) -> np.ndarray:
        words = self._dictionary[0]
        if notation == "boolean":
            return np.select([matches(words, "^true$"), matches(words, "^false$")], [1.0, 0.0], np.nan)
        if notation in NOTATIONS["number"]:
            readings, units, is_word = self._numbers
            return np.where(is_word & (units != unit), np.nan, readings[notation])
        return self._dates[notation]

    def _names(self, words: pa.Array | pa.ChunkedArray) -> dict[str, np.ndarray]:
        """The masks of the words that name something, though they may look like numbers."""
        return {"hash": holds_hashes(words)} | ({"code": matches(words, _CODE)} if self._is_quoted else {})

    def _cast_cells(self, array: pa.ChunkedArray) -> dict[str, np.ndarray] | None:
        """The masks of the tally, if the cells are all plain numbers or all ISO dates."""
        if _cast(_bare(array[:_PROBED_CELLS].cast(TEXT))[0])[1] is None:
            return None
        cells, mark = array.cast(TEXT), "."
        kind, values = _cast(cells)
        if values is None:
            cells, mark = _bare(cells)
            kind, values = _cast(cells)
        if values is None:
            return None
        masks, notations = dict.fromkeys(["filled", kind], ~np.isnan(values)), set(NOTATIONS[kind])
        if kind == "number":
            at, size = pc.find_substring(cells, ".").fill_null(-1).to_numpy(), np.abs(values)
            masks |= self._names(cells) | {"digit": (at < 0) & (size < 10)}
            if (is_marked := at >= 0).any():
                n_decimals = pc.binary_length(cells).fill_null(0).to_numpy() - at - 1
                masks["number?"] = is_marked & (n_decimals == 3) & (size >= 1) & (size < 1000)
                masks |= {mark: is_marked & ~masks["number?"], "comma": is_marked & (mark == ",")}
                notations = {mark}
        self._casts = dict.fromkeys(notations, values)
        return masks

    def _examine_words(self) -> dict[str, np.ndarray]:
        words, (numbers, _, has_word) = self._dictionary[0], self._numbers
        masks = {key: matches(words, pattern) for key, pattern in _LOOKS.items()}
        masks |= self._names(words) | {"filled": ~among(words, NO_NUMBER)}
        masks["number"] |= ~np.isnan(np.fmin(*numbers.values())) & ~has_word
        for kind, readings in ("number", numbers), ("date", self._dates):
            (one, first), (other, second) = readings.items()
            masks[one], masks[other] = np.isnan(second) > np.isnan(first), np.isnan(first) > np.isnan(second)
            masks[f"{kind}?"] = (first < second) | (first > second)
        return {key: mask for key, mask in masks.items() if mask.any() or key == "filled"}

    @cached_property
    def _dictionary(self) -> tuple[pa.Array, np.ndarray]:
        if len(self._packed) == 1:
            words, codes = self._packed[0].words, np.arange(len(self._array), dtype=np.int32)
        else:
            words, codes = Words.of(self._array)
        words = tidy(words)
        if len(words) > _MANY_WORDS:  # one word then stands for all that could be nothing but text
            may_be_more = matches(words, _MAY_BE_MORE_THAN_TEXT)
            codes = (np.cumsum(may_be_more, dtype=np.int32) * may_be_more).take(codes)
            words = pa.concat_arrays([pa.array(["text"], TEXT), pc.filter(words, may_be_more)])
        return words, codes

    @cached_property
    def _numbers(self) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        return parse_numbers(self._dictionary[0])

    @cached_property
    def _dates(self) -> dict[str, np.ndarray]:
        return parse_dates(self._dictionary[0])


def _bare(cells: pa.ChunkedArray) -> tuple[pa.ChunkedArray, str]:
    """Cells without spaces, with null for a gap and a point for the decimal mark; and the mark they had."""
    cells = pc.ascii_trim_whitespace(cells)
    cells = pc.if_else(among(cells, NO_NUMBER), None, cells)
    if pc.any(pc.match_substring(cells, ".")).as_py():
        return cells, "."
    return pc.replace_substring(cells, ",", "."), ","


def _cast(cells: pa.ChunkedArray) -> tuple[str, np.ndarray | None]:
    """The kind and the values of the cells, if Arrow takes them all for numbers or all for moments."""
    for each in pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC"):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            cells[:_PROBED_CELLS].cast(each)  # Arrow goes on after a bad cell, so fail early
            values = cells.cast(each)
            return ("number", values.to_numpy()) if each == pa.float64() else ("date", days_of(values))
    return "text", None
