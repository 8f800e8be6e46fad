"""A model from a file, applied to data from files."""

import csv
import io
import re
import warnings
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

import adsaga
from adsaga._cli._console import Console
from adsaga.io import Dataset, read
from adsaga.io._dataset import Schema, is_schema
from adsaga.io._errors import counted, listing

# A spreadsheet would run this. A signed number it only reads.
_FORMULA = re.compile(r"(?![-+]\d*\.?\d*$)\s*[-+=@]|[\t\r]")
_ROWS_AT_ONCE = 10_000


class SavedModel:
    def __init__(self, path: str) -> None:
        self.estimator: Any = adsaga.load(path)
        self._schema = getattr(self.estimator, "schema_", None) or _infer_schema(self.estimator)
        if not is_schema(self._schema) or self._schema["n_features"] != self.estimator.n_features_in_:
            raise ValueError(f"{path}: the model's description of its columns does not fit its coefficients")
        if hasattr(self.estimator, "feature_names_in_"):
            del self.estimator.feature_names_in_  # the reader matches names, and its matrix has none

    def read(self, paths: Sequence[str], console: Console, **options: Any) -> Dataset:
        with console.progress("Reading") as progress:
            data = read(paths, schema=self._schema, progress=progress, **options)
        console.say(*data.notes)
        return data

    def measure(self, data: Dataset) -> dict[str, float]:
        y = np.asarray(data.y)
        if hasattr(self.estimator, "classes_"):
            return self._measure_classifier(data.X, y)
        if y.dtype.kind == "U":
            raise ValueError(f"the model predicts numbers, but the target has {listing(y[:3].tolist())}")
        errors = y - self.estimator.predict(data.X)
        mean_square, variance = float(np.mean(errors**2)), float(np.var(y))
        r2 = 1 - mean_square / variance if variance else np.nan
        return {"r2": r2, "rmse": mean_square**0.5, "mae": float(np.mean(np.abs(errors)))}

    def _measure_classifier(self, X: Any, y: np.ndarray) -> dict[str, float]:
        classes = self.estimator.classes_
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
        is_right = is_known & (self.estimator.predict(X) == classes[truth])
        recalls = np.bincount(codes, is_right) / np.bincount(codes)
        measures = {"accuracy": float(is_right.mean()), "balanced_accuracy": float(recalls.mean())}
        if hasattr(self.estimator, "predict_proba") and is_known.all():
            chances = self.estimator.predict_proba(X)[np.arange(len(y)), truth]
            measures["log_loss"] = float(-np.log(np.maximum(chances, np.finfo(float).eps)).mean())
        return measures


def _infer_schema(estimator: Any) -> Schema:
    """A model saved from Python takes numbers, which have names if it was fitted to a data frame."""
    schema: Schema = {"n_features": estimator.n_features_in_}
    if hasattr(estimator, "feature_names_in_"):
        names = [str(name) for name in estimator.feature_names_in_]
        schema |= {
            "columns": [{"name": name, "kind": "number"} for name in names],
            "layout": names,
            "header": True,
        }
    if any(isinstance(label, str | np.bool_) for label in getattr(estimator, "classes_", ())):
        schema["target"] = {"name": None, "kind": "text"}
    return schema


def _spelling(label: object) -> str:
    """One text for a class, whether it comes from a file or from Python: 1.0 and 1, true and True."""
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()
    return text.lower() if text.lower() in ("true", "false") else text


def write_csv(file: BinaryIO, cells: np.ndarray) -> None:
    """Write rows as UTF-8. Numbers keep all their digits, and text that looks like a formula stays text."""
    for start in range(0, len(cells), _ROWS_AT_ONCE):
        rows = cells[start : start + _ROWS_AT_ONCE].tolist()
        if cells.dtype.kind in "UO":
            rows = [[f"'{cell}" if _FORMULA.match(str(cell)) else cell for cell in row] for row in rows]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        file.write(text.getvalue().encode())
