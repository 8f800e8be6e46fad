"""The minimum of a convex function of one length, from its slopes."""

import math
from collections.abc import Callable

from adsaga._engine.tuning import ORDER, SUFFICIENT_GAIN
from adsaga._types import EPSILON, ROUNDING


def length_of_least(slope_at: Callable[[float], float], descent: float, longest: float = math.inf) -> float:
    """The length at or just past the minimum, given that the slope at 0 is -`descent`.

    Just past it lie the rows whose curvature stopped the step, and the next Hessian should see them.
    """
    short, long, length, gain = 0.0, math.inf, 1.0, 0.0
    short_slope, long_slope, width = -descent, math.inf, math.inf
    # Without a penalty there may be no minimum, so the search has an end on that side too.
    while long > (1 + ROUNDING) * short + EPSILON**2 and short < min(EPSILON**-0.5, longest):
        slope = slope_at(length)
        is_close = length <= (1 + SUFFICIENT_GAIN) * short or slope * (length - short) < gain / ORDER
        if 0 <= slope <= descent / 2 and is_close:
            return length
        if slope < 0:
            gain -= (short_slope + slope) / 2 * (length - short)
            short, short_slope = length, slope
        else:
            long, long_slope = length, slope
        if not short or long == math.inf:
            length = min(short * min(max(short, 2), ORDER), longest) if short else long / ORDER
            continue
        # A little past the secant's root while that closes in fast, and else the middle.
        before, width = width, math.log(long / short)
        share = short_slope / (short_slope - long_slope) + SUFFICIENT_GAIN / 2
        is_trusted = share < 1 and width < before / 2
        length = short + share * (long - short) if is_trusted else math.sqrt(short * long)
    return short or long
