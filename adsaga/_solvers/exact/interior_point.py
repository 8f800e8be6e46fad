"""Mehrotra's interior-point method, for losses whose slope is a line clipped at bounds.

Under a weak penalty such a problem is nearly a linear program, and Newton's steps find the rows at the
bounds only a few at a time. Here each row keeps some curvature until it is clear where it belongs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adsaga._engine.tuning import ORDER
from adsaga._objective.losses import Huber, Loss, SquaredHinge
from adsaga._solvers.exact.hessians import Step
from adsaga._solvers.exact.model import Model
from adsaga._types import TINY, Floats


class ClippedLine(NamedTuple):
    """The slope steepness * (margin - root), kept to where side * slope <= limit for each of the sides."""

    steepness: float
    roots: Floats
    sides: Floats
    limit: float


def clipped_line(loss: Loss, targets: Floats) -> ClippedLine | None:
    if isinstance(loss, Huber) and not loss.is_quadratic:
        return ClippedLine(1.0, targets[:, None], np.array([1.0, -1.0])[:, None, None], loss.epsilon)
    if isinstance(loss, SquaredHinge):
        signs = loss.signs(targets)
        return ClippedLine(2.0, signs, signs[None], 0.0)
    return None


class Stage(NamedTuple):
    x: Floats
    slopes: Floats  # which `step` would change into a dual point
    step: Step
    complementarity: float  # what the gap would be, if all equations but these held


def central_path(model: Model, x: Floats, line: ClippedLine, may_sharpen: bool) -> Iterator[Stage]:
    """For each bound on a slope, `room` is the way to it and `excess` how far the line is past it."""
    problem, shard = model.problem, model.problem.shard
    steepness, roots, sides, limit = line
    weights = (shard.weights / shard.n_rows)[:, None]
    residuals = shard.margins - roots
    spread = max(float((weights * np.abs(residuals)).sum()) / shard.width, TINY)
    slopes = -steepness * spread * sides.mean(axis=0) + np.zeros_like(residuals)
    room, excess = limit - sides * slopes, np.maximum(sides * residuals, 0) + spread

    def solve(wanted: Floats) -> tuple[Floats, Step, Floats, Floats, float]:
        """The step that makes room * excess as wanted, and the share of it that keeps both positive."""
        start = slopes + curvature * (residuals - slopes / steepness - (sides * wanted / room).sum(axis=0))
        step = model.step(x, problem.correlations(start))
        to_room = -sides * (model.slopes_after(start - slopes, step.move))
        to_excess = (wanted - excess * (room + to_room)) / room
        return (
            start,
            step,
            to_room,
            to_excess,
            1 / max(-(to_room / room).min(), -(to_excess / excess).min(), TINY),
        )

    while True:
        curvature = 1 / (1 / steepness + (excess / room).sum(axis=0))
        model.noise = problem.noise(problem.root_mean_square(slopes))
        model.renew(curvature)
        total = float((weights * room * excess).sum())
        start, step, to_room, to_excess, length = solve(np.zeros_like(room))
        if may_sharpen and model.sharpen():
            continue
        yield Stage(x, start, step, total)
        length = min(length, 1)
        shrinkage = (weights * (room + length * to_room) * (excess + length * to_excess)).sum() / total
        mean = total / (len(sides) * shard.width)
        _, step, to_room, to_excess, length = solve(shrinkage**2 * shrinkage * mean - to_room * to_excess)
        length = min(length * (1 - ORDER**-2), 1)
        x = np.clip(x + length * step.move, *model.terms[2:, :, None])
        residuals = residuals + length * shard.multiply(problem.rows, step.move)
        slopes = slopes - length * sides[0] * to_room[0]
        room, excess = room + length * to_room, excess + length * to_excess
