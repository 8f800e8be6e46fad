"""A fit of a linear model: the survey, then the solvers that the policy chooses, under the driver."""

import time
from collections.abc import Callable

import numpy as np

from adsaga._data.problem import Problem
from adsaga._data.survey import Objective, survey
from adsaga._engine import costs, policy
from adsaga._engine.blas import one_blas_thread
from adsaga._engine.cluster import Cluster
from adsaga._engine.driver import drive
from adsaga._engine.policy import Choice, Method
from adsaga._engine.settings import Settings
from adsaga._engine.stopping import Estimate, Progress, Stopping
from adsaga._solvers.adaptive import AdaptiveStep, PreconditionedSgd
from adsaga._solvers.base import LinearSolver, Workspace
from adsaga._solvers.local_steps import LocalSteps
from adsaga._solvers.newton import ProximalNewton
from adsaga._solvers.newton_cg import NewtonCg
from adsaga._solvers.paper import FixedStep, TheoryStep
from adsaga._solvers.preconditioned import PreconditionedSaga
from adsaga._solvers.working_set import WorkingSet
from adsaga._types import Floats

SOLVERS: dict[Method, type[LinearSolver]] = {
    Method.FIXED_STEP: FixedStep,
    Method.THEORY_STEP: TheoryStep,
    Method.ADAPTIVE_STEP: AdaptiveStep,
    Method.PRECONDITIONED_SGD: PreconditionedSgd,
    Method.PRECONDITIONED: PreconditionedSaga,
    Method.LOCAL_STEPS: LocalSteps,
    Method.NEWTON: ProximalNewton,
    Method.NEWTON_CG: NewtonCg,
}


def solve(
    cluster: Cluster,
    objective: Objective,
    settings: Settings,
    start: Callable[[Problem], Floats | None] = lambda problem: None,
    observe: Callable[[Progress], None] = lambda progress: None,
    explain: Callable[[str], None] = lambda line: None,
) -> Progress:
    """`start` may offer a warm start. `observe` is told of every check, and `explain` of every choice."""
    began = time.perf_counter()
    settings.check_workers(len(cluster.sizes))
    with one_blas_thread():
        problem = survey(cluster, objective, may_centre=settings.preconditioned, seed=settings.seed)
        x = problem.penalty.clip(_first_model(problem, settings, start(problem)))
        fit = _Fit(Workspace(cluster, settings, problem), x, explain)
        history: dict[str, list[float]] = {"epoch": [], "seconds": [], "objective": [], "gap": []}
        for report in drive(fit.solver, fit.ending, fit.successor):
            estimate = report.iterate
            record = report.epoch, time.perf_counter() - began, estimate.objective, estimate.gap
            for values, value in zip(history.values(), record, strict=True):
                values.append(float(value))
            x = problem.centred(estimate.x, -1)
            progress = Progress(x, problem.classes, history, report.ending, report.epochs_by_solver)
            observe(progress)
    return progress


def _first_model(problem: Problem, settings: Settings, warm_start: Floats | None) -> Floats:
    if warm_start is None:
        return problem.constant_model() if settings.aided else np.zeros(problem.shape)
    x = problem.centred(warm_start)
    if not problem.fit_intercept:
        x[-1] = 0
    if settings.preconditioned:
        x[problem.squares == 0] = 0
    return x


class _Fit:
    """Carries out the policy's choices."""

    def __init__(self, workspace: Workspace, x: Floats, explain: Callable[[str], None]) -> None:
        self.workspace, self.explain = workspace, explain
        cluster, problem = workspace.cluster, workspace.problem
        self.stopping = Stopping(problem, workspace.settings.tol)
        self.situation = policy.Situation(
            len(cluster.sizes),
            cluster.shares_rows,
            costs.of_pass(problem),
            WorkingSet.whole(problem, coupled=False).cost,
            has_working_set=not problem.penalty.is_smooth and WorkingSet.least(problem, x).cost < np.inf,
            is_quadratic=problem.loss.is_quadratic and problem.penalty.is_smooth,
            is_warm=bool(x[:-1].any()),
        )
        self._follow(policy.first_choice(workspace.settings, self.situation), x)

    def _follow(self, choice: Choice, x: Floats) -> None:
        epoch = self.workspace.cluster.ledger.n_rows / self.workspace.problem.n_rows
        self.explain(f"epoch {epoch:.3g}: {choice.method}, because {choice.reason}")
        self.workspace.last_epoch = epoch + choice.epochs
        self.method, self.solver = choice.method, SOLVERS[choice.method](self.workspace, x)
        self.stopping.excesses.clear()

    def ending(self, estimate: Estimate) -> str | None:
        ending = self.stopping.ending(estimate, self.solver.patience)
        return ending if self.workspace.settings.stops_at_optimum else None

    def successor(self) -> LinearSolver:
        choice = policy.next_choice(
            self.method, self.workspace.settings, self.situation, self.solver.outlook()
        )
        if choice is not None:
            self.workspace.cluster.pause()
            self._follow(choice, self.solver.hand_over())
        return self.solver
