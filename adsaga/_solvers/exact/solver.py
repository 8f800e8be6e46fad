"""The exact solver as the driver sees it, and its choice of reduction."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from adsaga._engine import costs, policy
from adsaga._engine.settings import Settings
from adsaga._engine.stopping import Estimate
from adsaga._solvers.base import LinearSolver, Workspace
from adsaga._solvers.exact.hard_margin import by_stronger_penalty
from adsaga._solvers.exact.model import hessian_forms
from adsaga._solvers.exact.newton import Newton
from adsaga._solvers.exact.row_basis import in_row_basis
from adsaga._solvers.exact.subproblem import Point, Subproblem
from adsaga._solvers.exact.tracking import solve_along
from adsaga._solvers.exact.working_sets import on_working_sets
from adsaga._types import Floats


def minimise(
    problem: Subproblem, x: Floats, alphas: Floats, settings: Settings, budget: float = math.inf
) -> Iterator[Point]:
    """For the penalty times each alpha in turn. It stops if a Hessian outgrows `budget` or the memory."""
    shape, thresholds = problem.shape, problem.terms[0]
    if shape.gram_cost > costs.SMALL_ROUND and thresholds.any() and shape.is_worth_pruning:
        yield from on_working_sets(problem, x, alphas, settings, budget)
    elif (
        shape.has_row_basis and np.count_nonzero(problem.is_smooth & (problem.basis_ridge > 0)) > shape.n_rows
    ):
        yield from in_row_basis(problem, x, alphas, settings)
    elif shape.cells <= costs.MAX_EXACT_CELLS or hessian_forms(problem):
        newton = Newton(problem, x, settings)
        if len(alphas) == 1:
            yield from newton.minimise(alphas[0])
        else:
            yield from (solved.point for solved in solve_along(newton, alphas))


class ExactNewton(LinearSolver):
    family = "newton"
    patience = 0

    def __init__(self, workspace: Workspace, x: Floats) -> None:
        super().__init__(workspace, x)
        settings = self.settings
        if self.epochs:
            settings = replace(settings, max_iter=math.floor(settings.max_iter - self.epochs))
        if self.epochs and not self.problem.penalty.is_smooth and x.any(axis=1).sum() > 2 * self.n_rows:
            x = self.problem.constant_model()  # a working set is easier grown than pruned
        whole, self.x = Subproblem.whole(self.problem, self.cluster), self.problem.simplest(x)
        self.points = (
            by_stronger_penalty(whole, point, settings, minimise) if point.ending == "rounding" else point
            for point in minimise(whole, self.x, np.ones(1), settings)
        )
        self.point = Point(self.x, self.problem.constant_loss, self.problem.constant_loss, np.inf, 0, None)
        self._pull()

    def _pull(self) -> None:
        with np.errstate(over="ignore", invalid="ignore"):  # a step that overflows is taken back
            point = next(self.points, None)
        self.has_given_up, self.point = point is None, point or self.point._replace(epochs=0)
        self.cluster.ledger.n_rows += round(self.point.epochs * self.n_rows)
        self.x, self.check_is_due = self.point.x, True

    def advance(self, until_rows: int) -> bool:
        self._pull()
        return True

    def check(self) -> Estimate:
        return Estimate(self.x, self.point.objective, self.point.gap, self.point.excess, self.point.ending)

    def outlook(self) -> policy.Outlook:
        return policy.Outlook(hessian_cost=np.inf if self.has_given_up else 0.0)
