"""What the solvers of a linear model share."""

from dataclasses import dataclass, field

import numpy as np

from adsaga import _core
from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._engine import costs, policy, tuning
from adsaga._engine.cluster import Cluster, Seat
from adsaga._engine.settings import Settings
from adsaga._engine.solver import Solver
from adsaga._engine.stopping import Estimate
from adsaga._objective.certificate import Certificate, Check
from adsaga._solvers.dual_points import check_with_table
from adsaga._solvers.quadratic_model import QuadraticModel
from adsaga._types import TINY, Floats


@dataclass
class Workspace:
    """What outlives a solver, and passes to the next."""

    cluster: Cluster
    settings: Settings
    problem: Problem
    certificate: Certificate = field(init=False)
    model: QuadraticModel | None = None
    last_epoch: float = np.inf  # at which the policy wants a check

    def __post_init__(self) -> None:
        self.certificate = Certificate(self.problem.penalty)


class LinearSolver(Solver[Estimate]):
    """`x` is the start, and later the best model that was checked."""

    patience = tuning.PATIENCE

    def __init__(self, workspace: Workspace, x: Floats) -> None:
        super().__init__(workspace.cluster, workspace.settings)
        self.workspace, self.problem, self.certificate = workspace, workspace.problem, workspace.certificate
        self.x = x
        self.pass_cost = costs.of_pass(self.problem)
        self.message_cost = self.cluster.message_cost(self.pass_cost / self.n_rows)

    def outlook(self) -> policy.Outlook:
        return policy.Outlook()

    def hand_over(self) -> Floats:
        """Where the next solver should start."""
        return self.x

    def _wanted_gap(self, objective: float) -> float:
        return max(self.settings.tol * objective, self.problem.rounding(objective), TINY)

    def _affordable_messages(self, size: float) -> float:
        epoch_cost = costs.STEP_OVER_PASS * self.pass_cost
        return policy.affordable_messages(self.message_cost, size, epoch_cost, len(self.cluster.sizes))

    def _count_pass(self) -> None:
        """A pass that moves the fit on without messages counts as an epoch too."""
        self.cluster.ledger.n_rows += self.n_rows
        self.cluster.charge_pass()

    def _renew_table(self) -> None:
        """Take the latest check's slopes as the table."""
        self.cluster.pause()
        self.cluster.ask(_renew_table)
        self._count_pass()

    def _certified(self, wanted_gap: float) -> Estimate:
        """The quadratic model's latest check. Its gap is tightened early if that is cheap or watched."""
        assert self.workspace.model is not None
        regardless = not wanted_gap or self.settings.reports_every_epoch or self.pass_cost < costs.ROUND
        return self.workspace.model.certified(self.certificate, wanted_gap, regardless)

    def _best_of(self, best: Check | None, latest: Estimate) -> Estimate:
        if best is None or best.objective >= latest.objective:
            return latest
        gap = (
            self.certificate.gap(best.objective)
            if self.problem.penalty.allows_proof
            else min(latest.gap, best.objective)
        )
        return Estimate(best.x, best.objective, gap, latest.excess)

    def _glance_at(self, x: Floats) -> Estimate:
        check, dual = check_with_table(self.problem, x)
        certificate = Certificate(self.problem.penalty, self.certificate.lower_bound)
        if dual is not None:
            certificate.offer(check, dual)
        return Estimate(x, check.objective, certificate.gap(check.objective), np.inf)


def block_worker(seat: Seat, keeps_table: bool, run_length: int) -> _core.Worker:
    """One that evaluates whole blocks at the model that it was sent."""
    return _core.BlockWorker(
        seat.shard.table, seat.sampler(run_length), seat.block, keeps_table, seat.shares_table
    )


def _renew_table(shard: Shard) -> None:
    shard.entries[:] = shard.slopes
