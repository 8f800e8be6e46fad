"""Predictions under a log link, for the estimators and the command line alike."""

import numpy as np

from adsaga._types import Floats

_RANGE = np.log(np.finfo(np.float64).tiny), np.log(np.finfo(np.float64).max) - 1


def means_at(margins: Floats) -> Floats:
    """exp(margin), kept finite and above zero, so that every deviance is defined."""
    return np.exp(np.clip(margins, *_RANGE))


def variance_power(loss: str, power: float) -> float:
    """The p for which the loss takes the variance to be proportional to mean ** p."""
    return {"poisson": 1.0, "gamma": 2.0}.get(loss, power)


def unit_deviances(y: Floats, means: Floats | float, power: float) -> Floats:
    with np.errstate(over="ignore"):
        if power == 1:
            return 2 * (y * (np.log(np.where(y > 0, y, 1)) - np.log(means)) - y + means)
        if power == 2:
            return 2 * (np.log(means) - np.log(y) + y / means - 1)
        one, two = 1 - power, 2 - power
        return 2 * (y**two / (one * two) - y * means**one / one + means**two / two)
