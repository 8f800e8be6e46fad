"""The ranks as the engine sees them. Whenever it waits for anything, the server goes on serving."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce
from typing import Any, cast

import numpy as np

from adsaga import _core
from adsaga._cached import cached_property
from adsaga._cluster.remote.by_column import Totals, cut
from adsaga._cluster.remote.coordinator import Coordinator
from adsaga._cluster.remote.dispatcher import Dispatcher
from adsaga._cluster.remote.executor import SLICES_IN_PLAN, tail_packets
from adsaga._cluster.remote.packets import Kind, Packet, Placeholder
from adsaga._cluster.tail import HEAD_SERVER, MESSAGE_COST, SharedTail
from adsaga._data.questions import Answer, Shards, Vectors, merge
from adsaga._engine import costs
from adsaga._engine.blas import limit_new_thread
from adsaga._engine.cluster import Plan
from adsaga._types import Floats

#: The way to the other ranks is timed this often, since some tries will wait for a core.
_N_PINGS = 3
#: Rough nanoseconds of a worker's step, for each entry of the row.
_ENTRY_COST = 5.0
#: A rank 0 without rows serves so many nanoseconds of the tail in a pass before any other does. To spread
#: less would gain little, and a worker that stalls would hold up all whom it serves.
_SERVED_ALONE = 2e8


class RemoteCluster(Shards):
    """The workers of the ranks that are alive now. After a loss, make a new one."""

    shares_rows = shares_memory = False

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        members = {rank: member for rank, member in coordinator.members.items() if member.sizes}
        if not members:
            raise ValueError("there are no rows to fit")
        self._roster = coordinator.publish_roster()
        self.ranks = [rank for rank, member in members.items() for _ in member.sizes]  # of each worker
        self.sizes = np.concatenate([member.sizes for member in members.values()]).astype(np.intp)
        self.ledger = _core.Ledger(len(self.sizes))
        self.concurrency = len(self.sizes)  # every worker holds a state, even while it waits for a thread
        self._dispatcher: Dispatcher | None = None
        self._tail: SharedTail | None = None
        self._plan_number = 0
        self._polls: dict[int, int] = {}  # the ranks that have yet to answer each
        self._answers: Any = None
        self._totals = Totals(self._roster)  # of the latest question by column

    def ask(self, question: Callable[..., Answer], *arguments: Any) -> Answer:
        holders = self._roster.holders
        if answers := self._coordinator.answers_in_hand(holders, question):
            return reduce(merge, answers)
        number = self._coordinator.pose(holders, Packet(Kind.QUESTION, (question, arguments)))
        return self._await_answers(number)

    def ask_by_column(self, question: Callable[..., Answer], vectors: Vectors, *arguments: Any) -> Answer:
        roster = self._roster
        if not roster.owners:
            return super().ask_by_column(question, vectors, *arguments)
        body = None if vectors is None else Placeholder.BY_OWNERS, question, arguments
        number = self._coordinator.pose(roster.holders, Packet(Kind.COLUMN_QUESTION, body))
        self._scatter(number, vectors)
        answer, has_sums = self._await_answers(number)
        if not has_sums:
            return answer
        while self._totals.n_missing:
            self._serve_one()
        sums = self._totals.whole
        self._totals = Totals(roster)
        return cast(Answer, (*answer[:-1], sums))

    def _scatter(self, number: int, vectors: Vectors) -> None:
        roster = self._roster
        if vectors is not None:
            for owner, piece in zip(roster.owners, cut(vectors, roster.bounds), strict=True):
                self._coordinator.send(owner, Packet(Kind.RANGE, piece, roster.number, number))

    def poll(self, question: Callable[..., Any], *arguments: Any) -> None:
        number = self._coordinator.pose(self._roster.holders, Packet(Kind.QUESTION, (question, arguments)))
        self._polls[number] = len(self._roster.holders)

    def answers(self) -> Any:
        answers = self._answers
        self._answers = None
        return answers

    def await_callbacks(self) -> None:
        """Return once every callback on another rank has had all its records, or raise its error."""
        listeners = self._coordinator.listeners
        self._gather(self._coordinator.pose(listeners, Packet(Kind.PING)), len(listeners))

    def _await_answers(self, number: int) -> Any:
        answer = self._gather(number, len(self._roster.holders))
        while self._polls:  # whose answers may be on a longer way
            self._serve_one()
        return answer

    def _gather(self, number: int, n_missing: int) -> Any:
        total: Any = None
        while n_missing:
            packet = self._serve_one()
            if packet.kind == Kind.ANSWER and packet.number == number:  # others date from before a loss
                answer, n_ranks = packet.body
                total = merge(total, answer)
                n_missing -= n_ranks
        return total

    def meanwhile(self, task: Callable[[], Answer], cost: float) -> Answer:
        if cost < costs.NEGLIGIBLE:
            return task()
        pool = ThreadPoolExecutor(1, "adsaga", limit_new_thread)
        future = pool.submit(task)
        pool.shutdown(wait=False)
        future.add_done_callback(lambda _: self._coordinator.wake())
        while not future.done():
            self._serve_one()
        return future.result()

    def _serve_one(self) -> Packet:
        packet = self._coordinator.receive()
        if packet.kind == Kind.MESSAGE and self._dispatcher is not None:
            self._dispatcher.take(packet.worker, packet.body, packet.number)
            if self._tail is not None:
                for changes in tail_packets(self._tail.after_message(), HEAD_SERVER, self._plan_number, 0):
                    self._coordinator.send(cast(int, changes.target), changes)
        elif packet.kind == Kind.TAIL_REPLY and packet.worker == HEAD_SERVER:
            plan_number, number = divmod(packet.number, SLICES_IN_PLAN)
            if self._tail is not None and plan_number == self._plan_number:
                self._tail.copy.take_reply(number, *packet.body)
        elif packet.kind == Kind.TOTAL and packet.worker == self._roster.number:
            self._totals.take(packet)
        elif packet.kind == Kind.ANSWER and packet.number in self._polls:
            answer, n_ranks = packet.body
            self._answers = merge(self._answers, answer)
            self._polls[packet.number] -= n_ranks
            if not self._polls[packet.number]:
                del self._polls[packet.number]
        return packet

    def start(self, server: _core.Server, plan: Plan, at_once: int | None = None) -> None:
        self.pause()
        self._send_plan(plan)
        depth = max((at_once or 0) // len(self.sizes), 1)
        # Not `self`, which would make a cycle that keeps the fit's arrays until Python next collects.
        coordinator, ranks = self._coordinator, self.ranks

        def send_state(worker: int, state: Floats) -> None:
            coordinator.send(ranks[worker], Packet(Kind.STATE, state, worker, depth - 1))

        self._dispatcher = Dispatcher(server, plan.blocks, depth, send_state)

    def _send_plan(self, plan: Plan) -> None:
        roster = self._roster
        number = self._plan_number = self._coordinator.next_number()
        self._tail = vectors = slicing = None
        if plan.tiers is not None:
            self._tail = SharedTail(plan.tiers, roster.n_columns, len(self.sizes), self._loads(plan))
            vectors = self._tail.vectors()
            slicing = self._tail.slicing
        goes_by_owners = vectors is not None and roster.owners
        body = Placeholder.BY_OWNERS if goes_by_owners else vectors, replace(plan, tiers=None), slicing
        if goes_by_owners:
            self._scatter(number, vectors)
        for rank in reversed(roster.holders):  # rank 0 last, since it then has work of its own
            self._coordinator.send(rank, Packet(Kind.PLAN, body, self.ranks.index(rank), number))

    def _loads(self, plan: Plan) -> dict[int, float]:
        """Each rank's nanoseconds while every worker does a block, before it serves any of the tail."""
        share_of_pass = plan.blocks.sum() / self.sizes.sum()
        loads = {
            rank: _ENTRY_COST * share_of_pass * member.n_entries / max(len(member.sizes), 1)
            for rank, member in self._coordinator.members.items()
        }
        loads[0] += (MESSAGE_COST + plan.step_cost) * len(self.sizes)
        if not self._coordinator.members[0].sizes:
            loads[0] -= _SERVED_ALONE * share_of_pass
        return loads

    def tail_changes(self) -> Floats:
        assert self._tail is not None
        return self._tail.changes(self)

    def advance(self, until_rows: int, overlap_rows: int = 0) -> bool:
        dispatcher = self._dispatcher
        assert dispatcher is not None
        dispatcher.allow(until_rows + overlap_rows)
        while self.ledger.n_rows < until_rows or not dispatcher.is_between_rounds:
            self._serve_one()
        return True

    def pause(self) -> None:
        if self._dispatcher is not None:
            self._dispatcher.allow(0)
            while not self._dispatcher.is_idle:
                self._serve_one()

    def charge_pass(self) -> None:
        """Real time needs no help."""

    def message_cost(self, row_cost: float) -> costs.MessageCost:
        return replace(costs.BETWEEN_PROCESSES, latency=self._latency)

    @cached_property
    def _latency(self) -> float:
        """Nanoseconds to the rank that answers first and back, so that no straggler is waited for."""
        others = [rank for rank in self._coordinator.members if rank]
        times = []
        for _ in range(_N_PINGS if others else 0):
            began = time.perf_counter_ns()
            self._gather(self._coordinator.pose(others, Packet(Kind.PING)), n_missing=1)
            times.append(time.perf_counter_ns() - began)
        return max(min(times, default=0) - costs.BETWEEN_PROCESSES.handling, 0)
