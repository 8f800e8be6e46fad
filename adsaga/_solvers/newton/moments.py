"""A squared error depends on the rows only through their moments, so a few made-up rows can stand for all.

With the covariance of the columns and the targets as C C', the 2 r rows mean +- sqrt(r) C_k, for the r
columns C_k of C, have the same moments. Only sums leave the shards, and only once for a whole path or for
many targets.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from adsaga._data.grams import BLOCK_CELLS, column_gram
from adsaga._data.problem import Problem
from adsaga._data.reductions import on_table
from adsaga._data.shard import Dataset, Shard
from adsaga._engine import costs
from adsaga._types import EPSILON, ROUNDING, TINY, Floats

#: The most numbers in the moments: 140 MB, and a second or two to factor.
_MAX_CELLS = 4200**2


def pays_for_path(problem: Problem, n_alphas: int) -> bool:
    """Each alpha takes about two steps."""
    if not problem.loss.is_quadratic:
        return False
    shape = costs.Shape.of(problem, np.arange(problem.shape[0]))
    stand_in = costs.Shape(2 * shape.n_columns, shape.n_columns, shape.n_columns, is_sparse=False)
    saved = 2 * n_alphas * (shape.pass_cost - stand_in.pass_cost)
    return (
        shape.cells <= _MAX_CELLS
        and shape.hessian_cost(shape.n_rows) + stand_in.hessian_cost(stand_in.n_rows) < saved
    )


def pays_for_targets(problem: Problem, n_targets: int, fit_cost: float) -> bool:
    """Whether the moments and a small fit for each target cost less than `fit_cost` for each.

    A small fit is a Hessian and about four passes. A target's share of the moments is a fraction of a real
    pass, since many are read side by side.
    """
    shape = costs.Shape.of(problem, np.arange(problem.shape[0]))
    size = shape.n_columns + n_targets
    stand_in = costs.Shape(2 * size, shape.n_columns, shape.n_columns, is_sparse=False)
    each = stand_in.hessian_cost(stand_in.n_rows) + 4 * stand_in.pass_cost + shape.pass_cost / 4
    once = shape.hessian_cost(shape.n_rows) + 2 * costs.of_factoring(size)
    return size**2 <= _MAX_CELLS and once + n_targets * each < n_targets * fit_cost


class StandIn(NamedTuple):
    problem: Problem  # of the first target
    rows: Dataset  # with a column of y for each target
    #: The moments cannot show how nearly dependent columns differ, so on these rows they depend exactly.
    #: This is the most that it changes a column, as a share of its length; or 0 if there are none.
    hidden: float
    growth: float  # of a model's terms, if they are written in the independent columns

    def rounding(self, models: Floats, objectives: Floats, alphas: Floats, target: int = 0) -> Floats:
        """How far that of the moments may move each objective, which the gaps on its rows do not count."""
        problem, lengths, y = self.problem, self.problem.lengths, self.rows.y[:, target]
        spread = float(y.std() if problem.fit_intercept else np.sqrt(np.mean(y**2)))
        terms = np.abs(models[:, :, 0]) @ lengths
        errors = 2 * ROUNDING * (self.growth * (terms + spread)) ** 2
        if not self.hidden:
            return errors
        # The true optimum may lie as far along what is hidden as the penalty lets it.
        by_kinks, by_curvature = problem.penalty.reaches(lengths)
        reach = np.minimum(by_kinks * objectives / alphas, by_curvature * np.sqrt(2 * objectives / alphas))
        of_residuals = self.hidden * (terms + reach + 2 * spread)
        return errors + of_residuals * (np.sqrt(2 * objectives) + 3 * of_residuals)


def with_same_moments(problem: Problem, targets: range | None = None) -> StandIn:
    """For the problem's own target, or for these columns of the shards' y."""
    centres = problem.target_means if targets is None else problem.shards.ask(_sums, targets) / problem.n_rows
    centres, n_columns = centres * problem.fit_intercept, problem.shape[0] - 1
    moments = problem.shards.ask(_moments, targets, centres) / problem.n_rows
    means = moments[n_columns] if problem.fit_intercept else np.zeros(len(moments))
    covariance = np.delete(np.delete(moments - np.outer(means, means), n_columns, axis=0), n_columns, axis=1)
    means = np.delete(means, n_columns)
    lengths = np.sqrt(np.maximum(covariance.diagonal(), TINY))[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(covariance / lengths / lengths.T, EPSILON**0.5, lower=True)
    factor, order = np.tril(factor[:, :rank]), pivots - 1
    root = np.zeros((len(covariance), max(rank, 1)))
    root[order, :rank] = factor * np.sqrt(rank)
    made_up = means + np.hstack([root, -root]).T * lengths.T
    table, weights = np.ascontiguousarray(made_up[:, :n_columns]), np.ones(len(made_up))
    rows = Dataset(table, made_up[:, n_columns:] + centres, weights)
    shard = rows.shard(0, rows.n_rows)
    shard.select_target(0)
    shard.bind(problem.loss, problem.fit_intercept, shard.y, weights, 0)
    stand_in = on_table(problem, shard, table, problem.penalty)

    dependent = rank + np.flatnonzero(covariance.diagonal()[order[rank:]] > 0)
    if not len(dependent):
        return StandIn(stand_in, rows, 0.0, 1.0)
    # Each of these, less what the independent columns explain of it, is measured on the real rows.
    differences = np.zeros((len(covariance), len(dependent)))
    differences[order[:rank]] = -solve_triangular(factor[:rank], factor[dependent].T, trans="T", lower=True)
    differences[order[dependent], np.arange(len(dependent))] = 1
    growth = float(np.abs(differences).sum(axis=0).max())
    differences /= lengths
    squares = problem.shards.ask(_squared_differences, differences, means @ differences, targets, centres)
    return StandIn(stand_in, rows, float(squares.max() / problem.n_rows) ** 0.5 + ROUNDING * growth, growth)


def _centred_targets(
    shard: Shard, targets: range | None, centres: Floats, width: int = 0
) -> Iterator[tuple[slice, Floats]]:
    """The targets less their centres and the offset, for one block of rows after another.

    A block stays in cache, and so does the caller's own array of `width` numbers for each of its rows.
    """
    y = shard.targets[:, None] if targets is None else shard.all_targets[:, targets.start : targets.stop]
    for start, stop in shard.ranges(shard.n_rows, BLOCK_CELLS // max(len(centres), width) + 1):
        block = np.subtract(y[start:stop], centres, order="C")
        yield slice(start, stop), block if shard.offset is None else block - shard.offset[start:stop, None]


def _sums(shard: Shard, targets: range) -> Floats:
    return shard.weights @ shard.all_targets[:, targets.start : targets.stop]


def _squared_differences(
    shard: Shard, differences: Floats, means: Floats, targets: range | None, centres: Floats
) -> Floats:
    """Of some combinations of the columns and the targets, about their means."""
    of_columns, squares = np.vstack([differences[: -len(centres)], -means]), np.zeros(len(means))
    for rows, block in _centred_targets(shard, targets, centres, len(means)):
        values = shard.multiply(shard.rows[rows], of_columns)
        values += block @ differences[-len(centres) :]
        squares += shard.weights[rows] @ np.square(values, out=values)
    return squares


def _moments(shard: Shard, targets: range | None, centres: Floats) -> Floats:
    """Of the columns, the intercept's 1 and the targets less their `centres`."""
    size, weighted = shard.matrix.n_columns + 1, np.flatnonzero(shard.weights)
    links, squares = np.zeros((size, len(centres))), np.zeros((len(centres), len(centres)))
    for rows, block in _centred_targets(shard, targets, centres):
        shard.correlate(shard.rows[rows], block, links)
        block *= np.sqrt(shard.weights[rows, None])
        squares += block.T @ block
    gram = column_gram(shard, weighted, shard.weights[weighted], np.arange(size))
    return np.block([[gram, links], [links.T, squares]])
