"""A feature on an input, with an objective that shares no code with any solver."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, log_softmax, xlogy

import adsaga
from bench.doors import inputs

#: A loss's value and slope at the margins z. Huber's epsilon is 1, Tweedie's power 1.5, and theta 3.
LOSSES: dict[str, Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]] = {
    "squared_error": lambda z, y: ((z - y) ** 2 / 2, z - y),
    "huber": lambda z, y: ((s := np.clip(z - y, -1, 1)) * (z - y - s / 2), s),
    "log_loss": lambda z, y: (np.logaddexp(0, z) - y * z, expit(z) - y),
    "binomial": lambda z, y: (np.logaddexp(0, z) - y * z + xlogy(y, y) + xlogy(1 - y, 1 - y), expit(z) - y),
    "squared_hinge": lambda z, y: ((s := np.maximum(1 - (2 * y - 1) * z, 0)) ** 2, (2 - 4 * y) * s),
    "poisson": lambda z, y: (xlogy(y, y) - y * (z + 1) + (mean := np.exp(z)), mean - y),
    "gamma": lambda z, y: (z - np.log(y) + (ratio := y * np.exp(-z)) - 1, 1 - ratio),
    "tweedie": lambda z, y: (2 * ((root := np.exp(z / 2)) - y**0.5) ** 2 / root, root - y / root),
    "negative_binomial": lambda z, y: (
        xlogy(y, y) - y * z + (y + 3) * np.log(((mean := np.exp(z)) + 3) / (y + 3)),
        3 * (mean - y) / (mean + 3),
    ),
}
_PARAMETERS = {"huber": {"epsilon": 1.0}, "negative_binomial": {"theta": 3.0}}


class Model(NamedTuple):
    """A row of `coef` for each class, or for each alpha of a path."""

    coef: np.ndarray
    intercept: np.ndarray | float = 0.0


@dataclass
class Task:
    feature: str
    input: str
    target: str
    loss: str
    peers: list[Callable[["Task"], Callable[[float], Any]]]
    doors: tuple[str, ...]
    settings: dict[str, Any] = field(default_factory=dict)
    action: str = "fit"  # or "path", "search", "predict" or "save"
    is_weighted: bool = False

    @property
    def name(self) -> str:
        return f"{self.feature}, {self.input}"

    def load(self) -> "Task":
        """Make the data. By default alpha is 1 / rows, or under L1 a twentieth of the largest of use."""
        self.data = inputs.load(self.input)
        self.X, self.y = self.data.X, self.data.target(self.target)
        n_rows = len(self.y)
        self.weights = np.random.default_rng(2).exponential(size=n_rows) if self.is_weighted else None
        self.shares = (
            np.full(n_rows, 1 / n_rows) if self.weights is None else self.weights / self.weights.sum()
        )
        self.l1_ratio = self.settings.get("l1_ratio", 0.0)
        residuals = (
            self.y - self.y.mean(axis=0) if self.target != "classes" else (self.y == 0) - np.mean(self.y == 0)
        )
        largest = np.abs(self.X.T @ residuals).max() / n_rows
        self.alpha = self.settings.get("alpha", largest / 20 if self.l1_ratio else 1 / n_rows)
        self.alphas = largest * np.geomspace(1, 0.05, 30) if self.action == "path" else [self.alpha]
        self.groups = np.arange(self.X.shape[1]) // 5
        self.scales = np.ones(self.X.shape[1])
        if self.settings.get("standardize"):
            squares = self.X.multiply(self.X) if sparse.issparse(self.X) else self.X**2
            deviations = np.sqrt(squares.T @ self.shares - (self.X.T @ self.shares) ** 2)
            self.scales = np.where(deviations > 0, deviations, 1)
        return self

    def estimator(self) -> Any:
        kind = "Classifier" if self.loss in ("log_loss", "squared_hinge") else "Regressor"
        settings = _PARAMETERS.get(self.loss, {}) | self.settings
        if "penalty_groups" in settings:
            settings["penalty_groups"] = self.groups
        if self.action == "search":
            return getattr(adsaga, f"ADSAGA{kind}CV")(self.loss, **settings)
        return getattr(adsaga, f"ADSAGA{kind}")(self.loss, **settings | {"alpha": self.alpha})

    def loss_and_slopes(self, margins: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        if margins.size == y.size:
            values, slopes = LOSSES[self.loss](margins, y.reshape(margins.shape))
            return (self.shares @ values).sum(), self.shares[:, None] * slopes
        logs, own = log_softmax(margins, axis=1), (np.arange(len(y)), y)
        slopes = np.exp(logs)
        slopes[own] -= 1
        return -self.shares @ logs[own], self.shares[:, None] * slopes

    def values(self, model: Model) -> np.ndarray:
        """The objective at each alpha; or for a search, the loss on other rows."""
        coefs = np.reshape(model.coef, (len(self.alphas), -1, self.X.shape[1]))
        intercepts = np.reshape(model.intercept, (len(self.alphas), -1))
        if self.action == "search":
            other = inputs.load(self.input, seed=1)
            return np.array(
                self.loss_and_slopes(other.X @ coefs[0].T + intercepts, other.target(self.target))[0]
            )
        values = []
        for alpha, coef, intercept in zip(self.alphas, coefs, intercepts, strict=True):
            w = coef * self.scales
            norm = np.abs(w).sum()
            if "penalty_groups" in self.settings:
                norm = np.sqrt(np.bincount(self.groups) * np.bincount(self.groups, w[0] ** 2)).sum()
            penalty = self.l1_ratio * norm + (1 - self.l1_ratio) * np.square(w).sum() / 2
            values.append(self.loss_and_slopes(self.X @ coef.T + intercept, self.y)[0] + alpha * penalty)
        return np.array(values)
