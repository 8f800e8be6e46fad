"""Data frames, read through Narwhals: which columns are categorical, their levels, and their matrix."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import date
from itertools import compress
from numbers import Number
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dtypes import DType

from adsaga._data.encoder import Feature, Schema, Words, as_matrix, encode, is_from_frame, spelling, width_of
from adsaga._types import Data, Floats
from adsaga.io._errors import listing

_CATEGORIES = nw.Categorical, nw.Enum
_MAYBE_TEXT = nw.String, nw.Object, *_CATEGORIES
_DATES = nw.Date, nw.Datetime


@dataclass(frozen=True)
class Levels:
    """What some rows show of a frame's columns. Those of several parts merge with `|`."""

    words: dict[str, frozenset[str]] = field(default_factory=dict)
    categorical: frozenset[str] = frozenset()
    texts: frozenset[str] = frozenset()  # the columns whose levels are no numbers, and so sort as text
    #: If not, the frame is a table of numbers, some perhaps written as strings, and is read as an array is.
    need_encoding: bool = False

    def __or__(self, other: "Levels") -> "Levels":
        words = self.words | {
            name: some.union(self.words.get(name, ())) for name, some in other.words.items()
        }
        need_encoding = self.need_encoding or other.need_encoding
        return Levels(words, self.categorical | other.categorical, self.texts | other.texts, need_encoding)

    def categories(self, name: str) -> list[str]:
        """In sorted order, with the missing level first."""
        if name in self.texts:
            return sorted(self.words[name])
        return sorted(self.words[name], key=lambda word: (_number(word) if word else -math.inf, word))


class _Distinct(NamedTuple):
    values: list[Any]  # those that occur, with None last if there is a gap
    codes: np.ndarray


class Frame:
    def __init__(self, frame: nw.DataFrame[Any]) -> None:
        self._frame, types = frame, _schema(frame)
        self._labels = {str(label): label for label in types}  # those of pandas may be numbers
        self._types = {str(label): type(dtype) for label, dtype in types.items()}
        self._found: dict[str, _Distinct] = {}
        for name in filter(self._holds_date_objects, self._of_type(nw.Object)):
            self._frame = self._frame.with_columns(self._column(name).cast(nw.Datetime))
            self._types[name] = nw.Datetime

    @classmethod
    def of(cls, X: Data) -> "Frame | None":
        frame = nw.from_native(X, pass_through=True)
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        return cls(frame) if isinstance(frame, nw.DataFrame) else None

    @property
    def native(self) -> Any:
        return self._frame.to_native()

    @property
    def names(self) -> list[str]:
        return list(self._labels)

    @property
    def has_header(self) -> bool:
        return all(type(label) is str for label in self._labels.values())

    def plain_numbers(self) -> np.ndarray | None:
        """The matrix, with NaN for a gap, if every column has a type of integers or floats."""
        types = set(self._types.values())
        if not types or not all(map(_is_plain, types)):
            return None
        return _to_array(self._frame, np.float32 if types == {nw.Float32} else np.float64)

    def levels(self, categorical_features: str | Collection[str]) -> Levels:
        named = set() if isinstance(categorical_features, str) else set(map(str, categorical_features))
        if absent := sorted(named - self._types.keys()):
            raise ValueError(
                f"categorical_features names {listing(absent)}, but X has the columns {listing(self.names)}"
            )
        candidates = named.union(self._of_type(*_MAYBE_TEXT))
        texts = set(filter(self._holds_text, candidates))
        if not isinstance(categorical_features, str):
            categorical, need_encoding = named, bool(named)
        elif categorical_features == "from_dtype":
            categorical = texts.union(self._of_type(*_CATEGORIES))
            need_encoding = bool(categorical)
        else:
            categorical, need_encoding = texts, not all(map(self._holds_numerals, texts))
        words = {name: frozenset(self._words(name).words) for name in candidates}
        return Levels(words, frozenset(categorical), frozenset(texts), need_encoding or self._mixes_dates())

    def blanks(self) -> Levels:
        """A column of text that is empty throughout one part of the rows may have any type there."""
        starts = np.array(self._frame.head(1).select(nw.all().is_null()).rows()).any(axis=0)
        suspects = (self.names[number] for number in np.flatnonzero(starts))
        return Levels({name: frozenset([""]) for name in suspects if self._column(name).is_null().all()})

    def learn_schema(self, levels: Levels) -> Schema:
        features: list[Feature] = []
        for name, dtype in self._types.items():
            if name not in levels.categorical:
                features.append({"name": name, "kind": "date" if dtype in _DATES else "number"})
            elif levels.words[name].issuperset(self._words(name).words):
                features.append({"name": name, "kind": "text", "categories": levels.categories(name)})
            else:
                raise ValueError(f"column {name!r} holds text in some parts of X, and numbers in others")
        schema = {"revision": 2, "n_features": sum(map(width_of, features)), "columns": features}
        return schema | {"layout": self.names, "header": self.has_header, "source": "frame"}

    def encode(self, schema: Schema) -> Data:
        """The matrix of the schema's columns, which are found by name."""
        features = schema["columns"]
        if absent := [feature["name"] for feature in features if feature["name"] not in self._types]:
            raise ValueError(f"X has no column {listing(absent)}; its columns are {listing(self.names)}")
        plain = self._plain_columns({each["name"] for each in features if each["kind"] == "number"})
        columns = (plain[it["name"]] if it["name"] in plain else self._read(it, schema) for it in features)
        return as_matrix(encode(columns, features))

    def check_numbers(self) -> None:
        """Raise an error that names the first column with anything but finite numbers."""
        for name, dtype in self._types.items():
            self._numbers({"name": name, "kind": "date" if dtype in _DATES else "number"}, fills=False)

    def _plain_columns(self, names: set[str]) -> dict[str, Floats]:
        """Those with finite numbers alone, fetched at once: one by one, a table of genes takes a second."""
        types = enumerate(self._types.items())
        if not (places := {name: at for at, (name, dtype) in types if name in names and _is_plain(dtype)}):
            return {}
        columns = _to_array(self._frame[:, list(places.values())], np.float64).T
        return dict(compress(zip(places, columns, strict=True), np.isfinite(columns).all(axis=1)))

    def _read(self, feature: Feature, schema: Schema) -> Floats | Words:
        if feature["kind"] != "text":
            return self._numbers(feature, fills=bool(schema.get("fill")))
        name = feature["name"]
        words, codes = self._words(name)
        are_numbers = self._types[name].is_numeric() and any(words)
        if are_numbers and all(math.isnan(_number(word)) for word in feature["categories"]):
            raise ValueError(f"column {name!r} holds numbers, but the model was fitted to text there")
        if not is_from_frame(schema):  # the categories are a file's, which its reader has tidied
            from adsaga.io._cells import tidy_words

            words = tidy_words(words).to_pylist()
        return Words(words, codes)

    def _numbers(self, feature: Feature, *, fills: bool) -> Floats:
        name = feature["name"]
        column, is_date = self._column(name), self._types[name] in _DATES
        if is_date != (feature["kind"] == "date"):
            found, known = ("dates", "numbers") if is_date else (column.dtype, "dates")
            raise ValueError(f"column {name!r} holds {found}, but the model was fitted to {known} there")
        if is_date:
            values = column.dt.timestamp("us").cast(nw.Float64).to_numpy() / 86_400e6  # days since 1970
        elif column.dtype.is_numeric() or column.dtype == nw.Boolean:
            values = column.cast(nw.Float64).to_numpy()
        else:
            distinct, codes = self._distinct(name)
            for word in (word for word in distinct if word is not None and math.isnan(_number(word))):
                advice = "convert the column, or list it among the categorical_features of the fit"
                raise ValueError(f"column {name!r} holds {word!r}, which is no number; {advice}")
            values = np.array(list(map(_number, distinct)), float)[codes]
        if fills:
            values = np.where(np.isnan(values), feature["mean"], values)
        if not (is_finite := np.isfinite(values)).all():
            row = int(is_finite.argmin())
            what = "NaN, a missing number," if np.isnan(values[row]) else "infinity"
            raise ValueError(f"Input X contains {what} in column {name!r}, first at position {row:,}")
        return values

    def _words(self, name: str) -> Words:
        values, codes = self._distinct(name)
        return Words([value if type(value) is str else _word(value) for value in values], codes)

    def _holds_text(self, name: str) -> bool:
        return self._types[name] is nw.String or not all(
            isinstance(value, Number | np.bool_ | None) for value in self._distinct(name).values
        )

    def _holds_date_objects(self, name: str) -> bool:
        """pandas has no type for days without a time, such as those that a database or ``dt.date`` gives."""
        values = self._column(name).drop_nulls()
        return len(values) > 0 and all(type(value) is date for value in values)

    def _holds_numerals(self, name: str) -> bool:
        return all(math.isfinite(_number(value)) for value in self._distinct(name).values)

    def _mixes_dates(self) -> bool:
        """Whether there are dates that the frame's own library cannot make into numbers beside the others."""
        try:
            if self._of_type(*_DATES):
                np.asarray(self._frame.head(1).to_native(), float)
        except (TypeError, ValueError):
            return True
        return False

    def _of_type(self, *dtypes: type) -> list[str]:
        return [name for name, dtype in self._types.items() if dtype in dtypes]

    def _column(self, name: str) -> nw.Series[Any]:
        return self._frame.get_column(self._labels[name])

    def _distinct(self, name: str) -> _Distinct:
        if name not in self._found:
            try:
                values, codes = _factorise(self._column(name))
            except (TypeError, NotImplementedError) as error:
                raise ValueError(f"column {name!r} holds neither numbers nor text ({error})") from error
            # A gap has the code -1, and so finds the last value.
            self._found[name] = _Distinct(values + [None] * bool(codes.min(initial=0)), codes)
        return self._found[name]


def _schema(frame: nw.DataFrame[Any]) -> Mapping[Any, DType]:
    """Narwhals takes as long over a pandas column's type as a pass does over a thousand rows."""
    if frame.implementation.is_pandas() and set(frame.to_native().dtypes.tolist()) == {np.dtype(float)}:
        return dict.fromkeys(frame.columns, nw.Float64())
    return frame.schema


def _is_plain(dtype: type[DType]) -> bool:
    return dtype.is_integer() or dtype.is_float()


def _to_array(frame: nw.DataFrame[Any], dtype: type) -> np.ndarray:
    if frame.implementation.is_pandas():  # Narwhals would go through the columns one by one
        return frame.to_native().to_numpy(dtype, na_value=np.nan)
    return np.asarray(frame.to_numpy(), dtype)


def _factorise(column: nw.Series[Any]) -> tuple[list[Any], np.ndarray]:
    """The values that occur, and each row's position among them, or -1 for a gap."""
    if column.implementation.is_pandas():  # Arrow would refuse mixed objects, and lose the names of intervals
        native = column.to_native()
        if column.dtype in _CATEGORIES and hasattr(native.array, "categories"):
            return _those_used(native.array.categories.tolist(), native.array.codes)
        codes, values = native.factorize()
        return values.tolist(), codes
    array = column.to_arrow()
    if hasattr(array, "dictionary"):
        return _those_used(array.dictionary.to_pylist(), array.indices.cast("int64").fill_null(-1).to_numpy())
    array = array.dictionary_encode()
    return array.dictionary.to_pylist(), array.indices.fill_null(-1).to_numpy()


def _those_used(values: list[Any], codes: np.ndarray) -> tuple[list[Any], np.ndarray]:
    codes, is_used = codes.astype(np.intp, copy=False), np.zeros(len(values) + 1, bool)
    is_used[codes] = True  # a gap marks the spare last one
    if is_used[:-1].all():
        return values, codes
    return list(compress(values, is_used)), np.append(is_used[:-1].cumsum() - 1, -1)[codes]


def _word(value: Any) -> str:
    return "" if value is None or value != value else spelling(value)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
