"""The pilot for few columns: block messages, and steps in the metric of a Hessian estimate.

A step of length 1 in that metric is Newton's, and lengths below are in these units. Between two checks the
pilot runs messages, or renews the whole table from the check and takes one step on its mean, or does both.
"""

import os

import numpy as np

from adsaga import _core
from adsaga._engine.cluster import BlockPlan, Cluster
from adsaga._engine.newton import NewtonModel
from adsaga._engine.pilot import Pilot, Verdict
from adsaga._engine.settings import Settings
from adsaga._problem.certificate import Certificate
from adsaga._problem.hessian import Outline
from adsaga._problem.line_search import search_line
from adsaga._problem.problem import Check
from adsaga._types import Floats

K = lambda n, v: float(os.environ.get(n, v))

#: With at most this many workers, waiting for all of them to finish a check costs little.
_FEW_WORKERS = K("FW", 4)
#: The steps of one run of messages add up to at most this.
_RUN_LENGTH = K("EL", 4)
#: The steps of all messages under way at one time add up to at most this.
_LENGTH_IN_FLIGHT = K("LF", 0.5)
#: With few workers, a run of messages is this share of an epoch.
_SHORT_RUN = K("CS", 0.25)


class CurvaturePilot(Pilot):
    def __init__(self, cluster: Cluster, settings: Settings, certificate: Certificate, start: Floats) -> None:
        super().__init__(cluster, settings, certificate)
        self.start = start
        self.model: NewtonModel | None = None
        self.opening: Check | None = None
        self.server: _core.GradientServer | None = None
        self.boldness = 1.0  # scales the messages' steps; halved whenever they overshoot
        self.n_setbacks = self.n_straight = 0
        self.table_is_stale = True
        self.took_messages = False
        self.checked_at = cluster.ledger.n_rows

    @property
    def _in_step(self) -> bool:
        """Whether workers finish a check together, so that little is lost by starting afresh from it."""
        overlap = self.cluster.ledger.n_rows - self.checked_at
        few = len(self.cluster.sizes) <= _FEW_WORKERS and not self.settings.checks_every_epoch
        return few and overlap < self.problem.n_rows / 2

    @property
    def _keeps_work_during_checks(self) -> bool:
        return len(self.cluster.sizes) > _FEW_WORKERS or self.settings.checks_every_epoch

    def open(self, until_rows: int) -> bool:
        """From a cold start, noisy steps gain more than exact ones, and need no pass over X first."""
        problem = self.problem
        if self.start[:-1].any() or (problem.penalty.l1 and not Outline.around(problem).is_cheap):
            return True
        self.opening = problem.check_constant(self.start)
        self.model = NewtonModel(problem, self.opening)
        rows = int(_SHORT_RUN * problem.n_rows) + 1 if self._in_step else problem.n_rows
        self._start_messages(self.start, np.zeros(problem.shape), rows, 5)
        self.table_is_stale = K("TS", 0)
        return self._run(min(self.checked_at + rows, until_rows))

    def check(self) -> Verdict:
        self.checked_at = self.cluster.ledger.n_rows
        x = self.server.model().reshape(self.problem.shape) if self.server else self.start
        check = self.problem.check(self.problem.simplest(x))
        if self.opening is not None and not check.objective < self.opening.objective:
            check, self.table_is_stale = self.problem.check(self.start), True
        elif self.opening is None and self.model is not None:
            check = self._review(self.model, check)
        wanted_gap = max(self.settings.tol * check.objective, self.problem.rounding(check.objective))
        if self.model is None or (self.opening is not None and not self.problem.loss.is_quadratic):
            self.model = NewtonModel(self.problem, check)
        else:
            self.model.move_to(check, wanted_gap, not self.took_messages)
        self.opening = None
        gap = self.model.certify(self.certificate, wanted_gap)
        return Verdict(check.x, check.objective, gap, self.model.decrement / 2)

    def _review(self, model: NewtonModel, check: Check) -> Check:
        """Compare the gain since the last check with the forecast, and back off if it fell short."""
        best = model.check
        rounding = self.problem.rounding(best.objective)
        gain = best.objective - check.objective + rounding
        achieved = gain / max(model.decrement / 2, 1e-300)
        if os.environ.get("DBG"): print(f"    achieved {achieved:.2f} bold {self.boldness:.2f} damp {model.damping:.1e} grow {model.sample_growth} msgs {self.took_messages}")
        if achieved > 0.75:
            model.trust()
        # A gain of twice the forecast means that the objective was straight where the model bends.
        straight = 1.8 < achieved < 2.1 and not self.took_messages and model.decrement > 10 * rounding
        self.n_straight = self.n_straight + 1 if straight else 0
        if self.n_straight > 1:
            return self._search_line(model)
        if achieved > K("AC", 0.25):
            return check
        self.table_is_stale = True
        if self.took_messages:
            self.boldness /= 2
            self.n_setbacks += 1
            self.took_messages = False
            return self._review(model, self.problem.check(model.point))
        return self._search_line(model)

    def _search_line(self, model: NewtonModel) -> Check:
        x = model.check.x
        length = search_line(self.problem, x, model.point - x, model.decrement)
        if length <= 1:
            model.distrust(length)
        return self.problem.check(x + length * (model.point - x))

    def advance(self, until_rows: int) -> bool:
        model, n_rows, ledger = self.model, self.problem.n_rows, self.cluster.ledger
        assert model is not None
        excess = model.decrement / 2 / max(model.check.objective, 1e-300)
        if self._in_step:
            far = excess > K("FAR", 1e-2) and not self.problem.loss.is_quadratic
            rows, renews = int(_SHORT_RUN * n_rows) * (far or not model.is_complete), True
        else:
            finishing = excess < 0 * self.settings.tol
            rows, renews = n_rows * (not finishing), finishing or self.table_is_stale
        if self.n_setbacks > 1:
            rows, renews = 0, True
        if renews:
            self._renew_table()
            self.checked_at = ledger.n_rows
            self._start_messages(model.point, model.check.gradient, rows or n_rows, _RUN_LENGTH if rows == n_rows else 4)
        assert self.server is not None
        self.server.metric, self.table_is_stale = model.hessian.metric if model.is_complete else model.metric, False
        due = min(self.checked_at + rows, until_rows)
        self.took_messages = due > self.checked_at
        return self._run(due)

    def _start_messages(self, x: Floats, mean: Floats, rows: int, length: float) -> None:
        """Set up a server and workers whose steps over `rows` rows add up to a safe length."""
        cluster, problem, rule = self.cluster, self.problem, self.settings.rule
        assert self.model is not None
        n_workers, n_free = len(cluster.sizes), len(self.model.hessian.outline.columns) * problem.loss.width
        # A row's noise is about n_free times the signal.
        per_row = self.boldness * min(length / rows, K("NO", 0.2) / max(n_free, 1))
        longest = _LENGTH_IN_FLIGHT * self.boldness / (n_workers if rule.synchronous else cluster.concurrency)
        blocks = self._blocks(max(np.ceil(per_row * problem.n_rows / longest / n_workers), 4 * problem.n_rows / rows, 16*(n_workers>_FEW_WORKERS)))
        step = min(per_row * blocks.mean(), longest)
        self.server = rule.server(cluster.ledger, cluster.sizes, problem.size, self.model.metric, step, True)
        if not cluster.shares_rows and K('DF',1):
            self.server.defer_mean(cluster.sizes)
        self.server.state[:], self.server.mean[:] = x.ravel(), mean.ravel()
        cluster.start(self.server, BlockPlan(blocks, self._next_seed(), True, rule.keeps_table))
