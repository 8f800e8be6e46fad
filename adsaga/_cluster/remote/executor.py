"""The threads of one rank, which answer questions about its rows and run its workers."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from queue import SimpleQueue
from typing import Any

from adsaga import _core
from adsaga._cluster.remote.errors import Blame
from adsaga._cluster.remote.packets import Inbox, Kind, Packet
from adsaga._cluster.tail import Changes, Slicing, TailCopy, build_with_tail
from adsaga._cluster.threads import Seating
from adsaga._data.questions import Vectors, merge
from adsaga._data.stored_columns import StoredColumns
from adsaga._engine.blas import limit_new_thread
from adsaga._engine.cluster import Plan

#: A thread that has not ended this long after it was cancelled is stuck, and is left behind.
_SECONDS_TO_STOP = 5.0

#: A packet of the tail has one number for its plan and its slice.
SLICES_IN_PLAN = 2**24

_Task = Callable[[], list[Packet]]


def compute_block(worker: _core.Worker) -> int:
    """The benchmarks and tests replace this, to stand in for slower machines."""
    return worker.compute()


def tail_packets(messages: list[Changes], worker: int, plan_number: int, source: int) -> list[Packet]:
    return [
        Packet(Kind.TAIL_CHANGES, parts, worker, plan_number * SLICES_IN_PLAN + number, source, server)
        for server, number, parts in messages
    ]


@dataclass
class _Tally:
    n_missing: int
    answer: Any = None
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass
class _Running:
    """A worker of the latest plan. Only its shard's thread touches it."""

    worker: _core.Worker
    tail: TailCopy | None
    plan_number: int
    early_share: float = 0.0
    states: deque[Packet] = field(default_factory=deque)  # whose blocks have not begun


class ShardExecutor:
    """Each thread has a shard and that shard's workers, and does its tasks in order.

    So a question never sees a table that is being written, and needs no other rank to stand still.
    """

    def __init__(self, rank: int, seating: Seating, blame: Blame) -> None:
        self.rank = rank
        self.seating = seating
        self._blame = blame
        for index, shard in enumerate(seating.shards):
            shard.place = rank, index
        self.stored = StoredColumns(seating.shards)
        self._running: dict[int, _Running] = {}  # by seat
        self._first_index = 0
        self._seconds_run = 0.0
        self._is_cancelled = False
        self._tasks: dict[int, SimpleQueue[_Task | None]] = {
            id(shard): SimpleQueue() for shard in self.seating.shards
        }
        self._n_given = dict.fromkeys(self._tasks, 0)
        self._n_done = dict.fromkeys(self._tasks, 0)
        self._threads: list[threading.Thread] = []

    def begin(self, outbox: Inbox) -> None:
        self._outbox = outbox
        for shard in self.seating.shards:
            self._threads.append(
                threading.Thread(target=self._work, args=[shard], name="adsaga", daemon=True)
            )
            self._threads[-1].start()

    def cancel(self) -> None:
        self._is_cancelled = True
        for shard in self.seating.shards:
            shard.cancelled = True
            self._tasks[id(shard)].put(None)

    def end(self) -> None:
        self.cancel()
        deadline = time.monotonic() + _SECONDS_TO_STOP
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    @property
    def is_fully_occupied(self) -> bool:
        return self._n_busy() == len(self._threads)

    def is_stuck(self) -> bool:
        """Whether there is work to do, and no thread but the caller has run since the last call."""
        before = self._seconds_run
        self._seconds_run = time.process_time() - time.thread_time()
        return self._n_busy() > 0 and self._seconds_run - before < 1e-4

    def _n_busy(self) -> int:
        if self._is_cancelled:  # its tasks will never be done
            return 0
        return sum(self._n_done[key] < count for key, count in self._n_given.items())

    def submit(self, packet: Packet) -> None:
        kind = packet.kind
        shards = self.seating.shards
        if kind in (Kind.STATE, Kind.TAIL_REPLY):
            seat = packet.worker - self._first_index
            if 0 <= seat < len(self.seating.places):  # a reply may date from before a loss
                self._give(self.seating.places[seat][0], partial(self._go_on, seat, packet))
        elif kind in (Kind.QUESTION, Kind.COLUMN_QUESTION):
            tally = _Tally(len(shards))
            for shard in shards:
                self._give(shard, partial(self._answer, shard, packet, tally))
        elif kind == Kind.PLAN:
            self._first_index = packet.worker
            for seat, (shard, _, _) in enumerate(self.seating.places):
                self._give(
                    shard, partial(self._build, packet.worker + seat, seat, packet.number, *packet.body)
                )
        elif kind == Kind.ROSTER:  # a worker that waits for a lost server must not go on later
            for seat, (shard, _, _) in enumerate(self.seating.places):
                self._give(shard, partial(self._dismiss, seat))

    def _give(self, shard: Any, task: _Task) -> None:
        self._n_given[id(shard)] += 1
        self._tasks[id(shard)].put(task)

    def _work(self, shard: Any) -> None:
        try:
            limit_new_thread()
            while (task := self._tasks[id(shard)].get()) is not None and not shard.cancelled:
                packets = task()
                self._n_done[id(shard)] += 1  # first, or the packet's reader might think us still busy
                for packet in packets:
                    self._outbox.put(packet)
        except BaseException as error:
            self._outbox.put(Packet(Kind.FAILURE, self._blame(error), source=self.rank))

    def _answer(self, shard: Any, packet: Packet, tally: _Tally) -> list[Packet]:
        question, arguments = packet.body[-2:]
        is_by_column = packet.kind == Kind.COLUMN_QUESTION
        if is_by_column and packet.body[0] is not None:
            arguments = packet.body[0], *arguments
        is_renumbered = is_by_column or hasattr(question, "is_on_stored_columns")
        with self.stored.renumbering(shard) if is_renumbered else nullcontext():
            answer = question(shard, *arguments)
        kind = Kind.OWN_SUMS if is_by_column else Kind.OWN_ANSWER
        with tally.lock:
            tally.answer = merge(tally.answer, answer)
            tally.n_missing -= 1
            return [] if tally.n_missing else [Packet(kind, tally.answer, number=packet.number)]

    def _dismiss(self, seat: int) -> list[Packet]:
        self._running.pop(seat, None)
        return []

    def _build(
        self, index: int, seat: int, number: int, vectors: Vectors, plan: Plan, slicing: Slicing | None
    ) -> list[Packet]:
        self._dismiss(seat)  # which frees its copies of the model first
        shard, start, stop = self.seating.places[seat]
        if slicing is None:
            self._running[seat] = _Running(plan.worker(index, shard, start, stop, False), None, number)
        else:
            with self.stored.renumbering(shard):
                stored = self.stored.of_rows(shard.matrix, start, stop)
                worker, tail = build_with_tail(plan, index, shard, start, stop, stored, vectors, slicing)
            self._running[seat] = _Running(worker, tail, number, plan.early_share)
        return []

    def _go_on(self, seat: int, packet: Packet) -> list[Packet]:
        """Take a state or a reply on the tail, and do the blocks for which the worker has all it needs."""
        if (running := self._running.get(seat)) is None:
            return []
        if packet.kind == Kind.STATE:
            running.states.append(packet)
        elif running.tail is not None and packet.number // SLICES_IN_PLAN == running.plan_number:
            running.tail.take_reply(packet.number % SLICES_IN_PLAN, *packet.body)
        packets = []
        while running.states and not (running.tail is not None and running.tail.must_wait):
            packets += self._compute(running, running.states.popleft())
        if not (packets and running.early_share):
            return packets
        for each in packets:
            self._outbox.put(each)
        running.worker.begin_next(running.early_share)
        # If it is now idle, it wakes the thread that awaits the replies, which polls less beside work.
        return [Packet(Kind.HEARTBEAT)] if self._tasks[id(self.seating.places[seat][0])].empty() else []

    def _compute(self, running: _Running, state: Packet) -> list[Packet]:
        worker = running.worker
        index = state.worker
        worker.receive(state.body)
        n_rows = compute_block(worker)
        another_may_follow = state.number
        message = worker.message.copy() if another_may_follow else worker.message
        packets = [Packet(Kind.MESSAGE, message, index, n_rows, self.rank, target=0)]
        if running.tail is not None:
            packets += tail_packets(running.tail.messages(), index, running.plan_number, self.rank)
        return packets
