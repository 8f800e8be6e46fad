"""Along a path, most penalties need only a few steps with the Hessian at hand.

A kernel takes those for a run of penalties, and one pass over the rows then proves all their gaps.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adsaga import _core
from adsaga._data.shard import CHUNK_WORK
from adsaga._engine import costs, tuning
from adsaga._objective.certificate import Check
from adsaga._solvers.exact.hessians import GramHessian
from adsaga._solvers.exact.newton import Newton
from adsaga._solvers.exact.subproblem import Dual, Point, Subproblem, in_whole_vectors
from adsaga._solvers.grams import BLOCK_CELLS
from adsaga._types import Floats


class Solved(NamedTuple):
    """The last point for one alpha, with the epochs of all, and what its gap was made of."""

    point: Point
    loss: float
    dual: Dual
    noise: float


def solve_along(newton: Newton, alphas: Floats, most_in_use: float = math.inf) -> Iterator[Solved]:
    """It stops after a model that uses over `most_in_use` rows of x. Only with a limit are slopes kept."""
    walk = _Walk(newton, most_in_use)
    while len(alphas):
        run = walk.next_run(alphas)
        yield from run
        alphas = alphas[len(run) :]
        if np.count_nonzero(run[-1].point.x.any(axis=1)) > most_in_use:
            return


class _Walk:
    """Between runs, `newton` has the latest check."""

    def __init__(self, newton: Newton, most_in_use: float) -> None:
        self.newton, self.problem, self.most_in_use = newton, newton.problem, most_in_use
        self.longest = max(BLOCK_CELLS // sum(self.problem.shape[:2]), tuning.RUN_LENGTH)
        self.tracker: _core.Tracker | None = None
        self.wants_hessian = False

    def next_run(self, alphas: Floats) -> list[Solved]:
        """One alpha or more. The first is left to Newton's own care if even a new Hessian cannot track it."""
        alphas = alphas[: self.longest]
        if len(alphas) > 1 and self._can_track(alphas[0]):
            may_renew = not (self.wants_hessian or self.problem.shard.loss.is_quadratic)
            run = self._tracked(alphas)
            if not run and may_renew:
                run = self._tracked(alphas)
            if run:
                return run
        self.wants_hessian = False
        return [self._minimised(alphas[0])]

    def _minimised(self, alpha: float) -> Solved:
        newton, self.tracker = self.newton, None
        *steps, point = newton.minimise(alpha)
        point = point._replace(epochs=len(steps))
        return Solved(point, newton.check.loss, newton.model.dual, newton.model.noise)

    def _minimised_aside(self, alpha: float, x: Floats) -> Solved:
        """For a model in the middle of a run, which the trail has left behind."""
        newton, trail = self.newton, self.newton.trail
        newton.check = self.problem.check(x, self.problem.terms)
        newton.trail, newton.age = _core.Trail(self.problem.lengths, 1), self._age
        solved, newton.trail = self._minimised(alpha), trail
        return solved

    @property
    def _age(self) -> int:
        return int(not self.problem.shard.loss.is_quadratic)

    def _can_track(self, alpha: float) -> bool:
        problem, newton = self.problem, self.newton
        is_suited = problem.shard.loss.width == 1 and problem.shape.step_cost < CHUNK_WORK
        if not (is_suited and problem.has_proof and isinstance(newton.model.hessian, GramHessian)):
            return False
        self.noise = problem.noise(problem.root_mean_square(problem.shard.slopes))
        objective = newton.check.objective
        return problem.is_held_by_penalty(alpha, objective, self.noise, newton.settings.tol * objective)

    def _new_tracker(self, alpha: float) -> _core.Tracker:
        newton, problem, shard, shape = self.newton, self.problem, self.problem.shard, self.problem.shape
        if self.wants_hessian and newton.age:
            newton.model.hessian, newton.age = GramHessian(problem, shard.curvature()), 0
        newton.model.penalise(problem.scaled_terms(alpha))
        hessian = newton.model.hessian
        assert isinstance(hessian, GramHessian)
        return _core.Tracker(
            *(shard.table, hessian.sets[0], hessian.places[0], hessian.floors, problem.terms),
            *(None if shard.loss.is_quadratic else newton.trail, newton.check, shard.margins, shard.slopes),
            *(self.noise / hessian.mean_curvature**0.5, newton.settings.tol, tuning.SUFFICIENT_GAIN),
            (shape.gram_cost + costs.ROUND) / (shape.step_cost - costs.SMALL_ROUND + costs.CALL),
        )

    def _tracked(self, alphas: Floats) -> list[Solved]:
        """As many as go smoothly."""
        newton, problem = self.newton, self.problem
        tracker = self.tracker = self.tracker or self._new_tracker(alphas[0])
        models, moves = np.zeros((2, len(problem.lengths), len(alphas)))
        records, alphas = np.zeros((1 + 2, len(alphas))), np.ascontiguousarray(alphas)
        for span in problem.shard.ranges(len(alphas), math.ceil(costs.NEGLIGIBLE / problem.shape.step_cost)):
            count, n_in_use = tracker.solve(alphas, *span, self.most_in_use, models, moves, records)
            if not 0 <= n_in_use <= self.most_in_use:
                break
        last, self.wants_hessian = Check(*tracker.check()), n_in_use < 0
        found = (each[..., :count] for each in (alphas, models, moves, records))
        run = [
            solved if solved.point.ending else self._minimised_aside(alpha, solved.point.x)
            for alpha, solved in zip(alphas, list(self._proved(*found)) if count else (), strict=False)
        ]
        # Newton's own steps have moved the shard's check.
        newton.check = last if self.tracker else problem.check(last.x, newton.model.terms)
        newton.age, self.tracker = self._age, None if self.wants_hessian else self.tracker
        return run

    def _proved(self, alphas: Floats, models: Floats, moves: Floats, records: Floats) -> Iterator[Solved]:
        """By the slopes that the steps left over predict. A point whose gap is too large has no ending."""
        problem, settings, hessian = self.problem, self.newton.settings, self.newton.model.hessian
        shard, (losses, objectives, n_steps), count = problem.shard, records, len(alphas)
        slopes = np.zeros((count, shard.n_rows if self.most_in_use < math.inf else 0))
        correlations, terms, slope_sizes = _duals(problem, hessian.curvature, models, moves, slopes)
        models, loss_gaps, noises = models.T.copy(), np.maximum(losses + terms, 0), problem.noise(slope_sizes)
        records = np.column_stack([alphas, losses, loss_gaps, noises])
        gaps = _core.duality_gaps(models[..., None], correlations, problem.terms, problem.lengths, records)
        sizes = np.abs(models) @ problem.lengths
        # Twice, since the losses and the duality terms have margins that were summed apart.
        gaps += 2 * problem.blurs(objectives, sizes, slope_sizes, hessian.mean_curvature)
        wanted = settings.tol * objectives
        is_good = (gaps <= wanted) & problem.is_held_by_penalty(alphas, objectives, noises, wanted)
        is_good &= n_steps <= settings.max_iter
        endings = ["certified" if is_done else None for is_done in is_good.tolist()]
        points = map(Point, models[..., None], *np.array([objectives, gaps, gaps, n_steps]).tolist(), endings)
        duals = map(Dual, slopes[..., None], loss_gaps.tolist(), correlations)
        return map(Solved, points, losses.tolist(), duals, noises.tolist())


def _duals(
    problem: Subproblem, curvature: Floats, models: Floats, moves: Floats, slopes: Floats
) -> tuple[Floats, Floats, Floats]:
    """For each model the correlations, the mean duality term, and the slopes' root mean square."""
    shard, count = problem.shard, models.shape[1]
    padded = np.zeros((2, len(models), in_whole_vectors(count)))
    padded[..., :count] = models, moves
    totals, sums = np.zeros(padded[0].shape), np.zeros((2, padded.shape[2]))
    kept = slopes if slopes.size else None
    for start, stop in shard.chunks(count):
        _core.add_duals(shard.table, start, stop, curvature, padded[0], padded[1], totals, sums, kept)
    terms, squares = sums[:, :count] / shard.n_rows
    return np.ascontiguousarray(totals.T[:count, :, None] / shard.n_rows), terms, np.sqrt(squares)
