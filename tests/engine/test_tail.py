"""The exchange of the tail's sums, and the kernels for columns that travel."""

import numpy as np
import pytest

from adsaga import _core, _transfer
from adsaga._cluster import tail
from adsaga._engine.cluster import Tiers


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_a_set_of_columns_numbers_them_as_a_search_would(seed, dtype):
    random = np.random.default_rng(seed)
    width = int(random.choice([1, 63, 64, 65, 5000]))
    arrays = [random.integers(width, size=size).astype(dtype) for size in (0, width // 3, 2)]
    columns, members = _transfer.ColumnSet(width, arrays), np.unique(np.concatenate(arrays))
    np.testing.assert_array_equal(columns.members, members)
    every = np.arange(width, dtype=dtype)
    expected = np.where(np.isin(every, members), members.searchsorted(every), -1)
    np.testing.assert_array_equal(columns.index(every), expected)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_what_a_message_rounds_away_is_part_of_the_next(scale):
    values = scale * np.random.default_rng(0).standard_cauchy(1000)
    agreed, received, *others = np.zeros((4, 1000))
    error = np.abs(values).max()
    for _ in range(5):
        packed = _core.pack_changes(values, agreed)
        _core.add_changes(packed, received, *others)
        np.testing.assert_array_equal(received, agreed)
        error /= 250
        assert np.abs(received - values).max() <= error
    assert len(packed) < 1.2 * len(values)


def tiers(bounds, periods, width=1):
    columns = np.arange(bounds[-1], dtype=np.int32)
    return Tiers(columns, np.array(bounds), np.array(periods), bounds[0], np.zeros((0, width)), ())


@pytest.mark.parametrize("seed", range(6))
def test_every_change_reaches_every_copy_whenever_the_replies_come(seed, monkeypatch):
    monkeypatch.setattr(tail, "_SLICE_PER_BLOCK", 2)
    random, width = np.random.default_rng(seed), 1 + 2 * (seed % 2)
    slices = tail.plan_slices(
        tiers([5, 20, 90, 100, 400], [1, 3, 3, 8], width), 3, dict.fromkeys(range(4), 0)
    )
    held = [np.flatnonzero(random.random(400) < share).astype(np.int32) for share in (0.02, 0.4, 1)]
    start = random.normal(size=(400, width))
    sums, changes = [start[positions] for positions in held], np.zeros((3, 400, width))
    copies = [tail.TailCopy(j, sums[j], held[j], tail.Slicing(slices, 5, 5, 3)) for j in range(3)]
    servers, under_way = [tail.TailServer() for _ in range(4)], []
    for turn in range(1500):
        j = random.integers(3)
        if not copies[j].must_wait:
            if turn < 200:
                step = random.normal(size=sums[j].shape)
                sums[j] += step
                changes[j, held[j]] += step
            under_way += [(j, n, servers[rank].serve(j, n, parts)) for rank, n, parts in copies[j].messages()]
        while under_way and random.random() < 0.7:
            j, number, reply = under_way.pop(random.integers(len(under_way)))
            copies[j].take_reply(number, reply)
    for j, positions in enumerate(held):
        own = np.zeros((400, width))
        copies[j].add_own_changes(own, positions, 0)
        np.testing.assert_allclose(own, changes[j], atol=1e-12)
        expected = (start + changes.sum(axis=0))[positions]
        np.testing.assert_allclose(sums[j][positions >= 5], expected[positions >= 5], atol=1e-11)


def test_the_slices_cover_the_tail_and_are_spread_by_load():
    wide = tiers([2000, 9000, 100_000, 8_000_000], [1, 8, 32])
    slices = tail.plan_slices(wide, 16, dict.fromkeys(range(16), 1e6))
    assert [part.start for part in slices] == [2000, *(part.stop for part in slices[:-1])]
    assert slices[-1].stop == 8_000_000
    served = np.bincount([part.server for part in slices], [part.stop - part.start for part in slices])
    assert served.max() < 8_000_000 / 7
    # A small tier that goes round in every block is cut for many workers, and not for few.
    busy = tail.plan_slices(tiers([2000, 60_000], [1]), 16, dict.fromkeys(range(16), 1e6))
    assert len({part.server for part in busy}) == 3
    assert len(tail.plan_slices(tiers([2000, 60_000], [1]), 2, {0: 1e6, 1: 1e6})) == 1
    with_idle_rank = tail.plan_slices(wide, 2, {0: 0.0, 1: 1e8, 2: 1e8})
    assert {part.server for part in with_idle_rank} == {0}
