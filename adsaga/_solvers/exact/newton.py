"""Proximal Newton on all columns of a subproblem. The Hessian and its factor outlive each penalty."""

import math
from collections.abc import Iterator

import numpy as np

from adsaga import _core
from adsaga._engine import policy, recovery, tuning
from adsaga._engine.settings import Settings
from adsaga._objective.certificate import Check
from adsaga._solvers.bracketing import length_of_least
from adsaga._solvers.exact.faint_zeros import with_faint_zeros
from adsaga._solvers.exact.hessians import Step
from adsaga._solvers.exact.hidden_gain import hidden_gain
from adsaga._solvers.exact.interior_point import ClippedLine, central_path, clipped_line
from adsaga._solvers.exact.model import Model
from adsaga._solvers.exact.subproblem import Point, Subproblem, repriced
from adsaga._types import EPSILON, TINY, Floats


class Newton:
    def __init__(self, problem: Subproblem, x: Floats, settings: Settings) -> None:
        self.problem, self.shard, self.settings = problem, problem.shard, settings
        self.check = problem.check(x, problem.terms)
        self.model, self.age = Model(problem, self.shard.curvature()), 0  # in steps
        self.trail = _core.Trail(problem.lengths, x.shape[1])

    def minimise(self, alpha: float) -> Iterator[Point]:
        """Yields the start, and the model after each step."""
        self.alpha, self.terms, self.lower_bound = alpha, self.problem.scaled_terms(alpha), 0.0
        self.check = repriced(self.check, self.terms)
        self.model.penalise(self.terms)
        n_leaps = self._leap(alpha)
        for n_steps, point in enumerate(self._points(), n_leaps):
            if n_steps >= self.settings.max_iter and not point.ending:
                self.check = self.problem.check(point.x, self.terms)
                self._measure()
                gap = self._certified(self._renew())[1]
                ending = "certified" if gap <= self.settings.tol * self.check.objective else "max_iter"
                point = Point(self.check.x, self.check.objective, gap, point.excess, 1, ending)
            yield point if n_steps else point._replace(epochs=0)
            if point.ending:
                if not self.shard.loss.is_quadratic:
                    self.trail.add(alpha, self.check.x, self.check.gradient)
                return

    def _leap(self, alpha: float) -> bool:
        """Take the first step from where the path is heading, which corrects for the loss's bending."""
        forecast = self.trail.forecast(alpha, self.check.x)
        if forecast is None:
            return False
        (x, gradient), start = forecast, self.check
        x = np.clip(x * (start.x != 0), *self.terms[2:, :, None])
        self.check = self.problem.check(self.model.step(x, gradient).target, self.terms)
        self.age += 1
        if not self.check.objective <= start.objective:
            self.check = self.problem.check(start.x, self.terms)
        return True

    def _points(self) -> Iterator[Point]:
        before, least, length, gain, n_idle, n_short = math.inf, math.inf, 1.0, math.inf, 0, 0
        while True:
            self._measure()
            check, step = self.check, self._renewed_if_due(before, length)
            n_idle = 0 if gain > self.blur or step.decrement < least / 2 else n_idle + 1
            may_end = n_idle or (step.decrement < 2 * self.wanted and not check.x[step.target == 0].any())
            gap, ending = min(check.objective - self.lower_bound + self.blur, check.objective), None
            if may_end:
                step, gap = self._certified(step)
                is_spent = n_idle >= tuning.PATIENCE or not step.decrement
                if gap > self.settings.tol * check.objective:
                    ending = "rounding" * is_spent
                elif is_spent or self._has_its_zeros(step, gap):
                    ending, (check, gap) = "certified", self._with_faint_zeros(gap)
            yield Point(check.x, check.objective, gap, step.decrement / 2, 1, ending or None)
            before, least = step.decrement, min(least, step.decrement)
            length = self._take(step)
            gain, n_short = check.objective - self.check.objective, n_short + (length < 0.5)
            is_jammed = length < 0.5 and n_short == tuning.PATIENCE
            if is_jammed and (line := clipped_line(self.shard.loss, self.shard.targets)):
                yield from self._follow_central_path(line)
                before, least, length, gain = math.inf, math.inf, 0.0, math.inf

    def _has_its_zeros(self, step: Step, gap: float) -> bool:
        """A small gap leaves them open. A step shows them if it halves none.

        Where rounding could mislead the step, the gap must bear it out.
        """
        if not self.terms[0].any():
            return True
        is_borne_out = gap <= (1 - tuning.SUFFICIENT_GAIN) * step.decrement + 2 * self.blur
        x = self.check.x * (self.terms[0, :, None] > 0)
        return (is_borne_out or self._is_held()) and not (2 * x * step.target < x * x).any()

    def _with_faint_zeros(self, gap: float) -> tuple[Check, float]:
        start, allowance = self.check, min(self.blur, self.settings.tol * self.check.objective - gap)
        self.check = with_faint_zeros(self.problem, start, self.terms, self.model.noise, allowance)
        return self.check, gap + max(self.check.objective - start.objective, 0)

    def _measure(self) -> None:
        slope_size = self.problem.root_mean_square(self.shard.slopes)
        self.model.noise, self.blur = (
            self.problem.noise(slope_size),
            self.problem.blur(self.check, slope_size, self.model.hessian.mean_curvature),
        )
        self.wanted = max(self.settings.tol * self.check.objective, self.blur, TINY)

    def _step(self) -> Step:
        return self.model.step(self.check.x, self.check.gradient)

    def _renew(self) -> Step:
        self.model.renew(self.shard.curvature())
        self.age = 0
        return self._step()

    def _renewed_if_due(self, before: float, length: float) -> Step:
        """The next step, given the last one's decrement and length."""
        if self.age and length < 1:
            return self._renew()
        step, was_fresh = self._step(), self.age <= 1
        contraction, cost = step.decrement / before, self.model.forms[0].cost_in_steps
        if self.age and policy.renews_exact_hessian(contraction, step.decrement / self.wanted, cost):
            step = self._renew()
        is_slow = step.decrement > max(tuning.SUFFICIENT_GAIN * before, self.blur) and length >= 1
        is_inaccurate = self.shard.loss.is_quadratic  # since nothing else can make that slow
        return self._step() if is_slow and was_fresh and self.model.sharpen(is_inaccurate) else step

    def _take(self, step: Step) -> float:
        """Move to the step's target, or to the best point on that line. Returns how far along it is."""
        problem, start, margins = self.problem, self.check, self.shard.margins.copy()
        self.check = problem.check(step.target, self.terms)
        self.age += not self.shard.loss.is_quadratic
        gain, forecast = start.objective - self.check.objective, step.decrement / 2
        may_extend = gain > max(forecast * (1 + tuning.SUFFICIENT_GAIN / 2), self.blur) and problem.all_smooth
        may_extend &= self.age <= 1 or gain > tuning.NEAR * start.objective  # or an old Hessian is the cause
        if not may_extend and recovery.judge_step(gain, forecast, self.blur) is not recovery.Step.BAD:
            return 1.0
        length = self._search(start.x, step, margins, math.inf if may_extend else 1.0)
        if length != 1:
            self.check = problem.check(
                np.clip(start.x + length * step.move, *self.terms[2:, :, None]), self.terms
            )
        # A search that found no minimum would only leave crumbs where there were zeros.
        if self.check.objective <= start.objective + (self.blur if length > EPSILON**2 else -self.blur):
            return length
        self.check = problem.check(start.x, self.terms)
        return 0.0

    def _search(self, x: Floats, step: Step, margins: Floats, longest: float) -> float:
        shard, (thresholds, ridge), move = self.shard, self.terms[:2, :, None], step.move
        velocity = shard.multiply(self.problem.rows, move)
        weighted, kinks = velocity * (shard.weights / shard.n_rows)[:, None], thresholds * move
        tilt, bend, has_kinks = np.vdot(ridge * x, move), np.vdot(ridge * move, move), kinks.any()

        def slope_at(length: float) -> float:
            slopes = shard.slopes_at(margins + length * velocity)
            crossing = np.vdot(kinks, np.sign(x + length * move)) if has_kinks else 0.0
            return float(np.vdot(slopes, weighted) + tilt + length * bend + crossing)

        return length_of_least(slope_at, step.decrement, longest)

    def _certified(self, step: Step) -> tuple[Step, float]:
        """The gap, by a better Hessian if this one does not get it down to what is wanted."""
        problem, gap = self.problem, self._gap(self.shard.slopes, step)
        enough = max(self.wanted, step.decrement)  # or else one more step will do
        if self.age and not (gap <= enough and problem.has_proof):
            gap = self._gap(self.shard.slopes, step := self._renew())
        # A Gram matrix can hide a direction in which the gradient is no more than rounding.
        is_held = self._is_held()
        while not (is_held and gap <= enough) and self.model.sharpen():
            self.lower_bound = 0.0
            gap = self._gap(self.shard.slopes, step := self._step())
        return step, gap

    def _is_held(self) -> bool:
        return self.problem.is_held_by_penalty(
            self.alpha, self.check.objective, self.model.noise, self.wanted
        )

    def _gap(self, slopes: Floats, step: Step) -> float:
        objective = self.check.objective
        if not self.problem.has_proof:
            return min(tuning.FORECAST_MARGIN * step.decrement / 2 + self.blur, objective)
        gap = self.model.gap(self.check, slopes, step, self.wanted - self.blur)
        if gap < objective and not self._is_held():
            gap += hidden_gain(self.model, self.check.x, self.wanted)
        self.lower_bound = max(self.lower_bound, objective - gap - self.blur)
        return min(min(gap, max(objective - self.lower_bound, 0.0)) + self.blur, objective)

    def _follow_central_path(self, line: ClippedLine) -> Iterator[Point]:
        """It ends with a certified point, or at the best that it found, for Newton's steps to go on from.

        Which coefficients are zero shows only at the path's end, so under an L1 penalty it goes all the way.
        """
        best, before, n_idle = self.check, math.inf, 0
        for stage in central_path(self.model, best.x, line, may_sharpen=not self._is_held()):
            self.check, noise = self.problem.check(stage.step.target, self.terms), self.model.noise
            self._measure()
            self.model.noise, is_near = noise, stage.complementarity < self.wanted
            # From a start far off the path, the complementarity grows for a while as the objective falls.
            is_gaining = not is_near and self.check.objective < best.objective - self.blur
            best = min(self.check, best, key=lambda check: check.objective)
            gap = self._gap(stage.slopes, stage.step) if is_near and self.problem.has_proof else math.inf
            is_done = gap <= self.settings.tol * best.objective and not self.terms[0].any()
            ending = "certified" if is_done else None
            yield Point(best.x, best.objective, min(gap, best.objective), stage.complementarity, 1, ending)
            is_gaining |= stage.complementarity < (before / 2 if is_near else before)
            before, n_idle = stage.complementarity, 0 if is_gaining else n_idle + 1
            if n_idle > tuning.PATIENCE * (2 - is_near) or not min(gap / tuning.ORDER, before) > self.blur:
                break
        self.check, self.age = self.problem.check(best.x, self.terms), 1
