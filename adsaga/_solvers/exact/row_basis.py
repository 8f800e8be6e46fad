"""With more columns than rows, an L2 penalty keeps the model in the span of the rows.

In an orthonormal basis of that span the problem is the same, with only as many columns as rows.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack, solve_triangular

from adsaga import _core
from adsaga._engine import costs, tuning
from adsaga._engine.settings import Settings
from adsaga._solvers.exact.model import hessian_forms
from adsaga._solvers.exact.newton import Newton
from adsaga._solvers.exact.row_space import greatest_give
from adsaga._solvers.exact.subproblem import Point, Subproblem
from adsaga._solvers.grams import row_gram
from adsaga._types import EPSILON, ROUNDING, SINGLE_EPSILON, TINY, Floats, Indices


class RowBasis:
    """Columns that are free, bounded or far larger than the rest stay out of it, as they are.

    It `is_coarse`, from products in float32, if that is faster and should add less than `tol` to the gap.
    """

    def __init__(self, problem: Subproblem, tol: float) -> None:
        self.problem, shard, ridge = problem, problem.shard, problem.basis_ridge
        gives = np.where(
            problem.is_smooth & (ridge > 0), problem.lengths**2 / np.maximum(ridge, TINY), np.inf
        )
        is_apart = gives > greatest_give(gives, shard.n_rows, 1.0)
        self.apart, self.scales = is_apart.nonzero()[0], ~is_apart * (gives > 0) / np.maximum(ridge, TINY)
        self.is_coarse = (
            problem.has_proof
            and not shard.matrix.is_sparse
            and problem.shape.transposed._replace(width=1, coupled=False).gram_cost > costs.NEGLIGIBLE
            and tuning.ORDER * SINGLE_EPSILON**2 * self.scales.dot(problem.lengths**2) < tol
        )
        if self.is_coarse:
            factor, order = _root(self._kernel(np.float32), tuning.LEAST_SINGLE_PIVOT)
            self.is_coarse = factor.shape[1] >= shard.n_rows - 1  # centring takes one away
        if not self.is_coarse:
            factor, order = _root(self._kernel(np.float64), ROUNDING * shard.n_rows)
        rank = factor.shape[1]
        self.rows, self.triangle = order[:rank].copy(), factor[:rank]
        coordinates = np.zeros((shard.n_rows, rank + len(self.apart) - 1))
        coordinates[order, :rank] = factor
        if len(self.apart) > 1:
            positions = shard.positions(self.apart[:-1], first=rank)
            _core.gather(shard.matrix, problem.rows, np.ones(shard.n_rows), positions, coordinates)
        terms = np.hstack(
            [np.tile([[0], [problem.has_proof], [-np.inf], [np.inf]], rank), problem.terms[:, self.apart]]
        )
        lengths = np.append(np.sqrt(shard.weights @ coordinates**2 / shard.n_rows), shard.bias)
        matrix = _core.Matrix(coordinates, coordinates.shape[1])
        self.reduced = problem.on(matrix, terms, lengths, np.ones(len(lengths)))

    def _kernel(self, dtype: type) -> Floats:
        """Threads each take some of the columns, so long as their matrices together are smaller than X."""
        shard = self.problem.shard

        def of_columns(part: slice) -> Floats:
            scales = np.zeros(len(self.scales))
            scales[part] = self.scales[part]
            return row_gram(shard, scales, dtype)

        return self.problem.in_parts(of_columns, len(self.scales), shard.matrix.n_entries / shard.n_rows**2)

    def reduce(self, x: Floats) -> Floats:
        inside, coordinates = x * (self.scales > 0)[:, None], np.zeros((len(self.rows), x.shape[1]))
        if inside.any():
            coordinates = solve_triangular(
                self.triangle, self.problem.shard.multiply(self.rows, inside), lower=True
            )
        return np.ascontiguousarray(np.vstack([coordinates, x[self.apart]]))

    def expand(self, reduced: Floats) -> Floats:
        if len(self.rows) and self.problem.shard.bias and not self.problem.has_proof:
            reduced = self._shortest(reduced)
        shares = reduced[: len(self.rows)]
        if len(shares):
            shares = solve_triangular(self.triangle, shares, trans="T", lower=True, check_finite=False)
        x = np.zeros((len(self.scales), reduced.shape[1]))
        _core.accumulate(self.problem.shard.matrix, 0.0, self.rows, np.ascontiguousarray(shares), x)
        x *= self.scales[:, None]
        x[self.apart] = reduced[len(self.rows) :]
        return x

    def _shortest(self, reduced: Floats) -> Floats:
        """If the columns can add up to a constant, the intercept takes over that part of the model."""
        constant = np.zeros((len(reduced), 1))
        constant[: len(self.rows), 0] = solve_triangular(self.triangle, np.ones(len(self.rows)), lower=True)
        if np.abs(self.reduced.shard.multiply(self.problem.rows, constant) - 1).max() > EPSILON**0.5:
            return reduced
        share = constant.T @ reduced / np.vdot(constant, constant)
        constant[-1] = -1
        return reduced - constant @ share


def _root(kernel: Floats, least_pivot: float) -> tuple[Floats, Indices]:
    """A Cholesky factor with a column for each independent row, and the order of its rows."""
    # Scaled, so that a short row is not taken for the rounding of a long one.
    norms = np.sqrt(np.maximum(kernel.diagonal(), TINY))[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(kernel / norms / norms.T, least_pivot, lower=True)
    order = pivots.astype(np.intp) - 1
    return np.tril(factor[:, :rank]) * norms[order], order


def in_row_basis(
    problem: Subproblem, x: Floats, alphas: Floats, settings: Settings, may_be_coarse: bool = True
) -> Iterator[Point]:
    """Each gap is proved on the caller's columns. If the basis was too coarse for that, they take over."""
    basis = RowBasis(problem, may_be_coarse * settings.tol * alphas.min())
    newton = Newton(basis.reduced, basis.reduce(x), settings)
    for n_done, alpha in enumerate(alphas):
        *steps, last = newton.minimise(alpha)
        yield from (point._replace(x=x, gap=point.objective) for point in steps)
        x, terms = basis.expand(last.x), problem.scaled_terms(alpha)
        check = problem.check(x, terms, with_gradient=False)
        slope_size = problem.root_mean_square(problem.shard.slopes)
        blur = problem.blur(check, slope_size, newton.model.hessian.mean_curvature)
        if problem.has_proof:
            dual = problem.dual(check, newton.model.dual.slopes)
            gap = problem.gap(check, terms, dual, newton.model.noise) + blur
        else:
            gap = last.gap + abs(check.objective - last.objective)
        point = last._replace(x=x, objective=check.objective, gap=min(gap, check.objective))
        if basis.is_coarse and gap > settings.tol * check.objective and last.ending != "max_iter":
            yield point._replace(ending=None)
            yield from in_row_basis(problem, x, alphas[n_done:], settings, may_be_coarse=False)
            return
        if gap <= settings.tol * check.objective or last.ending == "max_iter" or not hessian_forms(problem):
            shortfall = "max_iter" if last.ending == "max_iter" else "rounding"
            yield point._replace(ending="certified" if gap <= settings.tol * check.objective else shortfall)
        else:
            yield point._replace(ending=None)
            yield from Newton(problem, x, settings).minimise(alpha)
