"""The Hessian as its products with vectors, each of which is a pass over the rows. It is never formed.

Conjugate gradients solve for the step, and stop by the rule of Nash and Sofer (Assessing a Search Direction
within a Truncated-Newton Method, 1990). If the penalty has kinks or bounds, a proximal gradient step first
shows which coefficients they hold, and the others then move as far along their solution as gains (Moré and
Toraldo, On the Solution of Large Quadratic Programming Problems with Bound Constraints, 1991). That takes
only the penalty's protocol, so this form serves every penalty.
"""

import itertools
from collections.abc import Callable
from typing import Self

import numpy as np

from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._objective.iterate import Iterate
from adsaga._solvers.newton.curvature.base import Accuracy, Curvature, Source, Step
from adsaga._solvers.newton.curvature.gram import JITTER
from adsaga._solvers.newton.curvature.preconditioner import Preconditioner
from adsaga._types import TINY, Floats, Indices

#: Far from the optimum, a product must gain this share of the mean gain so far, or it is the last.
_LEAST_GAIN = 0.05
#: A move that kinks cut short is followed by one with at least this share of the diagonal added.
_LEAST_DAMPING = 1e-5
#: The diagonal takes a pass, and is kept until the rows' squared curvatures have moved by this share.
_DRIFT = 0.07


class ConjugateGradients(Curvature):
    is_complete = False
    takes_secants = False

    def __init__(self, problem: Problem, source: Source) -> None:
        super().__init__(problem, source)
        self._preconditioner = Preconditioner(problem)
        self._gradient_length = 1.0  # of the latest proximal gradient step, in units of the preconditioner
        self._n_products = 0  # in this step
        self._damping = 0.0
        self._size_at_diagonal = 0.0
        self._draw()

    def renewed(self, iterate: Iterate, source: Source) -> Self:
        self.source = source
        if not self.problem.loss.is_quadratic:
            self._draw()
        return self

    def _draw(self) -> None:
        """The shards keep their rows' curvatures, and this keeps the Hessian's diagonal."""
        problem = self.problem
        size = problem.shards.ask(_keep_curvatures, self.source)
        # On free columns the diagonal also bounds what a step may have missed, so it must be fresh.
        if len(problem.free_columns) <= 1 and abs(size - self._size_at_diagonal) < _DRIFT * size:
            return
        self._diagonal = problem.curvature * problem.squares[:, None]
        self._size_at_diagonal = size
        # Huber's loss and the hinge are flat on some rows, but may not be one step later.
        if problem.loss.is_deviance and not problem.loss.is_quadratic:
            (sums,) = problem.shards.ask_by_column(_diagonal_sums, None)
            self._diagonal = np.maximum(sums / problem.n_rows, JITTER * self._diagonal)

    def step(self, x: Floats, gradient: Floats, accuracy: Accuracy) -> Step:
        penalty, preconditioner = self.penalty, self._preconditioner
        self._n_products = 0
        steps = preconditioner.inverse_diagonal(self._diagonal, penalty.curvatures(len(x)))
        if penalty.is_smooth:
            solve = preconditioner.solver(self._diagonal, steps)
            move, unseen = self._solve(x, gradient, self._centring(solve), accuracy)
            target = x + move
        else:
            start, gradient_there = self._proximal_gradient_step(x, gradient, steps.min(axis=1))
            solve = preconditioner.solver(self._diagonal, steps * ~penalty.is_held(start))
            move, unseen = self._solve(start, gradient_there, solve, accuracy)
            target = self._projected(start, gradient_there, move)
        return Step(target, target - x, abs(penalty.descent(x, gradient, target)) + unseen, self._n_products)

    def _centring(self, solve: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        """What all classes share changes no prediction, so only the penalty would bring a move there back."""
        if not self.problem.loss.couples_outputs:
            return solve

        def centred(vector: Floats) -> Floats:  # `mean` is several times slower along so short an axis
            return vector - np.einsum("jk->j", vector)[:, None] / vector.shape[1]

        return lambda vector: centred(solve(centred(vector)))

    def _product(self, direction: Floats) -> Floats:
        """With the loss's Hessian."""
        self._n_products += 1
        (image,) = self.problem.shards.ask_by_column(_multiply, direction)
        image /= self.problem.n_rows
        return image

    def _proximal_gradient_step(self, x: Floats, gradient: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """Short enough to gain on the quadratic model. Returns its end, and the model's gradient there."""
        blocks = self.penalty.blocks(len(x))
        shortest = np.full(len(x), steps.max())
        np.minimum.at(shortest, blocks[steps > 0], steps[steps > 0])
        self._gradient_length *= 2
        while True:
            steps = self._gradient_length * shortest[blocks]
            point = self.penalty.prox(x - steps[:, None] * gradient, steps)
            change = self._product(point - x)
            allowed, bend = (
                float(((point - x) ** 2 / steps[:, None]).sum()),
                float(np.vdot(point - x, change)),
            )
            if not bend > 1.5 * allowed:
                return point, gradient + change
            self._gradient_length *= allowed / bend

    def _projected(self, x: Floats, gradient: Floats, move: Floats) -> Floats:
        """The first of ever shorter moves that gains on the quadratic model, cut by kinks and bounds.

        Along dependent columns, such as all levels of a category, only the kinks would stop a move. So the
        next one is damped by how much this one was shortened, as in Levenberg and Marquardt's method.
        """
        ridge, damping = self.penalty.curvatures(len(x))[:, None], max(self._damping, _LEAST_DAMPING)
        for length in 1.0, 0.3, 0.1, 0.03, 0.01:
            self._damping = self._damping / 10 if length == 1 else min(damping / length, 1.0)
            target = self.penalty.stop_at_kinks(x, x + length * move)
            if np.array_equal(target, x + length * move):
                return target
            bend = np.vdot(target - x, self._product(target - x) + ridge * (target - x))
            if self.penalty.descent(x, gradient, target) > bend / 2:
                return target
        return x

    def _solve(
        self, x: Floats, gradient: Floats, precondition: Callable[[Floats], Floats], accuracy: Accuracy
    ) -> tuple[Floats, float]:
        """The move, and what its residual might still add to a decrement that is trusted."""
        penalty, flatness = self.penalty, self._flatness(x, accuracy)
        is_exact = self.problem.loss.is_quadratic and penalty.is_smooth  # so no other step need follow
        residual = -penalty.min_subgradient(x, gradient)
        move, direction = np.zeros(x.shape), precondition(residual)
        size = float(np.vdot(residual, direction))
        total_gain = 0.0
        # Without the first, rounding would send the move far along dependent columns.
        jitter = (JITTER + (0.0 if accuracy.trusted_below else self._damping)) * self._diagonal
        for count in itertools.count(1):
            image = self._product(direction)
            image += penalty.hessian_product(x, direction) + jitter * direction
            bend = float(np.vdot(direction, image))
            if not bend > TINY:  # no row is curved this way, so the line search must find the length
                return move if count > 1 else direction, 0.0
            move += size / bend * direction
            residual -= size / bend * image
            gain = size**2 / bend
            total_gain += gain
            unseen = float(np.vdot(residual, flatness * residual))
            must_be_sure = total_gain < accuracy.trusted_below
            if must_be_sure:
                is_done = total_gain + unseen < accuracy.trusted_below
            else:
                # The nearer the optimum, the truer the quadratic model, and the more it is worth solving.
                least_gain = min(_LEAST_GAIN, (total_gain / max(accuracy.objective, TINY)) ** 0.5)
                has_slowed = count * gain < (JITTER**2 if is_exact else least_gain) * total_gain
                is_done = has_slowed or unseen < accuracy.final_below
            if is_done or self._n_products >= accuracy.most_passes:
                break
            preconditioned = precondition(residual)
            size_before, size = size, float(np.vdot(residual, preconditioned))
            direction *= size / max(size_before, TINY)
            direction += preconditioned
        return move, unseen if must_be_sure else 0.0

    def _flatness(self, x: Floats, accuracy: Accuracy) -> Floats:
        """For each coefficient, the inverse of the least curvature that a residual there may meet.

        That is the penalty's, or as little as a Gram matrix could tell from none. But where a proof will
        follow, it deals with the free columns itself.
        """
        ridge, free = self.penalty.curvatures(len(x))[:, None], self.problem.free_columns
        least = ridge + JITTER * self._diagonal + TINY**0.5
        if not accuracy.trusted_below:
            least[free] += self._diagonal[free]
        flatness = (self.problem.squares > 0)[:, None] / least
        return flatness if self.penalty.is_smooth else flatness * ~self.penalty.is_held(x)


class _CurvedRows:
    rows: Indices
    curvatures: Floats  # times the rows' weights


def _keep_curvatures(shard: Shard, source: Source) -> float:
    """Returns the sum of the squared curvatures, which shows how far they have drifted."""
    kept = shard.state(_CurvedRows)
    vars(kept).clear()  # or two would be held at once
    curvature = source.compute(shard)
    kept.rows, kept.curvatures = curvature.rows, curvature.weighted(shard)
    if not (is_curved := np.einsum("ik->i", kept.curvatures) > 0).all():
        kept.rows, kept.curvatures = kept.rows[is_curved], kept.curvatures[is_curved]
    return float(np.vdot(kept.curvatures, kept.curvatures))


def _diagonal_sums(shard: Shard) -> tuple[Floats]:
    kept = shard.state(_CurvedRows)
    return (shard.column_squares(kept.rows, shard.loss.diagonal(kept.curvatures)),)


def _multiply(shard: Shard, direction: Floats) -> tuple[Floats]:
    kept = shard.state(_CurvedRows)
    return (shard.hessian_product(kept.rows, kept.curvatures, direction),)
