"""The minimum of the objective along a line. After one pass over X, each trial reads only margins."""

from dataclasses import dataclass

import numpy as np

from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._objective.certificate import Check
from adsaga._solvers.bracketing import length_of_least
from adsaga._types import Floats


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
    def slope_at(length: float) -> float:
        of_loss = problem.shards.ask(_loss_slope, length) / problem.n_rows
        return of_loss + problem.penalty.slope(x + length * move, move)

    problem.shards.ask(_prepare_line, x, move)
    return length_of_least(slope_at, descent, problem.penalty.room(x, move))


def _prepare_line(shard: Shard, x: Floats, move: Floats) -> None:
    rows, line = np.arange(shard.n_rows), shard.state(_Line)
    line.start, line.velocity = shard.with_offset(shard.multiply(rows, x)), shard.multiply(rows, move)


def _loss_slope(shard: Shard, length: float) -> float:
    start, velocity = shard.state(_Line).start, shard.state(_Line).velocity
    return float(np.einsum("i,ik,ik->", shard.weights, shard.slopes_at(start + length * velocity), velocity))
