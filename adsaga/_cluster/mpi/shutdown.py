"""How a job ends under MPI, where no packet may be left on its way and a lost rank cannot be forgotten."""

from contextlib import suppress
from typing import Any

from adsaga._cluster.mpi.endpoint import MpiEndpoint
from adsaga._cluster.mpi.finalize import defer_exit
from adsaga._cluster.remote.agreement import Registration
from adsaga._cluster.remote.codec import size_of
from adsaga._cluster.remote.coordinator import Coordinator
from adsaga._cluster.remote.errors import Failure, LostRank
from adsaga._cluster.remote.member import Member
from adsaga._cluster.remote.packets import EndStatus, Kind, Packet, Placeholder
from adsaga._cluster.remote.roster import children_in_tree, is_worth_a_tree


def _await_goodbyes(endpoint: MpiEndpoint) -> None:
    """From all that it watches. They are their last packets."""
    while endpoint.silences:
        with suppress(Failure):  # the outcome stands, since the others have been told
            packet = endpoint.receive()
            if packet.kind == Kind.GOODBYE:
                endpoint.silences.pop(packet.source, None)
    endpoint.flush()


class ByRank(dict[int, Any]):
    """An outcome of which each rank gets only its own part."""


class MpiCoordinator(Coordinator):
    endpoint: MpiEndpoint
    _has_used_tree = False

    def _next_packet(self) -> Packet:
        try:
            return self.endpoint.receive()
        except LostRank as loss:
            if loss.cause == "silent":  # leave word, in case it comes to
                dismissal = Packet(Kind.END, (loss, []), number=EndStatus.DISMISSED)
                self.endpoint.send_to_all([loss.rank], dismissal)
                self.endpoint.transfers.give_up_on(loss.rank)
            raise

    def end(self, outcome: Any) -> None:
        """Tell the ranks how the job ended, and take in all that they still send."""
        endpoint = self.endpoint
        if not isinstance(outcome, ByRank) and self._share_by_tree(outcome):
            outcome = Placeholder.BY_TREE
        status = EndStatus.RANKS_SILENT if self._silent_ranks() else EndStatus.CLEAN
        warned = set(endpoint.silences if self._silent_ranks() else ())
        linked = list(endpoint.silences) if self._has_used_tree or self.node.roster else []
        endpoint.wind_down()
        if isinstance(outcome, ByRank):
            for rank in list(endpoint.silences):
                own = ByRank({rank: outcome[rank]})
                endpoint.send_to_all([rank], Packet(Kind.END, (own, linked), number=status))
        else:
            endpoint.send_to_all(endpoint.silences, Packet(Kind.END, (outcome, linked), number=status))
        _await_goodbyes(endpoint)
        if endpoint.losses:
            defer_exit(endpoint.transfers, self._silent_ranks(), warned - self._silent_ranks())

    def _share_by_tree(self, outcome: Any) -> bool:
        """Whether every rank now has the outcome. After any fault it is sent to each, as a small one is."""
        members = list(self.endpoint.silences)
        if len(members) < 3 or self.endpoint.losses:
            return False
        has_rows = 0 in self.members and bool(self.members[0].sizes)
        if not is_worth_a_tree(size_of(outcome), len(members), has_rows):
            return False
        self._has_used_tree = True
        number = self.pose(members[:1], Packet(Kind.RESULT, (outcome, members)))
        n_missing = len(members)
        with suppress(Failure):
            while n_missing:
                packet = self.receive()
                if packet.kind == Kind.ANSWER and packet.number == number:
                    n_missing -= 1
        return not n_missing

    def _silent_ranks(self) -> set[int]:
        return {loss.rank for loss in self.endpoint.losses if loss.cause == "silent"}


class MpiMember(Member):
    _endpoint: MpiEndpoint
    _shared_outcome: Any = None

    def run(self, registration: Registration | Failure) -> Any:
        """Serve, and shut down. Returns the job's result, or its Failure."""
        try:
            ending = self.serve(registration)
        except LostRank as loss:
            return self._leave_without_coordinator(loss)
        outcome, linked = ending.body
        self._shut_down(EndStatus(ending.number), linked)
        return self._outcome(self._shared_outcome if outcome is Placeholder.BY_TREE else outcome)

    def _handle(self, packet: Packet) -> None:
        if packet.kind != Kind.RESULT:
            return super()._handle(packet)
        endpoint = self._endpoint
        self._shared_outcome, members = packet.body
        endpoint.send_to_all(children_in_tree(members, endpoint.rank), packet)
        endpoint.send(0, Packet(Kind.ANSWER, number=packet.number))

    def _outcome(self, announced: Any) -> Any:
        """Our own error keeps its traceback, and stands if it came too late for the others to hear of it."""
        own = self.failure
        if own is not None and (not isinstance(announced, Failure) or announced.args == own.args):
            return own
        return announced

    def _shut_down(self, status: EndStatus, linked: list[int]) -> None:
        """Members may have packets on the way to each other too, so each waits for the others' goodbyes."""
        endpoint = self._endpoint
        endpoint.wind_down()
        if status != EndStatus.DISMISSED:
            endpoint.link_with(linked)
            endpoint.send_to_all([*endpoint.links, 0], Packet(Kind.GOODBYE))
            endpoint.silences = dict.fromkeys(endpoint.links - endpoint.finished, 0.0)
            _await_goodbyes(endpoint)
        if status != EndStatus.CLEAN or endpoint.losses:
            defer_exit(endpoint.transfers, silent=set())

    def _leave_without_coordinator(self, loss: LostRank) -> Failure:
        if 0 not in self._endpoint.transfers.dead:  # leave word, in case it comes to
            self._endpoint.send_to_all([0], Packet(Kind.FAILURE, loss))
            self._endpoint.send_to_all([*self._endpoint.links, 0], Packet(Kind.GOODBYE))
        defer_exit(self._endpoint.transfers, silent={0} if loss.cause == "silent" else set())
        return loss
