"""From sampled Gram matrices to the factored blocks of a metric."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
from scipy.linalg import lapack, solve_triangular

from adsaga import _core
from adsaga._engine.tuning import CHOLESKY_JITTER, GUESSING_SWEEPS, ORDER, PIVOT_JITTER
from adsaga._objective.penalty import Penalty
from adsaga._solvers.working_set import WorkingSet
from adsaga._types import TINY, Floats, Indices


def factor_blocks(
    working_set: WorkingSet, x: Floats, gradient: Floats, grams: Floats
) -> tuple[list[_core.HessianBlock], float]:
    """The blocks, and the least pivot that any had. `grams` is overwritten."""
    problem, columns, width = working_set.problem, working_set.columns, working_set.problem.loss.width
    if not len(columns):
        return [], 1.0
    penalty, squares = problem.penalty, problem.squares[columns]
    n_levels = working_set.n_levels
    # Where no sampled row is curved, a step must still be finite. Updates may have rounded a sum below zero.
    typical = float(np.abs(_diagonals(grams, n_levels) / squares).mean()) or problem.curvature
    floors = np.maximum(CHOLESKY_JITTER * typical * problem.squares, TINY)
    all_places = columns[None, :] * width + np.arange(width)[:, None]
    if working_set.coupled:
        (lower, upper), free = penalty.limits(len(x)), penalty.free_rows(len(x))
        is_free = np.isin(columns, free[np.isinf(lower[free]) & np.isinf(upper[free])])
        grams, all_places = couple(grams, width, np.flatnonzero(is_free))[None], all_places.reshape(1, -1)
    blocks: list[_core.HessianBlock] = []
    least_pivot = 1.0
    for gram, places in zip(grams, all_places, strict=True):
        diagonal = _diagonals(gram, n_levels) + problem.ridge[places // width]
        scales = 1 / np.sqrt(np.maximum(diagonal, floors[places // width]))
        gram *= scales[: gram.shape[1]]
        gram *= scales[:, None]
        if not penalty.is_smooth:
            blocks.append(_lasso_block(gram, places, scales, penalty, x, gradient))
            continue
        if n_levels:
            links = gram[-n_levels:]
            explained = links[:, :-1].T @ links[:, :-1]
            factor = _cholesky(gram[:-n_levels, :-1] - explained, CHOLESKY_JITTER, 1 - explained.diagonal())
            blocks.append(_core.SchurBlock(places, scales, factor, links))
        else:
            blocks.append(_core.CholeskyBlock(places, scales, factor := _cholesky(gram, CHOLESKY_JITTER)))
        least_pivot = min(least_pivot, float(factor.diagonal().min()) ** 2)
    return blocks, least_pivot


def _diagonals(grams: Floats, n_levels: int) -> Floats:
    size = grams.shape[-2] - n_levels
    return np.append(grams.diagonal(axis1=-2, axis2=-1)[..., :size], grams[..., size:, -1], axis=-1)


def couple(grams: Floats, width: int, pinned: Iterable[int] = ()) -> Floats:
    """The multinomial Hessian: each pair of classes resists only the difference of their coefficients.

    Adding one number to all of a free column's coefficients changes nothing, so `pinned` columns forbid it.
    """
    size = grams.shape[1]
    hessian = np.zeros((width, size, width, size))
    for gram, (first, second) in zip(grams, combinations(range(width), 2), strict=True):
        hessian[first, :, first] += gram
        hessian[second, :, second] += gram
        hessian[first, :, second] = hessian[second, :, first] = -gram
    for at in pinned:
        hessian[:, at, :, at] += np.diagonal(hessian[:, at, :, at]).min() / width
    return hessian.reshape(width * size, -1)


def _lasso_block(
    gram: Floats, places: Indices, scales: Floats, penalty: Penalty, x: Floats, gradient: Floats
) -> _core.LassoBlock:
    rows = places // x.shape[1]
    thresholds, (lower, upper) = (
        penalty.thresholds(len(x))[rows] * scales,
        np.array(penalty.limits(len(x)))[:, rows],
    )
    guess, residual = (
        x.ravel()[places] / scales,
        penalty.smooth_gradient(x, gradient).ravel()[places] * scales,
    )
    np.fill_diagonal(gram, 1 + PIVOT_JITTER)
    free, start = ~penalty.is_held(x).ravel()[places], guess.copy()
    _core.sweep_coordinates(
        gram, thresholds, lower / scales, upper / scales, guess, residual, GUESSING_SWEEPS
    )
    free |= guess != start  # starting with those that will soon be free saves a pivot for each
    order = np.argsort(~free, kind="stable")
    tableau = _sweep(gram.take(order, axis=0).take(order, axis=1), int(free.sum()))
    flags = free[order].astype(np.uint8)
    pieces = thresholds[order], lower[order], upper[order]
    return _core.LassoBlock(places[order], scales[order], tableau, flags, *pieces, PIVOT_JITTER)


def _cholesky(matrix: Floats, jitter: float, diagonal: Floats | float = 1.0) -> Floats:
    """The lower factor of a matrix, which it overwrites, with this diagonal plus as little as will do."""
    matrix = np.ascontiguousarray(matrix)
    while jitter < len(matrix):
        np.fill_diagonal(matrix, diagonal + jitter)
        if _core.cholesky(matrix):
            return matrix
        jitter *= ORDER
    return np.eye(len(matrix))


def _sweep(matrix: Floats, n_free: int) -> Floats:
    """Goodnight's sweep operator, in place, on the first `n_free` coordinates at once."""
    if n_free:
        free, held = slice(n_free), slice(n_free, None)
        factor = _cholesky(matrix[free, free], PIVOT_JITTER).T
        # By way of the inverse, rounding would swamp the jitter in what is left of the held part.
        halfway = solve_triangular(factor, matrix[free, held], trans="T", check_finite=False)
        solved = solve_triangular(factor, halfway, check_finite=False)
        matrix[held, held] -= halfway.T @ halfway
        upper = lapack.dpotri(factor, overwrite_c=True)[0]
        inverse = upper + upper.T
        np.fill_diagonal(inverse, upper.diagonal())
        matrix[free, free], matrix[free, held], matrix[held, free] = -inverse, solved, solved.T
    return matrix
