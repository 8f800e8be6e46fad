"""A fit of a linear model: the survey, then the solvers that the policy chooses, under the driver."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from adsaga._data.problem import Problem
from adsaga._data.reductions import aside
from adsaga._data.survey import Objective, survey
from adsaga._engine import costs, policy
from adsaga._engine.blas import one_blas_thread
from adsaga._engine.cluster import Cluster
from adsaga._engine.driver import Report, drive
from adsaga._engine.policy import Choice, Method
from adsaga._engine.reporting import Reporter
from adsaga._engine.settings import Settings
from adsaga._engine.stopping import Progress, Stopping
from adsaga._objective.iterate import Iterate
from adsaga._solvers.base import LinearSolver, Workspace
from adsaga._solvers.newton import proof
from adsaga._solvers.newton.curvature.conjugate_gradients import ConjugateGradients
from adsaga._solvers.newton.forms import Form, may_prune
from adsaga._solvers.newton.hidden_gain import huge_columns
from adsaga._solvers.newton.loop import Newton
from adsaga._solvers.newton.solver import NewtonSolver, forecast
from adsaga._solvers.paper.adaptive import AdaptiveStep, PreconditionedSgd
from adsaga._solvers.paper.fixed_step import FixedStep, TheoryStep
from adsaga._solvers.stochastic.solver import Adsaga
from adsaga._solvers.stochastic.tail import greatest_stiffness, row_stiffness
from adsaga._types import Floats

#: Conjugate gradients take so many products, times the fourth root of the stiffest column's stiffness. That
#: holds within a factor of two on text and on logs, for stiffnesses from 1 to a million.
_FEWEST_PRODUCTS = 9

SOLVERS: dict[Method, Callable[[Workspace, Floats], LinearSolver]] = {
    Method.FIXED_STEP: FixedStep,
    Method.THEORY_STEP: TheoryStep,
    Method.ADAPTIVE_STEP: AdaptiveStep,
    Method.PRECONDITIONED_SGD: PreconditionedSgd,
    Method.ALL_HEAD: partial(Adsaga, has_tail=False),
    Method.HEAD_AND_TAIL: partial(Adsaga, has_tail=True),
    Method.NEWTON: NewtonSolver,
}


def solve(
    cluster: Cluster,
    objective: Objective,
    settings: Settings,
    start: Callable[[Problem], Floats | None] = lambda problem: None,
    observe: Callable[[Progress], None] = lambda progress: None,
    explain: Callable[[str], None] | None = None,
) -> Progress:
    """`start` may offer a warm start. `observe` is told of every check, and `explain` of every step."""
    began = time.perf_counter()
    settings.check_workers(len(cluster.sizes))
    with one_blas_thread():
        problem = survey(cluster, objective, may_centre=settings.preconditioned, seed=settings.seed)
        x = _first_model(problem, settings, start(problem))
        reporter = Reporter(problem, settings, began)
        workspace = Workspace(cluster, settings, problem, explain, is_refit=bool(x[:-1].any()))
        for report in reports(workspace, x):
            progress = reporter.progress(report)
            progress.is_gathered = workspace.is_gathered
            observe(progress)
    progress.attributes["gap_is_proven_"] = proof.allows_proof(problem)
    return progress


def reports(workspace: Workspace, x: Floats) -> Iterator[Report[Iterate]]:
    fit = _Fit(workspace, x)
    return drive(fit.solver, fit.judge, fit.successor)


def _first_model(problem: Problem, settings: Settings, warm_start: Floats | None) -> Floats:
    """A warm start that is worse than the constant model is dropped, unless the steps are the user's own."""
    constant = problem.constant_model()
    if warm_start is None:
        return constant if settings.aided else problem.penalty.clip(np.zeros(problem.shape))
    x = problem.centred(warm_start)
    if not problem.fit_intercept:
        x[-1] = 0
    if settings.preconditioned:
        x[problem.squares == 0] = 0
    x = problem.penalty.clip(x)
    if not settings.aided:
        return x
    is_better = problem.check_aside(x).objective <= problem.constant_loss + problem.penalty.value(constant)
    return x if is_better else constant


def situation_of(cluster: Cluster, problem: Problem, x: Floats) -> policy.Situation:
    shape = costs.Shape.of(problem, is_gathered=False)
    blocks, newton = replace(shape, coupled=False) if shape.coupled else shape, forecast(cluster, problem)
    return policy.Situation(
        len(cluster.sizes),
        cluster.shares_rows,
        cluster.shares_memory,
        costs.of_pass(problem),
        hessian_cost=blocks.hessian_cost(blocks.sample_size) if blocks.fits else np.inf,
        coupled_cost=shape.hessian_cost(shape.sample_size) if shape.coupled else 0.0,
        newton_cost=newton.fit_cost,
        newton_epochs=newton.most_epochs,
        is_warm=bool(x[:-1].any()),
        rows_per_coefficient=problem.n_rows / problem.size,
        row_stiffness=row_stiffness(problem) if shape.coupled and problem.penalty.table else 0.0,
        is_one_step=shape.is_constant and shape.sample_size == shape.n_rows,
        has_kernels=problem.penalty.table is not None,
        products_cost=_products_cost(cluster, problem, shape, newton),
    )


def _products_cost(cluster: Cluster, problem: Problem, shape: costs.Shape, newton: Form) -> float:
    """See `Situation`. Kinks and many classes take far more products than the columns' stiffness tells."""
    is_foreseeable = newton.kind is ConjugateGradients and problem.penalty.is_smooth and not shape.coupled
    if cluster.shares_memory or len(cluster.sizes) == 1 or not is_foreseeable:
        return np.inf
    of_round = shape.product_cost / len(cluster.sizes) + costs.BETWEEN_PROCESSES.of(problem.size)
    return _FEWEST_PRODUCTS * (1 + greatest_stiffness(problem)) ** 0.25 * of_round


class _Fit:
    """Carries out the policy's choices."""

    def __init__(self, workspace: Workspace, x: Floats) -> None:
        self.workspace = workspace
        self.situation = situation_of(workspace.cluster, workspace.problem, x)
        self._next_measure = 0.0  # the epoch before which a failed estimate is not checked again
        self._follow(self._first_choice(x), x)

    def _first_choice(self, x: Floats) -> Choice:
        """Before a tail is chosen under an L1 penalty, a pass tells how few columns may be in use."""
        cluster, settings, problem = self.workspace.cluster, self.workspace.settings, self.workspace.problem
        choice = policy.first_choice(settings, self.situation)
        if choice.method is not Method.HEAD_AND_TAIL or not may_prune(problem):
            return choice
        if (
            policy.first_choice(settings, replace(self.situation, newton_cost=0.0, newton_epochs=0.0))
            == choice
        ):
            return choice
        newton = forecast(cluster, problem, problem.check_aside(x, with_gradient=True))
        situation = replace(self.situation, newton_cost=newton.fit_cost, newton_epochs=newton.most_epochs)
        return policy.first_choice(settings, situation)

    def _follow(self, choice: Choice, x: Floats) -> None:
        workspace, problem = self.workspace, self.workspace.problem
        epoch = workspace.cluster.ledger.n_rows / problem.n_rows
        if workspace.explain:
            workspace.explain(f"epoch {epoch:.3g}: {choice.method}, because {choice.reason}")
        workspace.last_epoch = epoch + choice.epochs
        self.method, self.began = choice.method, epoch
        self.resort: Choice | None = None
        self.solver = SOLVERS[choice.method](workspace, x)
        self.stopping = Stopping(workspace.settings.tol, bool(problem.penalty), problem.zero_loss)

    def judge(self, iterate: Iterate) -> tuple[Iterate, str | None]:
        settings, self.latest = self.workspace.settings, iterate
        if self.solver.patience is None:
            return iterate, iterate.ending
        if iterate.gap <= settings.tol * iterate.objective and self._is_in_doubt(iterate):
            iterate = self._measured(iterate)
        self.stopping.observe(iterate)
        ending = self.stopping.ending(iterate, self.solver.patience)
        if ending == "rounding" and settings.tol and iterate.objective > iterate.rounding:
            self.resort = policy.last_resort(
                settings, self.situation, "rounding has stopped the stochastic steps"
            )
        return iterate, ending if settings.stops_at_optimum and not self.resort else None

    def _is_in_doubt(self, iterate: Iterate) -> bool:
        """Whether a stochastic solver's gap may have missed something that Newton's method would see.

        Without a proof it is a guess, blind to how the columns are related. And huge columns that nearly
        cancel can hide a gain in its allowance for rounding.
        """
        cluster, problem = self.workspace.cluster, self.workspace.problem
        if not proof.allows_proof(problem):
            return True
        if not len(huge_columns(problem, iterate, self.workspace.settings.tol * iterate.objective)):
            return False
        form = forecast(cluster, problem, iterate)
        return form.kind.is_complete and form.fit_cost < costs.LAST_RESORT

    def _measured(self, iterate: Iterate) -> Iterate:
        """With the gap that Newton's method gives it; or with none, if that takes over or has just failed."""
        settings, unknown = self.workspace.settings, iterate._replace(gap=iterate.objective)
        self.resort = policy.last_resort(
            settings, self.situation, "only a full step can tell if the fit is done"
        )
        if self.resort or self.solver.epochs < self._next_measure:
            return unknown
        self._next_measure = 1.25 * self.solver.epochs
        return iterate._replace(gap=Newton(aside(self.workspace.problem), iterate.x, settings).measure().gap)

    def successor(self) -> LinearSolver:
        if self.method is Method.NEWTON:
            return self.solver
        workspace = self.workspace
        outlook = replace(self.solver.outlook(), epochs=self.solver.epochs - self.began)
        newton_cost = forecast(workspace.cluster, workspace.problem, self.latest).fit_cost
        situation = replace(self.situation, newton_cost=newton_cost)
        if choice := self.resort or policy.next_choice(self.method, workspace.settings, situation, outlook):
            workspace.cluster.pause()
            self._follow(choice, self.solver.x)
        return self.solver
