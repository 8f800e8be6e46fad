"""Which ranks take part, and what each does for the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from adsaga._cluster.remote.agreement import Registration

#: Owners cost a question two more hops, each of which may meet a stalled rank. So rank 0 is the only owner
#: until the ranks' columns together are this many times the model's, and this many in all.
_LEAST_OVERLAP = 2
_LEAST_STORED = 2**22
#: Each level of a tree is such a hop too, so rank 0 itself sends or takes this many bytes in all.
_MOST_FLAT_BYTES = 5 * 10**7
#: A rank 0 that holds no rows has nothing else to do, so both limits are then this many times as high.
_SCALE_WITHOUT_ROWS = 4


@dataclass(frozen=True)
class Roster:
    """Rank 0 sends it to every rank at the start, and again after a loss."""

    number: int  # higher than that of any earlier roster
    ranks: list[int]  # all that are alive
    holders: list[int]  # those that have rows
    #: Vectors by column pass through these, each of which has a range of the columns and the intercept. There
    #: are none if every holder takes whole vectors.
    owners: list[int]
    n_columns: int

    @classmethod
    def of(cls, number: int, members: Mapping[int, Registration]) -> "Roster":
        ranks = list(members)
        holders = [rank for rank in ranks if members[rank].sizes]
        n_columns = max(members[rank].n_columns for rank in holders)
        counts = [members[rank].n_stored for rank in holders]
        if sum(counts) > max(_LEAST_OVERLAP * n_columns, _LEAST_STORED * _limit_scale(0 in holders)):
            owners = ranks[1:]  # rank 0 has the whole vector to deal with
        else:
            owners = [] if min(counts) == n_columns else [0]
        return cls(number, ranks, holders, owners, n_columns)

    @property
    def bounds(self) -> list[int]:
        """Of the owners' ranges."""
        return [(self.n_columns + 1) * part // len(self.owners) for part in range(len(self.owners) + 1)]


def _limit_scale(server_has_rows: bool) -> int:
    return 1 if server_has_rows else _SCALE_WITHOUT_ROWS


def is_worth_a_tree(n_bytes: float, n_ranks: int, server_has_rows: bool = True) -> bool:
    """For what goes to so many ranks, or comes from each of them."""
    return n_bytes * n_ranks > _MOST_FLAT_BYTES * _limit_scale(server_has_rows)


def parent_in_tree(ranks: Sequence[int], rank: int) -> int | None:
    """In the binary tree whose root is the first of them."""
    index = ranks.index(rank)
    return ranks[(index - 1) // 2] if index else None


def children_in_tree(ranks: Sequence[int], rank: int) -> Sequence[int]:
    index = ranks.index(rank)
    return ranks[2 * index + 1 : 2 * index + 3]
