"""The pilot for few columns: block messages, and steps in the metric of a Hessian estimate.

A step of length 1 in that metric is Newton's. Lengths below are in these units.
"""

import os
from dataclasses import replace

import numpy as np

from adsaga import _core
from adsaga._engine.cluster import BlockPlan, Cluster
from adsaga._engine.pilot import Pilot, Verdict
from adsaga._engine.settings import Settings
from adsaga._problem.certificate import Certificate
from adsaga._problem.hessian import Hessian, Outline
from adsaga._problem.problem import Check
from adsaga._types import Floats

K = lambda n, v: float(os.environ.get(n, v))

#: With at most this many workers, waiting for all of them to finish a check costs little.
_FEW_WORKERS = 4
#: The steps of one epoch add up to this.
_EPOCH_LENGTH = K("EL", 1.5)
#: The steps of all messages under way at one time add up to at most this.
_LENGTH_IN_FLIGHT = K("LF", 0.3)
#: After a renewal, this share of an epoch is enough to correct the Newton step.
_CORRECTION_SHARE = K("CS", 0.25)
_CORRECTION_LENGTH = K("CL", 1.0)
_MAX_SECANT_PAIRS = int(K("SP", 30))


class CurvaturePilot(Pilot):
    def __init__(self, cluster: Cluster, settings: Settings, certificate: Certificate, start: Floats) -> None:
        super().__init__(cluster, settings, certificate)
        self.start = start
        self.server: _core.GradientServer | None = None
        self.best: Check | None = None
        self.hessian: Hessian | None = None
        self.checked_at = cluster.ledger.n_rows
        self.coupled = Outline.around(self.problem).cost < K("CC", 30) * self.problem.pass_cost + 5e7
        self.sample_growth = 1.0
        self.damping = 0.0
        self.boldness = 1.0  # scales the stochastic steps; halved whenever they overshoot
        self.n_setbacks = 0
        self.renewal_due = bool(start[:-1].any())  # a table of zeros would throw a warm start away
        self.took_messages = False
        self.cost_since_estimate = 0.0
        self.secants: list[tuple[Floats, Floats]] = []
        self.decrement = np.inf

    def check(self) -> Verdict:
        self.checked_at = self.cluster.ledger.n_rows
        x = self.start if self.server is None else self.server.model().reshape(self.problem.shape)
        check = self.problem.check(x)
        if self.best is not None:
            check = self._review(self.best, check)
        self._update_metric(check)
        self.best = check
        return self._certify(check)

    def _review(self, best: Check, check: Check) -> Check:
        """Compare the gain since `best` with the forecast, and back off if it fell short."""
        rounding = self.problem.rounding(best.objective)
        achieved = (best.objective - check.objective + rounding) / max(self.decrement / 2, 1e-300)
        if os.environ.get("DBG"): print(f"    achieved {achieved:.2f} bold {self.boldness:.2f} damp {self.damping:.1e} grow {self.sample_growth}")
        if achieved > 0.75:
            self.boldness = min(1.5 * self.boldness, 1.0)
            self.damping = self.damping / 5 if self.damping > 1e-7 else 0.0
        if achieved > 0.3:
            return check
        self.renewal_due = True
        if self.took_messages:
            self.boldness /= 2
            self.n_setbacks += 1
            newton = self.problem.check(self.newton_point)
            if newton.objective < best.objective - self.decrement / 8 + rounding:
                return newton
            check = newton
        return self._backtrack(best, check)

    def _backtrack(self, best: Check, check: Check) -> Check:
        """The Newton step itself overshot: shorten it, and make the next estimate more careful."""
        self.damping = min(max(10 * self.damping, 1e-3), 1.0)
        self.sample_growth *= 2
        self.cost_since_estimate = np.inf
        length, rounding = 1.0, self.problem.rounding(best.objective)
        for _ in range(40):
            forecast = length * self.decrement
            rise = check.objective - best.objective
            if rise <= rounding - forecast / 10:
                return check
            length *= min(max(forecast / (2 * (rise + forecast)), 0.1), 0.5) if np.isfinite(rise) else 0.1
            check = self.problem.check(best.x + length * (self.newton_point - best.x))
        return self.problem.check(best.x)

    def _update_metric(self, check: Check) -> None:
        previous_decrement = self.decrement
        self.cost_since_estimate += 1.5 * self.problem.pass_cost + 3e5
        if self.hessian is None or self.best is None:
            self._estimate(check)
            return
        self._remember_secant(self.best, check)
        self._forecast(check)
        slow = self.decrement > K("SLOW", 0.05) * previous_decrement
        outline = self.hessian.outline
        if self._misses_columns(check, outline):
            self._estimate(check)
        elif self.decrement <= self.settings.tol * check.objective / 100 and not self.hessian.damping:
            return
        elif self.problem.loss.is_quadratic:
            if slow and outline.sample_size * self.sample_growth < 4 * self.problem.n_rows and self._renews:
                self.sample_growth *= 4
                self._estimate(check)
        elif self.cost_since_estimate > outline.cost * (K("F1", 0.5) if slow else K("F2", 3)):
            self._estimate(check)

    def _misses_columns(self, check: Check, outline: Outline) -> bool:
        if not self.problem.penalty.l1:
            return False
        wanted = (np.abs(check.gradient) > self.problem.penalty.l1).any(axis=1) & (self.problem.squares > 0)
        wanted[outline.columns] = False
        return bool(wanted.any())

    def _estimate(self, check: Check) -> None:
        outline = Outline.around(self.problem, check, self.coupled)
        sample_size = int(min(outline.sample_size * self.sample_growth, self.problem.n_rows))
        self.hessian = Hessian.estimate(outline, check, sample_size, self.damping)
        self.cost_since_estimate = 0.0
        if outline.coupled or not self.problem.loss.couples_outputs:
            self.secants.clear()
        self._forecast(check)
        if os.environ.get("DBG"): print(f"    hessian {len(outline.columns)} s={sample_size} cost {outline.cost/self.problem.pass_cost:.1f}")

    def _remember_secant(self, before: Check, after: Check) -> None:
        penalty = self.problem.penalty
        if penalty.l1 or self.decrement < 100 * self.problem.rounding(after.objective):
            return
        shift = after.x - before.x
        response = penalty.smooth_gradient(shift, after.gradient - before.gradient)
        if np.vdot(shift, response) > 1e-6 * self.decrement and _MAX_SECANT_PAIRS:
            self.secants = [*self.secants, (shift.ravel(), response.ravel())][-_MAX_SECANT_PAIRS:]

    def _forecast(self, check: Check) -> None:
        """Newton's step from the check, and twice what it should gain."""
        assert self.hessian is not None
        penalty, self.metric = self.problem.penalty, self.hessian.metric
        if self.secants:
            self.metric = self.metric.corrected(*map(np.array, zip(*self.secants, strict=True)))
        self.newton_point = self.metric.moved(check.x, check.gradient)
        slope = penalty.smooth_gradient(check.x, check.gradient)
        slope[:-1] += penalty.l1 * np.sign(self.newton_point[:-1])
        flipped = np.abs(check.x[:-1]) - np.sign(self.newton_point[:-1]) * check.x[:-1]
        self.decrement = abs(float(np.vdot(slope, check.x - self.newton_point) + penalty.l1 * flipped.sum()))

    def _certify(self, check: Check) -> Verdict:
        assert self.hessian is not None
        wanted_gap = max(self.settings.tol * check.objective, self.problem.rounding(check.objective))
        if not self.problem.penalty:
            estimate = self.decrement * (4 if not self.hessian.damping else 1e4)
            return Verdict(check.x, check.objective, min(estimate, check.objective), self.decrement / 2)
        if self.hessian.outline.coupled != self.problem.loss.couples_outputs:
            self.certificate.balance(check)
        elif self.decrement > 2 * wanted_gap:
            self.certificate.extrapolate(check, self.hessian)
        else:
            self.certificate.extrapolate(check, self.hessian, wanted_gap)
            if self.certificate.gap(check.objective) > wanted_gap > 30 * self.decrement:
                self.damping = 0.0
                if self.cost_since_estimate:  # a stale or damped estimate may be all that is in the way
                    self._estimate(check)
                    self.certificate.extrapolate(check, self.hessian, wanted_gap)
                if self.certificate.gap(check.objective) > wanted_gap:
                    self.certificate.balance(check)
        return Verdict(check.x, check.objective, self.certificate.gap(check.objective), self.decrement / 2)

    @property
    def _renews(self) -> bool:
        """Whether every check's slopes become the table. That drops what workers did during the check."""
        overlap = self.cluster.ledger.n_rows - self.checked_at
        in_step = len(self.cluster.sizes) <= K("FW", _FEW_WORKERS) and overlap < self.problem.n_rows / 2
        return self.n_setbacks > 2 or (in_step and not self.settings.checks_every_epoch)

    def advance(self, until_rows: int) -> bool:
        assert self.best is not None
        n_rows, ledger = self.problem.n_rows, self.cluster.ledger
        if self._renews:
            self._renew_table()
            self._restart(self.newton_point, self.best.gradient, _CORRECTION_LENGTH / _CORRECTION_SHARE)
            due = ledger.n_rows + int(n_rows * _CORRECTION_SHARE)
        elif self.renewal_due:
            self._renew_table()
            self._restart(self.newton_point, self.best.gradient, _EPOCH_LENGTH)
            due = ledger.n_rows + n_rows
        else:
            if self.server is None:
                self._restart(self.best.x, np.zeros(self.problem.shape), _EPOCH_LENGTH)
            due = self.checked_at + n_rows
        assert self.server is not None
        self.server.metric, self.renewal_due = self.metric, False
        self.took_messages = ledger.n_rows < until_rows
        return self._run(min(due, until_rows))

    def _restart(self, x: Floats, mean: Floats, epoch_length: float) -> None:
        cluster, rule = self.cluster, self.settings.rule
        n_workers = len(cluster.sizes)
        epoch_length *= self.boldness
        longest_step = _LENGTH_IN_FLIGHT * self.boldness / (n_workers if rule.synchronous else cluster.concurrency)
        blocks = self._blocks(np.ceil(epoch_length / longest_step / n_workers))
        step = min(epoch_length * blocks.mean() / self.problem.n_rows, longest_step)
        self.server = rule.server(cluster.ledger, cluster.sizes, self.problem.size, self.metric, step, True)
        self.server.state[:], self.server.mean[:] = x.ravel(), mean.ravel()
        cluster.start(self.server, BlockPlan(blocks, self._next_seed(), True, rule.keeps_table))
