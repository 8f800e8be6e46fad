"""The quadratic model in the space of the columns: from a Gram matrix, or from its square root."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from adsaga import _core
from adsaga._engine import costs, tuning
from adsaga._objective.losses import Multinomial
from adsaga._solvers.exact.subproblem import Subproblem
from adsaga._solvers.grams import add_gram, dense_blocks
from adsaga._types import EPSILON, TINY, Floats, Indices


class Step(NamedTuple):
    target: Floats
    move: Floats  # to the target, with digits that their difference lacks
    decrement: float  # twice what it should gain, if it meets no kink or bound


class Hessian(ABC):
    """That of the loss, where the rows have this `curvature`."""

    #: The least share of a free column's curvature that the others leave unexplained.
    least_pivot = 1.0
    #: Whether the latest step gave up before it reached the minimum.
    is_stuck = False

    def __init__(self, problem: Subproblem, curvature: Floats) -> None:
        self.problem, self.curvature = problem, curvature
        self.weighted = curvature * (problem.shard.weights / problem.shard.n_rows)[:, None]
        self.mean_curvature = float(problem.shard.loss.diagonal(self.weighted).sum()) or 1.0

    @abstractmethod
    def penalise(self, terms: Floats) -> None:
        """Set the penalty, before the first step and whenever it changes."""

    @abstractmethod
    def step(self, x: Floats, gradient: Floats, noise: float) -> Step:
        """To the minimum of the penalty plus the quadratic that has this gradient at x."""


class _ColumnSpace(Hessian):
    """It has a block for each output, or one for all outputs if the loss couples them."""

    def __init__(self, problem: Subproblem, curvature: Floats) -> None:
        super().__init__(problem, curvature)
        loss, self.columns = problem.shard.loss, problem.lengths.nonzero()[0]
        self.positions = problem.shard.positions(self.columns)
        places = self.columns * loss.width + np.arange(loss.width)[:, None]
        self.places = places.reshape(1, -1) if loss.couples_outputs else places
        self.place_columns = self.places[0] // loss.width
        # Where no row is curved, a step must still be finite.
        self.floors = np.maximum(EPSILON**2 * self.mean_curvature * problem.lengths**2, TINY)
        self.sets: list[_core.ActiveSet] = []
        self.ridge = np.zeros(0)
        self.matrices = [self._coupled()] if loss.couples_outputs else list(map(self._block, self.weighted.T))

    @abstractmethod
    def _block(self, weights: Floats) -> Floats: ...

    @abstractmethod
    def _coupled(self) -> Floats: ...

    @abstractmethod
    def _factor(self, matrix: Floats, ridge: Floats) -> _core.Factor: ...

    def _gauge(self, diagonal: Floats) -> Floats:
        """Adding one number to all of a column's coefficients changes no prediction.

        If their penalty is smooth they are best with a mean of zero, and this stiffness holds them to it.
        """
        width = self.problem.shard.loss.width
        return self.problem.is_smooth[self.columns] * diagonal.reshape(width, -1).min(axis=0) / width

    def penalise(self, terms: Floats) -> None:
        ridge = (terms[1] + self.floors)[self.place_columns]
        if not self.sets or (ridge != self.ridge).any():
            rank = len(ridge) if terms[1].any() else self.curvature.size // len(self.places)
            self.sets = [_core.ActiveSet(self._factor(matrix, ridge), rank) for matrix in self.matrices]
        self.terms, self.ridge = terms, ridge

    def step(self, x: Floats, gradient: Floats, noise: float) -> Step:
        target, move, decrement = x.copy(), np.zeros(x.shape), 0.0
        noise /= self.mean_curvature**0.5
        for active_set, places in zip(self.sets, self.places, strict=True):
            decrement += active_set.minimise(places, x, gradient, self.terms, noise, target, move)
        return Step(target, move, abs(decrement))

    @property
    def least_pivot(self) -> float:  # type: ignore[override]
        return min(active_set.factor.least_pivot for active_set in self.sets)


class GramHessian(_ColumnSpace):
    def _block(self, weights: Floats) -> Floats:
        problem, size, rows = self.problem, len(self.columns), _curved_rows(weights)

        def of_rows(part: slice) -> Floats:
            gram = np.zeros((size, size))
            if len(rows) and size:
                add_gram(problem.shard, rows[part], weights[rows[part]], self.positions, gram, np.float64)
            return gram

        # Each thread needs a matrix of its own, and enough work to repay that.
        cost = len(rows) * min(costs.of_gram_row(problem.shape.entries, size))
        most_parts = min(cost / (costs.NEGLIGIBLE + size**2), 1 + tuning.MAX_HESSIAN_CELLS / (1 + size**2))
        return problem.in_parts(of_rows, len(rows), most_parts)

    def _coupled(self) -> Floats:
        """Each pair of classes resists the difference of their coefficients. In this form nothing cancels."""
        shard, size, width = self.problem.shard, len(self.columns), self.curvature.shape[1]
        roots = np.sqrt(self.weighted.sum(axis=1, keepdims=True)) * Multinomial.shares(self.curvature)
        gram, rows = np.zeros((width * size,) * 2), self.problem.rows
        for part, block in dense_blocks(shard, rows, np.ones(len(rows)), self.positions, size, width):
            spread = (roots[part, :, None] * block[:, None, :]).reshape(len(block), -1)
            _core.add_triangle(spread, False, -1.0, gram)
        _core.fold(gram)
        pairs, classes, columns = gram.reshape(width, size, width, size), np.arange(width), np.arange(size)
        pairs[classes, :, classes] = 0
        pairs[classes, :, classes] = -pairs.sum(axis=2)
        pairs[:, columns, :, columns] += self._gauge(gram.diagonal())[:, None, None]
        return gram

    def _factor(self, matrix: Floats, ridge: Floats) -> _core.Factor:
        return _core.CholeskyFactor(matrix, ridge, tuning.CHOLESKY_JITTER)


class OrthogonalHessian(_ColumnSpace):
    """A Gram matrix loses half the digits by which similar columns differ. A QR factor keeps them."""

    def _block(self, weights: Floats) -> Floats:
        rows, triangle = _curved_rows(weights, EPSILON**2), np.zeros((0, len(self.columns)))
        arguments = rows, np.sqrt(weights[rows]), self.positions, len(self.columns)
        for _, block in dense_blocks(self.problem.shard, *arguments):
            triangle = _triangle(triangle, block)
        return triangle

    def _coupled(self) -> Floats:
        shard, size, width = self.problem.shard, len(self.columns), self.curvature.shape[1]
        rows, shares, triangle = (
            self.problem.rows,
            Multinomial.shares(self.curvature),
            np.zeros((0, width * size)),
        )
        for part, block in dense_blocks(shard, rows, np.ones(len(rows)), self.positions, size, width**2):
            roots = np.sqrt(self.weighted[part, :, None]) * (np.eye(width) - shares[part, None, :])
            triangle = _triangle(
                triangle, (roots[..., None] * block[:, None, None, :]).reshape(-1, width * size)
            )
        gauge = np.diag(np.sqrt(self._gauge(np.square(triangle).sum(axis=0))))
        return np.vstack([triangle, np.tile(gauge, width)])

    def _factor(self, matrix: Floats, ridge: Floats) -> _core.Factor:
        roots = np.sqrt(ridge + EPSILON**2 * np.square(matrix).sum(axis=0))
        return _core.OrthogonalFactor(_triangle(matrix, np.diag(roots)).T.copy(), tuning.CHOLESKY_JITTER)


def _curved_rows(weights: Floats, negligible: float = EPSILON) -> Indices:
    return (weights > negligible * weights.max()).nonzero()[0]


def _triangle(upper: Floats, lower: Floats) -> Floats:
    """The R of a QR factorisation of two matrices, one above the other."""
    return qr(np.vstack([upper, lower]), overwrite_a=True, mode="r", check_finite=False)[0][: upper.shape[1]]
