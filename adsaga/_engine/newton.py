"""The local model of the objective that steers a fit with few columns, and when to renew it."""

import os
from dataclasses import replace

import numpy as np

from adsaga._problem.certificate import Certificate
from adsaga._problem.hessian import Hessian, Outline
from adsaga._problem.problem import Check, Problem
from adsaga._types import Floats

K = lambda n, v: float(os.environ.get(n, v))
_MAX_SECANT_PAIRS = int(K("SP", 30))


class NewtonModel:
    """A Hessian estimate, amended by the gradients seen since, and its forecast from the latest check.

    `point` is where Newton's step leads, and `decrement` is twice what that step should gain.
    """

    def __init__(self, problem: Problem, check: Check) -> None:
        self.problem = problem
        self.cost_so_far = 0.0
        self.sample_growth = 1.0
        self.damping = 0.0
        self.secants: list[tuple[Floats, Floats]] = []
        self.check = check
        self.estimate()

    def estimate(self) -> None:
        outline = Outline.around(self.problem, self.check)
        if outline.coupled and not self._affords(outline):
            outline = replace(outline, coupled=False)
        self.cost_so_far += outline.cost
        self.sample_size = int(min(outline.sample_size * self.sample_growth, self.problem.n_rows))
        self.hessian = Hessian.estimate(outline, self.check, self.sample_size, self.damping)
        self.cost_since_estimate = 0.0
        if self.is_complete:
            self.secants.clear()
        self._forecast()
        if os.environ.get("DBG"): print(f"    hessian {len(outline.columns)} s={self.sample_size} cost {outline.cost/self.problem.pass_cost:.1f}")

    @property
    def is_complete(self) -> bool:
        """Whether the estimate has every part of the Hessian, and lacks only rows."""
        return self.hessian.outline.coupled == self.problem.loss.couples_outputs

    def _affords(self, outline: Outline) -> bool:
        """Relating the classes is costly, so at first each has its own block, until that has cost as much."""
        return outline.cost < K("CC", 30) * self.problem.pass_cost + 5e7 + self.cost_so_far / 2

    def move_to(self, check: Check, wanted_gap: float, by_newton_step: bool) -> None:
        previous, previous_decrement, self.check = self.check, self.decrement, check
        cost = (1 if by_newton_step else 2.5) * self.problem.pass_cost + 3e5
        self.cost_since_estimate += cost
        self.cost_so_far += cost
        if previous_decrement > 100 * self.problem.rounding(check.objective):
            self._remember_secant(previous, previous_decrement)
        self._forecast()
        if self._misses_columns() or self._is_due(self.decrement / max(previous_decrement, 1e-300), wanted_gap, by_newton_step):
            self.estimate()

    def _is_due(self, contraction: float, wanted_gap: float, by_newton_step: bool) -> bool:
        """Whether a new estimate should save more than it costs."""
        if self.hessian.damping != self.damping and self.cost_since_estimate > self.hessian.outline.cost / 8:
            return True
        if self.decrement * min(contraction, 1) < wanted_gap / 10:
            return False
        slow = contraction > K("SLOW", 0.05)
        if slow and by_newton_step and self.sample_size < self.problem.n_rows and self._is_near():
            if self.cost_since_estimate > K("F3", 1) * self.hessian.outline.cost * self.sample_growth:
                self.sample_growth *= K("GR", 2)
                return True
        if self.problem.loss.is_quadratic:
            return False
        return self.cost_since_estimate > self.hessian.outline.cost * self.sample_growth * (K("F1", 0.5) if slow else K("F2", 3))

    def _is_near(self) -> bool:
        return self.problem.loss.is_quadratic or self.decrement < 1e-3 * self.check.objective

    def distrust(self, length: float) -> None:
        """Only this share of Newton's step was good: the next estimate takes more rows, and may be damped."""
        self.sample_growth = min(2 * self.sample_growth, self.problem.n_rows / self.hessian.outline.sample_size)
        self.cost_since_estimate = np.inf
        if length < 0.2 and not self.problem.loss.is_quadratic:
            self.damping = min(max(10 * self.damping, self._least_damping), 1.0)

    def trust(self) -> None:
        self.damping = self.damping / 10 if self.damping > self._least_damping / 100 else 0.0

    @property
    def _least_damping(self) -> float:
        """Nearly separable rows leave so little curvature that any fixed damping would swamp it."""
        return K("LD", 1e-3) * min(self.check.objective / self.problem.zero_loss, 1)

    def _misses_columns(self) -> bool:
        problem = self.problem
        if not problem.penalty.l1:
            return False
        wanted = (np.abs(self.check.gradient) > problem.penalty.l1).any(axis=1) & (problem.squares > 0)
        wanted[self.hessian.outline.columns] = False
        return bool(wanted.any())

    def _remember_secant(self, previous: Check, decrement: float) -> None:
        penalty = self.problem.penalty
        if penalty.l1 or (self.is_complete and decrement > K("SN", 1e9) * previous.objective and not self.problem.loss.is_quadratic):
            return
        shift = self.check.x - previous.x
        response = penalty.smooth_gradient(shift, self.check.gradient - previous.gradient)
        if np.vdot(shift, response) > 1e-6 * decrement and _MAX_SECANT_PAIRS:
            self.secants = [*self.secants, (shift.ravel(), response.ravel())][-_MAX_SECANT_PAIRS:]

    def _forecast(self) -> None:
        penalty, x, self.metric = self.problem.penalty, self.check.x, self.hessian.metric
        if self.secants:
            self.metric = self.metric.corrected(*map(np.array, zip(*self.secants, strict=True)))
        self.point = self.metric.moved(x, self.check.gradient)
        # The L1 term is added to the slope, and not taken as a difference of norms, to keep its last digits.
        slope, signs = penalty.smooth_gradient(x, self.check.gradient), np.sign(self.point[:-1])
        slope[:-1] += penalty.l1 * signs
        crossed = penalty.l1 * (np.abs(x[:-1]) - signs * x[:-1]).sum()
        self.decrement = abs(float(np.vdot(slope, x - self.point) + crossed))

    def certify(self, certificate: Certificate, wanted_gap: float) -> float:
        """The gap at the latest check. It tries harder when the forecast says that `wanted_gap` is near."""
        check = self.check
        if not self.problem.penalty:
            return min(self.decrement * (1e4 if self.hessian.damping else 4), check.objective)
        if self.decrement > 2 * wanted_gap:
            self._tighten(certificate, None)
        elif not self._tighten(certificate, wanted_gap) and wanted_gap > 30 * self.decrement:
            self.damping = 0.0
            if self.cost_since_estimate > (0 if self.is_complete else self.hessian.outline.cost):
                self.estimate()  # a stale or damped estimate may be all that is in the way
                self._tighten(certificate, wanted_gap)
            if self.is_complete and certificate.gap(check.objective) > wanted_gap:
                certificate.balance(check)
        return certificate.gap(check.objective)

    def _tighten(self, certificate: Certificate, wanted_gap: float | None) -> bool:
        if self.is_complete:
            certificate.extrapolate(self.check, self.hessian, wanted_gap)
        else:
            certificate.balance(self.check)
        return certificate.gap(self.check.objective) <= (wanted_gap or 0)
