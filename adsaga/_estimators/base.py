"""What the classifier and the regressor share. Fits on MPI and Dask use the same steps as `fit`."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from inspect import signature
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from adsaga._allocator import ReusingMemory
from adsaga._cached import cached_property
from adsaga._data.problem import Problem
from adsaga._data.shard import Dataset
from adsaga._data.survey import Objective
from adsaga._encoding.frames import Frame
from adsaga._encoding.migration import upgraded_attributes
from adsaga._encoding.schema import Schema, is_schema
from adsaga._encoding.transformer import Encoder
from adsaga._engine.cluster import Cluster
from adsaga._engine.settings import Settings
from adsaga._engine.stopping import Progress
from adsaga._estimators import automatic, inference
from adsaga._estimators.by_column import bounds_of, factors_of, groups_of
from adsaga._estimators.empty_columns import KeptColumns, without_empty_columns
from adsaga._estimators.inputs import Columns, checked_weights, rows_to_predict, training_rows
from adsaga._estimators.jobs import local_cluster
from adsaga._estimators.memo import Memo
from adsaga._estimators.offsets import count_offsets, offset_columns, offsets_to_fit, offsets_to_predict
from adsaga._estimators.parameters import (
    check_combination,
    check_parameters,
    draw_seed,
    idle_parameters,
    one_of,
)
from adsaga._estimators.progress_bar import Display, progress_bar
from adsaga._estimators.single_fit import SingleFit
from adsaga._estimators.targets import solve_each_target
from adsaga._estimators.warm_start import previous_model
from adsaga._objective.elastic_net import ElasticNet
from adsaga._objective.group_lasso import GroupLasso, Groups
from adsaga._objective.penalty import Penalty
from adsaga._objective.registry import LOSSES
from adsaga._prediction import margins_of
from adsaga._progress import Bar
from adsaga._summary import Summary, summarise
from adsaga._types import Data, Floats, Labels

Estimator = TypeVar("Estimator", bound="LinearEstimator")


class LinearEstimator(BaseEstimator):
    _losses: ClassVar[tuple[str, ...]]

    loss: str
    alpha: float
    l1_ratio: float
    fit_intercept: bool
    penalty_factor: Any
    penalty_groups: Any
    bounds: tuple[Any, Any] | None
    standardize: bool
    categorical_features: str | Collection[str]
    encoder: Encoder | None
    offset_column: str | None
    standard_errors: str | None
    cluster_column: str | None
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
    has_offset_: bool
    _bar: Bar | None = None
    _kept = KeptColumns()
    _memo = Memo()  # a server that may be lost puts another on its own copy of the estimator

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        self.__dict__.update(arguments)
        del self.__dict__["self"]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before a parameter existed gets its default."""
        defaults = {name: each.default for name, each in signature(type(self)).parameters.items()}
        super().__setstate__(defaults | (state if "encoder_" in state else upgraded_attributes(state)))
        self._restore_encoder()

    def _restore_encoder(self) -> None:
        """It follows from the schema, and so is in no model file."""
        if "encoder_" not in vars(self) and is_schema(vars(self).get("schema_")):
            Columns.of(self).bestow(self)

    @cached_property
    def coef_names_(self) -> Labels:
        """Made on first use, since a model of a log has millions."""
        if "n_features_in_" not in vars(self) or (names := Columns.of(self).coefficient_names) is None:
            raise AttributeError("coef_names_ needs a fit to a table")
        return np.array(names, object)

    @property
    def penalty(self) -> str:
        """It is "l1", "l2" or "elasticnet". Under "l1", `SelectFromModel` keeps all that is not 0."""
        l1_ratio = getattr(self, "l1_ratio_", self.l1_ratio)
        return "l1" if np.all(np.equal(l1_ratio, 1)) else "elasticnet" if np.any(l1_ratio) else "l2"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(
        self, X: Data, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Self:
        """Minimise the objective. If that fails, the estimator keeps the model that it had.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            It need not be scaled. C-ordered and CSR floats are read in place.
        y : array of shape (n_samples,), or (n_samples, n_targets)
            A classifier's several columns are labels, each of 0 and 1.
        sample_weight : array of shape (n_samples,), optional
            A weight of k is the same as k copies of the row.
        offset : array of shape (n_samples,), optional
            Added to each row's margin, as the logarithm of its exposure is in a model of counts. Predictions
            then need one too. See also `offset_column`.
        """
        with self._unchanged_on_error(), ReusingMemory():
            settings = self._settings()
            self._warn_of_idle_parameters()
            dataset = self._dataset(X, y, sample_weight, offset)
            with self._without_empty_columns(dataset, settings) as dataset:
                with local_cluster(dataset, self.n_jobs, settings) as cluster, self._display() as display:
                    progress = self._solve(cluster, settings, self._warm_start, *display)
                self._adopt(progress, worker_report(cluster, progress))
        self._warn_if_cut_short(progress)
        return self

    def summary(self, level: float = 0.95) -> Summary:
        """Each coefficient with its standard error, z, p and interval, after a fit with `standard_errors`.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level of the intervals.

        Returns
        -------
        Summary
            It prints as a table, also in a notebook. Its ``table`` is a dict of columns, its ``statistics``
            hold the deviance, the dispersion and the AIC, and its ``notes`` say how to read them.
        """
        check_is_fitted(self, "coef_")
        return summarise(vars(self), level)

    @contextmanager
    def _unchanged_on_error(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    @contextmanager
    def _without_empty_columns(self, dataset: Dataset, settings: Settings) -> Iterator[Dataset]:
        """Meanwhile the objective and the start are for the columns of these rows, and `_adopt` widens."""
        X, self._kept = dataset.X, KeptColumns()
        # Groups are weighed by their sizes, and standard errors are for every column.
        if settings.preconditioned and self.penalty_groups is None and not self.standard_errors:
            X, self._kept = without_empty_columns(X, lambda: self._objective().penalty)
        try:
            yield dataset if X is dataset.X else replace(dataset, X=X)
        finally:
            del self._kept

    def _display(self) -> AbstractContextManager[Display]:
        return progress_bar(self.verbose, self.tol, self._bar)

    @contextmanager
    def _showing_on(self, bar: Bar | None) -> Iterator[None]:
        """Have fits show their progress on a bar that is open already."""
        self._bar = bar
        try:
            yield
        finally:
            del self._bar

    def _solve(
        self,
        cluster: Cluster,
        settings: Settings,
        start: Callable[[Problem], Floats | None],
        observe: Callable[[Progress], None],
        explain: Callable[[str], None],
    ) -> Progress:
        """The server's whole part of a fit, on any transport."""
        progress = self._minimise(cluster, settings, start, observe, explain)
        has_offset = cluster.ask(count_offsets) > 0
        return replace(progress, attributes=progress.attributes | {"has_offset_": has_offset})

    def _minimise(
        self,
        cluster: Cluster,
        settings: Settings,
        start: Callable[[Problem], Floats | None],
        observe: Callable[[Progress], None],
        explain: Callable[[str], None],
    ) -> Progress:
        fit = SingleFit(self._objective(), self.standard_errors, self._names)
        columns = Columns.of(self)
        if columns.n_targets == 1:
            return fit.solve(cluster, settings, start, observe, explain)
        shape = self._kept.count(columns.width) + 1, columns.n_targets
        return solve_each_target(fit, shape, cluster, settings, start, observe, explain)

    def _names(self) -> Sequence[str] | None:
        return self._kept.names(Columns.of(self).coefficient_names)

    def _settings(self, reports_every_epoch: bool = False) -> Settings:
        defaults = getattr(type(self).__init__, "__kwdefaults__", None) or {}
        chosen = {name: value for name, value in vars(self).items() if value is not defaults.get(name, self)}
        check_parameters(chosen, loss=one_of(*self._losses))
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
        for sentence in idle_parameters(vars(self)):
            warnings.warn(sentence, UserWarning, stacklevel=3)

    def _penalty(self) -> Penalty:
        return self._penalty_at(float(self.alpha), float(self.l1_ratio))

    def _penalty_at(self, alpha: float, l1_ratio: float) -> Penalty:
        """Names are looked up in the columns that `_dataset` has noted."""
        strengths = alpha * l1_ratio, alpha * (1 - l1_ratio)
        if self.penalty_groups is not None:
            columns = Columns.of(self)
            labels = groups_of(self.penalty_groups, columns)
            if strengths[0] > 0:
                return GroupLasso(*strengths, Groups(labels, factors_of(self.penalty_factor, columns)))
        if self.penalty_factor is None and self.bounds is None:
            return ElasticNet(*strengths)
        columns = Columns.of(self)
        return ElasticNet(
            *strengths, factors_of(self.penalty_factor, columns), *bounds_of(self.bounds, columns)
        )

    def _objective(self) -> Objective:
        entry = LOSSES[self.loss]
        parameters = {}
        if entry.parameter is not None:
            value = getattr(self, entry.parameter.name)
            parameters[entry.parameter.name] = value if isinstance(value, str) else float(value)
        whole = Objective(
            self.loss,
            self._penalty(),
            bool(self.fit_intercept),
            entry.classifies,
            parameters,
            getattr(self, "class_weight", None),
            bool(self.standardize),
            Columns.of(self).is_level if self.standardize else None,
        )
        return self._kept.objective(whole)

    def _reserved_columns(self) -> list[str]:
        """The columns of a frame that are no features."""
        return [*offset_columns(self).values(), *filter(None, [self.cluster_column])]

    def _fold_labels(self, X: Data) -> Floats | None:
        return None

    def _checked_targets(self, y: Labels) -> Labels:
        raise NotImplementedError

    def _dataset(
        self,
        X: Data,
        y: Any,
        sample_weight: ArrayLike | None,
        offset: ArrayLike | None = None,
        min_rows: int = 1,
        schema: Schema | None = None,
    ) -> Dataset:
        """Check the input, and note its columns. If X is one part of many, give the `schema` of all."""
        X = Frame.of(X) or X
        rows, y = training_rows(self, X, y, min_rows, schema)
        y = self._checked_targets(y) if len(y) else y
        weights = checked_weights(sample_weight, len(y))
        offsets = offsets_to_fit(self, X, offset, len(y))
        clusters = None
        if self.standard_errors:
            inference.check_size(Columns.of(self).width + 1)
        if self.standard_errors == "cluster":
            clusters = inference.cluster_labels_in(X, str(self.cluster_column))
        return Dataset(rows, y, weights, offsets, self._fold_labels(X), clusters)

    def _warm_start(self, problem: Problem) -> Floats | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        return self._kept.model(previous_model(self, problem, Columns.of(self).width))

    def _adopt(self, progress: Progress, workers: dict[str, list[Any]]) -> None:
        """Take on a fit's result, as plain arrays and numbers."""
        if progress.classes is not None:
            self.classes_: Labels = progress.classes
        if progress.classes is None and progress.x.shape[1] == 1:
            self.coef_ = self._kept.widened(progress.x[:-1, 0])
            self.intercept_ = float(progress.x[-1, 0])
        else:
            self.coef_ = np.ascontiguousarray(self._kept.widened(progress.x[:-1].T))
            self.intercept_ = progress.x[-1].copy()
        for name in "_previous_schema", *automatic.ATTRIBUTES, *inference.ATTRIBUTES:
            self.__dict__.pop(name, None)
        parameter = LOSSES[self.loss].parameter
        if parameter is not None and parameter.default == "auto" and getattr(self, parameter.name) != "auto":
            setattr(self, f"{parameter.name}_", float(getattr(self, parameter.name)))
        self.__dict__.update(progress.attributes)
        if "feature_scales_" in progress.attributes:
            self.feature_scales_ = self._kept.widened(progress.attributes["feature_scales_"])
        if "covariance_" in progress.attributes:
            self.standard_errors_: Floats = self.standard_errors_.reshape(self.coef_.shape)
            errors = progress.attributes["intercept_standard_error_"].ravel()
            self.intercept_standard_error_: Any = errors if np.ndim(self.intercept_) else float(errors[0])
        record = progress.record
        self.n_iter_ = math.ceil(record["epoch"])
        self.epochs_by_solver_ = progress.epochs_by_solver
        self.objective_ = record["objective"]
        self.dual_gap_ = record["gap"]
        self.history_ = progress.history
        self.workers_ = workers
        self.lost_workers_: list[dict[str, Any]] = []

    def _warn_if_cut_short(self, progress: Progress) -> None:
        if progress.caveat:
            warnings.warn(progress.caveat, UserWarning, stacklevel=3)
        if progress.warning:
            warnings.warn(progress.warning, ConvergenceWarning, stacklevel=3)

    def _margins(self, X: Data, offset: ArrayLike | None = None) -> Floats:
        return self._margins_and_offsets(X, offset)[0]

    def _margins_and_offsets(self, X: Data, offset: ArrayLike | None) -> tuple[Floats, Floats | None]:
        """The margins include the offsets."""
        check_is_fitted(self, "coef_")
        X = Frame.of(X) or X
        rows = rows_to_predict(self, X)
        if n_rows := sum(loss["rows"] for loss in getattr(self, "lost_workers_", ())):
            message = f"this model was fitted without {n_rows:,} of its rows; see lost_workers_"
            warnings.warn(message, UserWarning, stacklevel=4)
        offsets = offsets_to_predict(self, X, offset, rows.shape[0])
        if offsets is not None and len(getattr(self, "classes_", ())) > 2 and not hasattr(self, "n_targets_"):
            raise ValueError(f"an offset needs two classes, but the model has {len(self.classes_)}")
        return margins_of(rows, self.coef_, self.intercept_, offsets), offsets


def worker_report(cluster: Cluster, progress: Progress, seconds: float | None = None) -> dict[str, list[Any]]:
    """A full step is an update of each worker; or of the first alone, if its thread had all the rows."""
    seconds = progress.record["seconds"] if seconds is None else seconds
    full_steps = np.full(len(cluster.sizes), math.ceil(progress.epochs_by_solver.get("newton", 0)))
    if progress.is_gathered:
        full_steps[1:] = 0
    updates = (cluster.ledger.updates + full_steps).tolist()
    staleness = cluster.ledger.total_staleness.tolist()
    return {
        "worker": list(range(len(updates))),
        "rows": cluster.sizes.tolist(),
        "updates": updates,
        "rate": [count / max(seconds, 1e-300) for count in updates],
        "staleness": [total / max(count, 1) for total, count in zip(staleness, updates, strict=True)],
    }
