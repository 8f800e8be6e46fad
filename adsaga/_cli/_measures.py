"""What `adsaga score` prints. Every mean is weighted, if the rows have weights."""

import warnings
from functools import partial

import numpy as np

from adsaga._cli._extras import weights_of
from adsaga._cli._saved_model import SavedModel, label_of
from adsaga._log_link import unit_deviances, variance_power
from adsaga.io._dataset import Result
from adsaga.io._errors import counted, listing, quote


def measure(model: SavedModel, data: Result) -> dict[str, float]:
    weights = weights_of(data)
    if weights is not None and not weights.any():
        raise ValueError("every row has a weight of 0")
    if model.classes is None:
        return _of_regressor(model, data, weights)
    return _of_classifier(model, data, weights, model.classes)


def _of_regressor(model: SavedModel, data: Result, weights: np.ndarray | None) -> dict[str, float]:
    y, mean = np.asarray(data.y), partial(np.average, weights=weights)
    if y.dtype.kind == "U":
        raise ValueError(f"the model predicts numbers, but the target has {listing(y[:3].tolist())}")
    predictions = model.predict(data)
    if predictions.ndim > 1:
        raise ValueError(f"the model predicts {predictions.shape[1]} targets, but a file has one to score")
    mean_square = mean((y - predictions) ** 2)
    errors = {"rmse": mean_square**0.5, "mae": mean(np.abs(y - predictions))}
    if not model.has_log_link:
        return {"r2": _share_explained(mean_square, mean((y - mean(y)) ** 2))} | errors
    check_range(y, model.loss, data)
    power = variance_power(model.loss, model.parameters["power"])
    deviance = mean(unit_deviances(y, predictions, power))
    about_mean = mean(unit_deviances(y, mean(y), power)) if mean(y) else 0.0
    return {"deviance": deviance, "d2": _share_explained(deviance, about_mean)} | errors


def check_range(y: np.ndarray, loss: str, data: Result) -> None:
    """Of a target under a log link."""
    if (least := y.min(initial=1)) < 0 or (least == 0 and loss == "gamma"):
        name = data.schema.get("target", {}).get("name")
        needs = "above 0 (tweedie allows 0)" if loss == "gamma" else "that is not negative"
        where = f"column {quote(name)}" if name else "it"
        raise ValueError(f"the {loss} loss needs a target {needs}, but {where} holds {least:g}")


def _share_explained(left: float, total: float) -> float:
    return 1 - left / total if total else np.nan


def _of_classifier(
    model: SavedModel, data: Result, weights: np.ndarray | None, classes: np.ndarray
) -> dict[str, float]:
    y, mean = np.asarray(data.y), partial(np.average, weights=weights)
    labels, codes = np.unique(y, return_inverse=True)
    places = {label_of(label): place for place, label in enumerate(classes.tolist())}
    truth = np.array([places.get(label_of(label), -1) for label in labels.tolist()])[codes]
    is_known = truth >= 0
    if not is_known.all():
        strangers = listing([label_of(label) for label in np.unique(y[~is_known]).tolist()], 3)
        cause = f"the target has {strangers}, but the model's classes are {listing(list(places))}"
        if not is_known.any():
            raise ValueError(cause)
        warnings.warn(f"{cause}: {counted(int((~is_known).sum()), 'row')} counted as wrong", stacklevel=1)
    is_right = is_known & (model.predict(data) == classes[truth])
    totals = np.bincount(codes, weights)
    right = np.bincount(codes, is_right if weights is None else is_right * weights)
    recalls = right[totals > 0] / totals[totals > 0]
    measures = {"accuracy": mean(is_right), "balanced_accuracy": recalls.mean()}
    if model.loss == "log_loss" and is_known.all():
        chances = model.predict_proba(data)[np.arange(len(y)), truth]
        measures["log_loss"] = mean(-np.log(np.maximum(chances, np.finfo(float).eps)))
    return measures
