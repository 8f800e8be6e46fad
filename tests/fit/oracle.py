"""The objective in plain NumPy, and its minimum by SciPy: what every fit is held against."""

import numpy as np
from scipy import optimize, sparse, special

from adsaga import ADSAGAClassifier, ADSAGARegressor

REGRESSION_LOSSES = "squared_error", "huber"
LOSSES = (*REGRESSION_LOSSES, "log_loss", "squared_hinge")


def estimator(loss, **parameters):
    return (ADSAGARegressor if loss in REGRESSION_LOSSES else ADSAGAClassifier)(loss, **parameters)


def losses_and_slopes(loss, margins, y, epsilon=1.35):
    """Margins have one column for each output, and a classifier's y holds class indices."""
    if loss in REGRESSION_LOSSES:
        limit = epsilon if loss == "huber" else 1e150
        residuals = margins - y[:, None]
        return special.huber(limit, residuals[:, 0]), np.clip(residuals, -limit, limit)
    width = margins.shape[1]
    signs = np.where(y[:, None] == np.arange(width) + (width == 1), 1.0, -1.0)
    if loss == "squared_hinge":
        shortfalls = np.maximum(1 - signs * margins, 0)
        return (shortfalls**2).sum(axis=1), -2 * signs * shortfalls
    if width == 1:
        return np.logaddexp(0, -signs * margins)[:, 0], -signs * special.expit(-signs * margins)
    return -special.log_softmax(margins, axis=1)[signs > 0], special.softmax(margins, axis=1) - (signs > 0)


def _prepared(model, X, y, weights):
    X = np.asarray(X.toarray() if sparse.issparse(X) else X, float)
    weights = np.ones(len(X)) if weights is None else np.asarray(weights, float)
    if model.loss not in REGRESSION_LOSSES:
        y = np.unique(y, return_inverse=True)[1]
    return X, np.asarray(y), weights / weights.sum()


def _penalty(model, w):
    return model.alpha * (model.l1_ratio * np.abs(w).sum() + (1 - model.l1_ratio) * (w**2).sum() / 2)


def objective(model, X, y, weights=None):
    X, y, weights = _prepared(model, X, y, weights)
    w = np.atleast_2d(model.coef_).T
    return weights @ losses_and_slopes(model.loss, X @ w + model.intercept_, y)[0] + _penalty(model, w)


def optimum(model, X, y, weights=None):
    """L-BFGS-B on standardised columns, with each coefficient split into a positive and a negative part."""
    X, y, weights = _prepared(model, X, y, weights)
    width = 1 if model.loss in REGRESSION_LOSSES or y.max() == 1 else y.max() + 1
    X = X - weights @ X * model.fit_intercept
    scales = 1 / np.sqrt(weights @ X**2 + model.alpha + 1e-30)[:, None]
    l1, l2, size = model.alpha * model.l1_ratio, model.alpha * (1 - model.l1_ratio), X.shape[1] * width

    def evaluate(point):
        up, down = point[: 2 * size].reshape(2, -1, width) * scales
        w = up - down
        losses, slopes = losses_and_slopes(model.loss, X @ w + point[2 * size :], y)
        gradient = X.T @ (weights[:, None] * slopes) + l2 * w
        value = weights @ losses + l1 * (up + down).sum() + l2 * (w**2).sum() / 2
        parts = (l1 + gradient) * scales, (l1 - gradient) * scales, weights @ slopes * model.fit_intercept
        return value, np.concatenate([part.ravel() for part in parts])

    bounds = [(0 if l1 else None, None)] * (2 * size) + [(None, None)] * width
    options = {"ftol": 0, "gtol": 0, "maxiter": 5000, "maxfun": 10000, "maxcor": 30}
    start = np.zeros(len(bounds))
    return optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun


def assert_optimal(model, X, y, weights=None):
    reached, least = objective(model, X, y, weights), optimum(model, X, y, weights)
    assert reached <= least * (1 + 1.1e-6) + 1e-14
    assert abs(model.objective_ - reached) <= 1e-9 * reached + 1e-14


def make_data(loss, n_rows=200, n_columns=8, n_classes=2, density=1.0, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(n_rows, n_columns)) * (random.random((n_rows, n_columns)) < density)
    scores = X @ random.normal(size=(n_columns, n_classes))
    scores = scores / scores.std() + 0.7 * random.normal(size=scores.shape) + np.linspace(0.5, 0, n_classes)
    if loss in REGRESSION_LOSSES:
        return X, 3 * scores[:, 0]
    y = scores.argmax(axis=1)
    y[:n_classes] = np.arange(n_classes)
    return X, y
