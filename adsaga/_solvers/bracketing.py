"""The minimum of a convex function of one length, from its slopes."""

import math
from collections.abc import Callable

from adsaga._engine.tuning import ORDER, SUFFICIENT_GAIN
from adsaga._types import EPSILON, ROUNDING


def length_of_least(slope_at: Callable[[float], float], descent: float, longest: float = math.inf) -> float:
    """The length at or just past the minimum, given that the slope at 0 is -`descent`.

    Just past it lie the rows whose curvature stopped the step, and the next Hessian should see them.
    """
    short, long, length = 0.0, math.inf, 1.0
    # Without a penalty there may be no minimum, so the search has an end on that side too.
    while long > (1 + ROUNDING) * short + EPSILON**2 and short < min(EPSILON**-0.5, longest):
        slope = slope_at(length)
        if 0 <= slope <= descent / 2 and length <= (1 + SUFFICIENT_GAIN) * short:
            return length
        short, long = (length, long) if slope < 0 else (short, length)
        length = min(ORDER * short, math.sqrt(short * long), longest) if short else long / ORDER
    return short or long
