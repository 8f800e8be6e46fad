"""Any scikit-learn scorer on held-out rows. It is shown estimators that already know their margins there."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.utils import _safe_indexing, indexable

from adsaga._estimators.base import LinearEstimator
from adsaga._estimators.scoring import NUMBERS_AT_ONCE, SUMMABLE, HeldOut, Models
from adsaga._types import Data, Floats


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


class Scorer:
    """`template` is an estimator with one alpha that has seen X's columns. X is as the caller gave it."""

    def __init__(self, scoring: Any, template: LinearEstimator, X: Data, is_weighted: bool) -> None:
        self.scorer, self.template = get_scorer(scoring), template
        # A scorer that goes by a name only hands X on to the estimator, so the rows need not be copied.
        self.X = None if isinstance(scoring, str) else indexable(X)[0]
        self.passes_weights = is_weighted and _takes_weights(self.scorer)
        if is_weighted and not self.passes_weights:
            message = f"scoring={scoring!r} takes no sample_weight, so all held-out rows count the same"
            warnings.warn(message, UserWarning, stacklevel=3)

    def on(self, held_out: HeldOut) -> Callable[[Models], Floats]:
        rows = held_out.rows
        X, y = rows[:, None] if self.X is None else _safe_indexing(self.X, rows), held_out.y[rows]
        options = {"sample_weight": held_out.weights[rows]} if self.passes_weights else {}

        def score(models: Models) -> Floats:
            scores = [self.scorer(each, X, y, **options) for each in self._estimators(models, held_out, X)]
            if not all(isinstance(each, Real) for each in scores):
                raise ValueError(f"scoring must return one number; got {scores[0]!r}")
            return np.array(scores, float)

        return score

    def _estimators(self, models: Models, held_out: HeldOut, X: Data) -> Iterator[LinearEstimator]:
        step = max(NUMBERS_AT_ONCE // (len(held_out.rows) * models.x.shape[2]), 1)
        for first in range(0, len(models.alphas), step):
            blocks = [block.margins for block in held_out.blocks(models.x[:, first : first + step])]
            for at, margins in enumerate(np.concatenate(blocks, axis=1), first):
                estimator = copy.copy(self.template)
                estimator.alpha, estimator.l1_ratio = float(models.alphas[at]), models.l1_ratio
                x = models.x[:, at]
                if models.known_classes is None:
                    estimator.coef_, estimator.intercept_, margins = x[:-1, 0], x[-1, 0], margins[:, 0]
                else:
                    estimator.coef_, estimator.intercept_ = x[:-1].T, x[-1]
                    estimator.classes_ = models.known_classes
                yield _knowing(estimator, X, margins)


def _knowing(estimator: LinearEstimator, known_X: Data, margins: Floats) -> LinearEstimator:
    """This saves a product for each alpha, and lets offsets reach a scorer that knows nothing of them."""
    compute = copy.copy(estimator)._margins

    def recall(X: Data, *args: Any, **kwargs: Any) -> Floats:
        return margins.copy() if X is known_X else compute(X, *args, **kwargs)

    estimator.__dict__["_margins"] = recall
    return estimator


def _takes_weights(scorer: Any) -> bool:
    function = getattr(scorer, "_score_func", scorer)  # `make_scorer` wraps a metric, and accepts anything
    return "sample_weight" in inspect.signature(function).parameters
