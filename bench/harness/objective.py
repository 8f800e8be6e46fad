"""The one objective that scores every solver, and the least value known for it."""

import math

import numpy as np
from scipy import sparse
from scipy.special import expit, logsumexp
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge

from bench.harness.cache import Notes
from bench.harness.workloads import Problem

FEW_COLUMNS = 2000  # up to here a Hessian is cheap to form and factorise


def objective(problem: Problem, coef: np.ndarray, intercept: np.ndarray | float = 0.0) -> float:
    """Mean loss plus penalty, in double precision. A multinomial ``coef`` has one row a class."""
    X, y, loss, alpha, l1_ratio = problem
    coef = np.asarray(coef, dtype=np.float64)
    if problem.is_multinomial:
        scores = X @ coef.T + intercept
        losses = logsumexp(scores, axis=1) - scores[np.arange(len(y)), y.astype(int)]
    elif loss == "log_loss":
        losses = np.logaddexp(0, -y * (X @ coef.ravel() + intercept))
    elif loss == "squared_error":
        losses = (X @ coef.ravel() + intercept - y) ** 2 / 2
    else:
        raise ValueError(f"cannot score the loss {loss!r}")
    penalty = l1_ratio * np.abs(coef).sum() + (1 - l1_ratio) * np.square(coef).sum() / 2
    return float(losses.mean() + alpha * penalty)


def solve_tightly(problem: Problem, fit_intercept: bool) -> float:
    """The objective after a solve, by none of our code, that goes far beyond the accuracy being timed."""
    is_tall = problem.X.shape[0] > problem.X.shape[1]
    if problem.loss == "squared_error" and problem.l1_ratio:
        model = ElasticNet(problem.alpha, l1_ratio=problem.l1_ratio, precompute=is_tall)
        model.set_params(tol=1e-11, max_iter=1_000_000)
    elif problem.loss == "squared_error":
        solver = "cholesky" if min(problem.X.shape) <= FEW_COLUMNS else "sparse_cg"
        model = Ridge(alpha=1 / problem.C, solver=solver, tol=1e-12)
    elif problem.l1_ratio:
        model = LogisticRegression(C=problem.C, l1_ratio=problem.l1_ratio, solver="saga", tol=1e-7)
        model.set_params(max_iter=10_000, random_state=0)
    elif sparse.issparse(problem.X) or problem.is_multinomial or not is_tall:
        model = LogisticRegression(C=problem.C, solver="newton-cg", tol=1e-9)
    else:
        return _logistic_newton(problem, fit_intercept)
    model.set_params(fit_intercept=fit_intercept).fit(problem.X, problem.y)
    return objective(problem, model.coef_, model.intercept_)


def _logistic_newton(problem: Problem, fit_intercept: bool) -> float:
    """Damped Newton on dense rows. scikit-learn's gives up on unscaled columns beside an intercept."""
    X, y = np.column_stack([problem.X, np.full(len(problem.y), float(fit_intercept))]), problem.y
    ridge = np.full(X.shape[1], problem.alpha)
    ridge[-1] *= not fit_intercept

    def value(w: np.ndarray) -> float:
        return objective(problem, w[:-1], w[-1])

    w = np.zeros(X.shape[1])
    while True:
        doubt = expit(-y * (X @ w))
        weighted = X * np.sqrt(doubt * (1 - doubt) / len(y))[:, None]
        gradient = ridge * w - X.T @ (y * doubt) / len(y)
        step = np.linalg.solve(weighted.T @ weighted + np.diag(ridge), gradient)
        before = value(w)
        if gradient @ step <= 1e-13 * before:
            return before
        while value(w - step) > before:
            step /= 2
        w -= step


class Optimum:
    """The least objective known for a workload: a tight solve's, until some solver goes lower."""

    def __init__(self, name: str, problem: Problem, fit_intercept: bool = False) -> None:
        self._notes = Notes("optima")
        self._key = f"{name}, {problem.signature}, intercept={fit_intercept}"
        self.value: float = self._notes.get(self._key)
        if self.value is None:
            self._lower_to(solve_tightly(problem, fit_intercept))

    def excess(self, value: float) -> float:
        """(f − f*) / f*, after taking f as the new f* if it is lower."""
        if value < self.value:
            self._lower_to(value)
        return math.inf if math.isnan(value) else (value - self.value) / self.value

    def _lower_to(self, value: float) -> None:
        self.value = value
        self._notes.set(self._key, value)
