"""The local model of the objective behind all steps in Newton's metric, and when to renew it."""

from dataclasses import replace

import numpy as np

from adsaga._data.problem import Problem
from adsaga._engine import costs, policy, tuning
from adsaga._engine.recovery import Trust
from adsaga._engine.stopping import Estimate
from adsaga._objective.certificate import Certificate, Check
from adsaga._solvers.dual_points import balanced_point, offer_predicted
from adsaga._solvers.hessian import Hessian
from adsaga._solvers.working_set import WorkingSet
from adsaga._types import EPSILON, HUGE, TINY, Floats


class QuadraticModel:
    """A Hessian estimate, amended by the gradients seen since, and its forecast from the latest check.

    `target` is where Newton's step leads, and `decrement` is twice what that step should gain.
    """

    def __init__(
        self, problem: Problem, check: Check, will_update: bool = False, damping: float = 0.0
    ) -> None:
        """`damping` is for the first estimate alone."""
        self.problem, self.check, self.will_update = problem, check, will_update
        self.trust = Trust(damping)
        self.total_cost, self.decrement = 0.0, np.inf
        self.secants: list[tuple[Floats, Floats]] = []
        self.estimate()
        self.trust = replace(self.trust, damping=0.0)

    def estimate(self) -> None:
        problem, working_set = self.problem, WorkingSet.around(self.problem, self.check)
        working_set = replace(
            working_set, is_rough=not (self.will_update or self._has_settled(self.decrement))
        )
        # Relating the classes is costly, so at first each has its own block, until that has cost as much.
        cost_of_class = (working_set.cost - self.total_cost) / problem.loss.width
        if not policy.is_cheap_hessian(cost_of_class, costs.of_pass(problem) + costs.NEGLIGIBLE):
            working_set = replace(working_set, coupled=False)
        self.hessian = Hessian.estimate(working_set, self.check, self.trust, self.will_update)
        if working_set.suits_single_precision:
            self.trust = replace(self.trust, single_precision=self.hessian.recipe.dtype is np.float32)
        self.cost = working_set.cost * self.hessian.recipe.fraction * problem.n_rows / working_set.sample_size
        self.total_cost, self.spent = self.total_cost + self.cost, 0.0
        if self.is_complete:
            self.secants.clear()
        self._forecast()

    @property
    def is_complete(self) -> bool:
        """Whether the estimate has every part of the Hessian, and lacks only rows."""
        return self.hessian.working_set.coupled == self.problem.loss.couples_outputs

    @property
    def _relative_objective(self) -> float:
        return self.check.objective / max(self.problem.zero_loss, TINY)

    def note_good_step(self) -> None:
        self.trust = self.trust.after_good_step(self._relative_objective)

    def note_bad_step(self, length: float) -> None:
        length = 1.0 if self.problem.loss.is_quadratic else length  # which no damping would change
        self.trust, self.spent = self.trust.after_bad_step(length, self._relative_objective), np.inf

    def note_passes(self, count: float) -> None:
        cost = count * costs.of_pass(self.problem) + costs.ROUND
        self.spent, self.total_cost = self.spent + cost, self.total_cost + cost

    def move_to(self, check: Check, wanted_gap: float) -> None:
        previous, decrement, self.check = self.check, self.decrement, check
        self.note_passes(1)
        self._remember_secant(previous, decrement)
        self._forecast()
        contraction = self.decrement / decrement if decrement else 1.0
        if self._is_outdated() or self.is_worth_renewing(self.decrement, contraction, wanted_gap):
            self.estimate()

    def is_worth_renewing(self, decrement: float, contraction: float, wanted_gap: float) -> bool:
        if not policy.renews_hessian(contraction, decrement / wanted_gap, self.spent / self.cost):
            return False
        has_settled = self._has_settled(decrement)
        if not self.is_complete:  # slow for want of the links between classes, which only secants supply
            return self.spent > self.cost * (1 + has_settled) ** 2
        if has_settled and contraction > tuning.GOOD_CONTRACTION and self.hessian.recipe.fraction < 1:
            self.trust = replace(self.trust, sample_growth=2 * self.trust.sample_growth)
            return True
        return not self.problem.loss.is_quadratic

    def _has_settled(self, decrement: float) -> bool:
        return self.problem.loss.is_quadratic or decrement < tuning.NEAR * self.check.objective

    def _is_outdated(self) -> bool:
        problem, check = self.problem, self.check
        if self.spent == np.inf or self.hessian.recipe.damping != self.trust.damping:
            return True
        wants_to_move = np.abs(problem.penalty.min_subgradient(check.x, check.gradient)).sum(axis=1) > 0
        wants_to_move[self.hessian.working_set.columns] = False
        return bool((wants_to_move & (problem.squares > 0)).any())

    def _remember_secant(self, previous: Check, decrement: float) -> None:
        problem, shift = self.problem, self.check.x - previous.x
        if problem.penalty.is_smooth and decrement / tuning.ORDER**2 > problem.rounding(previous.objective):
            response = problem.penalty.smooth_gradient(shift, self.check.gradient - previous.gradient)
            if np.vdot(shift, response) > EPSILON**0.5 * decrement:
                self.secants = [*self.secants, (shift.ravel(), response.ravel())][-tuning.SECANT_PAIRS :]

    def _forecast(self) -> None:
        x, gradient, self.metric = self.check.x, self.check.gradient, self.hessian.metric
        if self.secants:
            self.metric = self.metric.corrected(*map(np.array, zip(*self.secants, strict=True)))
        self.target = self.metric.moved(x, gradient)
        if np.abs(self.target).max() < HUGE:
            self.decrement = abs(self.problem.penalty.descent(x, gradient, self.target))
        else:  # many pivots on a singular Hessian can wear a block out; this forecast must fail, and renew it
            self.target, self.decrement = x, self.check.objective

    def certified(self, certificate: Certificate, wanted_gap: float, regardless: bool) -> Estimate:
        """The latest check. Its gap is tightened if `wanted_gap` is within reach, or if `regardless`."""
        check, excess = self.check, self.decrement / 2
        if (
            not self.problem.penalty.allows_proof
        ):  # a damped estimate forecasts too little, by an unknown factor
            gap = min(tuning.FORECAST_MARGIN * excess, check.objective)
            return Estimate(check.x, check.objective, check.objective if self.trust.damping else gap, excess)
        # A sample bears the whole correction, which widens the gap. One more full step costs what a try does.
        if excess > wanted_gap * (1 if self.will_update else self.hessian.recipe.fraction):
            if regardless:
                self._tighten(certificate, self.decrement * tuning.FORECAST_MARGIN**2)
        elif not self._tighten(certificate, wanted_gap) and excess < tuning.GOOD_CONTRACTION * wanted_gap:
            self.trust = replace(self.trust, damping=0.0)
            if self.spent > (0 if self.is_complete else self.cost):
                self.estimate()  # a stale or damped estimate may be all that is in the way
                self._tighten(certificate, wanted_gap)
            if self.is_complete and certificate.gap(check.objective) > wanted_gap:
                certificate.offer(check, balanced_point(self.problem, check))
        return Estimate(check.x, check.objective, certificate.gap(check.objective), excess)

    def _tighten(self, certificate: Certificate, wanted_gap: float) -> bool:
        if self.is_complete:
            offer_predicted(certificate, self.check, self.hessian, wanted_gap)
        is_marginal = 0 < wanted_gap < self.decrement  # a cruder point would hardly pass, and a step will
        if not self.is_complete or not (certificate.lower_bound or is_marginal):
            certificate.offer(self.check, balanced_point(self.problem, self.check))
        return certificate.gap(self.check.objective) <= wanted_gap
