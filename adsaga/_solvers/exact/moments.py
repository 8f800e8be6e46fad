"""A squared error depends on the rows only through their moments, so a few made-up rows can stand for all."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from adsaga import _core
from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._engine.settings import Settings
from adsaga._solvers.exact import solver
from adsaga._solvers.exact.stretches import Stretch, in_stretches
from adsaga._solvers.exact.subproblem import Subproblem, bound_like
from adsaga._solvers.grams import add_gram
from adsaga._types import EPSILON, ROUNDING, TINY, Floats


def minimise(problem: Problem, x: Floats, alphas: Floats, settings: Settings) -> Iterator[Stretch]:
    """It stops short where the rounding of the moments would show in the gap."""
    stand_in = _with_same_moments(problem)
    if stand_in is None:
        return
    spread = float(stand_in.shard.targets.std()) if problem.fit_intercept else (2 * problem.zero_loss) ** 0.5
    points = solver.minimise(stand_in, x, alphas, replace(settings, tol=settings.tol / 2))
    for stretch in in_stretches(points, stand_in):
        gaps = stretch.gaps + 2 * ROUNDING * (np.abs(stretch.x[..., 0]) @ stand_in.lengths + spread) ** 2
        count = int(np.append(gaps <= settings.tol * stretch.objectives, False).argmin())
        if count:
            yield Stretch(
                stretch.x[:count], stretch.objectives[:count], gaps[:count], stretch.endings[:count]
            )
        if count < len(gaps):
            return


def _with_same_moments(problem: Problem) -> Subproblem | None:
    """Rows at the mean plus and minus each column of a root of the covariance. Only sums leave the shards.

    None if the columns are so nearly dependent that their moments hide how they differ.
    """
    centre = float(problem.target_means[0]) * problem.fit_intercept
    moments = problem.shards.ask(_moments, centre) / problem.n_rows
    means = moments[-2] * problem.fit_intercept
    covariance = np.delete(np.delete(moments - np.outer(means, means), -2, axis=0), -2, axis=1)
    lengths = np.sqrt(np.maximum(covariance.diagonal(), TINY))[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(covariance / lengths / lengths.T, lower=True)
    is_varied = covariance.diagonal() > 0
    if rank < is_varied.sum() or factor[rank - 1, rank - 1] ** 2 < EPSILON**0.5:
        return None
    root = np.zeros((len(covariance), max(rank, 1)))
    root[pivots - 1, :rank] = np.tril(factor[:, :rank]) * np.sqrt(rank)
    rows = np.delete(means, -2) + np.hstack([root, -root]).T * lengths.T
    matrix = _core.Matrix(np.ascontiguousarray(rows[:, :-1]), rows.shape[1] - 1)
    shard = bound_like(problem, matrix, rows[:, -1] + centre, np.ones(len(rows)), None)
    return Subproblem.of(problem, shard, np.ones(problem.shape[0]))


def _moments(shard: Shard, centre: float) -> Floats:
    """Of the columns, the intercept's 1 and the target less `centre`."""
    size, rows = shard.matrix.n_columns + 1, np.arange(shard.n_rows)
    targets = shard.targets - centre - (0 if shard.offset is None else shard.offset)
    gram, moments = np.zeros((size, size)), np.empty((size + 1, size + 1))
    if shard.weights.any():
        add_gram(shard, rows, shard.weights, np.arange(size, dtype=np.int32), gram, np.float64)
    moments[:-1, :-1] = gram
    moments[-1, :-1] = moments[:-1, -1] = shard.correlate(rows, targets[:, None])[:, 0]
    moments[-1, -1] = shard.weights @ targets**2
    return moments
