"""Chooses the metric of local steps and the messages that go with it, for the data and the workers' delay."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from adsaga._data.problem import Problem
from adsaga._engine import costs, policy, tuning
from adsaga._engine.recovery import Caution
from adsaga._solvers.column_steps import ColumnSteps, capped_steps, least_cap, pulled, settled_curvature
from adsaga._types import TINY, Floats, Indices


@dataclass(frozen=True)
class StepChoice:
    caution: Caution
    metric: ColumnSteps
    messages: float  # in a worker's pass
    at_once: int  # the most messages under way
    delay: float = 0.0  # the messages that a unit of stiffness calls for

    def periods(self, messages: float) -> Indices:
        """In how many messages each tier goes round, if a pass has so many."""
        return np.maximum(messages // _rates(self.metric, self.delay), 1).astype(np.intp)


def choose_for_threads(
    problem: Problem, padded: Floats, caution: Caution, n_workers: int, random: np.random.Generator
) -> StepChoice:
    """Threads step on one model, so each is behind by only a row of each other's."""
    steps = capped_steps(problem, padded, caution.cap)
    is_listed = (problem.squares > 0) & (bool(caution.rank) or pulled(problem, steps))
    metric = ColumnSteps.tiered(
        problem, steps, np.flatnonzero(is_listed) if is_listed.any() else np.zeros(1, np.intp)
    )
    if caution.rank:
        metric = metric.deflated(min(caution.rank, greatest_rank(metric, n_workers)), 0.0, random)
    if n_workers == 1:
        return StepChoice(caution, metric, tuning.MIN_MESSAGES, 1)
    stiffness = settled_curvature(problem) * np.einsum("j,j,j->", steps, problem.squares, problem.densities)
    overlap = float(problem.densities @ problem.densities / problem.densities.sum())
    at_once = policy.threads_at_once(
        n_workers,
        costs.of_pass(problem),
        problem.size,
        overlap,
        stiffness / problem.n_rows / caution.overcorrection,
    )
    # Shards may be sorted, so workers that take turns take short ones.
    return StepChoice(caution, metric, problem.n_rows / n_workers / (tuning.RUN_LENGTH * at_once**2), at_once)


def choose_for_delay(
    problem: Problem,
    padded: Floats,
    caution: Caution,
    n_workers: int,
    random: np.random.Generator,
    depth: int,
    affordable: Callable[[float], float],
) -> StepChoice:
    """Make every direction soft enough for the delay: by frequent messages, by caps and by deflation.

    Each worker has `depth` messages under way. `affordable` gives how many of some size a pass can bear.
    """
    delay, columns = (depth - 1 / n_workers) / caution.overcorrection, np.flatnonzero(problem.squares)
    metric = ColumnSteps.tiered(problem, capped_steps(problem, padded, caution.cap), columns)
    most = max(_cheap_messages(metric, delay, affordable), tuning.NEEDED_MESSAGES)
    level = most / (2 * delay) if delay else np.inf  # of the stiffness that so many messages can bear
    # The curvature may never settle, so allow for all of it as far as that is cheap.
    settled = settled_curvature(problem) / problem.curvature
    # No column is to be too stiff by itself. That takes no look at the data, and leaves few directions.
    cap, rank = max(caution.cap, 2 * settled_curvature(problem) / level), tuning.FIRST_RANK // 2
    while True:
        if cap > caution.cap:
            caution = replace(caution, cap=cap, least_cap=cap)
            metric = ColumnSteps.tiered(problem, capped_steps(problem, padded, cap), columns)
        rank = min(max(rank, caution.rank), most_rank := greatest_rank(metric, n_workers))
        deflated = metric
        if caution.rank or metric.stiffness > level * settled:
            deflated = metric.deflated(rank, 0.0 if caution.rank else level * settled, random)
        if not deflated.stiffness > 2 * level:
            messages = np.clip(2 * delay * deflated.stiffness / settled, tuning.MIN_MESSAGES, most)
            return StepChoice(caution, deflated, messages, depth * n_workers, delay)
        if rank < min(most_rank, 2 * tuning.FIRST_RANK):
            rank = 2 * tuning.FIRST_RANK
        else:
            cap = caution.cap * deflated.stiffness / level


def _rates(metric: ColumnSteps, delay: float) -> Floats:
    """How often in a pass each tier should go round."""
    needed = 2 * delay * metric.tier_stiffness if delay else np.inf
    return np.maximum(needed, np.where(metric.tier_is_pulled, tuning.MIN_MESSAGES, 1))


def _cheap_messages(metric: ColumnSteps, delay: float, affordable: Callable[[float], float]) -> float:
    """The most that a pass can bear, on top of sending every column once."""
    rates, sizes = _rates(metric, delay), np.diff(metric.bounds) * metric.problem.loss.width
    messages = max(min(2 * delay * metric.stiffness, metric.problem.n_rows), tuning.MIN_MESSAGES)
    while messages > max(
        affordable(sizes @ (np.minimum(rates, messages) - 1) / messages), tuning.MIN_MESSAGES
    ):
        messages /= 2**0.5
    return messages


def padded_squares(problem: Problem) -> Floats:
    """Under an L1 penalty a small column hardly ever leaves zero, and must not shoot off when it does."""
    if not problem.penalty.has_l1:
        return problem.squares
    # A column that one row stores has a gradient of about sqrt(square * mean squared slope / n).
    least = problem.n_rows * problem.penalty.thresholds(len(problem.squares)) ** 2
    least *= tuning.COLUMN_STIFFNESS / max(problem.curvature * problem.constant_loss, TINY)
    return problem.squares + np.minimum(least, problem.squares.max())


def first_caution(problem: Problem, padded: Floats) -> Caution:
    """The least cap that keeps an average row's stiffness within bounds."""
    penalty, squares, ridge = problem.penalty, problem.squares, np.maximum(problem.ridge, TINY)
    least = cap = least_cap(problem)
    budget = tuning.ROW_STIFFNESS * problem.n_rows / settled_curvature(problem)
    if squares.sum() > budget * penalty.convexity:
        while (total := (squares / np.maximum(cap * padded, ridge)).sum()) > budget:
            cap *= max(total / budget, 2**0.5)
    # With more columns than rows, only the penalty holds some directions, and caps would stall them.
    n_capped = max(int(problem.n_rows / tuning.ROW_STIFFNESS), tuning.FIRST_RANK)
    if penalty.has_l2 and not penalty.has_l1 and np.count_nonzero(squares) > problem.n_rows + n_capped:
        sizes = np.divide(squares, ridge, out=np.zeros(len(ridge)), where=problem.ridge > 0)
        if np.count_nonzero(sizes > 1 / cap) > n_capped:
            cap = 1 / np.partition(sizes, -n_capped)[-n_capped]
        least /= tuning.ORDER
    return Caution(cap, min(least, cap), tuning.OVERCORRECTION)


def greatest_rank(metric: ColumnSteps, n_workers: int) -> int:
    """Deflation must fit in memory, and may at most double the cost of a long row."""
    problem = metric.problem
    if not problem.penalty.is_smooth:
        return 0
    fits = tuning.MAX_HESSIAN_CELLS // max(len(metric.head), problem.n_rows // n_workers)
    return min(max(fits, 1), max(int(problem.densities.sum()), 2 * tuning.FIRST_RANK), problem.n_rows)
