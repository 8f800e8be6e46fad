"""One run of ADSAGA: a server and its workers, until the layout changes or a step is undone."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from adsaga import _core
from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._engine.cluster import MAX_LEAD, Cluster, Plan, Seat
from adsaga._engine.rules import Rule
from adsaga._solvers.base import block_worker
from adsaga._solvers.stochastic.head import Head
from adsaga._solvers.stochastic.layout import MIN_MESSAGES, Layout
from adsaga._solvers.stochastic.tail import has_rare_classes
from adsaga._solvers.stochastic.tail_parts import join_tail
from adsaga._types import TINY, Floats, Indices

#: Shards are alike if on average one gains less of the loss by itself. Sorted by label, they gain half.
_SIMILAR_SHARDS = 0.05
#: Of a block. A reply takes no longer than that, where the messages are affordable at all.
_MOST_EARLY_SHARE = 0.25


class _MovingHead:
    """The paper's server on the head, with the Hessian whose metric it steps in."""

    def __init__(
        self, cluster: Cluster, rule: Rule, layout: Layout, head: Head, block: float, x: Floats, mean: Floats
    ) -> None:
        self.head, self.layout = head, layout
        self.messages_per_epoch = cluster.sizes.sum() / block
        self.at_once = max(layout.at_once, len(cluster.sizes) if rule.synchronous else 1)
        x, mean = x[head.columns], mean[head.columns]
        # It gets its metric with its first step, so that the workers are built while that is factored.
        self.server = server = rule.server(cluster.ledger, cluster.sizes, x.size, None, 0, True)
        server.begin_at(x, mean)
        if not cluster.shares_rows:
            server.defer_mean(cluster.sizes)
        is_uneven = rule.allows_local_steps and not rule.synchronous and len(cluster.sizes) > 1
        if is_uneven and head.is_whole and head.problem.penalty.is_smooth:
            server.ages = _core.TableAges(cluster.sizes, x, not mean.any())
        n_steps = self.messages_per_epoch / (self.at_once if rule.synchronous else 1)
        n_pooled = int(n_steps / layout.head_steps)
        self.pooled = _core.PooledMetric(x.size, n_pooled) if n_pooled > 1 else None
        self.pool_cost = head.step_cost / max(n_pooled, 1) * n_steps / self.messages_per_epoch

    def model(self) -> Floats:
        return self.server.model().reshape(self.head.part.shape)

    def decrement(self) -> float:
        """Newton's, with the table's mean for the gradient."""
        x = self.model()
        if not np.isfinite(x).all():
            return math.inf
        return self.head.step(x, self.server.table_mean().reshape(x.shape)).decrement

    def spread_of_shards(self) -> float:
        """Within the first pass: the most that an average worker's rows would gain by moving one column."""
        sums, counts = self.server.passes_under_way()
        if not counts.any():  # each message was a whole pass
            return math.inf
        deviations = sums / np.maximum(counts, 1)[:, None] - sums.sum(axis=0) / counts.sum()
        variances = (counts @ deviations**2 / counts.sum()).reshape(self.head.part.shape)
        return float((variances.max(axis=1) / self.head.diagonal()).max()) / 2

    def set_step(self, length: float, share: float) -> None:
        """For an epoch of this length, in the latest metric."""
        if self.head.is_updating:
            self.head.take_updates(self.model())
        self.server.metric = self.head.metric
        if self.pooled:
            self.pooled.metric, self.server.metric = self.server.metric, self.pooled
        longest = self.layout.length_under_way / self.at_once
        self.server.step = share * min(length / self.messages_per_epoch, longest)


class Phase:
    """It starts from x, for a table with this mean."""

    def __init__(
        self,
        cluster: Cluster,
        problem: Problem,
        rule: Rule,
        layout: Layout,
        head: Head | None,
        blocks: Indices,
        seed: int,
        x: Floats,
        mean: Floats,
    ) -> None:
        self.cluster, self.problem, self.layout = cluster, problem, layout
        #: For each epoch, a figure that is free and falls as the gap does. With a tail it is the motion, the
        #: sum of the squared lengths of the rows' steps. Without, it is the head's decrement.
        self.signals: list[float] = []
        self._head = _MovingHead(cluster, rule, layout, head, float(blocks.mean()), x, mean) if head else None
        head_server = self._head.server if self._head else None
        build: Callable[[Seat], _core.Worker]
        self._server: _core.Server
        tiers = None
        if layout.tail is not None:
            self._server, build, tiers = join_tail(
                cluster, rule, layout, layout.tail, blocks, head_server, x, mean
            )
        else:
            assert head_server is not None
            self._server = head_server
            build = partial(block_worker, keeps_table=True, run_length=layout.run_length)
        step_cost = self._head.pool_cost if self._head else 0.0
        # A worker's copy lags by 1 - 1 / m of a block. An early start adds to that, up to one block in all.
        early_share = 0.0 if rule.synchronous else min(1 / len(blocks), _MOST_EARLY_SHARE)
        cluster.start(self._server, Plan(blocks, seed, build, step_cost, tiers, early_share), layout.at_once)
        self._share_changes()
        cluster.ledger.limit_lead(cluster.sizes, (layout.wary_lead or layout.lead) * MAX_LEAD)
        #: When the slowest worker, too, has shown what its rows are like. Only an empty table does that.
        self._comparison_row = math.inf
        if layout.wary_lead and not mean.any() and not cluster.shares_rows:
            self._comparison_row = cluster.ledger.n_rows + math.ceil(1.5 * layout.wary_lead * problem.n_rows)
        self._epoch_end = cluster.ledger.n_rows
        self._next_update = 1 if layout.tail is None else 2  # of the head's Hessian, in epochs
        self._unrebuilt_motion = 0.0
        self._lost_share = layout.sharing.lost_share if layout.sharing else 0.0

    def advance(self, epochs: float, last_row: int, share: float) -> bool:
        """For up to an epoch, with the head's steps at this share of their length. False ends the fit."""
        ledger, n_rows, head = self.cluster.ledger, self.problem.n_rows, self._head
        self._make_good_lost_steps()
        began = self._epoch_end  # what remote workers did during a check counts towards this epoch
        self._epoch_end = end = min(max(began + math.ceil(epochs * n_rows), ledger.n_rows + 1), last_row)
        while ledger.n_rows < end:
            if ledger.n_rows >= self._comparison_row:
                self._trust_similar_shards()
            due = int(min(end, self._comparison_row))
            if head is not None:
                head.set_step(self.layout.later_length if began >= n_rows else self.layout.length, share)
                if head.head.is_updating:
                    due = min(ledger.n_rows + math.ceil(n_rows / MIN_MESSAGES), due)
            # The workers may go on during whatever follows.
            if not self.cluster.advance(due, max(min(n_rows, last_row - due), 0)):
                return False
        if not self.layout.is_opening:
            self.signals.append(max(self._signal(max(end - began, 1)), TINY))
        return True

    def _trust_similar_shards(self) -> None:
        assert self._head is not None
        self._comparison_row = math.inf
        if self._head.spread_of_shards() < _SIMILAR_SHARDS * self.problem.constant_loss:
            self.cluster.ledger.limit_lead(self.cluster.sizes, self.layout.lead * MAX_LEAD)

    def _signal(self, n_rows: int) -> float:
        server = self._server
        if not isinstance(server, _core.HeadAndTailServer):
            assert self._head is not None
            return self._head.decrement()
        motion, server.motion = server.motion, 0.0
        self._unrebuilt_motion += motion
        return motion * self.problem.n_rows / n_rows

    @property
    def lag(self) -> float:
        """About what the model's lag behind the table adds to the gap."""
        if not isinstance(self._server, _core.HeadAndTailServer):
            return 0.0
        lag = self._server.tail.lag / 3  # a proof's balanced slopes leave about that share of it
        if self._head is not None:  # the rows of the head's sample bear its whole correction
            lag += 2 * self._head.decrement() / self._head.head.gram.source.fraction
            lag *= 2  # as measured on logs, where it is 1.2 to 3.5
        return lag

    def request_update(self) -> None:
        """Of the head's Hessian: after every epoch if it is all there is, and otherwise ever more rarely."""
        n_epochs = len(self.signals)
        if self._head is not None and not self.problem.loss.is_quadratic and n_epochs >= self._next_update:
            self._next_update = n_epochs + 1 if self.layout.tail is None else 2 * n_epochs + 1
            self._head.head.request_update(self._head.model())

    def model(self) -> Floats:
        self._share_changes()
        x, tail = self._server.model().reshape(self.problem.shape), self.layout.tail
        # Steps that differ from class to class leave a shift of all classes, which is slow to go by itself.
        is_uneven = (
            self._head
            or not self.problem.penalty.is_smooth
            or (tail and tail.deflation and has_rare_classes(self.problem))
        )
        if is_uneven and self.problem.loss.couples_outputs and np.isfinite(x).all():
            return self.problem.simplest(x)
        return x

    def _share_changes(self) -> None:
        """Threads hand in their own, and take in the server's. Ranks would have to wait, and do without."""
        if self.layout.sharing:
            self.cluster.pause()

    def _make_good_lost_steps(self) -> None:
        """Threads now and then write over steps on rare columns. That must be little beside an epoch's."""
        sharing, motion = self.layout.sharing, self._unrebuilt_motion
        if sharing and motion and self._lost_share * motion > self.signals[-1] / 10:
            assert isinstance(self._server, _core.HeadAndTailServer)
            self._share_changes()
            lost = self._server.tail.rebuild(table_mean(self.cluster, self.problem))
            self._lost_share = max(lost / motion, sharing.lost_share)
            self._unrebuilt_motion = 0.0


def table_mean(cluster: Cluster, problem: Problem) -> Floats:
    """From a pass over the rows."""
    return cluster.ask_by_column(_table_sum, None)[0] / problem.n_rows


def _table_sum(shard: Shard) -> tuple[Floats]:
    return (shard.correlate(shard.rows, shard.entries),)
