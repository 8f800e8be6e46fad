"""Between the columns of a file and the encoder: their means and categories, and the spelling of words."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adsaga._data.encoder import Feature, OneHot, Words, encode
from adsaga.io._errors import MAX_CATEGORIES, DataError, counted, listing, quote
from adsaga.io._numbers import NO_LABEL
from adsaga.io._team import Team


class Columns(NamedTuple):
    values: np.ndarray  # a row for each column, with NaN for a gap; for text, positions among its words
    words: dict[int, list[str]]  # of each text column; they may repeat, or be unused

    def levels(self, number: int) -> Words:
        codes = np.fmax(self.values[number], -1).astype(np.intp)
        used, words = np.unique(codes), self.words[number]
        return Words([words[code] if code >= 0 else "" for code in used.tolist()], used.searchsorted(codes))


def describe(columns: Columns, features: Sequence[Feature], team: Team) -> None:
    """Add to each feature the mean or the categories that its column has on all ranks together."""
    is_known = team.run(lambda: ~np.isnan(columns.values))
    counts = np.maximum(sum(team.gather(lambda: is_known.sum(axis=1, keepdims=True))), 1)
    means = np.sum(team.gather(lambda: np.sum(columns.values / counts, axis=1, where=is_known)), axis=0)
    levels = team.gather(lambda: {at: columns.levels(at)[0][: 2 * MAX_CATEGORIES] for at in columns.words})
    for number, feature in enumerate(features):
        if number not in columns.words:
            feature["mean"] = float(f"{means[number]:.9g}")  # rounded, so that the split does not matter
            continue
        name, categories = quote(feature["name"]), sorted(set().union(*(some[number] for some in levels)))
        if len(categories) > MAX_CATEGORIES:
            cause = f"column {name} is past the limit of {MAX_CATEGORIES:,} categories"
            raise DataError(f"{cause}; --ignore leaves it out")
        feature["categories"] = categories
        for alike in [alike for alike in _by_gist(categories).values() if len(alike) > 1][:1]:
            team.warn(f"Column {name} has {quote(alike[0])} and {quote(alike[1])}, which count as two")


def gist(word: str) -> str:
    """What the spellings of one level share: "New  York" and "new york", 1 and 01.0, "yes" and "yes."."""
    word = " ".join(unicodedata.normalize("NFKC", word).casefold().split())
    if re.fullmatch(r"[-+]?\d{1,15}(\.\d*|,\d\d?)?", word):
        return repr(float(word.replace(",", ".")))
    return "" if word in NO_LABEL else word.removesuffix(".") or word


def _by_gist(words: Sequence[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for word in words:
        groups[gist(word)].append(word)
    return groups


def respell(columns: Columns, number: int, feature: Feature, team: Team) -> None:
    """Write the words of a column as the feature does, where just one of its categories has their gist."""
    (words, columns.values[number]), categories = columns.levels(number), feature.get("categories", [])
    strangers = sorted(set().union(*team.gather(lambda: set(words).difference(categories))))
    known = _by_gist(strangers and categories)
    changes = {word: alike[0] for word in strangers if len(alike := known[gist(word)]) == 1}
    columns.words[number] = [changes.get(word, word) for word in words]
    if changes:
        old, new = (re.sub(r"[\W\d]", "", "".join(each)) for each in (changes, changes.values()))
        note = f"Read {listing([*changes], 3)} as {listing([*changes.values()], 3)} in column"
        team.note(f"{note} {quote(feature['name'])}", is_warning=old != new)  # "m" and "M" can differ


def matrix_of(columns: Columns, features: Sequence[Feature], team: Team) -> np.ndarray | OneHot:
    """The matrix of the first columns, whose gaps it fills."""
    values, unseen = columns.values[: len(features)], {}
    texts = {number: columns.levels(number) for number in columns.words if number < len(features)}
    for number, text in texts.items():
        strangers = text.codes[(text.places(features[number]["categories"]) < 0)[text.codes]]
        unseen[quote(features[number]["name"])] = Counter(text.words[code] for code in strangers)
    everywhere = team.gather(lambda: unseen)
    for name in unseen:
        if counts := sum((some[name] for some in everywhere), Counter()):
            note = f"a category that the model has not seen in {counted(counts.total(), 'row')}"
            team.warn(f"Column {name} has {note}, where it counts for nothing: {listing(sorted(counts), 3)}")
    np.copyto(values, [[feature.get("mean", np.nan)] for feature in features], where=np.isnan(values))
    if not texts:
        return np.ascontiguousarray(values.T)
    return encode((texts.get(number, column) for number, column in enumerate(values)), features)
