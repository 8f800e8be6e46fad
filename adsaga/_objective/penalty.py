"""The elastic net. Solvers ask it questions, and only kernels are told its strengths."""

from dataclasses import dataclass, replace

import numpy as np

from adsaga._types import HUGE, Floats


@dataclass(frozen=True)
class Penalty:
    """l1 |w|_1 + l2 |w|^2 / 2, on every row of x but the last, which holds the intercepts."""

    l1: float
    l2: float

    def __bool__(self) -> bool:
        return self.l1 > 0 or self.l2 > 0

    def times(self, alpha: float) -> "Penalty":
        return replace(self, l1=alpha * self.l1, l2=alpha * self.l2)

    @property
    def strengths(self) -> tuple[float, float]:
        """As the kernels take them."""
        return self.l1, self.l2

    @property
    def is_smooth(self) -> bool:
        """If not, it holds coefficients at exactly zero."""
        return not self.l1

    @property
    def convexity(self) -> float:
        """The least curvature that it gives every coefficient."""
        return self.l2

    def curvatures(self, n_rows: int) -> Floats:
        """For each row of x."""
        curvatures = np.full(n_rows, self.l2)
        curvatures[-1] = 0
        return curvatures

    def thresholds(self, n_rows: int) -> Floats:
        """For each row of x, the gradient that it takes to move a coefficient off zero."""
        thresholds = np.full(n_rows, self.l1)
        thresholds[-1] = 0
        return thresholds

    def value(self, x: Floats) -> float:
        w = x[:-1]
        return self.l2 / 2 * float(np.vdot(w, w)) + (self.l1 * float(np.abs(w).sum()) if self.l1 else 0.0)

    def prox(self, x: Floats, steps: Floats) -> Floats:
        """The y with the least penalty(y) + |y - x|^2 / (2 step), given a step for each row."""
        limits, decays = steps * self.thresholds(len(x)), 1 + steps * self.curvatures(len(x))
        return (x - np.clip(x, -limits[:, None], limits[:, None])) / decays[:, None]

    def conjugate(self, v: Floats) -> float:
        """The largest v . w - penalty(w)."""
        excess = np.abs(v[:-1]) - self.l1
        excess = excess[excess > 0]
        if not self.l2:
            return np.inf if len(excess) else 0.0
        return float(excess @ excess) / (2 * self.l2)

    def smooth_gradient(self, x: Floats, loss_gradient: Floats) -> Floats:
        gradient = self.l2 * x
        gradient[-1] = 0
        gradient += loss_gradient
        return gradient

    def min_subgradient(self, x: Floats, loss_gradient: Floats) -> Floats:
        """The objective's shortest subgradient, which is zero only at the optimum."""
        gradient = self.smooth_gradient(x, loss_gradient)
        if self.l1:
            held = np.clip(-gradient[:-1], -self.l1, self.l1)
            gradient[:-1] += np.where(x[:-1] == 0, held, np.copysign(self.l1, x[:-1]))
        return gradient

    def slope(self, x: Floats, move: Floats) -> float:
        """The penalty's derivative along a move."""
        return float(np.vdot(self.l2 * x[:-1] + self.l1 * np.sign(x[:-1]), move[:-1]))

    def descent(self, x: Floats, loss_gradient: Floats, target: Floats) -> float:
        """What the objective would gain from x to the target if only the L1 term bent."""
        slope, crossed = self.smooth_gradient(x, loss_gradient), 0.0
        if self.l1:  # added to the slope, and not taken as a difference of norms, to keep its last digits
            signs = np.sign(target[:-1])
            slope[:-1] += self.l1 * signs
            crossed = self.l1 * (np.abs(x[:-1]) - signs * x[:-1]).sum()
        return float(np.vdot(slope, x - target) + crossed)

    def least_shift(self, x: Floats) -> Floats:
        """x, with the number that minimises the penalty added to all of each column's coefficients."""
        w = x[:-1]
        shifts = w.mean(axis=1, keepdims=True)
        if self.l1:  # the median formula of Li and Osher; without l2, ties go to the smallest shift
            spread = np.linspace(-1, 1, x.shape[1] + 1) * (self.l1 / self.l2 if self.l2 else HUGE)
            shifts = np.median(np.hstack([w, shifts * bool(self.l2) + spread]), axis=1, keepdims=True)
        return np.vstack([w - shifts, x[-1]])

    def duality_gap(self, x: Floats, correlations: Floats, loss: float, loss_gap: float) -> float:
        """The whole gap at x, for dual slopes with these `correlations` with the columns.

        `loss_gap` is the rows' share of it. An L1 penalty allows correlations only up to l1, so the slopes
        are also tried scaled down; by convexity, that moves the rows' share at most linearly towards `loss`.
        """
        w, v = x[:-1], correlations[:-1]
        if not self.l1:  # as a square, in which nothing cancels
            residual = self.l2 * w
            residual += v
            return loss_gap + float(np.vdot(residual, residual)) / (2 * self.l2)
        value, overlap = self.value(x), float(np.vdot(w, v))
        scale = self.l1 / max(float(np.abs(v).max()), self.l1)
        scaled = scale * loss_gap + (1 - scale) * loss + value + scale * overlap
        return min(scaled, loss_gap + value + overlap + self.conjugate(-correlations))
