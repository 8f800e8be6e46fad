"""What a gap misses by allowing for the rounding of its correlations.

Huge columns can nearly cancel. Along their difference the gradient is then below that rounding, and yet
a weak penalty lets the model go far. Only correlations with twice the digits show whether it would gain.
"""

import math

import numpy as np

from adsaga import _core
from adsaga._engine import tuning
from adsaga._exact_sums import exact_dots
from adsaga._solvers.exact.model import Model
from adsaga._solvers.exact.subproblem import Subproblem
from adsaga._types import EPSILON, TINY, Floats, Indices


def hidden_gain(model: Model, x: Floats, wanted: float) -> float:
    """A bound on it under an L2 penalty, for the model's latest dual point."""
    problem, (thresholds, ridge) = model.problem, model.terms[:2]
    is_huge = (ridge > 0) & (np.square(model.noise * problem.lengths) > ridge * wanted * tuning.NEAR)
    if problem.centres is None or np.count_nonzero(is_huge) < 2 or thresholds.any():
        return 0.0
    huge, correlations = is_huge.nonzero()[0], model.dual.correlations.copy()
    correlations[huge], correlations[-1] = _exact_correlations(problem, huge, model.dual.slopes)
    if problem.shard.loss.couples_outputs:
        correlations -= problem.correlations(_imbalance(problem, model.dual.slopes))
    record = np.array([[1, 0, 0, model.noise * EPSILON**0.5]])
    of_huge, gain, best = (model.terms.take(huge, axis=1), problem.lengths[huge], record), 0.0, math.inf
    for _ in range(int(tuning.ORDER)):
        x, move, decrement = model.step(x, correlations)
        correlations += problem.correlations(model.slopes_after(np.zeros_like(model.dual.slopes), move))
        left = _core.duality_gaps(x[None, huge], correlations[None, huge], *of_huge).item()
        gain += decrement / 2
        best = min(best, gain + left)
        if left < wanted * tuning.NEAR:
            break
    return best


def _imbalance(problem: Subproblem, slopes: Floats) -> Floats:
    """A row's slopes should sum to exactly zero. What they leave over is put down to the largest."""
    weights, imbalance = problem.shard.weights, np.zeros(slopes.shape)
    sums = exact_dots(slopes.T * weights, np.ones(1)) / np.maximum(weights, TINY)
    imbalance[problem.rows, np.abs(slopes).argmax(axis=1)] = sums
    return imbalance


def _exact_correlations(problem: Subproblem, columns: Indices, slopes: Floats) -> tuple[Floats, Floats]:
    """Those of these columns, and the intercept's. Centring rounds a column, so it is done afterwards."""
    shard, (values, *structure), sums = problem.shard, problem.shard.matrix.arrays, []
    as_given, scaled = (
        _core.Matrix(values, shard.matrix.n_columns, *structure),
        slopes * shard.weights[:, None],
    )
    for part in np.array_split(columns, 1 + len(columns) // tuning.RUN_LENGTH):
        block = np.zeros((shard.n_rows, len(part)))
        _core.gather(as_given, problem.rows, np.ones(shard.n_rows), shard.positions(part), block)
        sums += [exact_dots(column[:, None], scaled) for column in block.T]
    total = exact_dots(np.full((shard.n_rows, 1), shard.bias), scaled)
    assert problem.centres is not None
    return (sums - problem.centres[columns, None] * total) / shard.n_rows, total / shard.n_rows
