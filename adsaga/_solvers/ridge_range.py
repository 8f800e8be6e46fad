"""The alphas that matter under a pure L2 penalty, which leaves no coefficient at zero.

It shrinks the model by h / (h + alpha) along a direction in which the loss has the curvature h. So the range
follows the curvature: it grows with the square of X's units, and for least squares does not depend on y's.
"""

import numpy as np

from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._engine.tuning import ORDER
from adsaga._types import TINY, Floats


def ridge_range(problem: Problem) -> tuple[float, float]:
    """The largest and the least, for the problem's penalty as that of an alpha of 1."""
    is_held = (problem.ridge > 0) & (problem.squares > 0)
    if not is_held.any():
        return 1.0, 1.0
    gives = np.divide(1, problem.ridge, out=np.zeros(len(is_held)), where=is_held)
    sizes = (problem.squares * gives)[is_held]
    gradient = problem.check(problem.constant_model()).gradient
    direction = gives[:, None] * gradient / max(np.abs(gradient[is_held]).max(), TINY)
    curvature, square = problem.shards.ask(_curvature_and_square, direction)
    curvature = curvature / problem.n_rows or problem.curvature
    length = np.vdot(direction, problem.ridge[:, None] * direction)

    # The model sets out against the gradient, and the largest alpha leaves a hundredth of that move.
    largest = ORDER**2 * curvature * (square / problem.n_rows / length if square else sizes.sum())
    # Where signal and noise are equal, the best alpha is about the Hessian's trace over the number of rows.
    # The median keeps a few columns in large units from raising that, and more rows can tell more signal.
    balanced = curvature * np.median(sizes) * len(sizes) / problem.n_rows
    least = balanced / ORDER ** (1 + (problem.n_rows > len(sizes)))
    return float(largest), float(min(least, largest / ORDER ** (2 * 2)))


def _curvature_and_square(shard: Shard, direction: Floats) -> tuple[float, float]:
    """Weighted sums of each row's curvature, and of the square of its product with the direction."""
    curvatures = shard.loss.diagonal(shard.curvature()).mean(axis=1)
    products = shard.multiply(np.arange(shard.n_rows), direction)
    return float(shard.weights @ curvatures), float(shard.weights @ (products**2).sum(axis=1))
