"""Folds, on any transport. A fold trains on all the rows, with no weight on those that it leaves out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from adsaga._cluster.threads import ThreadCluster
from adsaga._data.labels import class_indices, distinct
from adsaga._data.shard import Dataset, Shard
from adsaga._engine.cluster import Cluster
from adsaga._estimators.scoring import SUMMABLE, HeldOut, Models, Sums
from adsaga._estimators.separation import moved_rows
from adsaga._estimators.splits import Split, Splits
from adsaga._types import Floats, Indices, Labels

#: Scores some models on a fold's held-out rows.
FoldScorer = Callable[["Fold", Models], Floats]


class _Original(NamedTuple):
    y: Labels
    sample_weight: Floats
    held_out: Indices


#: What a shard had before the open fold. Not in `shard.state`, which lasts for only one fit.
_originals: WeakKeyDictionary[Shard, _Original] = WeakKeyDictionary()


@dataclass(frozen=True)
class Fold:
    index: int
    cluster: Cluster  # of the training rows
    classes: Labels | None  # theirs

    def score(self, scoring: str | None, models: Models) -> Floats:
        """One of the summable scores, on the held-out rows."""
        return SUMMABLE[scoring].finish(self.cluster.ask(_held_out_sums, scoring, models))

    def held_out_rows(self) -> Indices:
        """Their numbers, in order. Only for rows in this process."""
        return np.concatenate(self.cluster.ask(_held_out_rows))


class Folds:
    """The folds of the rows of `cluster`, which take turns on its shards.

    Given the rows' `dataset`, each open fold gets shards of its own, so that several can run on threads.
    """

    def __init__(
        self, cluster: Cluster, splits: Splits, classifies: bool, dataset: Dataset | None = None
    ) -> None:
        self._whole = cluster
        self._splits = splits
        self._dataset = dataset
        self._open: dict[int, ThreadCluster] = {}
        self._is_cancelled = False
        self._directions: dict[int, list[Floats]] = {}
        self.count = splits.count
        if isinstance(cluster, ThreadCluster):
            _number_rows(cluster)
        n_training, self.sizes, self._class_sizes = cluster.ask(_census, splits, classifies)
        if len({isinstance(label, str) for label in self._class_sizes}) > 1:
            raise ValueError("y mixes text labels and numbers")
        self.classes = np.array(sorted(self._class_sizes)) if classifies else None
        #: The folds with some weight on both sides. The others can say nothing, and are passed over.
        self.scored: list[int] = np.flatnonzero((n_training > 0) & (self.sizes > 0)).tolist()
        if not self.scored:
            raise ValueError("sample_weight is zero on the training or the held-out rows of every fold")
        self.n_at_once = 1 if dataset is None else min(cluster.concurrency, len(self.scored))

    @property
    def unseen_classes(self) -> list[Any]:
        """Those that some fold's training rows lack."""
        return sorted(label for label, sizes in self._class_sizes.items() if not sizes[self.scored].all())

    def classes_of(self, index: int) -> Labels | None:
        """Those of one fold's training rows."""
        if self.classes is None:
            return None
        return self.classes[[self._class_sizes[label][index] > 0 for label in self.classes.tolist()]]

    def leave_out(self, directions: dict[int, list[Floats]]) -> None:
        """From each of these folds, the training and held-out rows that its directions move.

        A fold that has nothing left to train on keeps its rows. One that has nothing left to score is passed
        over, unless that goes for all.
        """
        n_held_out = {}
        for index in (index for index, some in directions.items() if some):
            outcomes, n_left = self._whole.ask(_census_without, self._splits, index, directions[index])
            if len(outcomes) > 1:
                n_held_out[index] = n_left
        if scored := [index for index in self.scored if n_held_out.get(index) != 0]:
            self.scored = scored
            self._directions = {index: directions[index] for index in n_held_out}

    @contextmanager
    def open(self, index: int) -> Iterator[Fold]:
        classes = self.classes_of(index)
        lacks_some = classes is not None and len(classes) < len(self._class_sizes)
        with self._cluster_for(index) as cluster:
            cluster.ask(
                _hold_out, self._splits, index, classes if lacks_some else None, self._directions.get(index)
            )
            yield Fold(index, cluster, classes)

    @contextmanager
    def _cluster_for(self, index: int) -> Iterator[Cluster]:
        if self._dataset is None:
            yield self._whole
            restore_rows(self._whole)
            return
        n_threads = self._whole.concurrency // self.n_at_once
        with ThreadCluster(self._dataset, n_threads, n_threads, self._whole.shares_rows) as cluster:
            _number_rows(cluster)
            self._open[index] = cluster
            try:
                if self._is_cancelled:
                    raise InterruptedError("the search was cancelled")
                yield cluster
            finally:
                del self._open[index]

    def cancel(self) -> None:
        """Ask the computations of the folds on other threads to end."""
        self._is_cancelled = True
        for cluster in list(self._open.values()):
            for shard in cluster.shards:
                shard.cancelled = True


def restore_rows(cluster: Cluster) -> None:
    """Give back their weights to the rows that a fold has held out, if one has."""
    cluster.pause()
    cluster.ask(_restore)


def _number_rows(cluster: ThreadCluster) -> None:
    first_row = 0
    for shard in cluster.shards:
        shard.first_row = first_row
        first_row += shard.n_rows


def _census(shard: Shard, splits: Splits, classifies: bool) -> tuple[Indices, Indices, dict[Any, Indices]]:
    """For each fold: its training and held-out rows that have weight, and its training rows of each class."""
    y = shard.y if classifies else np.zeros(0)
    labels = distinct(y)
    codes = class_indices(labels, y)
    n_training, n_held_out = np.zeros((2, splits.count), np.intp)
    class_sizes = np.zeros((len(labels), splits.count), np.intp)
    for index in range(splits.count):
        train, test = splits.of_shard(shard, index)
        n_training[index] = np.count_nonzero(shard.sample_weight[train])
        n_held_out[index] = np.count_nonzero(shard.sample_weight[test])
        if classifies:
            class_sizes[:, index] = np.bincount(codes[train], minlength=len(labels))
    return n_training, n_held_out, dict(zip(labels.tolist(), class_sizes, strict=True))


def _split_without(shard: Shard, splits: Splits, index: int, directions: list[Floats] | None) -> Split:
    split = splits.of_shard(shard, index)
    if not directions:
        return split
    is_kept = ~moved_rows(shard, directions)
    return Split(*(rows[is_kept[rows]] for rows in split))


def _census_without(
    shard: Shard, splits: Splits, index: int, directions: list[Floats]
) -> tuple[dict[Any, int], int]:
    """Up to two values of y among the weighted training rows that are left; and the held-out rows left."""
    train, test = _split_without(shard, splits, index, directions)
    outcomes = np.unique(shard.y[train[shard.sample_weight[train] > 0]])[:2]
    return dict.fromkeys(outcomes.tolist(), 1), int(np.count_nonzero(shard.sample_weight[test]))


def _hold_out(
    shard: Shard, splits: Splits, index: int, only_classes: Labels | None, directions: list[Floats] | None
) -> None:
    train, test = _split_without(shard, splits, index, directions)
    _originals[shard] = _Original(shard.y, shard.sample_weight, test)
    shard.sample_weight = shard.sample_weight * np.bincount(train, minlength=shard.n_rows)
    if only_classes is not None:
        # The rows of any other class have no weight. Renamed, they give the model no output for it.
        shard.y = np.where(np.isin(shard.y, only_classes), shard.y, only_classes[:1])


def _restore(shard: Shard) -> None:
    if shard in _originals:
        shard.y, shard.sample_weight, _ = _originals.pop(shard)


def _held_out_rows(shard: Any) -> list[Indices]:
    return [shard.first_row + _originals[shard].held_out]


def _held_out_sums(shard: Shard, scoring: str | None, models: Models) -> Sums:
    y, weights, rows = _originals[shard]
    return HeldOut(shard.matrix, rows, y, weights, shard.offset).sums(scoring, models, shard.loss)
