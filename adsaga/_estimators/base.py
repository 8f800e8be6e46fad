"""What the classifier and the regressor share. The other front doors use the same steps as `fit`."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from joblib import cpu_count, effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from adsaga._data.layout import check_sparse_structure
from adsaga._data.problem import Problem
from adsaga._data.shard import Dataset
from adsaga._data.survey import Objective
from adsaga._engine.cluster import Cluster
from adsaga._engine.settings import Settings
from adsaga._engine.stopping import Progress
from adsaga._estimators.parameters import (
    check_combination,
    check_parameters,
    draw_seed,
    idle_parameters,
    one_of,
)
from adsaga._estimators.progress_bar import progress_bar
from adsaga._objective.penalty import Penalty
from adsaga._solvers.linear import solve
from adsaga._transports.threads import ThreadCluster
from adsaga._types import Data, Floats, Labels

_PARAMETERS = """alpha : float, default=1e-4
        The penalty's strength. scikit-learn's ``C`` is ``1 / (alpha * total weight)``.
    l1_ratio : float, default=0.0
        The penalty is ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * |w|^2 / 2)``.
    fit_intercept : bool, default=True
        The intercept is not penalised.
    tol : float, default=1e-6
        Stop when ``dual_gap_ <= tol * objective_``, or when rounding allows no better.
        With 0, run until the coefficients stop changing.
    max_iter : int, default=1000
        The most epochs. Reaching it gives a ``ConvergenceWarning`` that states the gap.
    n_jobs : int or None, default=None
        Asynchronous workers on threads, each on its own rows. None is 1, and -1 is one for each core.
    warm_start : bool, default=False
        Start from the previous fit's coefficients.
    random_state : int, RandomState, Generator or None, default=0
        One worker and one seed give the same bits.
    verbose : int, default=0
        If positive, draw a progress bar on standard error. From 2 on, also print each choice of solver.
    solver : "auto", "stochastic" or "newton", default="auto"
        "stochastic" is ADSAGA itself, and never takes a full step. "newton" takes only full proximal Newton
        steps. "auto" uses whichever should be faster, in turn.
    algorithm : str, default="adsaga"
        Or "adsaga_vanilla", "saga", "asaga", "iag", "sgd", "minibatch_saga" or "minibatch_sgd".
    step_size : "auto", "theory" or float, default="auto"
        With anything but "auto" the algorithm is exactly the paper's: no preconditioner, uniform draws
        with replacement, one row a message unless `block_size` is set, and a start from zero.
    block_size : "auto" or int, default="auto"
        Rows in a message.
    preconditioner : "auto" or None, default="auto"
        None turns it off.
    acceleration : None, "catalyst" or "adaptreg", default=None
        An outer loop, for fits without the preconditioner; with it, a warning."""

_ATTRIBUTES = """objective_ : float
        The objective at the returned model.
    dual_gap_ : float
        An upper bound on ``objective_`` less the optimum. With ``alpha=0`` it is only an estimate.
    n_iter_ : int
        Epochs, rounded up: table entries renewed over the number of rows, plus one for each full step.
    epochs_by_solver_ : dict
        How many of the epochs were "stochastic", and how many "newton". A solver that did none is left out.
    history_ : dict of lists
        ``epoch``, ``seconds``, ``objective`` and ``gap`` at each check.
    workers_ : dict of lists
        For each ``worker``: its ``rows``, ``updates``, their ``rate`` a second, and their mean ``staleness``.
    lost_workers_ : list of dicts
        The workers that a fit under MPI went on without.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had column names."""


Estimator = TypeVar("Estimator", bound="LinearEstimator")


def documented(estimator_type: type[Estimator]) -> type[Estimator]:
    """Fill in the parts of the docstring that both estimators share."""
    template = estimator_type.__doc__ or ""
    parts = {"parameters": _PARAMETERS, "attributes": _ATTRIBUTES}
    if "\n    {parameters}" not in template:  # Python 3.13 strips docstrings of their indentation
        parts = {name: text.replace("\n    ", "\n") for name, text in parts.items()}
    estimator_type.__doc__ = template.format(**parts)
    return estimator_type


class LinearEstimator(BaseEstimator):
    _losses: ClassVar[tuple[str, ...]]

    loss: str
    alpha: float
    l1_ratio: float
    fit_intercept: bool
    tol: float
    max_iter: int
    n_jobs: int | None
    warm_start: bool
    random_state: Any
    verbose: int
    solver: str
    algorithm: str
    step_size: float | str
    block_size: int | str
    preconditioner: str | None
    acceleration: str | None

    coef_: Floats
    intercept_: Any

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before a parameter existed gets its default."""
        super().__setstate__({"solver": "auto"} | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Data, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Minimise the objective. If that fails, the estimator keeps the model that it had.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            It need not be scaled. C-ordered and CSR floats are read in place.
        y : array of shape (n_samples,)
        sample_weight : array of shape (n_samples,), optional
            A weight of k is the same as k copies of the row.
        """
        before = dict(vars(self))
        try:
            settings = self._settings()
            self._warn_of_idle_parameters()
            dataset = self._dataset(X, y, sample_weight)
            n_workers = effective_n_jobs(self.n_jobs)
            n_threads = min(n_workers, cpu_count()) if n_workers > 1 else 1
            with (
                ThreadCluster(dataset, n_workers, n_threads, settings.rule.needs_shared_rows) as cluster,
                progress_bar(self.verbose, self.tol) as display,
            ):
                progress = self._solve(cluster, settings, self._warm_start, *display)
        except BaseException:
            self.__dict__ = before
            raise
        self._adopt(progress, worker_report(cluster, progress.record["seconds"]))
        self._warn_if_cut_short(progress)
        return self

    def _solve(
        self,
        cluster: Cluster,
        settings: Settings,
        start: Callable[[Problem], Floats | None],
        observe: Callable[[Progress], None],
        explain: Callable[[str], None],
    ) -> Progress:
        """The server's whole part of a fit, on any transport."""
        return solve(cluster, self._objective(), settings, start, observe, explain)

    def _settings(self, reports_every_epoch: bool = False) -> Settings:
        check_parameters(vars(self), loss=one_of(*self._losses))
        check_combination(vars(self))
        return Settings(
            self.algorithm,
            self.step_size,
            self.block_size,
            self.preconditioner,
            self.acceleration,
            float(self.tol),
            min(int(self.max_iter), 10**9),  # so that a count of rows fits in 64 bits
            draw_seed(self.random_state),
            self.solver,
            reports_every_epoch,
        )

    def _warn_of_idle_parameters(self) -> None:
        for sentence in idle_parameters(vars(self), Objective.epsilon):
            warnings.warn(sentence, UserWarning, stacklevel=3)

    def _penalty(self) -> Penalty:
        alpha, l1_ratio = float(self.alpha), float(self.l1_ratio)
        return Penalty(alpha * l1_ratio, alpha * (1 - l1_ratio))

    def _objective(self) -> Objective:
        raise NotImplementedError

    def _checked_targets(self, y: Labels) -> Labels:
        raise NotImplementedError

    def _dataset(self, X: Data, y: Any, sample_weight: ArrayLike | None, min_rows: int = 1) -> Dataset:
        """Check the input, and note its columns. Set-up finds any NaN in X on its own pass."""
        check_sparse_structure(X)
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            order="C",
            ensure_all_finite=False,
            ensure_min_samples=min_rows,
        )
        return Dataset(X, self._checked_targets(y) if len(y) else y, _checked_weights(sample_weight, len(y)))

    def _warm_start(self, problem: Problem) -> Floats | None:
        if not self.warm_start or not hasattr(self, "coef_"):
            return None
        coefficients = np.atleast_2d(np.asarray(self.coef_, float))
        x = np.vstack([coefficients.T, np.broadcast_to(self.intercept_, len(coefficients))])
        if x.shape != problem.shape or not np.isfinite(x).all():
            raise ValueError(
                f"warm_start needs finite coefficients for {problem.shape[0] - 1} features and "
                f"{problem.shape[1]} outputs, but coef_ has shape {coefficients.shape}"
            )
        return x

    def _adopt(self, progress: Progress, workers: dict[str, list[Any]]) -> None:
        """Take on a fit's result, as plain arrays and numbers."""
        if progress.classes is None:
            self.coef_, self.intercept_ = progress.x[:-1, 0], float(progress.x[-1, 0])
        else:
            self.classes_ = progress.classes
            self.coef_, self.intercept_ = np.ascontiguousarray(progress.x[:-1].T), progress.x[-1].copy()
        for name in "schema_", "feature_scales_":  # what the command line noted of the previous model's data
            self.__dict__.pop(name, None)
        self.__dict__.update(progress.attributes)
        record = progress.record
        self.n_iter_ = math.ceil(record["epoch"])
        self.epochs_by_solver_ = progress.epochs_by_solver
        self.objective_, self.dual_gap_ = record["objective"], record["gap"]
        self.history_, self.workers_ = progress.history, workers
        self.lost_workers_: list[dict[str, Any]] = []

    def _warn_if_cut_short(self, progress: Progress) -> None:
        if progress.ending == "max_iter":
            warnings.warn(
                f"stopped at max_iter={self.max_iter} with a duality gap of {self.dual_gap_:.3g}, which is "
                f"{self.dual_gap_ / self.objective_:.3g} of the objective (tol={self.tol:g}); raise max_iter",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _margins(self, X: Data) -> Floats:
        check_is_fitted(self, "coef_")
        check_sparse_structure(X)
        X = validate_data(self, X, accept_sparse="csr", dtype=[np.float64, np.float32], reset=False)
        if n_rows := sum(loss["rows"] for loss in getattr(self, "lost_workers_", ())):
            message = f"this model was fitted without {n_rows:,} of its rows; see lost_workers_"
            warnings.warn(message, UserWarning, stacklevel=3)
        return np.asarray(X @ self.coef_.T + self.intercept_)


def _checked_weights(sample_weight: ArrayLike | None, n_rows: int) -> Floats:
    if sample_weight is None or np.isscalar(sample_weight):
        weights = np.full(n_rows, 1.0 if sample_weight is None else sample_weight, float)
    else:
        weights = check_array(
            sample_weight, ensure_2d=False, dtype=np.float64, ensure_min_samples=0, input_name="sample_weight"
        )
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but there are {n_rows} rows")
    if not weights.min(initial=0) >= 0:
        raise ValueError("sample_weight must not be negative or NaN")
    return weights


def worker_report(
    cluster: Cluster, seconds: float, names: Sequence[int] | None = None
) -> dict[str, list[Any]]:
    updates = cluster.ledger.updates
    return {
        "worker": list(range(len(updates)) if names is None else names),
        "rows": cluster.sizes.tolist(),
        "updates": updates.tolist(),
        "rate": (updates / max(seconds, 1e-300)).tolist(),
        "staleness": (cluster.ledger.total_staleness / np.maximum(updates, 1)).tolist(),
    }
