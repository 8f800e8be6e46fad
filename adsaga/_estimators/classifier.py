"""The classifier."""

from collections.abc import Callable, Collection, Mapping, Sequence
from inspect import cleandoc
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from adsaga._data.shard import Dataset
from adsaga._encoding.transformer import Encoder
from adsaga._estimators.base import LinearEstimator
from adsaga._estimators.cross_validated import CrossValidated
from adsaga._estimators.docstrings import OF_SEARCH, documented
from adsaga._objective.losses import loss_type
from adsaga._objective.registry import CLASSIFIER_LOSSES
from adsaga._prediction import predictions_at, probabilities_at
from adsaga._types import Data, Floats, Labels


def _has_probabilities(classifier: "ADSAGAClassifier") -> bool:
    if classifier.loss not in CLASSIFIER_LOSSES or not loss_type(classifier.loss).has_probabilities:
        raise AttributeError(f"probabilities need loss='log_loss', not {classifier.loss!r}")
    return True


@documented
class ADSAGAClassifier(ClassifierMixin, LinearEstimator):
    """A regularised linear classifier, fitted to a certified optimum.

    It minimises the weighted mean of the loss, plus the penalty. By default ADSAGA does the work where
    there are many columns or over four workers, and full Newton steps do most of it elsewhere.

    Parameters
    ----------
    loss : "log_loss" or "squared_hinge", default="log_loss"
        From three classes on, the first is multinomial and the second is one class against the rest. If y has
        a column of 0 and 1 for each of several labels, each gets a model of its own, as in
        ``OneVsRestClassifier``.
    class_weight : dict, "balanced" or None, default=None
        Multiplies the weights of each class's rows. "balanced" gives every class the same total.
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        With several labels, the numbers of their columns. `coef_` then has a row for each.
    coef_ : ndarray of shape (1, n_features), or (n_classes, n_features) from three classes on
    intercept_ : ndarray of shape (1,), or (n_classes,) from three classes on
    {attributes}

    References
    ----------
    {references}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from adsaga import ADSAGAClassifier
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> model = ADSAGAClassifier(alpha=0.2, l1_ratio=1, standardize=True).fit(X, y)
    >>> model.coef_names_[model.coef_[0] != 0].tolist()
    ['worst radius', 'worst perimeter', 'worst concave points']
    >>> model.dual_gap_ <= 1e-6 * model.objective_
    True
    """

    __module__ = "adsaga"  # pickles name the public home, and so outlive this layout
    _losses = CLASSIFIER_LOSSES
    class_weight: Mapping[Any, float] | str | None

    def __init__(
        self,
        loss: str = "log_loss",
        *,
        class_weight: Mapping[Any, float] | str | None = None,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        penalty_groups: Any = None,
        bounds: tuple[Any, Any] | None = None,
        standardize: bool = False,
        categorical_features: str | Collection[str] = "auto",
        encoder: Encoder | None = None,
        offset_column: str | None = None,
        standard_errors: str | None = None,
        cluster_column: str | None = None,
        tol: float = 1e-6,
        max_iter: int = 1000,
        n_jobs: int | None = None,
        warm_start: bool = False,
        random_state: Any = 0,
        verbose: int = 0,
        solver: str = "auto",
        algorithm: str = "adsaga",
        step_size: float | str = "auto",
        block_size: int | str = "auto",
        preconditioner: str | None = "auto",
        acceleration: str | None = None,
    ) -> None:
        self._keep_parameters(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    @property
    def _has_several_labels(self) -> bool:
        return hasattr(self, "n_targets_")

    def _dataset(self, X: Data, y: Any, *args: Any, **kwargs: Any) -> Dataset:
        return super()._dataset(X, y.toarray() if sparse.issparse(y) else y, *args, **kwargs)

    def _checked_targets(self, y: Labels) -> Labels:
        if y.ndim > 1:
            if y.dtype.kind not in "biuf" or not ((y == 0) | (y == 1)).all():
                raise ValueError(
                    "a y of several columns must hold only 0 and 1, with a column for each label; see "
                    "scikit-learn's MultiLabelBinarizer, or for several targets its MultiOutputClassifier"
                )
            return y.astype(np.int8)
        # The general check sorts y, which takes as long as an epoch.
        is_text = y.dtype.kind == "U" or (y.dtype == object and set(map(type, y.tolist())) == {str})
        if not (is_text or y.dtype.kind in "biu" or (y.dtype.kind == "f" and (y == np.floor(y)).all())):
            try:
                check_classification_targets(y)
            except TypeError as error:
                raise ValueError(f"y mixes labels that cannot be compared: {error}") from error
        return y

    def decision_function(self, X: Data, offset: ArrayLike | None = None) -> Floats:
        """Margins, one column for each class; for two classes, just the margin of ``classes_[1]``."""
        margins = self._margins(X, offset)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict(self, X: Data, offset: ArrayLike | None = None) -> Labels:
        """The class with the largest margin; or with several labels, 1 for each whose margin is positive."""
        return predictions_at(self._margins(X, offset), self.loss, self.classes_, self._has_several_labels)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Data, offset: ArrayLike | None = None) -> Floats:
        """Probabilities, one column for each of ``classes_``."""
        return probabilities_at(self._margins(X, offset), self._has_several_labels)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Data, offset: ArrayLike | None = None) -> Floats:
        """The logarithms of `predict_proba`, accurate also where that rounds to 0 or 1."""
        margins = self._margins(X, offset)
        if self._has_several_labels:
            return log_expit(margins)
        return log_expit(margins * [-1, 1]) if margins.shape[1] == 1 else log_softmax(margins, axis=1)

    def score(
        self, X: Data, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """The accuracy: the weighted share of rows whose class, or whole set of labels, is predicted."""
        from sklearn.metrics import accuracy_score

        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))


class ADSAGAClassifierCV(CrossValidated, ADSAGAClassifier):
    __doc__ = OF_SEARCH.format(
        summary="A linear classifier whose penalty is chosen by cross-validation.",
        single="ADSAGAClassifier",
        splitter="StratifiedKFold",
        example=cleandoc("""
            >>> from sklearn.datasets import load_breast_cancer
            >>> from adsaga import ADSAGAClassifierCV
            >>> X, y = load_breast_cancer(return_X_y=True)
            >>> model = ADSAGAClassifierCV(l1_ratio=1).fit(X[:400], y[:400])
            >>> round(model.score(X[400:], y[400:]), 1)
            0.9
        """),
    )
    __module__ = "adsaga"
    _single_type = ADSAGAClassifier

    def __init__(
        self,
        loss: str = "log_loss",
        *,
        alphas: str | int | ArrayLike = "auto",
        alpha_min_ratio: float | None = None,
        cv: Any = 5,
        scoring: str | Callable[..., float] | None = None,
        rule: str = "best",
        class_weight: Mapping[Any, float] | str | None = None,
        l1_ratio: float | Sequence[float] = 0.0,
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        penalty_groups: Any = None,
        bounds: tuple[Any, Any] | None = None,
        standardize: bool = False,
        categorical_features: str | Collection[str] = "auto",
        encoder: Encoder | None = None,
        offset_column: str | None = None,
        standard_errors: str | None = None,
        cluster_column: str | None = None,
        tol: float = 1e-6,
        max_iter: int = 1000,
        n_jobs: int | None = None,
        warm_start: bool = False,
        random_state: Any = 0,
        verbose: int = 0,
        solver: str = "auto",
        algorithm: str = "adsaga",
        step_size: float | str = "auto",
        block_size: int | str = "auto",
        preconditioner: str | None = "auto",
        acceleration: str | None = None,
    ) -> None:
        self._keep_parameters(locals())
