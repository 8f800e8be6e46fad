"""Folds of rows that stay on their shards. They are those of scikit-learn's KFold or StratifiedKFold."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from adsaga._data.shard import Shard
from adsaga._engine.cluster import Cluster
from adsaga._estimators.folds import Fold, without_absent_classes
from adsaga._estimators.scoring import SUMMABLE, HeldOut, Models, Sums
from adsaga._types import Floats, Indices, Labels

#: For each stratum, where each fold's run of its rows ends. A stratum is a class, or else all the rows.
Cuts = dict[Any, Indices]
#: Sorts stretches of rows as they stand in the whole data.
Place = tuple[int, ...]


class _Original(NamedTuple):
    y: Labels
    sample_weight: Floats
    held_out: Indices


#: What a shard had before the open fold. Not in `shard.state`, which lasts for only one fit.
_originals: WeakKeyDictionary[Shard, _Original] = WeakKeyDictionary()


class ShardFolds:
    n_at_once = 1

    def __init__(self, cluster: Cluster, count: int, classifies: bool, scoring: str | None) -> None:
        self.cluster, self.count, self.scoring, self.classifies = cluster, count, scoring, classifies
        cluster.pause()
        cluster.ask(_restore)  # a lost worker may have ended an earlier search in the middle of a fold
        sizes_by_place = cluster.ask(_stratum_sizes, classifies)
        seen: Counter[Any] = Counter()
        self._rows_before = {}
        for place in sorted(sizes_by_place):
            self._rows_before[place] = dict(seen)
            seen.update(sizes_by_place[place])
        if count > max(seen.values()):
            rows = "rows of any class" if classifies else "rows"
            raise ValueError(f"cv={count} is more folds than there are {rows} ({max(seen.values())})")
        if len({isinstance(label, str) for label in seen}) > 1:
            raise ValueError("y mixes text labels and numbers")
        self.classes = np.array(sorted(seen)) if classifies else None
        self._cuts = _cuts(seen, count)

    @contextmanager
    def open(self, index: int) -> Iterator[Fold]:
        runs = {stratum: cuts[index : index + 2] for stratum, cuts in self._cuts.items()}
        classes = present = None
        if self.classes is not None:
            classes = self.classes[[np.ptp(runs[it]) < self._cuts[it][-1] for it in self.classes.tolist()]]
            present = classes if len(classes) < len(self.classes) else None
        self.cluster.ask(_hold_out, self.classifies, runs, self._rows_before, present)
        yield Fold(self.cluster, classes, self._score)
        self.cluster.pause()
        self.cluster.ask(_restore)

    def _score(self, models: Models) -> Floats:
        return SUMMABLE[self.scoring].finish(self.cluster.ask(_held_out_sums, self.scoring, models))

    def cancel(self) -> None:
        """The only open fold is on the calling thread."""


def _cuts(sizes: dict[Any, int], n_folds: int) -> Cuts:
    """Each fold gets as many of a stratum as it would if the strata were dealt out in turn, like cards."""
    cuts, n_dealt = {}, 0
    for stratum, size in sizes.items():
        shares = size // n_folds + ((np.arange(n_folds) - n_dealt) % n_folds < size % n_folds)
        cuts[stratum] = np.concatenate([[0], shares.cumsum()])
        n_dealt += size
    return cuts


def _stretches(shard: Any) -> dict[Place, Indices]:
    """The shard's rows, in stretches that are unbroken in the whole data."""
    rows = np.arange(shard.n_rows)
    if not hasattr(shard, "row_numbers"):
        return {shard.place: rows}
    stretches = np.split(rows, 1 + np.flatnonzero(np.diff(shard.row_numbers) != 1))
    return {(int(shard.row_numbers[each[0]]),): each for each in stretches if len(each)}


def _strata(shard: Shard, rows: Indices, classifies: bool) -> dict[Any, Indices]:
    """These rows by stratum, in the order in which the strata first appear."""
    if not classifies:
        return {None: rows}
    y = shard.y[rows]
    labels, firsts, sizes = np.unique(y, return_index=True, return_counts=True)
    names, members = labels.tolist(), np.split(rows[np.argsort(y, kind="stable")], sizes.cumsum())
    return {names[at]: members[at] for at in np.argsort(firsts)}


def _stratum_sizes(shard: Shard, classifies: bool) -> dict[Place, dict[Any, int]]:
    return {
        place: {stratum: len(members) for stratum, members in _strata(shard, rows, classifies).items()}
        for place, rows in _stretches(shard).items()
    }


def _hold_out(
    shard: Shard,
    classifies: bool,
    runs: Cuts,
    rows_before: dict[Place, dict[Any, int]],
    present: Labels | None,
) -> None:
    is_held_out = np.zeros(shard.n_rows, bool)
    for place, rows in _stretches(shard).items():
        for stratum, members in _strata(shard, rows, classifies).items():
            start, stop = np.maximum(runs[stratum] - rows_before[place].get(stratum, 0), 0)
            is_held_out[members[start:stop]] = True
    _originals[shard] = _Original(shard.y, shard.sample_weight, np.flatnonzero(is_held_out))
    shard.sample_weight = np.where(is_held_out, 0.0, shard.sample_weight)
    if present is not None:
        shard.y = without_absent_classes(shard.y, present)


def _restore(shard: Shard) -> None:
    if shard in _originals:
        shard.y, shard.sample_weight, _ = _originals.pop(shard)


def _held_out_sums(shard: Shard, scoring: str | None, models: Models) -> Sums:
    y, weights, rows = _originals[shard]
    return HeldOut(shard.matrix, rows, y, weights, shard.offset).sums(scoring, models, shard.loss)
