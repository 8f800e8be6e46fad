"""The columns of --weight, --offset and --exposure, as the arguments of `fit` and `predict`."""

import numpy as np

from adsaga.io._dataset import Result
from adsaga.io._errors import quote


def weights_of(data: Result) -> np.ndarray | None:
    weights = data.extras.get("weight")
    if weights is not None and (weights < 0).any():
        raise ValueError(f"{_column(data, 'weight')} must not be negative, but it holds {weights.min():g}")
    return weights


def offsets_of(data: Result) -> np.ndarray | None:
    offsets, exposures = data.extras.get("offset"), data.extras.get("exposure")
    if exposures is None:
        return offsets
    if (exposures <= 0).any():
        raise ValueError(f"{_column(data, 'exposure')} must be above 0, but it holds {exposures.min():g}")
    return np.log(exposures) + (0 if offsets is None else offsets)


def _column(data: Result, role: str) -> str:
    return f"the --{role} column {quote(data.schema['extras'][role]['name'])}"
