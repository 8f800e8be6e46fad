"""The pilot for many columns: workers take implicit steps row by row, with a step size for each column.

Two things lag in such a fit. The table lags behind the model, the more so the longer the steps are; and
along columns whose steps are capped, the model lags behind the table. The pilot keeps the two in balance.
"""

import os
from dataclasses import replace

import numpy as np

from adsaga import _core
from adsaga._engine.cluster import Cluster, LocalStepPlan
from adsaga._engine.curvature import CurvaturePilot
from adsaga._engine.pilot import Pilot, Verdict
from adsaga._engine.settings import Settings
from adsaga._problem.certificate import Certificate
from adsaga._problem.column_steps import ColumnSteps, project_rows
from adsaga._problem.hessian import MAX_CELLS, Outline
from adsaga._problem.problem import Check
from adsaga._problem.shard import clear_table
from adsaga._types import Floats

K = lambda n, v: float(os.environ.get(n, v))

#: How strongly an average row's step may act back on it, at first.
_STIFFNESS = K("Q", 4)
#: No single column adds more than this to a row's stiffness.
_COLUMN_STIFFNESS = 1 / K("TMIN", 20)
#: The rows under way may correct an error this many times over before one of them hears of the others.
_OVERLAP = K("OV", 1.5)
#: Threads that cannot afford this many messages a pass lose more by delay than they gain in cores.
_MESSAGES_TO_SHARE = 16
_EPOCHS_BETWEEN_KICKS = 3


class LocalStepPilot(Pilot):
    patience = 4

    def __init__(self, cluster: Cluster, settings: Settings, certificate: Certificate, start: Floats) -> None:
        super().__init__(cluster, settings, certificate)
        problem = self.problem
        if settings.block_size == "auto" and self._affordable_messages < _MESSAGES_TO_SHARE:
            cluster.unite(True)
        self.start, self.server = start, None
        self.constant_loss = problem.check_constant(problem.constant_model()).loss
        self.curvature = problem.loss.max_curvature / (1 if problem.classes is None else 3)
        # Under an L1 penalty a small column hardly ever leaves zero, and must not shoot off when it does.
        mean_squared_slope = problem.loss.max_curvature * self.constant_loss + 1e-300
        least_square = problem.n_rows * problem.penalty.l1**2 / mean_squared_slope / K("S0", 20)
        self.squares = problem.squares + least_square if least_square else problem.squares
        self.least_caution, caution = self._range_of_caution()
        self.metric = ColumnSteps.capped(problem, self.squares, caution)
        self.overlap = _OVERLAP
        self.best: Verdict | None = None
        self.latest: Verdict | None = None
        self.checked_at = self.began_at = cluster.ledger.n_rows
        self.motions: list[float] = []  # for each epoch since the last restart
        self.gap_per_motion = 1.0
        self.epochs_left = 0.0  # a forecast
        self.balance = 0.0  # the model's lag over the table's
        self.n_kicks, self.kicked_from = 0, start

    @property
    def _affordable_messages(self) -> float:
        return self.cluster.affordable_messages(self.problem.size, self.problem.pass_cost)

    @property
    def _epochs(self) -> float:
        return (self.cluster.ledger.n_rows - self.began_at) / self.problem.n_rows

    def _range_of_caution(self) -> tuple[float, float]:
        """The least worth trying, and the least that keeps an average row's stiffness within bounds."""
        problem, penalty = self.problem, self.problem.penalty
        least = caution = self.curvature / (_COLUMN_STIFFNESS * problem.n_rows)
        budget = _STIFFNESS * problem.n_rows / self.curvature
        while (total := (problem.squares / np.maximum(caution * self.squares, penalty.l2 or 1e-300)).sum()) > budget:
            caution *= max(total / budget, 1.5)
        squares, n_determined = problem.squares, max(problem.n_rows // 4, 16)
        if penalty.l2 and not penalty.l1 and np.count_nonzero(squares) > problem.n_rows + n_determined:
            # With more columns than rows, only the penalty holds some directions, and caps would stall them.
            if np.count_nonzero(squares > penalty.l2 / caution) > n_determined:
                caution = penalty.l2 / np.partition(squares, -n_determined)[-n_determined]
        return min(least, caution), caution

    def open(self, until_rows: int) -> bool:
        if self.start[:-1].any():
            return True
        self._restart(self.start, np.zeros(self.problem.shape), self.metric.caution, 0)
        return self.advance(until_rows)

    def _restart(self, x: Floats, mean: Floats, caution: float, rank: int) -> None:
        problem, cluster, rule = self.problem, self.cluster, self.settings.rule
        l1, l2 = problem.penalty.l1, problem.penalty.l2
        messages, self.rank = max(self._affordable_messages, 1), rank
        metric = self._choose_metric(caution, rank, messages)
        cluster.ask(project_rows, metric.deflation)
        pulls = problem.fit_intercept or not metric.is_ideal or x.any()
        if len(cluster.sizes) == 1:
            messages = 1 if metric.is_ideal else min(max(messages, 2), 4)
        else:  # as few as the delay allows
            messages = min(messages, max(4, 2 * self._delayed_curvature(metric, 1) / self.overlap))
        self.server = _core.LocalStepServer(
            cluster.ledger, problem.n_rows, metric.steps, metric.deflation, problem.loss.width,
            l1, l2, pulls, rule.synchronous, rule.uses_rates,
        )  # fmt: skip
        if x.any() or mean.any():
            forces = metric.forces(x)
            if l1:  # a coefficient at zero bears as much of the mean as the threshold allows
                forces[:-1] += np.where(x[:-1] == 0, np.clip(-mean[:-1], -l1, l1), np.copysign(l1, x[:-1]))
            self.server.state[: problem.size], self.server.mean[: problem.size] = forces.ravel(), mean.ravel()
            self.server.project()
        self.metric, self.motions, self.n_kicks, self.measured_at = metric, [], 0, cluster.ledger.n_rows
        plan = LocalStepPlan(self._blocks(messages), self._next_seed(), problem.n_rows, l1, metric.steps)
        cluster.start(self.server, plan)
        if os.environ.get("DBG"): print(f"    restart caution {metric.caution:.1e} rank {metric.rank} ideal {metric.is_ideal} top {metric.top_eigenvalue:.1f} blocks {plan.blocks[0]} delayed {self._delayed_curvature(metric, messages):.2f}")

    def _delayed_curvature(self, metric: ColumnSteps, messages: float) -> float:
        """How many times over the rows under way would correct an error in the stiffest direction."""
        problem, cluster = self.problem, self.cluster
        rows = self._blocks(messages).mean() * max(cluster.concurrency, 2) * (len(cluster.sizes) > 1)
        curvature = self.curvature
        if problem.loss.couples_outputs:
            curvature *= min(2 * problem.target_means.max(), 1)
        return curvature * metric.top_eigenvalue * rows / problem.n_rows

    def _choose_metric(self, caution: float, rank: int, messages: float) -> ColumnSteps:
        """Several workers need every direction soft enough for their delay: by deflation, then by caps."""
        problem, metric = self.problem, self.metric
        if len(self.cluster.sizes) > 1:
            rank = max(rank, min(int(K("RK", 2)) * len(self.cluster.sizes), int(K("RM", 32))))
        rank = min(rank, self._greatest_rank)
        for _ in range(12):
            guess = metric.deflation
            metric = self.metric if caution == self.metric.caution and not self.metric.rank else ColumnSteps.capped(problem, self.squares, caution)
            if rank or len(self.cluster.sizes) > 1:
                metric = metric.deflated(rank, guess, self.random)
            excess = self._delayed_curvature(metric, messages) / self.overlap
            if excess <= 1.2:
                break
            # No eigenvalue of the capped columns is below 1 / caution, so nothing less than this can do.
            caution = max(caution * excess**1.5, K("CF", 2) * excess * self.overlap / metric.top_eigenvalue / self.overlap)
        return metric

    @property
    def _greatest_rank(self) -> int:
        problem = self.problem
        if problem.penalty.l1:
            return 0
        entries_per_row = int(problem.densities.sum())
        return min(MAX_CELLS // max(len(self.squares), problem.n_rows), max(entries_per_row, 16), problem.n_rows)

    def _model(self) -> Floats:
        return self.start if self.server is None else self.server.model().reshape(self.problem.shape)

    def _mean(self) -> Floats:
        assert self.server is not None
        return self.server.mean[: self.problem.size].reshape(self.problem.shape)

    def check(self) -> Verdict:
        problem, previous, previous_rows = self.problem, self.latest, self.checked_at
        self.checked_at = self.cluster.ledger.n_rows
        self.checked = check = problem.check(self._model(), with_gradient=False)
        if not np.isfinite(check.objective):
            return self._recover()
        table_lag, self.correlations = self.certificate.balance(check, from_table=self.server is not None)
        table_lag, gap = max(table_lag, 0.0), self.certificate.gap(check.objective)
        excess = model_lag = 0.0
        if gap > self.settings.tol * check.objective or not problem.penalty:
            model_lag = self.metric.energy(problem.penalty.unbalanced_force(check.x, self.correlations))
            # The table's lag is a difference that ends in rounding, where the motion goes on falling.
            motion = self.motions[-1] if self.motions else 0.0
            excess = model_lag + (table_lag if table_lag > problem.rounding(check.objective) else motion)
        if not problem.penalty:
            gain = abs(previous.objective - check.objective) if previous else check.objective
            gap = min(100 * excess + 10 * gain, check.objective)
        self.latest = Verdict(check.x, check.objective, gap, excess if self.motions else np.inf)
        self.balance = model_lag / max(table_lag, problem.rounding(check.objective))
        if self.motions:
            self.gap_per_motion = gap / max(self.motions[-1], 1e-300)
        self.epochs_left = self._forecast(previous, (self.checked_at - previous_rows) / problem.n_rows)
        if os.environ.get("DBG"): print(f"    table {table_lag:.1e} model {model_lag:.1e} motion {self.motions[-1:]} left {self.epochs_left:.0f} kicks {self.n_kicks} nz {np.count_nonzero(check.x)}")
        if self.best is None or check.objective <= self.best.objective + problem.rounding(check.objective):
            self.best = self.latest
        return self.latest

    def _forecast(self, previous: Verdict | None, epochs_since: float) -> float:
        """Epochs until the gap passes, if it falls as the excess has."""
        latest = self.latest
        assert latest is not None
        if previous is None or not 0 < previous.excess < np.inf or not latest.excess:
            return 0.0
        wanted = max(self.settings.tol * latest.objective, self.problem.rounding(latest.objective))
        rate = max(np.log(previous.excess / latest.excess) / epochs_since, 1e-2)
        pure_l1 = self.problem.penalty.l1 and not self.problem.penalty.l2  # its gap is the excess's root
        return float(np.log(max(latest.gap / wanted, 1)) / rate * (2 if pure_l1 else 1))

    def _recover(self) -> Verdict:
        """Delayed messages made the fit diverge: start again from the best model, with more care."""
        self.overlap /= 3
        self.cluster.pause()
        self.cluster.ask(clear_table)
        x = self.start if self.best is None else self.best.x
        self._restart(x, np.zeros(self.problem.shape), 3 * self.metric.caution, self.rank)
        return self.check()

    def conclude(self, verdict: Verdict) -> Verdict:
        assert self.best is not None
        if not self.problem.penalty:
            return self.best
        return Verdict(self.best.x, self.best.objective, self.certificate.gap(self.best.objective), np.inf)

    def successor(self) -> Pilot:
        """Hand over to Newton's metric if that should finish sooner, or if the epochs may run out."""
        problem, best = self.problem, self.best
        assert best is not None and self.latest is not None
        if not self.epochs_left:
            return self
        start, check = best.x, Check(best.x, self.checked.loss, best.objective, self.correlations)
        outline = Outline.around(problem, check, coupled=False)
        # An L1 solution needs no more coefficients than rows. It is easier to grow than to prune down to.
        if problem.penalty.l1 and np.count_nonzero(start, axis=0).min() > 1.5 * problem.n_rows + 1:
            if not problem.penalty.l2 or self.epochs_left > self.settings.max_iter:
                start, outline = problem.constant_model(), replace(outline, columns=outline.columns[: 2 * problem.n_rows])
        estimate_cost = outline.cost
        nearly_there = self.latest.excess < self.settings.tol * best.objective
        n_estimates = 1 if nearly_there and start is best.x or (problem.loss.is_quadratic and not problem.penalty.l1) else 6
        if problem.loss.couples_outputs:
            n_estimates *= 3
        newton_cost = n_estimates * (estimate_cost + 3 * problem.pass_cost)
        epoch_cost = 2 * problem.pass_cost + 2e5
        running_out = self._epochs > min(self.settings.max_iter / 4, 250) and self._epochs + self.epochs_left > self.settings.max_iter / 2
        slower = min(self.epochs_left, 5 * self._epochs) * epoch_cost > newton_cost
        if np.isinf(estimate_cost) or not (slower or running_out) or os.environ.get("MODE"):
            return self
        self.cluster.pause()
        self.cluster.unite(False)
        return CurvaturePilot(self.cluster, self.settings, self.certificate, start)

    def advance(self, until_rows: int) -> bool:
        n_rows, ledger = self.problem.n_rows, self.cluster.ledger
        if self.server is None:
            self._renew_table()
            self._restart(self.start, self.problem.check(self.start).gradient, self.metric.caution, 0)
        elif self.latest is not None:
            self._retune()
        assert self.server is not None
        patient = self.metric.is_ideal and len(self.cluster.sizes) == 1
        longest_wait = max(12 if patient else 4, self._epochs / 3)
        until_rows = min(self.checked_at + int(longest_wait) * n_rows, until_rows)
        while ledger.n_rows < until_rows:
            if not self._run(min(self.measured_at + n_rows, until_rows)):
                return False
            self.motions.append(abs(self.server.motion) * n_rows / max(ledger.n_rows - self.measured_at, 1))
            self.server.motion, self.measured_at = 0, ledger.n_rows
            if self._check_is_due():
                break
            self._kick()
        return True

    def _check_is_due(self) -> bool:
        objective = self.latest.objective if self.latest else self.constant_loss / 3
        likely_to_pass = self.gap_per_motion * self.motions[-1] <= self.settings.tol * objective
        return likely_to_pass or self._is_diverging

    @property
    def _is_diverging(self) -> bool:
        return len(self.cluster.sizes) > 1 and not self.motions[-1] <= 10 * min(self.motions[:3] and [max(self.motions[:2])])

    def _retune(self) -> None:
        caution, rank = self.metric.caution, self.rank
        if len(self.motions) < 3 and not (self.motions and self._is_diverging):
            return
        several = len(self.cluster.sizes) > 1
        if self._is_diverging or (several and len(self.motions) > 5 and self.motions[-1] > self.motions[-5] and not self.n_kicks):
            self.overlap /= 2
        elif self.epochs_left and self.epochs_left < K("EASY", 15):
            return
        elif self.balance > K("BH", 1) and caution > self.least_caution and not several:
            caution = max(caution / min(2 * self.balance**0.5, 8), self.least_caution)
        elif self.epochs_left > 40 + 2 * rank and rank < min(self._greatest_rank, self._epochs * 4):
            rank = max(2 * rank, 16)
        elif self.balance < K("BL", 0.01) and self.epochs_left > 40:
            caution *= 3
        else:
            return
        self.cluster.pause()
        self._restart(self._model(), self._mean(), caution, rank)

    def _kick(self) -> None:
        """Nesterov's momentum on the lagging model, as in Catalyst. It starts again when it overshoots."""
        if len(self.motions) % _EPOCHS_BETWEEN_KICKS or self.balance < K("KB", 0.1) or self.epochs_left < 15:
            return
        assert self.server is not None
        problem, x = self.problem, self._model()
        move, self.kicked_from = x - self.kicked_from, x
        if np.vdot(move, problem.penalty.unbalanced_force(x, self._mean())) > 0:
            self.n_kicks = 0
        if self.n_kicks:
            kick = self.metric.forces(move)
            kick[:-1] -= problem.penalty.l2 * move[:-1]
            kick *= (x != 0) * (self.n_kicks / (self.n_kicks + 2))
            self.server.state[: problem.size] += kick.ravel()
            self.server.project()
        self.n_kicks += 1
