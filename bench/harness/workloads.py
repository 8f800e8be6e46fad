"""The problems that single fits are timed on. Run this module to fetch and list them."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bench.harness import cache

Matrix = np.ndarray | sparse.csr_matrix


class Problem(NamedTuple):
    """Data and an objective. Two classes are labelled −1 and 1, more are numbered from 0."""

    X: Matrix
    y: np.ndarray
    loss: str
    alpha: float
    l1_ratio: float

    @property
    def C(self) -> float:
        """The strength of the loss against the penalty, as scikit-learn counts it."""
        return 1 / (self.alpha * len(self.y))

    @property
    def is_multinomial(self) -> bool:
        return self.loss == "log_loss" and bool(self.y.max() > 1)

    @property
    def signature(self) -> str:
        """Tells a workload from an earlier form of it, so that stale findings are not reused."""
        return f"{self.X.shape}, {self.loss}, C={self.C:g}, l1_ratio={self.l1_ratio:g}"


class Workload(NamedTuple):
    """Without ``C``, alpha is a hundredth of the least that leaves every coefficient zero."""

    title: str
    data: str
    loss: str
    C: float | None = None
    l1_ratio: float = 0.0
    peers: tuple[str, ...] = ()  # words of their names; without any, every peer that applies
    limit: float = 10.0  # seconds for a peer's fit, until some peer has set a time to beat


_RIDGE, _LASSO = ("cholesky",), ("celer", "skglm", "descent")
_WIDE, _SMALL, _DENSE = ("newton-cg", "liblinear"), ("newton-cholesky",), ("newton-cg", "lbfgs")

#: Text and tall tables, against every peer.
CORE = {
    "a9a": Workload("a9a with a9a.t, logistic", "a9a", "log_loss", C=1),
    "w8a": Workload("w8a, logistic", "w8a", "log_loss", C=1),
    "imdb": Workload("IMDB tf-idf, logistic", "imdb", "log_loss", C=10),
    "imdb-bigrams": Workload("IMDB tf-idf with bigrams, logistic", "imdb-bigrams", "log_loss", C=10),
    "imdb-l1": Workload("IMDB tf-idf, L1 logistic", "imdb", "log_loss", C=1, l1_ratio=1.0),
    "imdb-ridge": Workload("IMDB tf-idf, ridge", "imdb", "squared_error", C=1),
    "adult": Workload("Adult, one-hot, unscaled, logistic", "adult", "log_loss", C=1),
    "flights": Workload("Flights, one-hot, unscaled, ridge", "flights", "squared_error", C=1),
    "fashion": Workload("Fashion-MNIST, classes 5–9 against 0–4", "fashion", "log_loss", C=1, limit=15),
    "news20": Workload("20 Newsgroups tf-idf, multinomial", "news20", "log_loss", C=10, limit=30),
}
#: Data of other shapes, each against the peers that are made for it.
SHAPES = {
    "all-ridge": Workload("ALL, age, ridge", "all-age", "squared_error", C=1, peers=_RIDGE),
    "golub": Workload("Golub, logistic", "golub", "log_loss", C=1, peers=_WIDE),
    "all-classes": Workload("ALL, six subtypes, multinomial", "all-subtypes", "log_loss", C=1, peers=_WIDE),
    "all-lasso": Workload("ALL, age, lasso", "all-age", "squared_error", l1_ratio=1.0, peers=_LASSO),
    "all-net": Workload("ALL, age, elastic net", "all-age", "squared_error", l1_ratio=0.5, peers=_LASSO),
    "cancer": Workload("Breast cancer, unscaled, logistic", "cancer", "log_loss", C=1, peers=_SMALL),
    "iris": Workload("Iris, multinomial", "iris", "log_loss", C=1, peers=_SMALL),
    "diabetes-ridge": Workload("Diabetes, ridge", "diabetes", "squared_error", C=1, peers=_RIDGE),
    "diabetes-lasso": Workload(
        "Diabetes, lasso", "diabetes", "squared_error", l1_ratio=1.0, peers=("descent",)
    ),
    "embeddings": Workload(
        "20 Newsgroups, 256 SVD components, multinomial", "embeddings", "log_loss", C=10, peers=_DENSE
    ),
    "fashion-classes": Workload(
        "Fashion-MNIST, multinomial", "fashion-classes", "log_loss", C=0.1, peers=_DENSE, limit=90
    ),
    "fashion-ridge": Workload("Fashion-MNIST, ridge", "fashion", "squared_error", C=1, peers=_RIDGE),
    "fashion-lasso": Workload(
        "Fashion-MNIST, lasso", "fashion", "squared_error", l1_ratio=1.0, peers=("gram",)
    ),
    "clicks": Workload(
        "A made-up click log, logistic", "clicks", "log_loss", C=1, peers=("liblinear", "snapml"), limit=30
    ),
}
WORKLOADS = CORE | SHAPES
#: For the benchmarks of workers. The first and the last have an alpha of 1e-6.
LARGE_WORKLOADS = {
    "clicks": SHAPES["clicks"],
    "few-clicks": Workload("A fifth of its rows and levels", "few-clicks", "log_loss", C=1),
    "tall": Workload("A made-up tall table, unscaled, logistic", "tall", "log_loss", C=1 / 1.75),
}


def load(name: str) -> Problem:
    """The workload of this name, fetched and prepared on first use."""
    workload = (WORKLOADS | LARGE_WORKLOADS)[name]
    X, y = load_data(workload.data)
    alpha = 1 / (workload.C * len(y)) if workload.C else largest_l1(X, y) / workload.l1_ratio / 100
    return Problem(X, y, workload.loss, alpha, workload.l1_ratio)


def load_data(data: str) -> tuple[Matrix, np.ndarray]:
    return cache.cached(data, partial(_prepare, data))


def largest_l1(X: Matrix, y: np.ndarray) -> float:
    """The least L1 penalty at which a squared error with an intercept uses no column."""
    return float(np.abs(X.T @ (y - y.mean())).max() / len(y))


def _prepare(data: str) -> tuple[Matrix, np.ndarray]:
    # Imported here so that the many processes that only read the cache start quickly.
    from bench.harness import features

    X, y = features.RECIPES[data]()
    return _canonical(X), np.ascontiguousarray(y, dtype=np.float64)


def _canonical(X: Matrix) -> Matrix:
    """Doubles in row order, with sorted 32-bit indices if sparse: the form that every solver accepts."""
    if not sparse.issparse(X):
        return np.ascontiguousarray(X, dtype=np.float64)
    X = sparse.csr_matrix(X, dtype=np.float64).sorted_indices()
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X


if __name__ == "__main__":
    for name, workload in WORKLOADS.items():
        rows, columns = load(name).X.shape
        print(f"{name:16}{rows:10,} x {columns:<10,}{workload.title}")
