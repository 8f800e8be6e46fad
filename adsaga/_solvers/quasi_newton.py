"""Limited-memory BFGS for many classes, whose Hessian is too large and whose passes are matrix products.

Its first guess at class k's block of the Hessian is c_k G + R, for the class's mean curvature c_k, the Gram
matrix G and the penalty's curvatures R. One basis makes that diagonal for all classes, and all steps and
gradients here are in that basis.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from adsaga import _core
from adsaga._data.shard import Shard
from adsaga._engine import tuning
from adsaga._engine.stopping import Estimate
from adsaga._objective.certificate import Certificate, Check
from adsaga._solvers.base import LinearSolver, Workspace
from adsaga._solvers.dual_points import balanced_point
from adsaga._solvers.grams import BLOCK_CELLS, add_gram
from adsaga._types import SINGLE_EPSILON, TINY, Floats, Indices


class _Point(NamedTuple):
    x: Floats
    objective: float
    gradient: Floats  # of the objective, in the basis
    gap: float  # if the slopes were balanced as they are
    curvatures: Floats  # of each class


class QuasiNewton(LinearSolver):
    """Passes over float32 rows are in float32, until a check shows that to be too coarse."""

    family = "newton"

    def __init__(self, workspace: Workspace, x: Floats) -> None:
        super().__init__(workspace, x)
        problem, self.columns = self.problem, np.flatnonzero(self.problem.squares > 0)
        gram, ridge = self.cluster.ask(_gram, self.columns) / self.n_rows, problem.ridge[self.columns]
        np.fill_diagonal(gram, gram.diagonal() * (1 + tuning.PIVOT_JITTER) + ridge)
        ridge_shares, self.basis = eigh(np.diag(ridge), gram, check_finite=False)
        self.ridge_shares = np.clip(ridge_shares, 0, 1)[:, None]
        self.secants: deque[tuple[Floats, Floats]] = deque(maxlen=int(tuning.ORDER))
        self.is_coarse, self.length, self.checked_at, self.wanted_gap = True, 1.0, self.epochs, 0.0
        self.point = self._evaluate(problem.simplest(x))
        self.move = self._next_move()

    def _evaluate(self, x: Floats) -> _Point:
        totals, sizes = self.cluster.ask(_pass, x, self.problem.centres, self.is_coarse)
        return self._point_of(self.problem.check_from(x, *totals), sizes / self.n_rows)

    @np.errstate(over="ignore", invalid="ignore")  # such a step is taken back
    def _point_of(self, check: Check, curvatures: Floats) -> _Point:
        gradient, ridge = self.problem.penalty.smooth_gradient(check.x, check.gradient), self.problem.ridge
        squares = np.einsum("jk,jk->j", gradient, gradient)
        gap = float((squares[ridge > 0] / ridge[ridge > 0]).sum()) / 2
        return _Point(check.x, check.objective, self.basis.T @ gradient[self.columns], gap, curvatures)

    def _next_move(self) -> Floats:
        """The two-loop recursion, with the first guess scaled to fit the latest pair."""
        steps = 1 / ((1 - self.ridge_shares) * self.point.curvatures + self.ridge_shares + SINGLE_EPSILON**2)
        move, overlaps = -self.point.gradient, []
        for shift, response in reversed(self.secants):
            overlaps.append(np.vdot(shift, move))
            move -= overlaps[-1] * response
        move *= steps
        if self.secants:
            move /= np.vdot(self.secants[-1][1], steps * self.secants[-1][1])
        for (shift, response), overlap in zip(self.secants, reversed(overlaps), strict=True):
            move += (overlap - np.vdot(response, move)) * shift
        return move - move.mean(axis=1, keepdims=True)  # what all classes share changes no prediction

    @property
    def _decrement(self) -> float:
        return abs(float(np.vdot(self.point.gradient, self.move)))

    def advance(self, until_rows: int) -> bool:
        start, shift, x = self.point, self.length * self.move, self.point.x.copy()
        x[self.columns] += self.basis @ shift
        trial = self._evaluate(x)
        self._count_pass()
        falling, rising = -float(np.vdot(start.gradient, shift)), float(np.vdot(trial.gradient, shift))
        blur = SINGLE_EPSILON * start.objective if self.is_coarse else self.problem.rounding(start.objective)
        # Where rounding hides the gain, the slopes at both ends still show it.
        gain = start.objective - trial.objective
        if gain > blur or (gain > -blur and falling > rising):
            if falling + rising > 0:
                scale = 1 / math.sqrt(falling + rising)
                self.secants.append((scale * shift, scale * (trial.gradient - start.gradient)))
            self.point, self.length = trial, 1.0
            self.move = self._next_move()
        else:
            self.length /= 2 * 2 if gain > -start.objective else tuning.ORDER
        is_overdue = self.epochs - self.checked_at > max(self.checked_at / 2, 2 * tuning.EASY_EPOCHS)
        may_pass = max(self.point.gap, self._decrement) < self.wanted_gap
        self.check_is_due = may_pass or is_overdue or self.length < tuning.NEAR
        return True

    def check(self) -> Estimate:
        check, coarse = self.problem.check(self.point.x), self.point
        self.point = self._point_of(check, coarse.curvatures)
        error = np.linalg.norm(self.point.gradient - coarse.gradient)
        if self.length < tuning.NEAR or not tuning.ORDER * error <= np.linalg.norm(self.point.gradient):
            self.is_coarse, self.length = False, 1.0
            self.secants.clear()
        self.move, self.x, self.checked_at = self._next_move(), check.x, self.epochs
        gap = self._proven_gap(self.certificate, check)
        # Balancing the slopes may add to the gap, and then the next try must allow for that.
        self.wanted_gap = self._wanted_gap(check.objective) * min(self.point.gap / max(gap, TINY), 1) / 2
        return Estimate(check.x, check.objective, gap, self._decrement / 2)

    def _proven_gap(self, certificate: Certificate, check: Check) -> float:
        certificate.offer(check, balanced_point(self.problem, check))
        return certificate.gap(check.objective)

    def glance(self) -> Estimate:
        check = self.problem.check(self.point.x, with_gradient=False)
        gap = self._proven_gap(Certificate(self.problem.penalty, self.certificate.lower_bound), check)
        return Estimate(check.x, check.objective, gap, self._decrement / 2)


def _gram(shard: Shard, columns: Indices) -> Floats:
    gram, rows = np.zeros((len(columns),) * 2), np.flatnonzero(shard.weights)
    if len(rows):
        add_gram(shard, rows, shard.weights[rows], shard.positions(columns), gram, np.float64)
    return gram


def _pass(
    shard: Shard, x: Floats, centres: Floats | None, may_be_coarse: bool
) -> tuple[tuple[float, Floats], Floats]:
    """`Shard.evaluate`; and each class's sum of absolute slopes, which is once or twice its curvature."""
    is_single = not shard.matrix.is_sparse and shard.matrix.arrays[0].dtype == np.float32
    totals = _evaluate_in_single(shard, x, centres) if is_single and may_be_coarse else shard.evaluate(x)
    return totals, shard.weights @ np.abs(shard.slopes)


@np.errstate(over="ignore", invalid="ignore")
def _evaluate_in_single(shard: Shard, x: Floats, centres: Floats | None) -> tuple[float, Floats]:
    """The rows are read in place, so the centres are taken off afterwards."""
    rows, kernel, coefficients = shard.matrix.arrays[0], shard.loss.kernel(), x[:-1].astype(np.float32)
    intercepts = shard.bias * x[-1] - (0 if centres is None else centres @ x[:-1])
    total, gradient = 0.0, shard.zero_model()
    shard.count_work(shard.width, shard.n_rows)
    for start, stop in shard.ranges(
        shard.n_rows, max(BLOCK_CELLS // shard.width, 2 * math.isqrt(BLOCK_CELLS))
    ):
        block, weights, slopes = rows[start:stop], shard.weights[start:stop], shard.slopes[start:stop]
        margins = block @ coefficients + intercepts
        total += _core.evaluate_losses(kernel, margins, shard.targets[start:stop], weights, slopes)
        # The sum rounds away what would be subnormal in float32, and slow.
        scales = slopes * weights[:, None] + SINGLE_EPSILON - SINGLE_EPSILON
        gradient[:-1] += block.T @ scales.astype(np.float32)
        gradient[-1] += weights @ slopes
    if centres is not None:
        gradient[:-1] -= np.outer(centres, gradient[-1])
    gradient[-1] *= shard.bias
    return total, gradient
