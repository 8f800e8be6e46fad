"""When vectors go through owners or down a tree, and when straight from rank 0."""

import pytest

from adsaga._cluster.remote.agreement import Registration
from adsaga._cluster.remote.roster import Roster, is_worth_a_tree


def owners_of(n_columns, server_has_rows):
    """Among five ranks, each of whose holders stores three quarters of the columns."""
    holder = Registration([100], {}, False, n_columns=n_columns, n_stored=n_columns * 3 // 4)
    members = dict.fromkeys(range(5), holder)
    if not server_has_rows:
        members[0] = Registration([], {}, False)
    return Roster.of(1, members).owners


@pytest.mark.parametrize(
    ("n_columns", "with_rows", "without_rows"),
    [(10**5, [0], [0]), (3 * 10**6, [1, 2, 3, 4], [0]), (10**7, [1, 2, 3, 4], [1, 2, 3, 4])],
)
def test_a_rank_0_without_rows_owns_wider_vectors_itself(n_columns, with_rows, without_rows):
    assert owners_of(n_columns, server_has_rows=True) == with_rows
    assert owners_of(n_columns, server_has_rows=False) == without_rows


@pytest.mark.parametrize(
    ("n_bytes", "with_rows", "without_rows"), [(1e6, False, False), (1e7, True, False), (1e8, True, True)]
)
def test_a_rank_0_without_rows_sends_larger_vectors_straight(n_bytes, with_rows, without_rows):
    assert is_worth_a_tree(n_bytes, 8, server_has_rows=True) == with_rows
    assert is_worth_a_tree(n_bytes, 8, server_has_rows=False) == without_rows
