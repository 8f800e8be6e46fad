"""Where a rank waits for packets: without spinning, and never for ever."""

import time
from collections import deque
from collections.abc import Collection, Iterable
from typing import NoReturn

from adsaga._cluster.mpi.backoff import sleep_after, sleep_beside_work, usual_wait_after
from adsaga._cluster.mpi.channel import Channel
from adsaga._cluster.mpi.signals import Signals
from adsaga._cluster.mpi.transfers import Transfer, Transfers
from adsaga._cluster.remote.codec import Parts
from adsaga._cluster.remote.endpoint import Endpoint, Label
from adsaga._cluster.remote.errors import LostRank, name_rank
from adsaga._cluster.remote.packets import Executor, Kind, Packet

#: A long transfer may move on only while both ends poll.
_LONGEST_SLEEP_IN_TRANSFER = 2e-4
_SECONDS_BETWEEN_ROUNDS = 0.02
#: A death while the ranks were joining may have kept live ones out.
_SECONDS_TO_SHOW_UP = 5.0


class MpiEndpoint(Endpoint):
    plural = "ranks"

    def __init__(self, channel: Channel, timeout: float, signals: Signals, executor: Executor | None) -> None:
        comm = channel.comm
        super().__init__(comm.rank)
        self.transfers = Transfers(channel)
        self.timeout = timeout
        self._signals = signals
        self._executor = executor
        self.finished: set[int] = set()  # the ranks that have said goodbye
        self.silences = dict.fromkeys(range(1, comm.size) if comm.rank == 0 else [0], 0.0)  # of live peers
        self._unheard = set(self.silences)  # not yet heard from
        self.losses: list[LostRank] = []
        self._is_winding_down = False
        self._arrived: deque[Transfer | Packet] = deque()
        self._heartbeat_seconds = min(timeout / 5, 1.0)
        self._last_round = self._last_heartbeat = self._last_packet = time.monotonic()
        self._seconds_between_packets = 0.0  # from other ranks, lately
        self._usual_wait = 0.0  # for a packet from another rank, lately

    @property
    def peers(self) -> Collection[int]:
        return self.silences

    def name(self, rank: int) -> str:
        return name_rank(rank)

    def _transmit(self, rank: int, label: Label, parts: Parts) -> None:
        self.transfers.send(rank, label, parts)

    def _receive(self) -> Packet:
        """It also raises a Failure on a signal."""
        if (packet := self._poll()) is not None:
            return packet
        began = time.monotonic()
        while packet is None:
            self._sleep(time.monotonic() - began)
            packet = self._poll()
        if packet.kind == Kind.PING:  # the next should time the wire, and not this rank's sleep
            self._usual_wait = 0.0
        elif packet.source != self.rank:
            self._usual_wait = usual_wait_after(self._usual_wait, time.monotonic() - began)
        return packet

    def link_with(self, ranks: Iterable[int]) -> None:
        before = self.links
        super().link_with(ranks)
        for lost in before - self.links:
            self.transfers.give_up_on(lost)

    def _poll(self) -> Packet | None:
        if not self._is_winding_down:
            self._signals.check()
        if not self._arrived:  # a rank's last words count before its loss
            self._make_round()
            self._arrived.extend(self.transfers.collect())
            while self.local.packets:
                self._arrived.append(self.local.packets.popleft())
        while self._arrived:
            transfer = self._arrived.popleft()
            if isinstance(transfer, Packet):
                return transfer
            source = transfer.source
            kind = transfer.label[0]
            if source in self.silences:
                self.silences[source] = 0.0
                self._unheard.discard(source)
            elif not self.rank:  # it was given up
                continue
            if kind == Kind.GOODBYE:
                self.finished.add(source)
            if kind != Kind.HEARTBEAT:
                self._note_pace()
                return self._open(source, transfer.label, transfer.parts)
        return None

    def _note_pace(self) -> None:
        before = self._last_packet
        self._last_packet = time.monotonic()
        self._seconds_between_packets += (self._last_packet - before - self._seconds_between_packets) / 2

    def _sleep(self, seconds_waited: float) -> None:
        """Sleep for a while, or until the executor has a packet."""
        seconds = sleep_after(max(seconds_waited, self._usual_wait))
        is_beside_work = self._executor is not None and self._executor.is_fully_occupied
        if is_beside_work:
            seconds = max(seconds, sleep_beside_work(self._seconds_between_packets))
        if self.transfers.is_busy and seconds_waited < 1:
            seconds = min(
                seconds if is_beside_work else sleep_after(seconds_waited), _LONGEST_SLEEP_IN_TRANSFER
            )
        self.local.wait(seconds)

    def wind_down(self) -> None:
        """The last packet has been written: no heartbeat may follow it, and no signal break off its way."""
        self._is_winding_down = True

    def flush(self) -> None:
        began = time.monotonic()
        while self.transfers.is_busy and (waited := time.monotonic() - began) < self.timeout:
            self.transfers.collect()
            time.sleep(sleep_after(waited))

    def _make_round(self) -> None:
        now = time.monotonic()
        if now < self._last_round + _SECONDS_BETWEEN_ROUNDS:
            return
        # Time in which we did not listen, as when the whole job was suspended, is nobody's silence.
        listened = min(now - self._last_round, self._heartbeat_seconds)
        self._last_round = now
        if now > self._last_heartbeat + self._heartbeat_seconds and not self._is_winding_down:
            self._last_heartbeat = now
            if self._executor is None or not self._executor.is_stuck():
                self.send_to_all(self.silences, Packet(Kind.HEARTBEAT))
        for rank in self.silences:
            self.silences[rank] += listened
        for rank, silence in self.silences.items():
            if rank in self.transfers.dead:
                self._lose(rank, LostRank(rank))
            elif silence > self.timeout:
                self._lose(rank, LostRank(rank, self.timeout))
            elif self.transfers.dead and rank in self._unheard and silence > _SECONDS_TO_SHOW_UP:
                self._lose(rank, LostRank(min(self.transfers.dead)))

    def _lose(self, rank: int, loss: LostRank) -> NoReturn:
        del self.silences[rank]
        self.transfers.give_up_on(rank)
        self.losses.append(loss)
        raise loss
