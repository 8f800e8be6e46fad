"""The estimators that choose their own penalty."""

import copy
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.utils import Tags

from adsaga._data.problem import Problem
from adsaga._data.shard import Dataset
from adsaga._data.survey import Objective
from adsaga._engine.cluster import Cluster
from adsaga._engine.settings import Settings
from adsaga._engine.stopping import Progress
from adsaga._estimators import inference
from adsaga._estimators.alphas import (
    DEFAULT_COUNT,
    Tally,
    checked_alphas,
    counting_bar,
    joined,
    numbers_in,
    of_one_target,
)
from adsaga._estimators.automatic import automatic_parameter, first_value, solve_with_parameter
from adsaga._estimators.base import LinearEstimator, worker_report
from adsaga._estimators.cv_results import Curve, alphas_of, choose, edge_caveat, results_of
from adsaga._estimators.folds import Folds, FoldScorer, restore_rows
from adsaga._estimators.grid import Grid
from adsaga._estimators.inputs import Columns, EncodedTable, collected
from adsaga._estimators.jobs import local_cluster
from adsaga._estimators.parameters import check_parameters, one_of
from adsaga._estimators.progress_bar import Display
from adsaga._estimators.residuals import signal_left
from adsaga._estimators.scorers import (
    Scorer,
    check_fold_sizes,
    check_scores,
    check_scoring,
    is_summable,
)
from adsaga._estimators.scoring import SUMMABLE
from adsaga._estimators.search import Candidates, Search, leave_out_separated_rows
from adsaga._estimators.separation import may_separate
from adsaga._estimators.splits import LabelledSplits, ListedSplits, Splits, fold_labels_in
from adsaga._solvers.path import Path
from adsaga._types import Data, Floats

_OF_THE_SEARCH = "alphas", "alpha_min_ratio", "cv", "scoring", "rule"


class CrossValidated(LinearEstimator):
    _single_type: ClassVar[type[LinearEstimator]]

    alphas: Any
    alpha_min_ratio: float | None
    l1_ratio: Any
    cv: Any
    scoring: Any
    rule: str

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        if tags.classifier_tags is not None:
            tags.classifier_tags.multi_label = False
        return tags

    def fit(
        self,
        X: Data,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose the penalty, and fit all rows with it. If that fails, the estimator keeps its model.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n_samples, n_features)
        y : array of shape (n_samples,)
        sample_weight : array of shape (n_samples,), optional
            It weighs a row both in training and in the score.
        offset : array of shape (n_samples,), optional
            Added to each row's margin, both in training and in the score.
        groups : array of shape (n_samples,), optional
            For a splitter such as ``GroupKFold``.
        """
        with self._unchanged_on_error():
            settings = self._settings()
            self._single(1.0, max(self._l1_ratios()))._warn_of_idle_parameters()
            X = collected(X)
            dataset = self._dataset(X, y, sample_weight, offset)
            X = X.X if isinstance(X, EncodedTable) else X  # for the splitter and the scorer
            with self._without_empty_columns(dataset, settings) as dataset:
                scoring = self.scoring
                if not is_summable(scoring):
                    scoring = Scorer(scoring, self._single(), X, dataset, sample_weight is not None)
                cluster = local_cluster(dataset, self.n_jobs, settings, has_folds=True)
                with cluster, self._display() as display:
                    splits: Splits
                    if isinstance(self.cv, str):
                        splits = LabelledSplits.of_column(cluster, self.cv)
                    else:
                        splits = ListedSplits.of(self, X, dataset, groups)
                    folds = Folds(cluster, splits, is_classifier(self), dataset)
                    progress = self._search(cluster, folds, scoring, settings, self._warm_start, *display)
                self._adopt(progress, worker_report(cluster, progress))
        self._warn_if_cut_short(progress)
        return self

    def _dataset(self, *args: Any, **kwargs: Any) -> Dataset:
        return of_one_target(super()._dataset(*args, **kwargs))

    def _reserved_columns(self) -> list[str]:
        return super()._reserved_columns() + ([self.cv] if isinstance(self.cv, str) else [])

    def _fold_labels(self, X: Data) -> Floats | None:
        return fold_labels_in(X, self.cv) if isinstance(self.cv, str) else None

    def _solve(
        self,
        cluster: Cluster,
        settings: Settings,
        start: Callable[[Problem], Floats | None],
        observe: Callable[[Progress], None],
        explain: Callable[[str], None],
    ) -> Progress:
        if not isinstance(self.cv, Integral | str):
            raise ValueError(
                "on a cluster rows stay where they are, so cv must be a number or a column's name; "
                f"got {self.cv!r}"
            )
        if not is_summable(self.scoring):
            kinds = None, is_classifier(self)
            names = ", ".join(repr(name) for name, score in SUMMABLE.items() if score.classifies in kinds)
            raise ValueError(
                f"on a cluster only sums leave a worker, so scoring must be one of {names}; "
                f"got {self.scoring!r}"
            )
        restore_rows(cluster)  # a lost worker may have ended an earlier search in the middle of a fold
        if isinstance(self.cv, str):
            splits = LabelledSplits.of_column(cluster, self.cv)
        else:
            splits = LabelledSplits.k_fold(cluster, int(self.cv), is_classifier(self))
        folds = Folds(cluster, splits, is_classifier(self))
        return self._search(cluster, folds, self.scoring, settings, start, observe, explain)

    def _search(
        self,
        cluster: Cluster,
        folds: Folds,
        scoring: str | FoldScorer | None,
        settings: Settings,
        start: Callable[[Problem], Floats | None],
        observe: Callable[[Progress], None],
        explain: Callable[[str], None],
    ) -> Progress:
        """`start` and `observe` are for the last fit alone, since the others are of other problems."""
        settings.check_workers(len(cluster.sizes))
        if self.rule == "1se" and len(folds.scored) < 2:
            raise ValueError("rule='1se' needs two folds or more, for a standard error")
        check_fold_sizes(self.scoring, folds)
        tally = Tally(1, explain if self.verbose else None)
        unobserved = replace(settings, reports_every_epoch=False, report_seconds=np.inf)
        searcher = self
        if self.standard_errors and folds.classes is not None and len(folds.classes) > 2:
            inference.check_size((Columns.of(self).width + 1) * len(folds.classes))
        if automatic := automatic_parameter(self._objective()):
            searcher = self._with_settled_parameter(automatic, cluster, folds, scoring, unobserved, tally)
        candidates, curves = searcher._curves(cluster, folds, scoring, unobserved, tally)
        results = results_of(curves, folds.scored)
        index = choose(results, self.rule)
        choice = results["params"][index]
        warning_of_folds = tally.warning
        cluster.pause()
        cluster.ledger.n_rows = 0
        progress = searcher._single(**choice)._solve(cluster, settings, start, observe, explain)
        tally.note("all rows", choice["alpha"], progress.warning)
        attributes = {
            "alpha_": choice["alpha"],
            "l1_ratio_": choice["l1_ratio"],
            "alphas_": curves[0].alphas if isinstance(self.l1_ratio, Real) else alphas_of(curves),
            "cv_results_": results,
            "best_index_": index,
            "best_score_": float(results["mean_test_score"][index]),
            "n_splits_": folds.count,
        }
        if automatic:
            attributes[f"{automatic}_"] = getattr(searcher, automatic)
        warning = joined(progress.warning and f"the fit to all rows: {progress.warning}", warning_of_folds)
        edge = None
        # Uncertified scores do not show where the best is.
        if not (candidates[0].is_open or warning_of_folds):
            is_list = not isinstance(self.alphas, Integral | str)
            edge = edge_caveat(results, may_rise=is_list and bool(progress.x[:-1].any()))
        caveat = joined(progress.caveat, _unseen_classes(folds), edge)
        return replace(progress, attributes=progress.attributes | attributes, warning=warning, caveat=caveat)

    def _curves(
        self,
        cluster: Cluster,
        folds: Folds,
        scoring: str | FoldScorer | None,
        settings: Settings,
        tally: Tally,
    ) -> tuple[list[Candidates], list[Curve]]:
        candidates = self._memo.recall("alphas", lambda: self._candidates(cluster, settings))
        leave_out_separated_rows(folds, candidates[0], settings, self._memo)
        shape = int(cluster.sizes.sum()), Columns.of(self).width
        curves = [
            Search(folds, each, scoring, settings, tally, self._memo).run(*shape) for each in candidates
        ]
        check_scores(self.scoring, np.vstack([curve.scores for curve in curves]), folds)
        return candidates, curves

    def _with_settled_parameter(
        self,
        name: str,
        cluster: Cluster,
        folds: Folds,
        scoring: str | FoldScorer | None,
        settings: Settings,
        tally: Tally,
    ) -> Self:
        """A copy with one value of the loss's parameter for all candidates, so that their losses compare.

        It is the automatic one at the alpha of a first search, which takes the value that a fit starts with.
        """
        pilot = copy.copy(self)
        pilot._memo = self._memo.within("pilot")
        pilot.set_params(**{name: self._memo.recall(f"first {name}", lambda: first_value(cluster, name))})
        results = results_of(pilot._curves(cluster, folds, scoring, settings, tally)[1], folds.scored)
        objective = self._single(**results["params"][choose(results, "best")])._objective()

        def settle() -> float:
            cluster.pause()
            cluster.ledger.n_rows = 0
            return solve_with_parameter(cluster, objective, settings)[0].attributes[f"{name}_"]

        return copy.copy(self).set_params(**{name: self._memo.recall(name, settle)})

    def _asked_alphas(self) -> Floats | Grid | None:
        """None for the default grid."""
        if not (isinstance(self.alphas, str) and self.alphas == "auto"):
            return checked_alphas(self.alphas, self.alpha_min_ratio)
        return None if self.alpha_min_ratio is None else checked_alphas(DEFAULT_COUNT, self.alpha_min_ratio)

    def _candidates(self, cluster: Cluster, settings: Settings) -> list[Candidates]:
        """All rows are surveyed for any grid, so that no fold is blamed for bad data."""
        asked, width = self._asked_alphas(), Columns.of(self).width
        candidates = []
        for l1_ratio in self._l1_ratios():
            objective = self._single(1.0, l1_ratio)._objective()
            path = Path(cluster, objective, settings)
            is_penalised = bool(path.problem.penalty)
            separates = may_separate(path.problem)
            if asked is None:
                largest = Grid(1).alphas(path, width)
                signal = signal_left(path.problem, path.x)
                candidates.append(Candidates(l1_ratio, objective, largest, separates, is_penalised, signal))
            elif isinstance(asked, Grid):
                is_open = is_penalised and asked.min_ratio is None and asked.count > 1
                candidates.append(
                    Candidates(l1_ratio, objective, asked.alphas(path, width), separates, is_open)
                )
            else:
                candidates.append(Candidates(l1_ratio, objective, asked, separates))
        return candidates

    def _l1_ratios(self) -> list[float]:
        ratios = numbers_in([self.l1_ratio] if isinstance(self.l1_ratio, Real) else self.l1_ratio)
        if ratios is None or not ((ratios >= 0) & (ratios <= 1)).all():
            raise ValueError(
                f"l1_ratio must be a number from 0 to 1, or a list of them; got {self.l1_ratio!r}"
            )
        return list(dict.fromkeys(ratios.tolist()))

    def _single(self, alpha: float = 1.0, l1_ratio: float | None = None) -> LinearEstimator:
        """The estimator for one candidate. It knows whatever this one does of the columns."""
        single = self._single_type()
        single.__dict__.update({name: it for name, it in vars(self).items() if name not in _OF_THE_SEARCH})
        single.alpha = alpha
        single.l1_ratio = self._l1_ratios()[0] if l1_ratio is None else l1_ratio
        return single

    def _settings(self, reports_every_epoch: bool = False) -> Settings:
        settings = self._single(1.0, max(self._l1_ratios()))._settings(reports_every_epoch)
        self._asked_alphas()
        check_parameters(
            {"cv": self.cv, "rule": self.rule},
            cv=(
                "a number of folds, 2 or more, a column's name, a splitter, or a list of (train, test) rows",
                _gives_folds,
            ),
            rule=one_of("best", "1se"),
        )
        check_scoring(self, self.scoring)
        return settings

    def _objective(self) -> Objective:
        return self._single()._objective()

    def _display(self) -> AbstractContextManager[Display]:
        return counting_bar(self.verbose, self._bar)


def _unseen_classes(folds: Folds) -> str | None:
    if not folds.unseen_classes:
        return None
    return (
        f"some fold's training rows lack the classes {folds.unseen_classes}. Its models never predict them, "
        "and its held-out loss leaves their rows out"
    )


def _gives_folds(cv: Any) -> bool:
    if isinstance(cv, Integral):
        return int(cv) >= 2
    return isinstance(cv, Iterable) or hasattr(cv, "split")
