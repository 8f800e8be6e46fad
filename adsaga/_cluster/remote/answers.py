"""Answers on their way to rank 0. Small ones go straight there, and large ones are added up along a tree."""

from dataclasses import dataclass
from typing import Any

from adsaga._cluster.remote.by_column import Send
from adsaga._cluster.remote.codec import size_of
from adsaga._cluster.remote.packets import Kind, Packet
from adsaga._cluster.remote.roster import Roster, children_in_tree, is_worth_a_tree, parent_in_tree
from adsaga._data.questions import merge


@dataclass
class _Subtotal:
    n_missing: int  # of this rank and its children
    answer: Any = None
    n_ranks: int = 0  # whose answers are in it


class AnswerTree:
    """One holder's node. A child reports even if it has nothing to add, so the answers' sizes may differ."""

    def __init__(self, roster: Roster, rank: int, send: Send) -> None:
        self._roster = roster
        self._send = send
        self._parent = parent_in_tree(roster.holders, rank)
        self._n_children = len(children_in_tree(roster.holders, rank))
        self._subtotals: dict[int, _Subtotal] = {}

    def take_own(self, number: int, answer: Any) -> None:
        n_holders = len(self._roster.holders)
        has_tree = n_holders > 3  # or the root would hear from all the others anyway
        if has_tree and is_worth_a_tree(size_of(answer), n_holders, 0 in self._roster.holders):
            return self.add(number, answer, 1)
        self._send(0, Packet(Kind.ANSWER, (answer, 1), number=number))
        if has_tree:
            self.add(number, None, 0)

    def add(self, number: int, answer: Any, n_ranks: int) -> None:
        subtotal = self._subtotals.setdefault(number, _Subtotal(1 + self._n_children))
        subtotal.n_missing -= 1
        if n_ranks:
            subtotal.answer = merge(subtotal.answer, answer)
            subtotal.n_ranks += n_ranks
        if subtotal.n_missing:
            return
        del self._subtotals[number]
        body = subtotal.answer, subtotal.n_ranks
        if self._parent is not None:
            self._send(self._parent, Packet(Kind.SUBTOTAL, body, self._roster.number, number))
        elif subtotal.n_ranks:
            self._send(0, Packet(Kind.ANSWER, body, number=number))
