"""What the engine needs of a transport."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from adsaga import _core
from adsaga._data.questions import Shards, Vectors
from adsaga._engine.costs import MessageCost
from adsaga._types import Floats, Indices

#: A worker rests when it is this many passes ahead of the slowest, whose stale entries it would only follow.
MAX_LEAD = 1.0


class Seat(NamedTuple):
    """One worker's range of a shard's rows, and what else is its own."""

    shard: Any
    start: int
    stop: int
    seed: int
    block: int
    shares_table: bool
    # Under a plan with tiers. The shard may then be renumbered, as for `ask_by_column`.
    listed: Any = None  # the tiers' columns that the worker holds, in order; -1 for one that its rows lack
    by_column: Any = ()  # the tiers' own, on the shard's columns

    def sampler(self, run_length: int) -> _core.Sampler:
        """Rows are drawn independently; or given a length, in shuffled runs of it."""
        is_on_disk = hasattr(self.shard, "matrix") and self.shard.matrix.is_on_disk
        return _core.Sampler(self.start, self.stop, self.seed, run_length > 0, None, run_length, is_on_disk)


class Tiers(NamedTuple):
    """A tail of which each worker has a copy, `worker.sums`, that the cluster keeps in step with the others.

    Tier t is columns[bounds[t]:bounds[t + 1]], and is exchanged once in `periods[t]` blocks. The columns
    before the first bound are the head, which goes by the workers' messages instead.
    """

    columns: np.ndarray
    bounds: Indices
    periods: Indices
    n_common: int  # every worker holds so many of the first columns, and of the rest those that it stores
    server_sums: Floats  # the server's own copy, of the first columns; it may change them too
    by_column: tuple[Vectors, ...]  # for the workers' seats


@dataclass(frozen=True)
class Plan:
    """A recipe for workers. It is small enough to send, and is built where the rows are."""

    blocks: Indices  # the rows in each worker's message
    seed: int
    build: Callable[[Seat], _core.Worker]  # a module's function or a partial of one, so that it can be sent
    step_cost: float = 0.0  # in nanoseconds, of the server's arithmetic for a message beyond reading it
    tiers: Tiers | None = None  # which are not sent
    early_share: float = 0.0  # of its next block, that a rank with tiers does while its replies travel

    def worker(
        self, index: int, shard: Any, start: int, stop: int, shares_table: bool, *of_tail: Any
    ) -> _core.Worker:
        # The generator walks one cycle by a fixed stride; another odd stride sets workers far apart on it.
        seed = (self.seed + index * 0xD1342543DE82EF95) % 2**64
        return self.build(Seat(shard, start, stop, seed, int(self.blocks[index]), shares_table, *of_tail))


class Cluster(Shards, Protocol):
    ledger: _core.Ledger
    sizes: Indices  # each worker's rows; never 0
    shares_rows: bool  # whether every worker draws from all rows, and they share one table
    shares_memory: bool  # whether workers can reach the server's arrays
    concurrency: int  # how many workers can be computing at one time

    def message_cost(self, row_cost: float) -> MessageCost:
        """In nanoseconds. A virtual clock needs `row_cost` to convert its own unit, which is a row's work."""

    def start(self, server: _core.Server, plan: Plan, at_once: int | None = None) -> None:
        """Replace the server and the workers. Call `pause` first.

        `at_once` is the most messages under way. With 1, threads take turns. With two for each worker, a rank
        is sent its next state early, and computes while its message travels.
        """

    def advance(self, until_rows: int, overlap_rows: int = 0) -> bool:
        """Pass messages until the ledger counts `until_rows`, and a synchronous round is complete.

        Workers may then go on for `overlap_rows` more, while the server does other things.
        Returns False if the transport ends the fit here.
        """

    def pause(self) -> None:
        """Hand every message under way to the server, so that its mean agrees with the tables."""

    def charge_pass(self) -> None:
        """Note that every worker has been over its rows once without messages; a virtual clock moves on."""


class DistributedCluster(Cluster, Protocol):
    """One that does not share memory, and so takes plans with tiers."""

    def tail_changes(self) -> Floats:
        """For each column, what the workers and the server have added to its sum since the plan began."""


class LocalCluster(Cluster, Protocol):
    """One that `shares_memory`."""

    def whole_matrix(self) -> _core.Matrix:
        """All rows together, without a copy unless some cells repeat."""


def even_blocks(sizes: Indices, messages_per_pass: float) -> Indices:
    """Blocks in proportion to the shards, so that every worker takes as many messages over a pass."""
    return np.ceil(sizes / max(np.floor(messages_per_pass), 1)).astype(np.intp)
