"""The grid of alphas for a path."""

from dataclasses import dataclass, replace

import numpy as np

from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._engine.blas import one_blas_thread
from adsaga._objective.penalty import Penalty
from adsaga._solvers.path import Path
from adsaga._types import EPSILON, TINY, Floats

#: The last alpha over the first under L1, as in glmnet: with more rows than columns, and otherwise.
_TALL_RATIO = 1e-4
_WIDE_RATIO = 1e-2


@dataclass(frozen=True)
class Grid:
    """So many alphas in geometric steps, from the least that leaves no penalised coefficient."""

    count: int
    min_ratio: float | None = None

    def alphas(self, path: Path, n_columns: int) -> Floats:
        """`n_columns` are the caller's, with any empty ones that the path leaves out."""
        problem = path.problem
        with one_blas_thread():
            if (sparse_part := problem.penalty.sparse_part()) is not None:
                largest = _least_empty_alpha(path, sparse_part)
                least = largest * (_TALL_RATIO if problem.n_rows > n_columns else _WIDE_RATIO)
            else:
                largest, least = _ridge_range(problem)
        return np.geomspace(largest, largest * self.min_ratio if self.min_ratio else least, self.count)


def _least_empty_alpha(path: Path, sparse_part: Penalty) -> float:
    """The least that leaves no penalised coefficient, once the free ones are fitted.

    It leaves the path at that model.
    """
    problem = path.problem
    free = sparse_part.free_rows(len(path.x))
    # The gradient is only as accurate as the square root of the gap.
    closely = replace(path.settings, tol=min(path.settings.tol, 1e-6) ** 2)
    x = sparse_part.clip(path.x)
    alpha = 0.0
    while True:
        gradient = problem.check(x).gradient
        largest = max(sparse_part.entry_alpha(x, gradient), TINY**0.5)
        unfitted = np.abs(sparse_part.min_subgradient(x, gradient)[free]).max()
        are_free_ones_fitted = unfitted <= EPSILON**0.5 * np.abs(gradient).max()
        if largest < alpha / 2 or (are_free_ones_fitted and not alpha):
            path.x = x
            return largest
        alpha = 10 * max(largest, alpha)
        x = path.fit(problem.with_penalty(sparse_part.times(alpha)), closely, x).x


def _ridge_range(problem: Problem) -> tuple[float, float]:
    """The largest and the least alpha that matter under a pure L2 penalty.

    It shrinks the model by h / (h + alpha) along a direction in which the loss has the curvature h. So the
    range grows with the square of X's units, and for least squares does not depend on y's.
    """
    is_penalised = (problem.ridge > 0) & (problem.squares > 0)
    if not is_penalised.any():
        return 1.0, 1.0
    inverse_ridge = np.divide(1, problem.ridge, out=np.zeros(len(is_penalised)), where=is_penalised)
    sizes = (problem.squares * inverse_ridge)[is_penalised]
    check = problem.check_aside(problem.constant_model(), with_gradient=True)
    gradient = check.gradient
    direction = inverse_ridge[:, None] * gradient / max(np.abs(gradient[is_penalised]).max(), TINY)
    curvature, square = problem.shards.ask(_curvature_and_square, check.key, direction)
    curvature = curvature / problem.n_rows or problem.curvature
    length = np.vdot(direction, problem.ridge[:, None] * direction)

    # Along the gradient, the largest alpha shrinks the model to a hundredth.
    largest = 100 * curvature * (square / problem.n_rows / length if square else sizes.sum())
    # Where signal and noise are equal, the best alpha is about the Hessian's trace over the number of rows.
    # The median keeps a few columns in large units from raising that, and more rows can tell more signal.
    balanced = curvature * np.median(sizes) * len(sizes) / problem.n_rows
    least = balanced / (100 if problem.n_rows > len(sizes) else 10)
    return float(largest), float(min(least, largest * _TALL_RATIO))


def _curvature_and_square(shard: Shard, key: int | None, direction: Floats) -> tuple[float, float]:
    """Weighted sums of each row's curvature, and of the square of its product with the direction."""
    curvatures = shard.loss.diagonal(shard.curvature(key)).mean(axis=1)
    products = shard.multiply(np.arange(shard.n_rows), direction)
    return float(shard.weights @ curvatures), float(shard.weights @ (products**2).sum(axis=1))
