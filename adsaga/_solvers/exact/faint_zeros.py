"""On a huge column an L1 penalty is lost in the gradient's rounding, so no step finds its zeros."""

import numpy as np

from adsaga._engine.tuning import ORDER
from adsaga._objective.certificate import Check
from adsaga._solvers.exact.subproblem import Subproblem
from adsaga._types import Floats


def with_faint_zeros(
    problem: Subproblem, start: Check, terms: Floats, noise: float, allowance: float
) -> Check:
    """Try them one by one, and keep those that together raise the objective by at most `allowance`."""
    thresholds, _, lower, upper = terms
    is_faint = (thresholds > 0) & (thresholds < ORDER * noise * problem.lengths)
    if not is_faint.any():
        return start
    x = start.x.copy()

    def attempt(column: int, coefficients: Floats) -> None:
        kept, x[column] = x[column].copy(), np.clip(coefficients, lower[column], upper[column])
        if not problem.check(x, terms, with_gradient=False).objective <= start.objective + allowance:
            x[column] = kept

    for column in np.flatnonzero(is_faint & x.any(axis=1)).tolist():
        if problem.shard.loss.couples_outputs:  # a shift of all classes changes only the penalty
            attempt(column, x[column] - np.median(np.hstack([x[column], x[column], 0])))
        for output in np.flatnonzero(x[column]):
            attempt(column, np.where(np.arange(x.shape[1]) == output, 0, x[column]))
    return problem.check(x, terms)
