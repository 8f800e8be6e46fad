"""The quadratic model of a subproblem: the form of its Hessian, and the gap that its steps can prove."""

import math
from typing import NamedTuple

import numpy as np

from adsaga._engine import costs, tuning
from adsaga._objective.certificate import Check
from adsaga._solvers.exact.hessians import GramHessian, Hessian, OrthogonalHessian, Step
from adsaga._solvers.exact.row_space import RowSpaceHessian
from adsaga._solvers.exact.subproblem import Dual, Subproblem
from adsaga._types import EPSILON, Floats


class Form(NamedTuple):
    build: type[Hessian]
    cost_in_steps: float


def hessian_forms(problem: Subproblem) -> list[Form]:
    """Those that fit in memory: the cheapest first, and then any that are more accurate."""
    shape, forms = problem.shape, []
    cost = shape.gram_cost
    if shape.cells <= costs.MAX_EXACT_CELLS:
        forms.append(Form(GramHessian, cost / shape.step_cost))
        if shape.orthogonal_cost < costs.LAST_RESORT:
            forms.append(Form(OrthogonalHessian, shape.orthogonal_cost / shape.step_cost))
    is_wide = cost > costs.NEGLIGIBLE and (problem.terms[1] == 0).sum() < shape.n_rows < shape.n_columns / 2
    if is_wide and shape.transposed.cells <= costs.MAX_EXACT_CELLS:
        return [Form(RowSpaceHessian, 0.0), *(forms if cost < costs.LAST_RESORT else [])]
    return forms


class Model:
    """`dual` holds the slopes behind the latest gap, and `noise` the rounding of their correlations."""

    noise = 0.0

    def __init__(self, problem: Subproblem, curvature: Floats) -> None:
        self.problem, self.forms = problem, hessian_forms(problem)
        self.hessian = self.forms[0].build(problem, curvature)
        # It proves nothing, and stays if there is no penalty.
        self.dual = Dual(
            np.zeros(curvature.shape), math.inf, np.zeros((len(problem.lengths), curvature.shape[1]))
        )

    def penalise(self, terms: Floats) -> None:
        self.terms = terms
        self.hessian.penalise(terms)

    def renew(self, curvature: Floats) -> None:
        self.hessian = self.forms[0].build(self.problem, curvature)
        self.hessian.penalise(self.terms)

    def sharpen(self, regardless: bool = False) -> bool:
        """Change to a more accurate form, if the latest step gave up or had pivots near rounding."""
        is_sharp = self.hessian.least_pivot > tuning.CHOLESKY_JITTER * tuning.ORDER**2
        if len(self.forms) == 1 or (is_sharp and not self.hessian.is_stuck and not regardless):
            return False
        del self.forms[0]
        self.renew(self.hessian.curvature)
        return True

    def step(self, x: Floats, gradient: Floats) -> Step:
        step = self.hessian.step(x, gradient, self.noise)
        return self.step(x, gradient) if self.hessian.is_stuck and self.sharpen() else step

    def slopes_after(self, slopes: Floats, move: Floats) -> Floats:
        shard, rows, curvature = self.problem.shard, self.problem.rows, self.hessian.curvature
        margins = shard.multiply(rows, move)
        if shard.loss.couples_outputs:  # from the likeliest class, or a sure row's response is all rounding
            margins -= margins[rows, curvature.argmax(axis=1), None]
        return slopes + shard.loss.respond(curvature, margins)

    def gap(self, check: Check, slopes: Floats, step: Step, wanted: float) -> float:
        """At the latest check, by the slopes that the step predicts.

        What is left of the step's equations is solved for again, as long as that gains on `wanted`.
        """
        problem, shard, best, left = self.problem, self.problem.shard, math.inf, math.inf
        hessian = self.hessian
        if step.decrement < EPSILON**0.5 * wanted and slopes is shard.slopes:  # the check's own may do
            self.dual = Dual(slopes.copy(), 0.0, check.gradient)
            if (gap := problem.gap(check, self.terms, self.dual, self.noise)) < tuning.NEAR * wanted:
                return gap
        while True:
            slopes = shard.loss.feasible(self.slopes_after(slopes, step.move), shard.targets)
            dual = problem.dual(check, slopes)
            gap = problem.gap(check, self.terms, dual, self.noise)
            if gap < best:
                best, self.dual = gap, dual
            ridge_gap = float(self.terms[1].dot((step.target - check.x) ** 2).sum()) / 2
            is_hopeless = dual.loss_gap + ridge_gap > wanted > 0 and best < check.objective
            if best <= wanted or is_hopeless:
                return best
            start = step.target
            step = hessian.step(start, dual.correlations, self.noise)
            if not step.decrement < left / 2:
                if not (isinstance(hessian, OrthogonalHessian) and hessian.least_pivot < EPSILON):
                    return best
                # Along dependent columns it follows mere rounding, and so adds more. A Gram matrix does not.
                hessian = GramHessian(problem, hessian.curvature)
                hessian.penalise(self.terms)
                step = hessian.step(start, dual.correlations, self.noise)
            left = step.decrement
