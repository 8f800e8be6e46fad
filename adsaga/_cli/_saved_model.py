"""A model from a file, applied to data from files."""

import math
import sys
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

import adsaga
from adsaga._cli._console import Console
from adsaga._cli._options import MODEL_FLAGS
from adsaga._data.encoder import OneHot, Schema, is_schema
from adsaga._model_file import read_model
from adsaga.io._dataset import Options, Result
from adsaga.io._errors import counted, listing
from adsaga.io._read import read_files
from adsaga.io._team import Team

# Importing scikit-learn takes far longer than most predictions, so the margins of these models are computed
# here. Any other model, and one with a parameter that the command line does not know, goes to its estimator.
_PLAIN_LOSSES = {
    "ADSAGAClassifier": ("log_loss", "squared_hinge"),
    "ADSAGARegressor": ("squared_error", "huber"),
}
_KNOWN_PARAMETERS = {*MODEL_FLAGS.names, "algorithm", "n_jobs", "verbose", "warm_start"}
_KNOWN_PARAMETERS |= {"power", "penalty_factor", "bounds", "standardize", "categorical_features"}


class SavedModel:
    def __init__(self, path: str) -> None:
        self._path = path
        self.kind, self.parameters, self.attributes = read_model(path)
        self.loss = self.parameters.get("loss")
        self.classes: np.ndarray | None = self.attributes.get("classes_")
        self._is_plain = self.loss in _PLAIN_LOSSES.get(self.kind, ())
        self._is_plain &= self.parameters.keys() <= _KNOWN_PARAMETERS
        if not self._is_plain:
            self.loss = self._estimator.loss
        self.schema = self.attributes.get("schema_") or _infer_schema(self.attributes)
        if not is_schema(self.schema) or self.schema["n_features"] != self.attributes["coef_"].shape[-1]:
            raise ValueError(f"{path}: the model's description of its columns does not fit its coefficients")
        if self.classes is not None:  # the reader then knows a target by its classes, however they are spelt
            is_text = any(isinstance(label, str | np.bool_) for label in self.classes)
            target = self.schema.get("target") or {"name": None, "kind": "text" if is_text else "number"}
            self.schema["target"] = target | {"categories": list(map(_spelling, self.classes.tolist()))}
        if lost := self.attributes.get("lost_workers_"):
            warnings.warn(
                f"{path} was fitted without the rows of {counted(len(lost), 'lost worker')}", stacklevel=1
            )

    @cached_property
    def _estimator(self) -> Any:
        estimator: Any = adsaga.load(self._path)
        estimator.__dict__.pop("feature_names_in_", None)  # the reader matches names, and its matrix has none
        estimator.lost_workers_ = []  # the user has been warned of them
        return estimator

    def read(self, paths: Sequence[str], console: Console, **options: Any) -> Result:
        team = Team()
        with _WithoutPandas(), console.progress("Reading") as progress:
            data = read_files(paths, Options(schema=self.schema, **options), team, progress)
        console.tell(team.notes())
        return data

    def predict(self, X: Any) -> np.ndarray:
        if not self._is_plain:
            return self._estimator.predict(X.tocsr() if isinstance(X, OneHot) else X)
        margins = self._margins(X)
        if self.classes is None:
            return margins
        is_binary = margins.shape[1] == 1
        return self.classes[(margins[:, 0] > 0).astype(np.intp) if is_binary else margins.argmax(axis=1)]

    def predict_proba(self, X: Any) -> np.ndarray:
        if not self._is_plain:
            return self._estimator.predict_proba(X.tocsr() if isinstance(X, OneHot) else X)
        margins = self._margins(X)
        if margins.shape[1] == 1:
            return _expit(margins * [-1, 1])
        odds = np.exp(margins - margins.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def _margins(self, X: Any) -> np.ndarray:
        weights, intercept = self.attributes["coef_"].T, self.attributes["intercept_"]
        if not isinstance(X, OneHot):
            return np.asarray(X @ weights + intercept)
        total = np.zeros((X.shape[0], *weights.shape[1:]))
        for values, indices in zip(X.values, X.indices, strict=True):  # in the order of a CSR product
            total += (values if weights.ndim == 1 else values[:, None]) * weights[indices]
        return total + intercept

    def measure(self, data: Result) -> dict[str, float]:
        y = np.asarray(data.y)
        if self.classes is not None:
            return self._measure_classifier(data.X, y, self.classes)
        if y.dtype.kind == "U":
            raise ValueError(f"the model predicts numbers, but the target has {listing(y[:3].tolist())}")
        errors = y - self.predict(data.X)
        mean_square, variance = float(np.mean(errors**2)), float(np.var(y))
        r2 = 1 - mean_square / variance if variance else np.nan
        return {"r2": r2, "rmse": mean_square**0.5, "mae": float(np.mean(np.abs(errors)))}

    def _measure_classifier(self, X: Any, y: np.ndarray, classes: np.ndarray) -> dict[str, float]:
        labels, codes = np.unique(y, return_inverse=True)
        places = {_spelling(label): place for place, label in enumerate(classes.tolist())}
        truth = np.array([places.get(_spelling(label), -1) for label in labels.tolist()])[codes]
        is_known = truth >= 0
        if not is_known.all():
            strangers = listing([_spelling(label) for label in np.unique(y[~is_known]).tolist()], 3)
            cause = f"the target has {strangers}, but the model's classes are {listing(list(places))}"
            if not is_known.any():
                raise ValueError(cause)
            warnings.warn(f"{cause}: {counted(int((~is_known).sum()), 'row')} counted as wrong", stacklevel=1)
        is_right = is_known & (self.predict(X) == classes[truth])
        recalls = np.bincount(codes, is_right) / np.bincount(codes)
        measures = {"accuracy": float(is_right.mean()), "balanced_accuracy": float(recalls.mean())}
        if self.loss == "log_loss" and is_known.all():
            chances = self.predict_proba(X)[np.arange(len(y)), truth]
            measures["log_loss"] = float(-np.log(np.maximum(chances, np.finfo(float).eps)).mean())
        return measures


def _expit(margins: np.ndarray) -> np.ndarray:
    """SciPy's function to the bit: it uses the C library's exp, as `math` does and NumPy does not."""
    if margins.size > 100_000 or margins.min(initial=0) < -700:
        from scipy.special import expit

        return expit(margins)
    return 1 / (1 + np.vectorize(math.exp, otypes=[float])(-margins))


class _WithoutPandas:
    """Arrow imports pandas, if it can, to see whether a list is a Series. That takes a third of a second."""

    def __enter__(self) -> None:
        sys.meta_path.insert(0, self)

    def __exit__(self, *_error: object) -> None:
        sys.meta_path.remove(self)

    def find_spec(self, name: str, *_where: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("pandas is not needed here", name=name)


def _infer_schema(attributes: dict[str, Any]) -> Schema:
    """A model saved from Python takes numbers, which have names if it was fitted to a data frame."""
    schema: Schema = {"n_features": attributes["n_features_in_"]}
    if "feature_names_in_" in attributes:
        names = [str(name) for name in attributes["feature_names_in_"]]
        columns = [{"name": name, "kind": "number"} for name in names]
        schema |= {"columns": columns, "layout": names, "header": True}
    return schema


def _spelling(label: object) -> str:
    """One text for a class, whether it comes from a file or from Python: 1.0 and 1, true and True."""
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()
    return text.lower() if text.lower() in ("true", "false") else text
