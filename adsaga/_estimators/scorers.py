"""Any scikit-learn scorer on held-out rows. It is shown estimators that already know their margins there."""

import copy
import inspect
import warnings
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.utils import _safe_indexing, indexable

from adsaga._data.layout import view_rows
from adsaga._data.shard import Dataset
from adsaga._estimators.base import LinearEstimator
from adsaga._estimators.folds import Fold, Folds
from adsaga._estimators.scoring import NUMBERS_AT_ONCE, SUMMABLE, HeldOut, Models
from adsaga._messages import counted
from adsaga._types import Data, Floats

#: How the names of the scores begin that compare a fold's rows with each other.
_NEED_TWO_ROWS = "r2", "d2_", "explained_variance", "matthews_corrcoef", "roc_auc", "average_precision"


def is_summable(scoring: Any) -> bool:
    return isinstance(scoring, str | None) and scoring in SUMMABLE


def check_scoring(estimator: LinearEstimator, scoring: Any) -> None:
    if is_summable(scoring):
        summable = SUMMABLE[scoring]
        if summable.classifies not in (None, is_classifier(estimator)):
            raise ValueError(
                f"scoring={scoring!r} is for {'classifiers' if summable.classifies else 'regressors'}"
            )
        if summable.needs_probabilities and not hasattr(estimator, "predict_proba"):
            raise ValueError(f"scoring={scoring!r} needs loss='log_loss', not {estimator.loss!r}")
    elif not callable(scoring) and not (isinstance(scoring, str) and scoring in get_scorer_names()):
        raise ValueError(
            "scoring must be None, a name from sklearn.metrics.get_scorer_names(), or a function of "
            f"(estimator, X, y); got {scoring!r}"
        )


def check_fold_sizes(scoring: Any, folds: Folds) -> None:
    smallest = min(folds.scored, key=lambda index: folds.sizes[index])
    if isinstance(scoring, str) and scoring.startswith(_NEED_TWO_ROWS) and folds.sizes[smallest] < 2:
        raise ValueError(
            f"scoring={scoring!r} is not defined on one row, and fold {smallest} holds out only 1 row; use "
            "fewer folds, or a score that is a mean over rows, such as the default"
        )


def check_scores(scoring: Any, scores: Floats, folds: Folds) -> None:
    """Refuse scores that cannot tell the alphas apart. They have a column for each fold."""
    is_finite = np.isfinite(scores[:, folds.scored])
    if not is_finite.all(axis=1).any():
        index = folds.scored[is_finite.sum(axis=0).argmin()]
        raise ValueError(
            f"no alpha has a finite score under scoring={scoring!r}, as on fold {index}, which holds out "
            f"{counted(int(folds.sizes[index]), 'row')}. They may be too few, or lack a class that it needs"
        )
    if scoring in ("r2", "explained_variance") and len(scores) > 1 and not scores[:, folds.scored].any():
        raise ValueError(
            f"scoring={scoring!r} is 0 for every alpha, since y is constant within each fold's held-out rows "
            f"({folds.sizes.max():,} at most); use a score that is a mean over rows, such as the default"
        )


class Scorer:
    """`template` is an estimator with one alpha that has seen X's columns. X is as the caller gave it."""

    def __init__(
        self,
        scoring: Any,
        template: LinearEstimator,
        X: Data,
        dataset: Dataset,
        is_weighted: bool,
    ) -> None:
        self.scorer = get_scorer(scoring)
        self.template = template
        template.has_offset_ = dataset.offset is not None and bool(dataset.offset.any())
        self.dataset = dataset
        # A scorer that goes by a name only hands X on to the estimator, so the rows need not be copied.
        self.X = None if isinstance(scoring, str) else indexable(X)[0]
        wants_weights = is_weighted and not _declines_weights(self.scorer)
        self.passes_weights = wants_weights and _takes_weights(self.scorer)
        if wants_weights and not self.passes_weights:
            message = f"scoring={scoring!r} takes no sample_weight, so all held-out rows count the same"
            warnings.warn(message, UserWarning, stacklevel=3)

    def __call__(self, fold: Fold, models: Models) -> Floats:
        data = self.dataset
        rows = fold.held_out_rows()
        held_out = HeldOut(view_rows(data.X, 0, data.n_rows), rows, data.y, data.sample_weight, data.offset)
        X = rows[:, None] if self.X is None else _safe_indexing(self.X, rows)
        options = {"sample_weight": data.sample_weight[rows]} if self.passes_weights else {}
        y = data.y[rows]
        scores = [self.scorer(each, X, y, **options) for each in self._estimators(models, held_out, X)]
        if not all(isinstance(each, Real) for each in scores):
            raise ValueError(f"scoring must return one number; got {scores[0]!r}")
        return np.array(scores, float)

    def _estimators(self, models: Models, held_out: HeldOut, X: Data) -> Iterator[LinearEstimator]:
        step = max(NUMBERS_AT_ONCE // (len(held_out.rows) * models.x.shape[2]), 1)
        offset = None if held_out.offset is None else held_out.offset[held_out.rows]
        for first in range(0, len(models.alphas), step):
            blocks = [block.margins for block in held_out.blocks(models.x[:, first : first + step])]
            for at, margins in enumerate(np.concatenate(blocks, axis=1), first):
                estimator = copy.copy(self.template)
                estimator.alpha = float(models.alphas[at])
                estimator.l1_ratio = models.l1_ratio
                x = models.x[:, at]
                if models.known_classes is None:
                    estimator.coef_ = estimator._kept.widened(x[:-1, 0])
                    estimator.intercept_ = x[-1, 0]
                    margins = margins[:, 0]
                else:
                    estimator.coef_ = estimator._kept.widened(x[:-1].T)
                    estimator.intercept_ = x[-1]
                    estimator.classes_ = models.known_classes
                yield _knowing(estimator, X, margins, offset)


def _knowing(
    estimator: LinearEstimator, known_X: Data, margins: Floats, offset: Floats | None
) -> LinearEstimator:
    """This saves a product for each alpha, and lets offsets reach a scorer that knows nothing of them."""
    compute = copy.copy(estimator)._margins_and_offsets

    def recall(X: Data, given: Any = None) -> tuple[Floats, Floats | None]:
        return (margins.copy(), offset) if X is known_X and given is None else compute(X, given)

    estimator.__dict__["_margins_and_offsets"] = recall
    return estimator


def _declines_weights(scorer: Any) -> bool:
    """As after ``set_score_request(sample_weight=False)``."""
    if not (get_config()["enable_metadata_routing"] and hasattr(scorer, "set_score_request")):
        return False
    return scorer.get_metadata_routing().score.requests.get("sample_weight") is False


def _takes_weights(scorer: Any) -> bool:
    function = getattr(scorer, "_score_func", scorer)  # `make_scorer` wraps a metric, and accepts anything
    return "sample_weight" in inspect.signature(function).parameters
