"""The workers and the server of local steps, against NumPy twins."""

from itertools import pairwise

import numpy as np
import pytest
from kernel_twins import N_COLUMNS, N_ROWS, every_model, make_table
from oracle import losses_and_slopes
from scipy import sparse

from adsaga import _core
from adsaga._data.layout import view_rows
from adsaga._objective.losses import make_loss


@pytest.fixture
def random():
    return np.random.default_rng(0)


def tail_alone(n_rows, sums, l1, l2, n_pulled):
    tail = _core.TailServer(n_rows, l1, l2, sums, n_pulled, 4)
    return _core.HeadAndTailServer(_core.Ledger(1), n_rows, None, tail, False, False)


def random_deflation(size, width, random):
    return 0.2 * random.normal(size=size), random.uniform(0.2, 1, width)


@pytest.mark.parametrize("layout", ["dense64", "csr32-64"])
@every_model
@pytest.mark.parametrize(
    ("renumbers", "l1", "n_head", "deflates", "even"),
    [
        (False, 0, 0, False, 1),
        (False, 0.05, 0, False, 0),
        (False, 0, 0, False, 0.6),
        (True, 0, 0, False, 1),
        (True, 0, 0, True, 0),
        (True, 0, 7, True, 0.6),
        (True, 0.05, 7, False, 0),
        (True, 0.05, N_COLUMNS, False, 0),
    ],
)
def test_a_local_step_lands_on_its_own_slope(
    renumbers, layout, loss, n_classes, l1, n_head, deflates, even, random
):
    table, twin, y, weights, entries = make_table(layout, loss, n_classes, random)
    size, width = N_COLUMNS + 1, table.width
    steps = 4 * random.random(size) + 1
    thresholds = np.append(np.full(N_COLUMNS, l1), 0)[:, None]
    columns = random.permutation(size).astype(np.int32)
    head, tail = columns[:n_head], columns[n_head:]
    steps[columns[round((1 - even) * size) :]] = 4.0  # this share of the places have one step
    direction, strengths = random_deflation(size, width, random)
    direction[head] = 0
    deflation = (direction[columns], strengths) if deflates and layout != "dense64" else None
    if deflation is None:
        direction[:] = 0
    for row in range(1, 20):
        sums, of_head = 0.1 * random.normal(size=(size, width)), 0.3 * random.normal(size=(n_head, width))
        kept = _core.Sums(steps, None, columns, n_head, width, renumbers, deflation)
        kept.add(sums)
        worker = _core.LocalStepWorker(table, row, row + 1, 0, 1, N_ROWS, l1, kept, True)
        worker.receive(np.append(0.0, of_head))
        worker.compute()
        x = steps[:, None] * (sums - np.clip(sums, -thresholds, thresholds))
        x[head] = of_head
        length = twin[row] ** 2 @ (steps * x.any(axis=1)) - strengths.min() * (twin[row] @ direction) ** 2
        margins = twin[row] @ (x - np.outer(direction, strengths * (direction @ sums)))
        landed = margins - weights[row] / N_ROWS * length * entries[row]
        # The logistic losses stop Newton's method a little early.
        expected = losses_and_slopes(loss, landed[None], y[row : row + 1])[1][0]
        np.testing.assert_allclose(entries[row], expected, atol=0.01 if loss == "log_loss" else 1e-12)
        change = weights[row] * np.outer(twin[row], entries[row])
        np.testing.assert_allclose(worker.message[1:], change[head].ravel(), atol=1e-12)
        np.testing.assert_allclose((kept.by_column() - sums)[tail], -change[tail] / N_ROWS, atol=1e-14)


@pytest.mark.parametrize(("l1", "deflates"), [(0, False), (0, True), (0.3, False)])
@pytest.mark.parametrize("width", [1, 3])
def test_the_pull_on_the_tail(l1, deflates, width, random):
    l2, steps = 0.1, random.random(8) + 1
    direction, strengths = random_deflation(8, width, random) if deflates else (np.zeros(8), np.zeros(width))
    penalised = (np.arange(8) < 7)[:, None]
    sums, mean, h = random.normal(size=(3, 8, width))

    def model(sums):
        free = sums - np.clip(sums, -l1, l1) * penalised
        return steps[:, None] * free - np.outer(direction, strengths * (direction @ sums))

    columns = random.permutation(8).astype(np.int32)
    kept = _core.Sums(steps, None, columns, 0, width, True, (direction[columns], strengths))
    server = tail_alone(10, kept, l1, l2, n_pulled=8)
    server.tail.shift(sums + mean, mean)
    kept.add(-h / 10)
    server.take(0, np.zeros(1), 5)
    sums, mean = sums - h / 10, mean + h / 10
    sums = sums - 0.5 * (mean + penalised * (np.clip(sums, -l1, l1) + l2 * model(sums)))
    np.testing.assert_allclose(server.model(), model(sums).ravel(), atol=1e-13)
    np.testing.assert_allclose(server.table_mean().reshape(8, -1), mean, atol=1e-13)


@pytest.mark.parametrize("is_copied", [False, True])
@pytest.mark.parametrize("share", [0.01, 0.25, 0.9])
def test_a_block_that_is_begun_early_is_the_same_block(share, is_copied, monkeypatch):
    if not is_copied:
        monkeypatch.setattr(_core, "MOST_COPIED_ENTRIES", 0)
    outcomes = []
    for early_share in 0, share:
        random = np.random.default_rng(0)
        table, _, _, _, entries = make_table("csr32-64", "log_loss", 2, random)
        columns = random.permutation(N_COLUMNS + 1).astype(np.int32)
        sums = _core.Sums(random.random(N_COLUMNS + 1) + 1, None, columns, 7, 1, True)
        worker = _core.LocalStepWorker(table, 0, N_ROWS, 0, 17, N_ROWS, 0.0, sums, True)
        state, messages = random.normal(size=8), []
        for _ in range(10):
            before = entries.copy()
            if messages:
                worker.begin_next(early_share)
                assert (entries != before).any() == (early_share * 17 >= 1)
            worker.receive(state)
            assert worker.compute() == 17
            messages.append(worker.message.copy())
        outcomes.append((messages, entries, sums.by_column()))
    np.testing.assert_equal(*outcomes)


def test_a_pooled_metric_takes_several_steps_as_one(random):
    metric = _core.DiagonalMetric(4, 3, 0.2, 0.5)
    pooled, x = _core.PooledMetric(4, 3), random.normal(size=4)
    pooled.metric = metric
    for _ in range(2):
        directions, steps = random.normal(size=(3, 4)), random.random(3)
        points = [pooled.moved(x, direction, step) for direction, step in zip(directions, steps, strict=True)]
        np.testing.assert_array_equal(points[:2], [x, x])
        np.testing.assert_allclose(points[2], metric.moved(x, steps @ directions / steps.sum(), steps.sum()))


@pytest.mark.parametrize("layout", ["dense64", "csr64-32"])
@pytest.mark.parametrize(("n_private", "n_head"), [(0, 0), (0, 3), (5, 0), (5, 3), (N_COLUMNS + 1, 3)])
@pytest.mark.parametrize(("loss", "n_classes"), [("squared_error", 1), ("log_loss", 5)])
def test_private_sums_lose_no_change_and_reach_every_worker(
    layout, n_private, n_head, loss, n_classes, random
):
    """The head stays where it is, and its server adds up its part of the table's mean."""
    table, twin, y, weights, entries = make_table(layout, loss, n_classes, random)
    size, width = N_COLUMNS + 1, table.width
    columns, steps = random.permutation(size).astype(np.int32), random.uniform(0.5, 1, size)
    direction, strengths = random_deflation(0 if layout == "dense64" else min(n_private, 5), width, random)
    direction[:n_head] = 0
    sums = _core.Sums(steps, None, columns, n_head, width, True, (direction, strengths), n_private, 3)
    ledger, head, of_head = _core.Ledger(3), None, 0.1 * random.normal(size=(n_head, width))
    if n_head:
        metric = _core.DiagonalMetric(of_head.size, 0, 0, 0)
        head = _core.SagaServer(ledger, of_head.size, N_ROWS, np.ones(3), metric, 0.0)
        head.state[:] = of_head.ravel()
    tail = _core.TailServer(N_ROWS, 0, 1, sums, 0, 4)
    server = _core.HeadAndTailServer(ledger, N_ROWS, head, tail, False, False)
    workers = [
        _core.LocalStepWorker(
            *(table, first, first + 30, first, 4, N_ROWS, 0, sums, False, False, 3),
            _core.PrivateSums(sums, np.zeros(1, np.int32), 0.15, 0, 0) if n_private else None,
        )
        for first in (0, 30, 60)
    ]
    assert _core.ThreadTeam(server, workers, False, 1).run(100 * N_ROWS, 60)
    for worker in workers:
        worker.flush()
    mean, deflated = twin.T * weights @ entries / N_ROWS, columns[: len(direction)]
    expected = -steps[:, None] * mean
    expected[deflated] += np.outer(direction, strengths * (direction @ mean[deflated]))
    expected[columns[:n_head]] = of_head
    np.testing.assert_allclose(server.model().reshape(size, -1), expected, atol=1e-12)
    np.testing.assert_allclose(server.table_mean().reshape(size, -1), mean, atol=1e-12)
    np.testing.assert_allclose(entries, losses_and_slopes(loss, twin @ expected, y)[1], atol=1e-8)


def test_tiers_span_a_factor_of_sixteen_and_add_up_their_columns(random):
    steps, squares, densities = 10 ** random.uniform(-4, 0, (3, 500))
    is_listed, scores = random.random(500) < 0.8, 3 * steps * squares * densities
    columns, sizes, figures = _core.sort_into_tiers(steps, squares, densities, 3, is_listed.view(np.uint8))
    assert sorted(columns) == np.flatnonzero(is_listed).tolist()
    tiers = np.split(columns, np.cumsum(sizes)[:-1])
    assert all(scores[tier].max() < 16 * scores[tier].min() for tier in tiers)
    assert all(scores[tier].min() > scores[below].max() for tier, below in pairwise(tiers))
    own = scores / densities - scores
    expected = [[scores[tier].sum(), own[tier].max(), densities[tier].sum()] for tier in tiers]
    np.testing.assert_allclose(figures.T, expected)


@pytest.mark.parametrize("is_even", [False, True])
def test_long_rows_of_any_length_are_added_whole(is_even, random):
    """Each is added while the next one's sums are fetched, and either may be the shorter."""
    X = random.normal(size=(40, 300)) * (random.random((40, 300)) < random.random((40, 1)))
    y, entries, columns = random.normal(size=40), np.zeros((40, 1)), np.arange(301, dtype=np.int32)
    loss, matrix = make_loss("squared_error", 1).kernel(), view_rows(sparse.csr_array(X), 0, 40)
    table = _core.Table(matrix, loss, 0.0, y, np.ones(40), entries)
    sums = _core.Sums(np.ones(301) if is_even else 1 + random.random(301), None, columns, 0, 1, False)
    worker = _core.LocalStepWorker(table, 0, 40, 0, 40, 40, 0, sums, True)
    worker.receive(np.zeros(1))
    worker.compute()
    assert np.count_nonzero(entries) > 20
    np.testing.assert_allclose(sums.by_place[:-1, 0], -X.T @ entries[:, 0] / 40, atol=1e-14)
