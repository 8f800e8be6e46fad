"""The quadratic model in the space of the rows, for when more coefficients are in use than there are rows."""

import math

import numpy as np
from scipy.linalg import lapack

from adsaga._engine import costs, tuning
from adsaga._objective.losses import Multinomial
from adsaga._solvers.bracketing import length_of_least
from adsaga._solvers.exact.hessians import GramHessian, Hessian, Step
from adsaga._solvers.exact.subproblem import Subproblem
from adsaga._solvers.grams import row_gram
from adsaga._types import EPSILON, TINY, Floats


def greatest_give(gives: Floats, n_rows: int, curvature: float) -> float:
    """A column's give is its mean square over its penalty's curvature: its weight in the rows' Gram matrix.

    Past this give, a column would drown those that the rows need beside it.
    """
    finite = gives[gives < np.inf]
    typical = np.partition(finite, -n_rows)[-n_rows] if len(finite) > n_rows else 0.0
    return float(max(typical, 1 / curvature) * EPSILON**-0.5)


class RowSpaceHessian(Hessian):
    """A step is found by Newton's method on its dual, as in SSNAL (Li, Sun and Toh).

    The unknown is how the margins move. Given that, each coefficient has a closed form; those that are free
    in it make up the Gram matrix of the rows.
    """

    def __init__(self, problem: Subproblem, curvature: Floats) -> None:
        super().__init__(problem, curvature)
        width = curvature.shape[1]
        self.kernels = np.zeros((width, problem.shard.n_rows, problem.shard.n_rows))
        self.in_kernels = np.zeros((len(problem.lengths), width))
        # Under a weak penalty a step can take many solves. It gives up once the columns' space is cheaper.
        shape, self.most_solves = problem.shape, len(curvature) + tuning.MIN_NEW_COLUMNS
        if shape.cells <= tuning.MAX_HESSIAN_CELLS and shape.gram_cost < costs.LAST_RESORT:
            solve_cost = shape.on(shape.n_rows).gram_cost + 2 * costs.ROUND
            self.most_solves = min(self.most_solves, int(tuning.ORDER + shape.gram_cost / solve_cost))

    def penalise(self, terms: Floats) -> None:
        squares = self.problem.lengths**2
        gives = np.where(terms[1] > 0, squares / np.maximum(terms[1], TINY), np.inf)
        least = squares / greatest_give(gives, len(self.curvature), self.mean_curvature)
        # A column with too much give is held near where it was, and then takes an exact step of its own.
        self.apart = np.append(np.flatnonzero(least[:-1] > terms[1, :-1]), len(least) - 1)
        self.of_apart = GramHessian(self.problem.on_columns(self.apart), self.curvature)
        self.of_apart.penalise(terms.take(self.apart, axis=1))
        self.stiffness = np.where(squares > 0, np.maximum(terms[1], least), 1)[:, None]
        self.steps, self.terms = (squares > 0)[:, None] / self.stiffness, terms[:, :, None]

    def step(self, x: Floats, gradient: Floats, noise: float) -> Step:
        problem, loss, (thresholds, ridge, lower, upper) = self.problem, self.problem.shard.loss, self.terms
        loss_gradient, gradient = gradient, gradient + ridge * x

        def best_move(pull: Floats) -> tuple[Floats, Floats]:
            """If the loss had this gradient everywhere. Also each free coefficient's side of zero, else 0."""
            tilt = np.clip(x * self.stiffness - pull, -thresholds, thresholds)
            is_zero = np.abs(tilt) < thresholds
            unbounded = np.where(is_zero, -x, -self.steps * (pull + tilt))
            move = np.clip(unbounded, lower - x, upper - x)
            return move, np.where(is_zero | (move != unbounded), 0, np.where(tilt < 0, -1, 1))

        def dual_slope(length: float) -> float:
            bent = np.vdot(response, shift + length * direction)
            return float(bent - np.vdot(push, best_move(pull + length * push)[0]))

        shift, pull = np.zeros_like(self.curvature), gradient
        (move, sides), is_last, error = best_move(pull), False, math.inf
        for n_left in reversed(range(self.most_solves)):
            margins = problem.shard.multiply(problem.rows, move)
            residual = margins - shift
            if is_last or not n_left:
                # A weak penalty magnifies the rounding of a solve, so what that left is solved for again.
                before, error = error, float(np.vdot(residual, loss.respond(self.weighted, residual)))
                negligible = EPSILON**0.5 * np.vdot(shift, loss.respond(self.weighted, shift))
                self.is_stuck = not (n_left or is_last)
                if not (n_left and negligible < error < before / 2):
                    break
            direction = self._solve(residual, (sides != 0) * self.steps)
            response = loss.respond(self.weighted, direction)
            push = problem.correlations(loss.respond(self.curvature, direction))
            ascent, (new_move, new_sides) = float(np.vdot(response, residual)), best_move(pull + push)
            is_last = not ascent > 0 or ((new_sides == sides) & ((sides != 0) | (new_move == move))).all()
            length = 1.0 if is_last else length_of_least(dual_slope, ascent, longest=1.0)
            shift, pull = shift + length * direction, pull + length * push
            move, sides = (new_move, new_sides) if length == 1 else best_move(pull)
        target, apart = np.clip(x + move, lower, upper), self.apart
        response = loss.respond(self.curvature, margins)
        left = loss_gradient[apart] + self.of_apart.problem.correlations(response)
        target[apart], last_move, _ = self.of_apart.step(target[apart], left, noise)
        move[apart] += last_move
        signs = np.where(target > 0, 1, -1)
        crossed = float((thresholds * (np.abs(x) - signs * x)).sum())
        return Step(target, move, abs(crossed - float(np.vdot(gradient + signs * thresholds, move))))

    def _solve(self, residual: Floats, scales: Floats) -> Floats:
        """(I + K D)^-1 residual, where K is the rows' Gram matrix with the columns weighed by `scales`."""
        for kernel, held, wanted in zip(self.kernels, self.in_kernels.T, scales.T, strict=True):
            changes = wanted - held
            # A large column that leaves would take the last digits of the others with it.
            if -(changes * self.problem.lengths**2).min() > wanted @ self.problem.lengths**2:
                kernel[:], changes = 0, wanted
            for sign in 1, -1:
                if (sign * changes > 0).any():
                    kernel += sign * row_gram(self.problem.shard, np.maximum(sign * changes, 0))
            held[:] = wanted
        n_rows, width = residual.shape
        systems = self.kernels * self.weighted.T[:, None, :]
        if self.problem.shard.loss.couples_outputs:
            links = np.eye(width)[:, :, None] - Multinomial.shares(self.curvature).T
            systems = (systems[:, :, None, :] * links[:, None]).reshape(1, width * n_rows, -1)
        parts = residual.T.reshape(len(systems), -1)
        solved = [
            lapack.dgesv(system + np.eye(len(system)), part)[2]
            for system, part in zip(systems, parts, strict=True)
        ]
        return np.ascontiguousarray(np.reshape(solved, (width, n_rows)).T)
