"""The pilot for many columns: workers take implicit steps row by row, with a step size for each column."""

import os
import numpy as np

from adsaga import _core
from adsaga._engine.cluster import Cluster, LocalStepPlan
from adsaga._engine.curvature import CurvaturePilot
from adsaga._engine.pilot import Pilot, Verdict
from adsaga._engine.settings import Settings
from adsaga._problem.certificate import Certificate
from adsaga._problem.shard import Shard
from adsaga._types import Floats

K = lambda n, v: float(os.environ.get(n, v))


class LocalStepPilot(Pilot):
    def __init__(self, cluster: Cluster, settings: Settings, certificate: Certificate, start: Floats) -> None:
        super().__init__(cluster, settings, certificate)
        self.curvature = self.problem.loss.max_curvature * 0.5
        self.x = start
        self.server = None
        self.epoch = 0
        self.reach = K("Q", 1)

    def check(self) -> Verdict:
        if self.server is not None:
            self.x = self.server.model().reshape(self.problem.shape)
        check = self.problem.check(self.x, with_gradient=False)
        loss_gap, correlations = self.certificate.balance(check, from_table=True)
        self.curvature = self.cluster.ask(_total_curvature) / self.problem.n_rows if self.server else self.curvature
        drift = self.problem.diagonal_excess(check.x, correlations, self.curvature / self.problem.loss.width)
        if os.environ.get("DBG"): print(f"    rows {loss_gap:.1e} drift {drift:.1e} motion {self.server.motion if self.server else 0:.1e} curv {self.curvature:.3f} nz {np.count_nonzero(self.x)}")
        return Verdict(check.x, check.objective, self.certificate.gap(check.objective), loss_gap + drift)

    def _steps(self) -> Floats:
        problem = self.problem
        l2, squares = problem.penalty.l2, problem.squares
        active = squares[:-1]
        if problem.penalty.l1 and self.x[:-1].any():
            active = active[self.x[:-1].any(axis=1)]
        active = active[active > 0]
        budget = self.reach * problem.n_rows / self.curvature
        low, high = 1e-12, 1e6
        for _ in range(30):
            tau = np.sqrt(low * high)
            if (active / np.maximum(l2, tau * active)).sum() > budget: low = tau
            else: high = tau
        tau = max(tau, K("TMIN", 30) * self.curvature / problem.n_rows)
        if os.environ.get("DBG"): print(f"    tau {tau:.2e} capped {(tau*active>l2).sum()} Q {(active / np.maximum(l2, tau * active)).sum()*self.curvature/problem.n_rows:.2f}")
        steps = 1 / np.maximum(np.maximum(l2, tau * squares), 1e-300)
        steps[-1] = 1 / tau
        return steps

    def advance(self, until_rows: int) -> bool:
        problem, cluster = self.problem, self.cluster
        if self.epoch in (0, 1, 2, 4, 8, 16, 32):
            old = self.server
            steps = self._steps()
            rule = self.settings.rule
            self.server = _core.LocalStepServer(cluster.ledger, problem.n_rows, steps, problem.loss.width, problem.penalty.l1, problem.penalty.l2, K("PULL", 1), rule.synchronous, rule.uses_rates)
            if old is not None:
                self.server.mean[:] = old.mean
            self.server.place(self.x.ravel())
            blocks = self._blocks(K("MSG", 1))
            crowding = None
            if cluster.concurrency > 1:
                crowding = 1 + (cluster.concurrency - 1) * K("CM", 1) * -np.expm1(-K("CR", 1) * blocks.mean() * problem.densities)
            cluster.start(self.server, LocalStepPlan(blocks, self._next_seed(), problem.n_rows, problem.penalty.l1, steps, crowding, K("US", 1)))
        self.server.motion = 0
        self.epoch += 1
        return self._run(min(cluster.ledger.n_rows + problem.n_rows, until_rows))


def _total_curvature(shard: Shard) -> float:
    loss = shard.loss
    curvature = loss.diagonal(loss.curvature(shard.margins, shard.slopes, shard.targets, 0.0))
    return float((shard.weights @ curvature).sum())
