"""The duality gap: a proof of how far the objective can be from its minimum.

Any feasible slopes, one set for each row, give a lower bound on the minimum, provided that they are balanced:
uncorrelated with the free columns, which are the intercept's and any with no penalty. The bound is evaluated
exactly, so how a solver found the slopes cannot make it wrong, only loose.
"""

from dataclasses import dataclass

import numpy as np

from adsaga._objective.penalty import Penalty
from adsaga._types import ROUNDING, Floats

#: Slopes whose sum is this small, against the sum of their sizes, are balanced up to rounding.
_BALANCED = 1e-11


@dataclass(frozen=True)
class Check:
    """The objective at x, and the gradient of its loss part if that was asked for."""

    x: Floats
    loss: float
    objective: float
    gradient: Floats


@dataclass(frozen=True)
class DualPoint:
    """Means over the rows, for some feasible slopes."""

    loss_gap: float  # of each row's loss at a check, plus its conjugate, less slopes . margins
    correlations: Floats  # with the columns, the intercept's last
    size: float  # against which rounding in their sum is judged
    inverse_lengths: Floats  # a column, with a number for each of the penalty's `free_rows`


@dataclass
class Certificate:
    """Keeps the best lower bound so far."""

    penalty: Penalty
    lower_bound: float = 0.0  # no loss is negative

    def gap(self, objective: float) -> float:
        return max(objective - self.lower_bound, 0.0) + ROUNDING * objective

    def offer(self, check: Check, dual: DualPoint) -> float:
        """Returns this point's own gap, which is infinite if it proves nothing."""
        rows, correlations = self.penalty.free_rows(len(check.x)), dual.correlations
        imbalance = np.abs(correlations[rows]) * dual.inverse_lengths
        is_balanced = imbalance <= _BALANCED * dual.size
        if not self.penalty.allows_proof or not is_balanced[-1].all():
            return np.inf
        if len(rows) > 1:  # any other is for the penalty to judge, since a bound may bear it
            correlations = correlations.copy()
            correlations[rows] *= ~is_balanced
        with np.errstate(over="ignore"):
            gap = self.penalty.duality_gap(check.x, correlations, check.loss, max(dual.loss_gap, 0.0))
        # What better free coefficients could make of the rounding.
        gap += float((imbalance + np.abs(dual.correlations[rows] * check.x[rows]))[is_balanced].sum())
        # The bound is a difference, and as coarse as the larger objective that it was taken from.
        self.lower_bound = max(self.lower_bound, check.objective * (1 - ROUNDING) - max(gap, 0.0))
        return gap

    def imbalance(self, x: Floats, dual: DualPoint) -> float:
        """The largest correlation with a free column, scaled to length 1, that no bound at x bears."""
        rows = self.penalty.free_rows(len(x))
        unopposed = self.penalty.min_subgradient(x, dual.correlations) if len(rows) > 1 else dual.correlations
        return float(np.abs(unopposed[rows] * dual.inverse_lengths).max())
