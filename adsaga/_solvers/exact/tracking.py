"""Along a path, most penalties need only a few steps with the Hessian at hand.

On a small problem a kernel takes those for a run of penalties, and their gaps are then proved together.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from adsaga import _core
from adsaga._engine import costs, tuning
from adsaga._objective.certificate import Check
from adsaga._solvers.exact.hessians import GramHessian
from adsaga._solvers.exact.newton import Newton
from adsaga._solvers.exact.subproblem import Dual, Point
from adsaga._types import Floats


class Solved(NamedTuple):
    """The last point for one alpha, with the epochs of all, and what its gap was made of."""

    point: Point
    loss: float
    dual: Dual
    noise: float


def solve_along(newton: Newton, alphas: Floats, most_in_use: float = math.inf) -> Iterator[Solved]:
    """It stops after a model that uses over `most_in_use` rows of x."""
    while len(alphas):
        run = _tracked(newton, alphas[: 2 * tuning.RUN_LENGTH], most_in_use) if len(alphas) > 1 else []
        if not run:
            *steps, point = newton.minimise(alphas[0])
            point = point._replace(epochs=len(steps))
            run = [Solved(point, newton.check.loss, newton.model.dual, newton.model.noise)]
        yield from run
        alphas = alphas[len(run) :]
        if np.count_nonzero(run[-1].point.x.any(axis=1)) > most_in_use:
            return


def _tracked(newton: Newton, alphas: Floats, most_in_use: float) -> list[Solved]:
    """As many as go smoothly. `newton` is left where they end."""
    problem, model, settings = newton.problem, newton.model, newton.settings
    is_small = problem.shape.step_cost < costs.ROUND and problem.shard.loss.width == 1
    if not (is_small and problem.has_proof and isinstance(model.hessian, GramHessian)):
        return []
    noise, objective = problem.noise(problem.root_mean_square(problem.shard.slopes)), newton.check.objective
    if not problem.is_held_by_penalty(alphas[0], objective, noise, settings.tol * objective):
        return []
    if newton.age:
        model.hessian, newton.age = GramHessian(problem, problem.shard.curvature()), 0
    model.penalise(problem.scaled_terms(alphas[0]))
    hessian = model.hessian
    noise /= hessian.mean_curvature**0.5
    *found, x = _core.track(
        *(problem.shard.table, hessian.sets[0], hessian.places[0], hessian.floors, problem.terms, alphas),
        *(
            newton.check.x,
            noise,
            settings.tol,
            tuning.SUFFICIENT_GAIN,
            int(min(most_in_use, len(newton.check.x))),
        ),
    )
    run = list(_certified(newton, alphas, *found)) if len(found[0]) else []
    if len(run) < len(found[0]):
        x = found[0][len(run), :, None]
    newton.check, newton.age = problem.check(x, model.terms), int(not problem.shard.loss.is_quadratic)
    return run


def _certified(
    newton: Newton,
    alphas: Floats,
    models: Floats,
    moves: Floats,
    margins: Floats,
    slopes: Floats,
    records: Floats,
) -> Iterator[Solved]:
    """Up to the first whose gap is too large. The slopes are those that the steps left over predict."""
    problem, shard, settings = newton.problem, newton.problem.shard, newton.settings
    shares, targets = shard.weights / shard.n_rows, np.tile(shard.targets, len(models))
    slope_sizes = np.sqrt(slopes**2 @ shares).tolist()
    responses = cast(GramHessian, newton.model.hessian).curvature * shard.multiply(
        problem.rows, moves.T.copy()
    )
    feasible = shard.loss.feasible((slopes + responses.T).reshape(-1, 1), targets)
    terms = shard.loss.duality_terms(margins.reshape(-1, 1), feasible, targets).reshape(slopes.shape)
    loss_gaps, slopes = np.maximum(records[:, 0] + terms @ shares, 0).tolist(), feasible.reshape(slopes.shape)
    correlations = problem.correlations(slopes.T.copy()).T.copy()
    for at, (loss, n_steps) in enumerate(records.tolist()):
        x, terms = models[at, :, None], problem.scaled_terms(alphas[at])
        dual = Dual(slopes[at, :, None], loss_gaps[at], correlations[at, :, None])
        check = Check(x, loss, loss + _core.penalty_value(x, terms), dual.correlations)
        noise, wanted = problem.noise(slope_sizes[at]), settings.tol * check.objective
        gap = problem.gap(check, terms, dual, noise) + problem.blur(check, slope_sizes[at])
        is_held = problem.is_held_by_penalty(alphas[at], check.objective, noise, wanted)
        if not (gap <= wanted and is_held and n_steps <= settings.max_iter):
            return
        yield Solved(Point(x, check.objective, gap, gap, n_steps, "certified"), loss, dual, noise)
