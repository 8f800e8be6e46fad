"""Along a path, most penalties need only a few steps with the Hessian at hand.

On a small problem a kernel takes those for a run of penalties, and their gaps are then proved together.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adsaga import _core
from adsaga._engine import costs, tuning
from adsaga._solvers.exact.hessians import GramHessian
from adsaga._solvers.exact.newton import Newton
from adsaga._solvers.exact.subproblem import Dual, Point
from adsaga._solvers.grams import BLOCK_CELLS
from adsaga._types import Floats


class Solved(NamedTuple):
    """The last point for one alpha, with the epochs of all, and what its gap was made of."""

    point: Point
    loss: float
    dual: Dual
    noise: float


def solve_along(newton: Newton, alphas: Floats, most_in_use: float = math.inf) -> Iterator[Solved]:
    """It stops after a model that uses over `most_in_use` rows of x."""
    longest = BLOCK_CELLS // sum(newton.problem.shape[:2]) + 1
    while len(alphas):
        run = _tracked(newton, alphas[:longest], most_in_use) if len(alphas) > 1 else []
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
    problem, settings, alphas = newton.problem, newton.settings, alphas[: len(models)]
    shard = problem.shard
    (losses, objectives, n_steps), shares = records.T, shard.weights / shard.n_rows
    slope_sizes, targets = np.sqrt(slopes**2 @ shares), np.tile(shard.targets, len(models))
    responses = newton.model.hessian.curvature * shard.multiply(problem.rows, moves.T.copy())
    feasible = shard.loss.feasible((slopes + responses.T).reshape(-1, 1), targets)
    terms = shard.loss.duality_terms(margins.reshape(-1, 1), feasible, targets).reshape(slopes.shape)
    loss_gaps, noises = np.maximum(losses + terms @ shares, 0), problem.noise(slope_sizes)
    slopes = feasible.reshape(slopes.shape)
    correlations = problem.correlations(slopes.T.copy()).T.copy()[..., None]
    records = np.column_stack([alphas, losses, loss_gaps, noises])
    gaps = _core.duality_gaps(models[..., None], correlations, problem.terms, problem.lengths, records)
    gaps += problem.blurs(
        objectives, np.abs(models) @ problem.lengths, slope_sizes, newton.model.hessian.mean_curvature
    )
    wanted = settings.tol * objectives
    is_good = (gaps <= wanted) & problem.is_held_by_penalty(alphas, objectives, noises, wanted)
    numbers = np.column_stack([objectives, gaps, n_steps, losses, loss_gaps, noises]).tolist()
    count = int(np.append(is_good & (n_steps <= settings.max_iter), False).argmin())
    for at, (objective, gap, epochs, loss, loss_gap, noise) in enumerate(numbers[:count]):
        point = Point(models[at, :, None], objective, gap, gap, epochs, "certified")
        yield Solved(point, loss, Dual(slopes[at, :, None], loss_gap, correlations[at]), noise)
