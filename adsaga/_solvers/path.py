"""Fits for a falling sequence of penalties, each of which starts from the one before."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._data.survey import Objective, survey
from adsaga._engine import costs, policy
from adsaga._engine.blas import one_blas_thread
from adsaga._engine.cluster import Cluster
from adsaga._engine.reporting import Reporter
from adsaga._engine.settings import Settings
from adsaga._engine.stopping import Estimate
from adsaga._engine.tuning import NEAR, ORDER
from adsaga._solvers.base import Workspace
from adsaga._solvers.exact import moments
from adsaga._solvers.exact.solver import minimise
from adsaga._solvers.exact.stretches import Stretch, in_stretches
from adsaga._solvers.exact.subproblem import Subproblem
from adsaga._solvers.linear import reports, situation_of
from adsaga._solvers.ridge_range import ridge_range
from adsaga._types import EPSILON, TINY, Floats, Labels


@dataclass(frozen=True)
class Grid:
    """So many alphas in geometric steps, from the least that leaves no penalised coefficient."""

    count: int
    min_ratio: float | None = None


def alpha_grid(cluster: Cluster, objective: Objective, settings: Settings, grid: Grid) -> Floats:
    """The objective's penalty is the one for an alpha of 1."""
    with one_blas_thread():
        return _Path(cluster, objective, settings).alphas(grid)


class Fits(NamedTuple):
    """Finished fits for consecutive alphas, along the first axis, and for the caller's columns."""

    alphas: Floats
    coefficients: Floats
    intercepts: Floats
    objectives: Floats
    gaps: Floats
    warnings: list[str | None]
    classes: Labels | None


def solve_path(
    cluster: Cluster, objective: Objective, settings: Settings, alphas: Floats | Grid
) -> Iterator[Fits]:
    """The objective's penalty is the one for an alpha of 1."""
    with one_blas_thread():
        path = _Path(cluster, objective, settings)
        alphas = path.alphas(alphas) if isinstance(alphas, Grid) else np.asarray(alphas, float)
        for stretch in path.stretches(alphas):
            yield path.judged(alphas[: len(stretch.x)], stretch)
            alphas = alphas[len(stretch.x) :]


class _Path:
    """The data is surveyed once. `x` is the latest model, for the centred columns."""

    def __init__(self, cluster: Cluster, objective: Objective, settings: Settings) -> None:
        settings.check_workers(len(cluster.sizes))
        self.cluster, self.settings = cluster, settings
        self.problem = survey(cluster, objective, may_centre=settings.preconditioned, seed=settings.seed)
        self.x, self.is_penalised = self.problem.constant_model(), bool(self.problem.penalty)

    def problem_at(self, alpha: float) -> Problem:
        return replace(self.problem, penalty=self.problem.penalty.times(alpha))

    def alphas(self, grid: Grid) -> Floats:
        if l1 := self.problem.penalty.strengths[0]:
            largest = self._least_empty_alpha() / l1
            least = largest / ORDER ** (2 + 2 * (self.problem.n_rows >= self.problem.shape[0]))
        else:
            largest, least = ridge_range(self.problem)
        return np.geomspace(largest, largest * grid.min_ratio if grid.min_ratio else least, grid.count)

    def _least_empty_alpha(self) -> float:
        """Under a pure L1 penalty: the hardest pull on a held coefficient, once the free ones are fitted."""
        problem, lasso, size = self.problem, replace(self.problem.penalty, l1=1.0, l2=0.0), len(self.x)
        thresholds, (lower, upper) = lasso.thresholds(size)[:, None], np.array(lasso.limits(size))[..., None]
        is_held, x, alpha = thresholds > 0, np.clip(self.x, lower, upper), 0.0
        while True:
            gradient = problem.check(x).gradient
            pulls = np.abs(gradient) * np.where(
                gradient > 0, np.maximum(x, 0) > lower, np.minimum(x, 0) < upper
            )
            hardest = max(float((is_held * pulls / np.where(is_held, thresholds, 1)).max()), TINY**0.5)
            is_settled = (~is_held * pulls).max() <= EPSILON**0.5 * pulls.max()
            if hardest < alpha / 2 or (is_settled and not alpha):
                self.x = x
                return hardest
            alpha = ORDER * max(hardest, alpha)
            closely = replace(self.settings, tol=min(self.settings.tol, NEAR**2) ** 2)
            x = self._fit(replace(problem, penalty=lasso.times(alpha)), closely, x).x

    def judged(self, alphas: Floats, stretch: Stretch) -> Fits:
        """Only a fit that leaves some doubt needs a verdict of its own."""
        problem, x, objectives = self.problem, stretch.x, stretch.objectives
        gaps = stretch.gaps + problem.most_lost_by_uncentring(x)
        warnings: list[str | None] = [None] * len(alphas)
        records = zip(alphas.tolist(), objectives.tolist(), gaps.tolist(), stretch.endings, strict=True)
        for at, (alpha, objective, gap, ending) in enumerate(records):
            is_certified = ending == "certified" and gap <= self.settings.tol * objective
            if not (is_certified and alpha and self.is_penalised):
                last = Estimate(x[at], objective, float(stretch.gaps[at]), np.inf)
                reporter = Reporter(self.problem_at(alpha), self.settings)
                _, gaps[at], warnings[at] = reporter.verdict(last, ending)
        intercepts = x[:, -1] - problem.margins_of_centres(x)
        return Fits(alphas, x[:, :-1], intercepts, objectives, gaps, warnings, problem.classes)

    def stretches(self, alphas: Floats) -> Iterator[Stretch]:
        """Each method goes as far along as it can and should, and leaves the rest to the next."""
        n_done = 0
        for method in (self._on_moments, self._on_rows) if self.settings.may_be_exact else ():
            for stretch in method(alphas[n_done:]) if n_done < len(alphas) else ():
                self.x, n_done = stretch.x[-1], n_done + len(stretch.x)
                yield stretch
        for alpha in alphas[n_done:].tolist():
            self.x, objective, gap, _, ending = self._fit(self.problem_at(alpha), self.settings, self.x)
            yield Stretch(self.x[None], np.array([objective]), np.array([gap]), [ending])

    def _on_moments(self, alphas: Floats) -> Iterator[Stretch]:
        if self.problem.loss.is_quadratic and policy.walks_on_moments(
            costs.shape_of(self.problem), len(alphas)
        ):
            yield from moments.minimise(self.problem, self.x, alphas, self.settings)

    def _on_rows(self, alphas: Floats) -> Iterator[Stretch]:
        situation = situation_of(Workspace(self.cluster, self.settings, self.problem), self.x)
        if self.cluster.shares_memory and (budget := policy.hessian_budget_of_path(situation)):
            whole = Subproblem.whole(self.problem, self.cluster)
            yield from in_stretches(minimise(whole, self.x, alphas, self.settings, budget), whole)

    def _fit(self, problem: Problem, settings: Settings, x: Floats) -> Estimate:
        self.cluster.pause()
        self.cluster.answers()
        self.cluster.ledger.n_rows = 0
        self.cluster.ask(Shard.forget)
        if not x[:-1].any():  # a cold start expects the shards as the survey left them
            problem.check(x := problem.constant_model(), with_gradient=False)
        for report in reports(Workspace(self.cluster, settings, problem), x, lambda line: None):  # noqa: B007
            pass
        return report.iterate._replace(ending=report.ending)
