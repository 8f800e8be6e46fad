"""Columns to a matrix: categories and means that all ranks agree on, then one-hot encoding."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from adsaga.io._columns import Column
from adsaga.io._errors import MAX_CATEGORIES, counted, listing, quote
from adsaga.io._sources import Source
from adsaga.io._team import Team

Feature = dict[str, Any]  # one of a schema's "columns"


def describe_columns(columns: Sequence[Column], team: Team, source: Source) -> list[Feature]:
    features = []
    summaries = team.gather(lambda: [_summary(column) for column in columns])
    for column, parts in zip(columns, zip(*summaries, strict=True), strict=True):
        feature: Feature = {"name": column.name, "kind": column.kind}
        if column.kind == "text":
            feature["categories"] = sorted(set().union(*parts))
            if len(feature["categories"]) > MAX_CATEGORIES:
                cause = f"column {quote(column.name)} is past the limit of {MAX_CATEGORIES:,} categories"
                raise source.error(f"{cause}; --ignore leaves it out")
        else:
            count = sum(count for _, count in parts)
            mean = sum(mean * (some / count) for mean, some in parts if some)
            feature["mean"] = float(f"{mean:.9g}")  # rounded, so that it does not depend on the split
        features.append(feature)
    return features


def _summary(column: Column) -> Any:
    if column.kind == "text":
        return [column.words[code] for code in np.unique(column.values)[: 2 * MAX_CATEGORIES]]
    known = column.values[~column.is_missing]
    return float((known / max(len(known), 1)).sum()), len(known)


def count_features(features: Sequence[Feature]) -> int:
    return sum(len(feature["categories"]) if feature["kind"] == "text" else 1 for feature in features)


def encode(
    columns: Sequence[Column], features: Sequence[Feature], n_rows: int
) -> tuple[np.ndarray | sparse.csr_matrix, dict[str, Counter[str]]]:
    """The matrix, and for each column how often each unseen category occurs."""
    values = np.empty((len(columns), n_rows))
    indices: list[np.ndarray | int] = []
    unseen = {}
    width = 0
    for row, column, feature in zip(values, columns, features, strict=True):
        if feature["kind"] == "text":
            places = {category: place for place, category in enumerate(feature["categories"])}
            found = np.array([places.get(word, -1) for word in column.words], np.int32)[column.values]
            row[:] = found >= 0
            indices.append(width + np.maximum(found, 0))
            unseen[column.name] = Counter(column.words[code] for code in column.values[found < 0])
        else:
            row[:] = np.where(column.is_missing, feature.get("mean", np.nan), column.values)
            indices.append(width)
        width += count_features([feature])

    if width == len(columns):
        return np.ascontiguousarray(values.T), unseen
    # Every row has one entry for each column of the table, so the CSR arrays are two plain grids.
    grid = np.column_stack([np.broadcast_to(np.int32(index), n_rows) for index in indices])
    row_starts = len(columns) * np.arange(n_rows + 1)
    X = sparse.csr_matrix((values.T.ravel(), grid.ravel(), row_starts), shape=(n_rows, width))
    X.eliminate_zeros()
    return X, unseen


def note_unseen(found: Sequence[dict[str, Counter[str]]]) -> list[str]:
    notes = []
    for name in found[0]:
        words = sum((some[name] for some in found), Counter())
        if words:
            notes.append(
                f"Column {quote(name)} has a category that the model has not seen in "
                f"{counted(words.total(), 'row')}, where it counts for nothing: {listing(sorted(words), 3)}"
            )
    return notes


def note_spellings(features: Sequence[Feature]) -> list[str]:
    """Categories that may be one, typed in two ways. They stay apart, since "m" and "M" can differ."""
    notes = []
    for feature in features:
        seen: dict[str, str] = {}
        for category in feature.get("categories", ()):
            other = seen.setdefault(unicodedata.normalize("NFKC", category).casefold().rstrip("."), category)
            if other != category:
                pair = f"{quote(other)} and {quote(category)}"
                notes.append(f"Column {quote(feature['name'])} has {pair}, which count as two")
                break
    return notes


def note_kinds(features: Sequence[Feature], n_rows: int) -> list[str]:
    texts, dates = ([each for each in features if each["kind"] == kind] for kind in ("text", "date"))
    notes = []
    if texts:
        names = listing([feature["name"] for feature in texts])
        notes.append(f"Made {counted(count_features(texts), 'one-hot feature')} of the text in {names}")
    if dates:
        notes.append(
            f"Read the dates in {listing([feature['name'] for feature in dates])} as days since 1970"
        )
    if unique := [feature["name"] for feature in texts if len(feature["categories"]) == n_rows >= 20]:
        notes.append(f"No two rows are alike in {listing(unique)}, which teaches nothing: consider --ignore")
    return notes
