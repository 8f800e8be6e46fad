"""The pilot for the paper's own setting: one step size throughout, and no Hessian in the steps."""

import numpy as np

from adsaga import _core
from adsaga._engine.cluster import BlockPlan, Cluster
from adsaga._engine.pilot import DivergenceError, Pilot, Verdict
from adsaga._engine.settings import Settings
from adsaga._problem.certificate import Certificate
from adsaga._problem.hessian import Hessian, Outline
from adsaga._problem.problem import Check
from adsaga._problem.shard import clear_table
from adsaga._problem.smoothness import mean_smoothness, row_smoothness
from adsaga._types import Floats

#: A fit has diverged if its objective grows by this factor; or by its cube root, and ends there.
_BLOW_UP = 1e6


class FixedStepPilot(Pilot):
    """With ``step_size="auto"`` it finds the step from the smoothness constants, and halves it at need."""

    patience = 6

    def __init__(self, cluster: Cluster, settings: Settings, certificate: Certificate, start: Floats) -> None:
        super().__init__(cluster, settings, certificate)
        problem, penalty = self.problem, self.problem.penalty
        self.scales = np.ones(len(problem.squares))
        if settings.preconditioned:
            stiffness = problem.loss.max_curvature * problem.squares + penalty.l2
            np.divide(1, stiffness, out=self.scales, where=stiffness > 0)
        flat_scales = np.repeat(self.scales, problem.loss.width) if settings.preconditioned else None
        self.metric = _core.DiagonalMetric(problem.size, problem.n_penalised, penalty.l1, penalty.l2, flat_scales)
        # A message costs the server a pass over the coefficients, so an automatic block costs no less.
        messages = problem.pass_cost / len(cluster.sizes) / (4 * problem.size)
        plain_rows = not settings.aided and settings.block_size == "auto"
        self.blocks = np.ones_like(cluster.sizes) if plain_rows else self._blocks(messages)
        self.step = self._first_step()
        self.best: Check | None = None
        self.ceiling = problem.zero_loss
        self.hessian: Hessian | None = None
        self.estimated_at = 0
        self.checks: list[tuple[int, float]] = []
        self._restart(start)

    def _first_step(self) -> float:
        if not isinstance(self.settings.step_size, str):
            return float(self.settings.step_size)
        rule, n_workers = self.settings.rule, len(self.cluster.sizes)
        mean = mean_smoothness(self.problem, self.scales)
        block = mean + max(row_smoothness(self.problem, self.scales) - mean, 0) / self.blocks.mean()
        if not block:
            return 1.0
        if rule.synchronous:
            return 1 / (2 * block + n_workers * mean)
        return 1 / (2 * block + 2 * (self.cluster.concurrency - 1) * mean)

    def _restart(self, x: Floats) -> None:
        cluster, settings = self.cluster, self.settings
        self.server = settings.rule.server(
            cluster.ledger, cluster.sizes, self.problem.size, self.metric, self.step, settings.aided
        )
        self.server.state[:] = x.ravel()
        plan = BlockPlan(self.blocks, self._next_seed(), settings.aided, settings.rule.keeps_table)
        cluster.start(self.server, plan)

    def check(self) -> Verdict:
        self.checked_at = self.cluster.ledger.n_rows
        check = self.problem.check(self.server.model().reshape(self.problem.shape))
        if self.best is None:
            self.ceiling = max(self.ceiling, check.objective)
        elif self.settings.aided:
            check = self._back_off(self.best, check)
        elif not check.objective <= _BLOW_UP * self.ceiling:
            raise self._divergence(check.objective)
        if self.best is None or check.objective <= self.best.objective:
            self.best = check
        verdict = self._certify(check)
        self.checks.append((self.checked_at, verdict.gap / max(verdict.objective, 1e-300)))
        return verdict

    def _divergence(self, objective: float) -> DivergenceError:
        return DivergenceError(
            f"the fit diverged with step_size={self.step:g}: the objective grew to {objective:.3g}. "
            'Use a smaller step_size, or "auto"'
        )

    def _back_off(self, best: Check, check: Check) -> Check:
        if check.objective <= 2 * self.ceiling:
            if not self.settings.rule.keeps_table and check.objective >= best.objective:
                self.server.step = self.step = 0.7 * self.step  # SGD has reached this step's noise floor
            return check
        self.step /= 2
        self.cluster.pause()
        self.cluster.ask(clear_table)
        self._restart(best.x)
        return self.problem.check(best.x)

    def _certify(self, check: Check) -> Verdict:
        problem = self.problem
        hessian = self._certifying_hessian(check)
        if hessian is None:
            excess = problem.diagonal_excess(check.x, check.gradient, problem.loss.max_curvature)
            self.certificate.balance(check)
            estimate = 1e3 * excess
        else:
            force = problem.penalty.unbalanced_force(check.x, check.gradient)
            excess = abs(float(np.vdot(force, check.x - hessian.metric.moved(check.x, check.gradient)))) / 2
            wanted_gap = self.settings.tol * check.objective
            self.certificate.extrapolate(check, hessian, wanted_gap if excess < wanted_gap else None)
            if self.certificate.gap(check.objective) > 100 * excess:
                self.certificate.balance(check)
            estimate = 4 * excess
        gap = self.certificate.gap(check.objective) if problem.penalty else min(estimate, check.objective)
        return Verdict(check.x, check.objective, gap, excess)

    def _certifying_hessian(self, check: Check) -> Hessian | None:
        """An estimate that only tightens the certificate, renewed whenever the work done has doubled."""
        outline = Outline.around(self.problem)
        stale = self.checked_at > 2 * self.estimated_at and not self.problem.loss.is_quadratic
        work_done = self.checked_at / self.problem.n_rows * self.problem.pass_cost
        if (self.hessian is None or stale) and outline.cost < work_done + 1e7:
            self.hessian = Hessian.estimate(outline, check, outline.sample_size)
            self.estimated_at = self.checked_at
        return self.hessian

    def advance(self, until_rows: int) -> bool:
        return self._run(min(self.checked_at + self._rows_to_next_check(), until_rows))

    def _rows_to_next_check(self) -> int:
        """A quarter more work, or less if the gap is on course to pass sooner; whole epochs, at least one."""
        rows = self.checked_at / 4
        if len(self.checks) > 1 and self.settings.tol > 0:
            (then, earlier), (now, gap) = self.checks[-2:]
            if earlier > gap > self.settings.tol:
                rows = min(rows, (now - then) * np.log(gap / self.settings.tol) / np.log(earlier / gap))
        return max(round(rows / self.problem.n_rows), 1) * self.problem.n_rows

    def conclude(self, verdict: Verdict) -> Verdict:
        if verdict.objective > _BLOW_UP ** (1 / 3) * self.ceiling:
            raise self._divergence(verdict.objective)
        return verdict
