"""How workers share the sums of the tail: a parameter server whose columns are spread over the ranks.

See Li et al., "Scaling distributed machine learning with the parameter server" (2014). The tiers are cut into
slices, and each slice has one server. A worker keeps a copy of the sums of the columns that its rows store.
Once in a slice's period it sends that slice's changes, and the server replies with what the other workers
have changed there. Nothing here depends on the wire, so the simulator runs it too.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from adsaga import _core, _transfer
from adsaga._data.questions import Questions, Vectors
from adsaga._data.shard import Shard
from adsaga._data.stored_columns import columns_of_rows
from adsaga._engine.cluster import Plan, Tiers
from adsaga._types import Floats

Bytes = NDArray[np.uint8]
Numbers = NDArray[np.int32]

#: Stands for a worker's index where the head's server exchanges its own copy.
HEAD_SERVER = -1

#: A server's nanoseconds for a message and its reply, however short, and for each number in them.
MESSAGE_COST = 1e5
NUMBER_COST = 5.0
#: In each block, a slice has up to so many numbers on average, which take as long to serve as a message does.
_SLICE_PER_BLOCK = MESSAGE_COST / NUMBER_COST
#: Fewer workers than this load a server less, so their slices are larger in proportion, which saves messages.
_MANY_WORKERS = 16


class Slice(NamedTuple):
    """The tiers' columns from `start` to `stop`, which a worker exchanges once in `period` blocks."""

    start: int
    stop: int
    period: int
    server: int


class Slicing(NamedTuple):
    """What every worker must know of the tiers."""

    slices: list[Slice]
    n_head: int
    n_common: int
    n_workers: int


class Changes(NamedTuple):
    """A message on one slice."""

    server: int
    number: int  # of the slice
    parts: list[Bytes]


def plan_slices(tiers: Tiers, n_workers: int, loads: Mapping[int, float]) -> list[Slice]:
    """Cut the tiers, and give each slice in turn to the server with the least load so far.

    `loads` has the nanoseconds that each possible server spends on other things while every worker does one
    block. So a rank without rows serves all until it is as busy as those with rows.
    """
    width = tiers.server_sums.shape[1]
    loads = dict(loads)
    slices = []
    per_block = _SLICE_PER_BLOCK * max(_MANY_WORKERS / n_workers, 1)
    firsts = np.flatnonzero(np.diff(tiers.periods, prepend=0))  # tiers with one period go together
    bounds = [*tiers.bounds[firsts].tolist(), int(tiers.bounds[-1])]
    for (first, last), period in zip(pairwise(bounds), tiers.periods[firsts].tolist(), strict=True):
        count = min(math.ceil((last - first) * width / period / per_block), len(loads), last - first)
        for start, stop in pairwise(first + (last - first) * part // count for part in range(count + 1)):
            server = min(loads, key=loads.__getitem__)
            loads[server] += n_workers * (MESSAGE_COST + NUMBER_COST * (stop - start) * width) / period
            slices.append(Slice(start, stop, period, server))
    return slices


@dataclass
class _Link:
    """A worker's part of one slice."""

    part: Slice
    phase: int  # of the turns on which it is due
    rows: slice  # of its sums
    positions: Numbers | None  # within the slice; None once the server has them
    is_awaited: bool = False


class TailCopy:
    """One worker's end. Its methods must be called between that worker's blocks."""

    def __init__(self, index: int, sums: Floats, positions: Numbers, slicing: Slicing) -> None:
        """`sums` are the worker's own, which it steps on. They have a row for each of the `positions`."""
        self._sums = sums
        self._turn = 0
        self._agreed = sums.copy()  # the start, with all that was sent and received
        self._received = sums.copy()  # the start, with all that was received
        self._links = {}
        for number, part in enumerate(slicing.slices):
            first, last = positions.searchsorted(np.array([part.start, part.stop], np.int32)).tolist()
            if last > first:
                # The workers come to a slice at evenly spread times, and each to its slices too.
                phase = (number + index * part.period // slicing.n_workers) % part.period
                self._links[number] = _Link(
                    part, phase, slice(first, last), positions[first:last] - part.start
                )

    def _due(self) -> Iterator[tuple[int, _Link]]:
        for number, link in self._links.items():
            if self._turn % link.part.period == link.phase:
                yield number, link

    @property
    def must_wait(self) -> bool:
        """Whether a reply is a whole period late. Workers that went on regardless would all overshoot."""
        return any(link.is_awaited for _, link in self._due())

    def messages(self) -> list[Changes]:
        """Those that are due after a block."""
        messages = []
        for number, link in self._due():
            parts = [_core.pack_changes(self._sums[link.rows].ravel(), self._agreed[link.rows].ravel())]
            if link.positions is not None:
                shape = np.array([link.part.stop - link.part.start, self._sums.shape[1]], np.int64)
                parts += [shape.view(np.uint8), link.positions.view(np.uint8)]
            link.positions = None
            link.is_awaited = True
            messages.append(Changes(link.part.server, number, parts))
        self._turn += 1
        return messages

    def take_reply(self, number: int, reply: Bytes) -> None:
        link = self._links[number]
        arrays = self._sums, self._agreed, self._received
        _core.add_changes(reply, *(array[link.rows].ravel() for array in arrays))
        link.is_awaited = False

    def add_own_changes(self, total: Floats, columns: Numbers, n_head: int) -> None:
        """What this worker's steps have added to the tail's sums, sent or not, with no rounding to 8 bits."""
        rows = slice(n_head, len(self._sums))
        _transfer.add_differences(total, columns[rows], self._sums[rows], self._received[rows])


class TailServer:
    """The end that serves slices. It learns their shapes from each worker's first message."""

    def __init__(self) -> None:
        self._totals: dict[int, Floats] = {}  # of all workers' changes, by slice
        self._links: dict[tuple[int, int], tuple[Numbers, Floats]] = {}  # a worker's rows, and `agreed`

    def serve(self, worker: int, number: int, parts: Sequence[Bytes]) -> Bytes:
        """Take a worker's message on a slice, and return the reply."""
        if len(parts) > 1:
            size, width = parts[1].view(np.int64).tolist()
            rows = parts[2].view(np.int32)
            if number not in self._totals:
                self._totals[number] = np.zeros((size, width))
            self._links[worker, number] = rows, np.zeros(len(rows) * width)
        return _core.serve_changes(parts[0], self._totals[number], *self._links[worker, number])


class SharedTail:
    """The part of the rank that has the head's server: it plans the slices, and exchanges that one's copy."""

    def __init__(self, tiers: Tiers, n_columns: int, n_workers: int, loads: Mapping[int, float]) -> None:
        self._tiers = tiers
        self._n_columns = n_columns
        self._n_messages = 0
        slices = plan_slices(tiers, n_workers, loads)
        self.slicing = Slicing(slices, int(tiers.bounds[0]), tiers.n_common, n_workers)
        positions = np.arange(len(tiers.server_sums), dtype=np.int32)
        self.copy = TailCopy(0, tiers.server_sums, positions, self.slicing)

    def vectors(self) -> tuple[Vectors, ...]:
        """For `build_with_tail`: each column's position in the tiers or -1, and the tiers' own."""
        positions = np.full(self._n_columns + 1, -1, np.int32)
        positions[self._tiers.columns] = np.arange(len(self._tiers.columns), dtype=np.int32)
        return positions, *self._tiers.by_column

    def after_message(self) -> list[Changes]:
        """The head's server has a turn for each of the workers'. If a reply is late, it misses turns."""
        self._n_messages += 1
        if self._n_messages % self.slicing.n_workers or self.copy.must_wait:
            return []
        return self.copy.messages()

    def changes(self, shards: Questions) -> Floats:
        """As `DistributedCluster.tail_changes`."""
        (changes,) = shards.ask_by_column(own_changes, None)
        self.copy.add_own_changes(changes, self._tiers.columns, self.slicing.n_head)
        return changes


class _Copies(dict[int, tuple[TailCopy, Numbers, int]]):
    """On a shard, by the index of their worker: each with its columns, and how many of those are the head."""


def build_with_tail(
    plan: Plan,
    index: int,
    shard: Shard,
    start: int,
    stop: int,
    stored: Numbers,
    vectors: Any,
    slicing: Slicing,
) -> tuple[_core.Worker, TailCopy]:
    """A worker for rows with these `stored` columns, and its end. `vectors` are the `SharedTail`'s."""
    copies = shard.state(_Copies)
    copies.pop(index, None)
    positions, *by_column = vectors
    listed, positions = _held_columns(stored, positions, slicing.n_common)
    worker: Any = plan.worker(index, shard, start, stop, False, listed, by_column)
    copy = TailCopy(index, worker.sums.by_place[: len(listed)], positions, slicing)
    copies[index] = copy, listed, slicing.n_head
    return worker, copy


def _held_columns(stored: Numbers, positions: Numbers, n_common: int) -> tuple[Numbers, Numbers]:
    """The common and the stored columns in the order of the tiers, with -1 for any not stored; and where."""
    pairs = positions.take(stored).astype(np.int64)  # one sort of pairs is several times faster than argsort
    pairs <<= 32
    pairs |= stored
    pairs.sort()
    first, last = pairs.searchsorted([0, n_common << 32])
    common = np.full(n_common, -1, np.int32)
    common[pairs[first:last] >> 32] = pairs[first:last].astype(np.int32)
    columns = np.concatenate([common, pairs[last:]], dtype=np.int32, casting="unsafe")
    return columns, np.concatenate(
        [np.arange(n_common), pairs[last:] >> 32], dtype=np.int32, casting="unsafe"
    )


def own_changes(shard: Shard) -> tuple[Floats]:
    """A question by column."""
    total = shard.zero_model()
    for copy, columns, n_head in shard.state(_Copies).values():
        copy.add_own_changes(total, columns, n_head)
    return (total,)


class SimulatedTail:
    """All ends in one process, where a reply comes at once. Each worker serves some slices too."""

    def __init__(self, plan: Plan, shard: Shard, n_workers: int) -> None:
        assert plan.tiers is not None
        self._plan = plan
        loads = dict.fromkeys(range(n_workers), 0.0)
        self.shared = SharedTail(plan.tiers, shard.matrix.n_columns, n_workers, loads)
        self._vectors = self.shared.vectors()
        self._copies = {HEAD_SERVER: self.shared.copy}
        self._server = TailServer()

    def build(self, index: int, shard: Shard, start: int, stop: int, shares_table: bool) -> _core.Worker:
        stored = columns_of_rows(shard.matrix, start, stop)
        worker, self._copies[index] = build_with_tail(
            self._plan, index, shard, start, stop, stored, self._vectors, self.shared.slicing
        )
        return worker

    def exchange(self, worker: int) -> list[tuple[int, int, int]]:
        """After that worker's message. Returns each exchange's sender, server and bytes in one direction."""
        return self._serve(worker, self._copies[worker].messages()) + self._serve(
            HEAD_SERVER, self.shared.after_message()
        )

    def _serve(self, index: int, messages: list[Changes]) -> list[tuple[int, int, int]]:
        for _, number, parts in messages:
            self._copies[index].take_reply(number, self._server.serve(index, number, parts))
        return [(index, server, len(parts[0])) for server, _, parts in messages]
