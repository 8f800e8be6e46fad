"""Learning a schema from frames, whole or in parts, and encoding frames by one."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from adsaga._encoding.cells import Tally
from adsaga._encoding.columns import Column
from adsaga._encoding.derived import marked
from adsaga._encoding.frames import Frame
from adsaga._encoding.kinds import Habits, choose_feature, value_feature, with_notations
from adsaga._encoding.matrix import encode
from adsaga._encoding.notes import Notes
from adsaga._encoding.parts import schema_for_part
from adsaga._encoding.reading import Fault, Values, expectation, faults, read
from adsaga._encoding.schema import Feature, Schema, is_plain, schema_of_numbers
from adsaga._encoding.settings import Settings
from adsaga._encoding.statistics import Statistics, learn_schema
from adsaga._encoding.strangers import Strangers
from adsaga._encoding.writer import Encoded
from adsaga._messages import DataError, listing, quote
from adsaga._types import Data, Floats


@dataclass(frozen=True)
class Survey:
    """What is known so far of a table whose parts may be on other machines.

    Until it has a schema, which takes two rounds, a survey is replaced by
    ``(survey.of(part_1) | survey.of(part_2) | ...).settled()``.
    """

    settings: Settings
    reserved: Collection[str] = ()  # columns that are no features
    layout: dict[str, Any] = field(default_factory=dict)  # the schema's "header" and "source"
    tallies: dict[str, Tally] = field(default_factory=dict)  # the findings of the first round
    features: list[Feature] | None = None
    statistics: Statistics | None = None  # those of the second
    schema: Schema | None = None
    notes: Notes = field(default_factory=Notes)  # on what the latest round found doubtful

    def of(self, frame: Frame) -> "Survey":
        """This round's findings in one part."""
        if self.features is None:
            layout = {"header": frame.has_header, "source": frame.source}
            return replace(self, layout=layout, tallies=self._tallies(frame))
        if all(each["kind"] == "number" for each in self.features) and self._is_sparse_and_plain(frame):
            return replace(self, statistics=Statistics(frame.n_rows, [None] * len(self.features), []))
        columns = _columns(frame, self.features, frame.positions([each["name"] for each in self.features]))
        fills = self.settings.missing != "error"
        values = _read(columns, self.features, Notes(), fills=fills, is_fit=True)
        return replace(self, statistics=Statistics.of(values, self.features, self.settings, with_means=fills))

    def __or__(self, other: "Survey") -> "Survey":
        if self.statistics is not None and other.statistics is not None:
            return replace(self, statistics=self.statistics | other.statistics)
        sums = {name: self.tallies.get(name, Counter()) + tally for name, tally in other.tallies.items()}
        return replace(self, tallies=self.tallies | sums)

    def settled(self) -> "Survey":
        """Decide by the findings of all parts."""
        notes = Notes()
        if self.features is None or self.statistics is None:
            features = [self._feature(name, tally, notes) for name, tally in self.tallies.items()]
            features = with_notations(features, list(self.tallies.values()), Habits(), notes)
            survey = replace(self, tallies={}, features=marked(features, self.settings))
        else:
            schema = learn_schema(self.features, self.statistics, self.settings, notes)
            names = [feature["name"] for feature in self.features]
            survey = replace(self, statistics=None, schema=schema | {"layout": names} | self.layout)
        return replace(survey, notes=notes)

    def for_parts(self, findings: Sequence["Survey"]) -> "Survey":
        """A settled survey, with only the levels that the parts with these findings need."""
        if self.schema is None:
            return self
        found = [each.statistics for each in findings if each.statistics is not None]
        return replace(self, schema=schema_for_part(self.schema, reduce(or_, found) if found else None))

    def names(self, frame: Frame) -> list[str]:
        """Of the columns that are features."""
        names = [name for name in frame.names if name not in self.reserved]
        if not names:
            raise DataError("X is a data frame without columns of features")
        if absent := sorted(set(self.settings.named_categorical or ()) - set(names)):
            raise DataError(
                f"categorical_features names {listing(absent)}, but X has the columns {listing(names)}"
            )
        return names

    def _is_sparse_and_plain(self, frame: Frame) -> bool:
        """If so there is nothing to learn from its columns, whose zeros might not fit in memory."""
        positions = frame.positions(self.names(frame))
        may_be = self.settings.keeps_numbers and frame.is_sparse(positions)
        return may_be and frame.plain_numbers(positions) is not None

    def _tallies(self, frame: Frame) -> dict[str, Tally]:
        names = self.names(frame)
        if self._is_sparse_and_plain(frame):
            return {name: Counter(filled=frame.n_rows, number=frame.n_rows) for name in names}
        positions, named = frame.positions(names), self.settings.named_categorical
        as_levels = set(frame.positions(named or []))
        tallies: dict[str, Tally] = {}
        for name, at, column in zip(names, positions, frame.columns(positions, as_levels), strict=True):
            if at in as_levels or (
                self.settings.categorical_features == "from_dtype" and column.form == "text"
            ):
                tallies[name] = Counter(declared=1)
            else:
                tallies[name] = column.evidence() if named is None else column.tally()
        return tallies

    def _feature(self, name: str, tally: Tally, notes: Notes) -> Feature:
        if self.settings.named_categorical is None or tally["declared"]:
            return choose_feature(name, tally, notes)
        return value_feature(name, tally)


def fit_frame(frame: Frame, survey: Survey) -> tuple[Schema, Data | Encoded]:
    """The schema of a whole table, and its rows."""
    names, settings = survey.names(frame), survey.settings
    if not frame.n_rows:
        raise DataError("Found a table with 0 sample(s), while a minimum of 1 is required")
    # The rounds would come to the same, but take a second over a table of genes.
    if settings.keeps_numbers and (X := frame.plain_numbers(frame.positions(names))) is not None:
        schema = schema_of_numbers(names, has_header=frame.has_header)
        return schema | {"settings": asdict(settings), "source": frame.source}, X
    while survey.schema is None:
        survey = survey.of(frame).settled()
        survey.notes.issue_warnings()
    return survey.schema, encode_part(frame, survey.schema)


def encode_part(frame: Frame, schema: Schema) -> Data | Encoded:
    """Rows that were surveyed for the schema."""
    features = schema["columns"]
    positions = frame.positions([feature["name"] for feature in features])
    if is_plain(schema) and (X := frame.plain_numbers(positions)) is not None:
        return X
    fills = schema["settings"]["missing"] != "error"
    values = _read(_columns(frame, features, positions), features, Notes(), fills=fills, is_fit=True)
    return encode(values, schema)


def encode_new(frame: Frame, schema: Schema) -> Data | Encoded:
    """Any rows, with a warning of what in them is unlike those of the fit."""
    notes, strangers = Notes(), Strangers()
    positions = _match(frame, schema, notes)
    X: Data | Encoded | None = frame.plain_numbers(positions) if is_plain(schema) else None
    if X is None:
        features = schema["columns"]
        columns = _columns(frame, features, positions)
        tallies = [
            Counter() if feature["kind"] == "text" else column.tally()
            for column, feature in zip(columns, features, strict=True)
        ]
        features = with_notations(features, tallies, Habits(schema=schema), notes)
        values = _read(columns, features, notes, fills=schema["settings"]["missing"] != "error", is_fit=False)
        X = encode(values, schema, strangers)
        strangers.report(schema, schema["settings"]["unseen"], frame.n_rows, notes)
    notes.issue_warnings()
    return X


def numbers_of(frame: Frame, name: str) -> Floats:
    """One column that is no feature, with NaN for a gap."""
    columns, notes = frame.columns(frame.positions([name])), Notes()
    if columns[0].form in ("date", "duration"):
        raise DataError("the column must hold numbers; convert dates and durations to a unit of your choice")
    features = with_notations([{"name": name, "kind": "number"}], [columns[0].tally()], Habits(), notes)
    values = _read(columns, features, notes, fills=True, is_fit=False)
    notes.issue_warnings()
    return np.asarray(values[0])


def _match(frame: Frame, schema: Schema, notes: Notes) -> list[int]:
    """The position of each feature: by its name, unless the frame or the fit has none."""
    names = [feature["name"] for feature in schema["columns"]]
    have_labels = schema.get("source") == frame.source == "frame" and set(names) <= set(frame.names)
    if have_labels or (frame.has_header and schema["header"]):
        return frame.positions(names)
    if len(frame.names) != len(names):
        raise DataError(
            f"X has {len(frame.names)} features, but Encoder is expecting {len(names)} features as input; "
            "without names, columns are matched by position"
        )
    if schema["header"]:
        notes.warn("X does not have valid feature names, so its columns were matched by position")
    return list(range(len(names)))


def _columns(frame: Frame, features: Sequence[Feature], positions: Sequence[int]) -> list[Column]:
    as_levels = {at for at, feature in zip(positions, features, strict=True) if feature["kind"] == "text"}
    return frame.columns(positions, as_levels)


def _read(
    columns: Sequence[Column], features: Sequence[Feature], notes: Notes, *, fills: bool, is_fit: bool
) -> list[Values]:
    """Raises an error for the first fault."""
    found = []
    for column, feature in zip(columns, features, strict=True):
        found.append(values := read(column, feature, notes))
        for fault in faults(column, feature, values, allows_gaps=fills):
            raise DataError(_complaint(fault, column, feature, is_fit=is_fit))
        if not is_fit and _are_numbers_for_text(column, feature):
            raise DataError(
                f"column {feature['name']!r} holds numbers, but the model was fitted to text there"
            )
    return found


def _are_numbers_for_text(column: Column, feature: Feature) -> bool:
    if column.form != "number" or not feature.get("categories") or feature.keys() & {"rare", "pruned"}:
        return False
    return column.tally()["filled"] > 0 and not feature["categories"].has_numerals


def _complaint(fault: Fault, column: Column, feature: Feature, *, is_fit: bool) -> str:
    name, cell, where = repr(feature["name"]), column.cell(fault.row), f"first at position {fault.row:,}"
    if fault.trouble == "conflict":
        return feature["conflict"]
    if fault.trouble == "gap":
        written = f" written {quote(cell)}," if cell and column.form == "text" else ""
        cause = f"Input X contains NaN, a missing {feature['kind']},{written} in column {name}, {where}"
        return f"{cause}; to allow that, fit with encoder=adsaga.Encoder(missing='fill')"
    if fault.trouble == "doubt":
        return (
            f"column {name} holds {quote(cell)}, which can be read in two ways, {where}; convert the column"
        )
    if (expected := expectation(feature, cell)) == "finite number":
        return f"Input X contains infinity in column {name}, {where}"
    if column.form != "text":
        return f"column {name} holds {column.form}s, but the model was fitted to {feature['kind']}s there"
    cause = f"column {name} holds {quote(cell)}, which is no {expected}, {where}"
    return f"{cause}; mend it, or list the column among the categorical_features" if is_fit else cause
