"""Dot products without rounding, for the few sums in which nearly everything cancels."""

import math

import numpy as np

from adsaga._types import Floats


def exact_dots(left: Floats, right: Floats) -> Floats:
    """The sums down the columns of left * right, each rounded only once."""
    products = np.vstack([a * b for a in _halves(left) for b in _halves(right)])
    return np.array([math.fsum(column.tolist()) for column in products.T])


def _halves(values: Floats) -> tuple[Floats, Floats]:
    """Veltkamp's split into numbers of 26 bits, whose products are exact."""
    scaled = values * (2**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high
