"""Lazy predictions, block by block."""

import copy
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from adsaga._dask_fit.holding import as_rows
from adsaga._dask_fit.layout import row_blocks
from adsaga._estimators.base import LinearEstimator

METHODS = "predict", "decision_function", "predict_proba", "predict_log_proba"


def predictions(model: LinearEstimator, X: Any, method: str) -> da.Array:
    X, empty = row_blocks(X), _no_predictions(model, method)
    # As it is now: the caller may fit it again before anything is computed.
    predict = partial(_predict, copy.deepcopy(model), method, empty)
    if not isinstance(X, da.Array):
        return X.map_partitions(predict, meta=empty)
    chunks, dropped = (X.chunks[0], *empty.shape[1:]), [1] if empty.ndim == 1 else []
    return X.map_blocks(predict, chunks=chunks, drop_axis=dropped, meta=empty)


def _no_predictions(model: Any, method: str) -> np.ndarray:
    """What the method gives for no rows."""
    if not hasattr(model, "classes_"):
        return np.empty((0, *model.coef_.shape[:-1]))
    if method == "predict":
        return model.classes_[:0]
    is_one_margin = method == "decision_function" and len(model.coef_) == 1
    return np.empty(0 if is_one_margin else (0, len(model.classes_)))


def _predict(model: LinearEstimator, method: str, empty: np.ndarray, block: Any) -> np.ndarray:
    return getattr(model, method)(as_rows(block)) if block.shape[0] else empty
