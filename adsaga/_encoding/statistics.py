"""The means and the levels of columns. What parts of a table show of them merges with `|`."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adsaga._encoding._kernels import WordTable, sort_keys
from adsaga._encoding.derived import crosses_of, logged, paired
from adsaga._encoding.levels import UNSEEN, Levels
from adsaga._encoding.notes import Notes
from adsaga._encoding.reading import Values, length_of
from adsaga._encoding.schema import JOINER, REVISION, Feature, Schema, matrix_width
from adsaga._encoding.settings import Settings
from adsaga._encoding.splines import Histogram
from adsaga._encoding.threads import for_each
from adsaga._encoding.words import TEXT, Words, buffers, gists, matches, tidy
from adsaga._messages import DataError, listing, quote

MAX_LEVELS = 2**28  # of a column
MAX_WIDTH = 2**31 - 2  # since the kernels number the columns with 32 bits
FEW = 20  # distinct words; with more, a column of codes teaches little
_FEW_LEVELS = 1000  # that Python can afford to compare
_NAMES_SHARE = 0.9  # text with more distinct words than this for each row holds names, not categories


@dataclass(frozen=True)
class Sum:
    """Of a column of numbers."""

    total: np.longdouble  # whose extra digits keep the mean from depending on the split
    n_filled: int
    n_gaps: int
    histogram: Histogram | None  # if it is to have splines

    @classmethod
    def of(cls, values: np.ndarray, *, with_histogram: bool) -> "Sum":
        filled = values[is_finite] if not (is_finite := np.isfinite(values)).all() else values
        histogram = Histogram.of(filled) if with_histogram else None
        return cls(filled.sum(dtype=np.longdouble), len(filled), len(values) - len(filled), histogram)

    def __or__(self, other: "Sum") -> "Sum":
        histogram = self.histogram | other.histogram if self.histogram and other.histogram else None
        return Sum(
            self.total + other.total, self.n_filled + other.n_filled, self.n_gaps + other.n_gaps, histogram
        )

    @property
    def mean(self) -> float:
        return float(f"{float(self.total / max(self.n_filled, 1)):.13g}")


@dataclass(frozen=True)
class Counts:
    """Of a column of text: runs of words, and the rows of each word. A word may be in several runs."""

    words: tuple[pa.Array, ...]
    rows: tuple[np.ndarray, ...]
    is_merged: bool = False

    @classmethod
    def of(cls, column: Words) -> "Counts":
        rows = column.counts()
        words = column.words if rows.all() else pc.filter(column.words, rows > 0)
        return cls((tidy(words),), (rows[rows > 0],))

    @classmethod
    def of_nothing(cls) -> "Counts":
        return cls((pa.array([], TEXT),), (np.zeros(0, np.int64),))

    def __or__(self, other: "Counts") -> "Counts":
        joined = Counts(self.words + other.words, self.rows + other.rows)
        # Waiting until the later runs outweigh the first keeps both the time and the memory linear.
        first, *later = map(len, joined.rows)
        return joined.merged() if sum(later) > max(2 * first, 2**20) else joined

    def without(self, is_unwanted: Callable[[pa.Array], pa.Array]) -> "Counts":
        words = pa.concat_arrays(self.words)
        is_kept = ~np.asarray(is_unwanted(words), bool)
        return Counts((pc.filter(words, is_kept),), (np.concatenate(self.rows)[is_kept],))

    def merged(self) -> "Counts":
        """One run, of distinct words."""
        if self.is_merged:
            return self
        words = pa.concat_arrays(self.words)
        firsts = np.empty(len(words), np.int32)
        WordTable(*buffers(words), firsts)
        rows = np.bincount(firsts, np.concatenate(self.rows), len(words))
        kept = np.flatnonzero(rows)
        return Counts((words.take(kept),), (rows[kept].astype(np.int64),), is_merged=True)


Summary = Sum | Counts | None  # None where nothing is to be learned


@dataclass(frozen=True)
class Statistics:
    """Of some rows: a summary for each column, and one for each cross."""

    n_rows: int
    columns: list[Summary]
    crosses: list[Summary]

    @classmethod
    def of(
        cls, values: Sequence[Values], features: Sequence[Feature], settings: Settings, *, with_means: bool
    ) -> "Statistics":
        def of_column(at: int) -> Summary:
            column, feature = values[at], features[at]
            if isinstance(column, Words):
                return Counts.of(column) if settings.hash_bits is None or "role" in feature else None
            if not (with_means or "n_splines" in feature):
                return None
            return Sum.of(logged(column, feature), with_histogram="n_splines" in feature)

        def of_cross(cross: Feature) -> Summary:
            halves = [values[at] for at in cross["of"]]
            texts = [Words(tidy(half.words), half.codes) for half in halves if isinstance(half, Words)]
            return Counts.of(paired(*texts)) if len(texts) == 2 and settings.hash_bits is None else None

        n_rows = length_of(values[0])
        columns = for_each(of_column, range(len(values)), n_rows)
        return cls(n_rows, columns, for_each(of_cross, crosses_of(features, settings), n_rows))

    def compact(self) -> "Statistics":
        """With each word once, for the journey to another process."""
        columns, crosses = (
            [each.merged() if isinstance(each, Counts) else each for each in some]
            for some in (self.columns, self.crosses)
        )
        return Statistics(self.n_rows, columns, crosses)

    def __or__(self, other: "Statistics") -> "Statistics":
        def merged(ours: Sequence[Any], theirs: Sequence[Any]) -> list[Summary]:
            return [None if one is None else one | two for one, two in zip(ours, theirs, strict=True)]

        columns, crosses = merged(self.columns, other.columns), merged(self.crosses, other.crosses)
        return Statistics(self.n_rows + other.n_rows, columns, crosses)


def described(feature: Feature, summary: Summary, settings: Settings) -> Feature:
    """The feature with its mean and its knots, or with its levels."""
    if summary is None:
        return feature
    kept = {key: value for key, value in feature.items() if key not in ("n_splines", "wanted")}
    if isinstance(summary, Counts):
        return kept | _levels(feature, summary.merged(), settings.min_count)
    kept["mean"] = summary.mean
    if settings.missing == "indicate" and summary.n_gaps > 0:
        kept["indicator"] = True
    if summary.histogram is not None:
        kept["knots"] = summary.histogram.knots(feature["n_splines"], feature["name"])
    return kept


def _levels(feature: Feature, merged: Counts, min_count: int) -> Feature:
    (words,), (rows,) = merged.words, merged.rows
    # A new row's level is unseen or rare about as often as a row of the fit had one of these (Good, 1953).
    found: Feature = {"rows": int(rows.sum()), "scarce_rows": int(rows[rows <= min_count].sum())}
    first = words[:0]
    if "wanted" in feature and len(words):
        at = _reference(feature, words, rows)
        first, words, rows = (
            words[at : at + 1],
            pa.concat_arrays([words[:at], words[at + 1 :]]),
            np.delete(rows, at),
        )
        found["reference"] = True
    if (rows < min_count).any():
        words = pc.filter(words, rows >= min_count)
        found["rare"] = True
    if len(words) > MAX_LEVELS:
        cause = f"column {quote(feature['name'])} is past the limit of {MAX_LEVELS:,} categories"
        raise DataError(f"{cause}; hash_bits and min_count keep fewer")
    words = words.take(_order(words))
    return {"categories": Levels.of(pa.concat_arrays([first, words]) if len(first) else words)} | found


def _reference(feature: Feature, words: pa.Array, rows: np.ndarray) -> int:
    """Its position among the words. Of those that are equally common, it is the first in their order."""
    if feature["wanted"] is None:
        tied = np.flatnonzero(rows == rows.max())
        return int(tied[_order(words.take(tied))[0]])
    places, _ = Levels.of(words).match(pa.array([feature["wanted"]], TEXT))
    if places[0] == UNSEEN:
        cause = f"column {quote(feature['name'])} has no level {quote(feature['wanted'])} to be its reference"
        raise DataError(f"{cause}; its levels are {listing(Levels.of(words.take(_order(words))))}")
    return int(places[0])


def _described_cross(
    cross: Feature, summary: Summary, columns: Sequence[Feature], settings: Settings
) -> Feature:
    """A reference has no feature, and so neither has any pair that it is in."""
    if isinstance(summary, Counts):
        first, second = (columns[at] for at in cross["of"])
        if first.get("reference"):
            summary = summary.without(partial(pc.starts_with, pattern=first["categories"][0] + JOINER))
        if second.get("reference"):
            summary = summary.without(partial(pc.ends_with, pattern=JOINER + second["categories"][0]))
    return described(cross, summary, settings)


def first_twins(feature: Feature) -> list[str]:
    """Two levels that differ only in their spelling, or none."""
    levels = feature.get("categories")
    return [levels[at] for at in levels.twins()[:2]] if levels else []


def _without_twins(features: Sequence[Feature]) -> set[str]:
    """The names of those with few levels and no twins. One look at all costs as much as a look at one."""
    few = [each for each in features if 0 < len(each.get("categories", ())) <= _FEW_LEVELS]
    found = iter(
        gists(pa.concat_arrays([each["categories"].words for each in few])).to_pylist() if few else ()
    )
    return {each["name"] for each in few if len(set(islice(found, n := len(each["categories"])))) == n}


def warn_of_twins(feature: Feature, twins: Sequence[str], notes: Notes) -> None:
    if twins:
        first, second = map(quote, twins)
        notes.warn(f"Column {quote(feature['name'])} has {first} and {second}, which count as two")


def _order(words: pa.Array) -> np.ndarray:
    """The gap comes first. Numbers go by their values, and other words, such as 007, by code points."""
    pattern = r"^$|^-?(0|[1-9]\d*)(\.\d+)?(e[-+]\d+)?$"
    if not (matches(words[:FEW], pattern).all() and matches(words, pattern).all()):
        return _sorted(sort_keys(*buffers(words)), words)
    values = pc.replace_substring_regex(words, "^$", "-inf").cast(pa.float64())
    return _sorted(values.to_numpy(), words)


def _sorted(keys: np.ndarray, words: pa.Array) -> np.ndarray:
    """The order by the keys and then by the words. NumPy sorts numbers far sooner than Arrow does text."""
    order = keys.argsort()
    ordered = keys[order]
    is_tie = ordered[1:] == ordered[:-1]
    if is_tie.any():
        tied = np.flatnonzero(np.append(is_tie, False) | np.append(False, is_tie))
        table = pa.table({"key": ordered[tied], "word": words.take(order[tied])})
        order[tied] = order[tied][pc.sort_indices(table, [("key", "ascending"), ("word", "ascending")])]
    return order


def identifiers(feature: Feature) -> str | None:
    """If nearly every row has a level of its own, a phrase that says so, to be followed by the name."""
    n_levels, n_rows = len(feature.get("categories", ())), feature.get("rows", 0)
    if n_rows < FEW or n_levels <= _NAMES_SHARE * n_rows:
        return None
    return f"{'no two' if n_levels == n_rows else 'few'} rows are alike in"


def learn_schema(
    features: Sequence[Feature], statistics: Statistics, settings: Settings, notes: Notes
) -> Schema:
    """All of a schema but what it says of the table's layout."""
    crosses = crosses_of(features, settings)
    pairs = zip(features, statistics.columns[: len(features)], strict=True)
    columns = for_each(lambda pair: described(*pair, settings), pairs, statistics.n_rows)
    clear = _without_twins(columns)
    doubtful = [each for each in columns if "categories" in each and each["name"] not in clear]
    for column, twins in zip(doubtful, for_each(first_twins, doubtful, statistics.n_rows), strict=True):
        warn_of_twins(column, twins, notes)
    for column in columns:
        if cause := identifiers(column):
            advice = notes.advice["ignore"]
            notes.warn(f"{cause.capitalize()} {{}}, which teaches nothing: {advice}", column["name"])
    schema: Schema = {"revision": REVISION, "columns": columns, "settings": asdict(settings)}
    if crosses:
        schema["crosses"] = for_each(
            lambda pair: _described_cross(*pair, columns, settings),
            zip(crosses, statistics.crosses, strict=True),
            statistics.n_rows,
        )
    if (width := matrix_width(schema)) > MAX_WIDTH:
        raise DataError(f"the table has {width:,} features, past the limit of {MAX_WIDTH:,}")
    if not width:
        raise DataError("the table has no features, since each column holds only its reference level")
    return schema | {"n_features": width}
