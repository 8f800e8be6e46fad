"""Dot products with twice the digits, for the few sums in which nearly everything cancels."""

import numpy as np

from adsaga._types import Floats


def exact_dots(left: Floats, right: Floats) -> Floats:
    """The sums down the columns of left * right, by Dekker's product and Rump, Ogita and Oishi's sum."""
    (a, a_rest), (b, b_rest), terms = _halves(left), _halves(right), left * right
    errors, total = ((a * b - terms) + a * b_rest + a_rest * b) + a_rest * b_rest, 0.0
    for _ in range(2):
        grid = np.ldexp(1.0, np.frexp(2 * len(terms) * np.abs(terms).max(axis=0))[1])
        coarse = (grid + terms) - grid  # which add up with no rounding
        terms, total = terms - coarse, total + coarse.sum(axis=0)
    return total + (terms + errors).sum(axis=0)


def _halves(values: Floats) -> tuple[Floats, Floats]:
    """Of 26 bits each, so that their products are exact."""
    scaled = values * (2**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high
