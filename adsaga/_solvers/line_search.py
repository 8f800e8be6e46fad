"""The minimum of the objective along a line. After one pass over X, each trial reads only margins."""

from dataclasses import dataclass

import numpy as np

from adsaga import _core
from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._engine.tuning import ORDER, SUFFICIENT_GAIN
from adsaga._objective.certificate import Check
from adsaga._types import EPSILON, ROUNDING, Floats


@dataclass(init=False)
class _Line:
    start: Floats
    velocity: Floats


def best_along(problem: Problem, start: Check, end: Check, descent: float) -> tuple[Check, float]:
    """The best point on the line through two checks, and how far along it is; 0 if they were better."""
    best_end, move = end if end.objective < start.objective else start, end.x - start.x
    length = _search(problem, start.x, move, descent)
    check = problem.check(problem.penalty.clip(start.x + length * move))
    if check.objective <= best_end.objective + problem.rounding(best_end.objective):
        return check, length
    return problem.check(best_end.x), 0.0


def _search(problem: Problem, x: Floats, move: Floats, descent: float) -> float:
    """The length of `move` at or just past the minimum; the objective's slope at x is -`descent`.

    Just past it lie the rows whose curvature stopped the step, and the next Hessian should see them.
    """
    problem.shards.ask(_prepare_line, x, move)
    short, long, length, room = 0.0, np.inf, 1.0, problem.penalty.room(x, move)
    # Without a penalty there may be no minimum, so the search has an end on that side too.
    while long > (1 + ROUNDING) * short + EPSILON**2 and short < min(room, EPSILON**-0.5):
        slope = problem.shards.ask(_loss_slope, length) / problem.n_rows
        slope += problem.penalty.slope(x + length * move, move)
        if 0 <= slope <= descent / 2 and length <= (1 + SUFFICIENT_GAIN) * short:
            return length
        short, long = (length, long) if slope < 0 else (short, length)
        length = min(ORDER * short, np.sqrt(short * long), room) if short else long / ORDER
    return short or long


def _prepare_line(shard: Shard, x: Floats, move: Floats) -> None:
    rows, line = np.arange(shard.n_rows), shard.state(_Line)
    line.start, line.velocity = shard.with_offset(shard.multiply(rows, x)), shard.multiply(rows, move)


def _loss_slope(shard: Shard, length: float) -> float:
    start, velocity = shard.state(_Line).start, shard.state(_Line).velocity
    slopes = np.empty_like(start)
    _core.evaluate_losses(
        shard.loss.kernel(), start + length * velocity, shard.targets, shard.weights, slopes
    )
    return float(np.einsum("i,ik,ik->", shard.weights, slopes, velocity))
