"""Separable classes under the squared hinge, with a penalty so weak that rounding hides the rows' shortfalls.

A stronger penalty has nearly the same model, and its minimum over that factor is a bound on ours.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from adsaga._engine.settings import Settings
from adsaga._engine.tuning import NEAR, ORDER
from adsaga._objective.losses import SquaredHinge
from adsaga._solvers.exact.subproblem import Point, Subproblem
from adsaga._types import EPSILON, ROUNDING, Floats

Minimise = Callable[[Subproblem, Floats, Floats, Settings], Iterable[Point]]


def by_stronger_penalty(problem: Subproblem, point: Point, settings: Settings, minimise: Minimise) -> Point:
    """Goes on from a point at which rounding ended a fit."""
    slack, lower_bound = settings.tol / ORDER, point.objective - point.gap
    if not (isinstance(problem.shard.loss, SquaredHinge) and problem.has_proof and slack > EPSILON**0.5):
        return point
    # The rows fall short by about the objective, which is to be far above rounding and far below the slack.
    while 0 < point.objective < NEAR * slack and point.epochs < settings.max_iter:
        factor, left = NEAR * slack / point.objective, int(settings.max_iter - point.epochs)
        closely = replace(settings, tol=settings.tol / 2, max_iter=left)
        points = list(minimise(problem, point.x, np.array([factor]), closely))
        if not points:
            break
        before, last = point.objective, points[-1]
        lower_bound = max(lower_bound, (last.objective - last.gap) / factor)
        cleared = problem.check(np.clip(last.x * (1 + slack), *problem.terms[2:, :, None]), problem.terms)
        is_clear = not cleared.loss and ROUNDING * problem.lengths.dot(np.abs(cleared.x)).max() < slack
        point = point._replace(epochs=point.epochs + sum(step.epochs for step in points))
        if is_clear and cleared.objective - lower_bound <= settings.tol * cleared.objective:
            gap = max(cleared.objective - lower_bound, 0) + ROUNDING * cleared.objective
            return Point(cleared.x, cleared.objective, gap, gap, point.epochs, "certified")
        if cleared.objective < before:
            point = point._replace(x=cleared.x, objective=cleared.objective, gap=cleared.objective)
        if not point.objective < before / 2:
            break
    return point
