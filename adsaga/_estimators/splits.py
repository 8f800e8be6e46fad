"""Which rows each fold trains on, and which it holds out. Every shard works that out for its own rows."""

from collections import Counter
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, Protocol

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import PredefinedSplit, check_cv
from sklearn.utils import indexable

from adsaga._data.labels import class_indices, distinct
from adsaga._data.questions import OneShard, Shards
from adsaga._data.shard import Dataset, Shard
from adsaga._estimators.inputs import column_of
from adsaga._estimators.row_order import Place, is_sorted_by_target, runs_of
from adsaga._types import Data, Floats, Indices


class Split(NamedTuple):
    """Row numbers, which may repeat."""

    train: Indices
    test: Indices


class Splits(Protocol):
    @property
    def count(self) -> int: ...

    def of_shard(self, shard: Any, index: int) -> Split:
        """One fold's rows on this shard, numbered from the shard's first."""


@dataclass(frozen=True)
class ListedSplits:
    """Those of any scikit-learn splitter, for rows in this process. A shard must know its `first_row`."""

    splits: list[Split]

    @classmethod
    def of(cls, estimator: Any, X: Data, dataset: Dataset, groups: Any) -> "ListedSplits":
        """X is as the caller gave it, since a splitter may read its columns."""
        y = dataset.y
        cv = estimator.cv
        if isinstance(cv, Integral) and int(cv) < len(y) and not is_classifier(estimator):
            whole: Any = dataset.shard(0, len(y))
            whole.place = ()
            if is_sorted_by_target(OneShard(whole)):
                cv = PredefinedSplit(np.arange(len(y)) % int(cv))
        splitter = check_cv(cv, y, classifier=is_classifier(estimator))
        splits = [
            Split(*(_row_numbers(rows, len(y), index) for rows in split))
            for index, split in enumerate(splitter.split(*indexable(X, y, groups)))
        ]
        if not splits:
            raise ValueError("cv gave no folds; a generator of them is used up by one fit")
        return cls(splits)

    @property
    def count(self) -> int:
        return len(self.splits)

    def of_shard(self, shard: Any, index: int) -> Split:
        shifted = (rows - shard.first_row for rows in self.splits[index])
        return Split(*(rows[(rows >= 0) & (rows < shard.n_rows)] for rows in shifted))


def _row_numbers(rows: Any, n_rows: int, index: int) -> Indices:
    if not np.size(rows):
        raise ValueError(f"fold {index} has no training rows or no held-out rows")
    try:
        return np.arange(n_rows)[np.ravel(rows)]
    except IndexError as error:
        raise ValueError(f"fold {index} of cv must give numbers of the {n_rows} rows: {error}") from error


@dataclass(frozen=True)
class LabelledSplits:
    """Each shard has `fold_labels` for its rows, wherever it is, and a fold holds out one label."""

    labels: list[Any]

    @classmethod
    def of_column(cls, shards: Shards, name: str) -> "LabelledSplits":
        """As scikit-learn's PredefinedSplit: the labels are a column's, and -1 is never held out."""
        labels = shards.ask(_distinct_labels)
        if len(labels) < 2:
            raise ValueError(
                f"cv={name!r} needs rows to train on and rows to hold out, but every row has "
                f"{next(iter(labels)):g} there. A row is held out in the fold of its number, and never for -1"
            )
        return cls(sorted(labels.keys() - {-1}))

    @classmethod
    def k_fold(cls, shards: Shards, count: int, is_stratified: bool) -> "LabelledSplits":
        """Label the rows as scikit-learn's KFold or StratifiedKFold would split all of them together.

        Rows that are sorted by their target are dealt out in turn, since each run would hold out a range of y
        that the others lack.
        """
        sizes_by_place = shards.ask(_stratum_sizes, is_stratified)
        sizes: Counter[Any] = Counter()
        rows_before = {}
        for place in sorted(sizes_by_place):
            rows_before[place] = dict(sizes)
            sizes.update(sizes_by_place[place])
        if count > max(sizes.values()):
            rows = "rows of any class" if is_stratified else "rows"
            raise ValueError(f"cv={count} is more folds than there are {rows} ({max(sizes.values())})")
        if not is_stratified and is_sorted_by_target(shards):
            shards.ask(_deal_rows, count, rows_before)
        else:
            shards.ask(_label_rows, is_stratified, _fold_ends(sizes, count), rows_before)
        return cls(list(range(count)))

    @property
    def count(self) -> int:
        return len(self.labels)

    def of_shard(self, shard: Any, index: int) -> Split:
        is_held_out = shard.fold_labels == self.labels[index]
        return Split(np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out))


def fold_labels_in(X: Data, name: str) -> Floats:
    try:
        labels = column_of(X, name)
    except ValueError as error:
        raise ValueError(
            f"cv must be a number of folds, a splitter or a column's name; got {name!r}: {error}"
        ) from None
    if not (is_whole := np.isfinite(labels) & (labels == np.floor(labels))).all():
        row = int(is_whole.argmin())
        raise ValueError(
            f"cv={name!r} must hold whole numbers, but it is {labels[row]:g} at position {row:,}"
        )
    return labels


def _distinct_labels(shard: Any) -> dict[float, int]:
    return dict.fromkeys(np.unique(shard.fold_labels).tolist(), 1)


def _fold_ends(sizes: dict[Any, int], n_folds: int) -> dict[Any, Indices]:
    """For each stratum (a class, or else all rows), where each fold's share of its rows ends.

    Each fold gets as many as it would if the strata were dealt out in turn, like cards.
    """
    ends = {}
    n_dealt = 0
    for stratum, size in sizes.items():
        gets_one_more = (np.arange(n_folds) - n_dealt) % n_folds < size % n_folds
        ends[stratum] = np.where(gets_one_more, size // n_folds + 1, size // n_folds).cumsum()
        n_dealt += size
    return ends


def _strata(shard: Shard, rows: Indices, is_stratified: bool) -> dict[Any, Indices]:
    """These rows by stratum, in the order in which the strata first appear."""
    if not is_stratified:
        return {None: rows}
    y = shard.y[rows]
    labels = distinct(y)
    names, codes = labels.tolist(), class_indices(labels, y)
    _, firsts, sizes = np.unique(codes, return_index=True, return_counts=True)
    members = np.split(rows[np.argsort(codes, kind="stable")], sizes.cumsum())
    return {names[at]: members[at] for at in np.argsort(firsts)}


def _stratum_sizes(shard: Shard, is_stratified: bool) -> dict[Place, dict[Any, int]]:
    return {
        place: {stratum: len(members) for stratum, members in _strata(shard, rows, is_stratified).items()}
        for place, rows in runs_of(shard).items()
    }


def _label_rows(
    shard: Any, is_stratified: bool, ends: dict[Any, Indices], rows_before: dict[Place, dict[Any, int]]
) -> None:
    shard.fold_labels = np.empty(shard.n_rows, np.int32)
    for place, rows in runs_of(shard).items():
        for stratum, members in _strata(shard, rows, is_stratified).items():
            positions = rows_before[place].get(stratum, 0) + np.arange(len(members))
            shard.fold_labels[members] = np.searchsorted(ends[stratum], positions, side="right")


def _deal_rows(shard: Any, count: int, rows_before: dict[Place, dict[Any, int]]) -> None:
    shard.fold_labels = np.empty(shard.n_rows, np.int32)
    for place, rows in runs_of(shard).items():
        shard.fold_labels[rows] = (rows_before[place].get(None, 0) + np.arange(len(rows))) % count
