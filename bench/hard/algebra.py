"""Solves with AᵀA + diag(d) that stay accurate for columns of any size, nearly dependent or very many."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, solve_triangular

Solve = Callable[[np.ndarray], np.ndarray]

WELL_CONDITIONED = 1e-4  # a smaller pivot has lost half its digits in the Gram matrix
DAMPING = 1e-10  # of a column's length: what exactly dependent columns are given to stand on


def factorise(A: np.ndarray, diagonal: np.ndarray) -> Solve:
    n_rows, n_columns = A.shape
    if n_columns <= 2 * n_rows + 50:
        return partial(_solve, _root(A, diagonal))

    # Woodbury's identity eliminates the columns that their diagonal holds most firmly.
    by_firmness = np.argsort(diagonal / (np.einsum("ij,ij->j", A, A) + 1e-300))
    kept, gone = np.split(by_firmness, [n_rows + 10])
    A_kept, root_gone = A[:, kept], np.sqrt(diagonal[gone])
    A_gone = A[:, gone] / root_gone
    K = _root(A_gone.T, np.ones(n_rows))
    S = _root(solve_triangular(K, A_kept, trans="T", check_finite=False), diagonal[kept])

    def solve(right: np.ndarray) -> np.ndarray:
        x, scaled = np.empty(n_columns), right[gone] / root_gone
        pushed = A_gone @ scaled
        x[kept] = _solve(S, right[kept] - A_kept.T @ _solve(K, pushed))
        x[gone] = (scaled - A_gone.T @ _solve(K, A_kept @ x[kept] + pushed)) / root_gone
        return x

    return solve


def _solve(R: np.ndarray, right: np.ndarray) -> np.ndarray:
    return cho_solve((R, False), right, check_finite=False)


def _root(A: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """An upper triangular R with RᵀR = AᵀA + diag(diagonal): by Cholesky if that is safe, or else by QR."""
    gram = A.T @ A + np.diag(diagonal)
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1
    try:
        R = cholesky(gram / lengths / lengths[:, None], check_finite=False)
        if R.diagonal().min() > WELL_CONDITIONED:
            return R * lengths
    except LinAlgError:
        pass
    stacked = np.vstack([A / lengths, np.diag(np.hypot(np.sqrt(diagonal) / lengths, DAMPING))])
    return np.linalg.qr(stacked, mode="r") * lengths
