"""Two ways to find slopes for the certificate, from the shards' latest check. docs/method.md has both."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._engine.tuning import ORDER
from adsaga._objective.certificate import Certificate, Check, DualPoint
from adsaga._objective.losses import Multinomial
from adsaga._solvers.factors import couple
from adsaga._solvers.hessian import Hessian, Sample, weighted_grams
from adsaga._types import HUGE, TINY, Floats, Indices

_Response = tuple[Floats, Floats]  # the free coefficients' imbalance, and how a shift changes it


@dataclass(init=False)
class _Chosen:
    slopes: Floats
    curvature: Floats


def balanced_point(problem: Problem, check: Check) -> DualPoint:
    """The check's slopes, shifted as a change of the free coefficients would shift them."""
    free = _free_rows(problem)
    response = problem.shards.ask(_response, False, free) if len(free) else None
    return _shifted(problem, check, free, response, from_table=False)


def check_with_table(problem: Problem, x: Floats) -> tuple[Check, DualPoint | None]:
    """A check of x; and unless x has blown up, the table's slopes, shifted in the same way."""
    free = _free_rows(problem)
    # The table does not depend on the check, so one round serves both.
    response, totals = problem.shards.ask(_response_and_losses, free, x)
    check = problem.check_from(x, *totals)
    if not check.objective < HUGE * problem.constant_loss + 1:
        return check, None
    return check, _shifted(problem, check, free, response, from_table=True)


def _free_rows(problem: Problem) -> Indices:
    free = problem.penalty.free_rows(problem.shape[0])
    free = free if problem.penalty.allows_proof else free[-1:]
    return free[problem.squares[free] > 0]


def _shifted(
    problem: Problem, check: Check, free: Indices, response: _Response | None, from_table: bool
) -> DualPoint:
    shift: np.ndarray | None = None
    if response is not None and free[0] < len(check.x) - 1:
        shift = _shift_of_columns(problem, check.x, free, *response)
    elif response is not None:
        shift = -np.linalg.lstsq(response[1], response[0], rcond=None)[0]
    terms, correlations, size = problem.shards.ask(_shift_slopes, from_table, shift)
    correlations /= problem.n_rows
    return _point(problem, check, check.loss + terms / problem.n_rows, correlations, size)


def _shift_of_columns(problem: Problem, x: Floats, free: Indices, imbalance: Floats, grams: Floats) -> Floats:
    """A coefficient at its bound is left out, for as long as its correlation presses it against the bound."""
    width, shift = x.shape[1], np.zeros(x.shape)
    response = couple(grams, width) if problem.loss.couples_outputs else block_diag(*grams)
    scales = 1 / np.sqrt(np.maximum(response.diagonal(), TINY))
    response, imbalance = scales[:, None] * response * scales, scales * imbalance.T.ravel()
    lower, upper = (limit[free, None] for limit in problem.penalty.limits(len(x)))
    at_lower, at_upper = (x[free] <= lower).T.ravel(), (x[free] >= upper).T.ravel()
    moves, joins = np.zeros(len(scales), bool), ~(at_lower | at_upper)
    while True:
        moves |= joins
        solution = np.zeros(len(scales))
        solution[moves] = -np.linalg.lstsq(response[np.ix_(moves, moves)], imbalance[moves], rcond=None)[0]
        left = imbalance + response @ solution
        joins = ~moves & ~np.where(left > 0, at_lower, at_upper)
        if not joins.any():
            shift[free] = (scales * solution).reshape(width, -1).T
            return shift


def offer_predicted(
    certificate: Certificate, check: Check, hessian: Hessian, wanted_gap: float = np.inf
) -> None:
    """The slopes that the Hessian's sample predicts after a Newton step.

    What is left of the step's equations is solved for again, as long as that gains on `wanted_gap`.
    """
    problem = hessian.working_set.problem
    point, correlations, gap, imbalance = check.x, check.gradient, np.inf, np.inf
    while True:
        point = hessian.metric.moved(point, correlations)
        terms, change, size = problem.shards.ask(_predict_slopes, point - check.x)
        correlations, before = check.gradient + change / problem.n_rows, (gap, imbalance)
        dual = _point(problem, check, terms / problem.n_rows, correlations, size)
        gap, imbalance = certificate.offer(check, dual), certificate.imbalance(point, dual)
        gains = gap < before[0] / 2 if gap < np.inf else imbalance < before[1] / ORDER
        is_hopeless = 0 < wanted_gap < terms / problem.n_rows  # solving again leaves the rows' share as it is
        if is_hopeless or not gains or certificate.gap(check.objective) <= wanted_gap:
            return


def _point(problem: Problem, check: Check, loss_gap: float, correlations: Floats, size: float) -> DualPoint:
    # Residuals may all be rounding, and the penalty everything.
    floor = np.sqrt(check.objective) if problem.classes is None else 0.0
    return DualPoint(loss_gap, correlations, size / problem.n_rows + floor, problem.inverse_free_lengths)


def _choose_slopes(shard: Shard, from_table: bool) -> _Chosen:
    chosen = shard.state(_Chosen)
    chosen.slopes = _feasible_slopes(shard, from_table)
    chosen.curvature = shard.loss.dual_curvature(chosen.slopes, shard.targets)
    return chosen


def _response(shard: Shard, from_table: bool, free: Indices) -> _Response:
    if free[0] < shard.matrix.n_columns:
        return _column_response(shard, from_table, free)
    return _intercept_response(shard, from_table)


def _response_and_losses(shard: Shard, free: Indices, x: Floats) -> tuple[_Response | None, tuple]:
    with np.errstate(all="ignore"):  # the table may have blown up
        return _response(shard, True, free) if len(free) else None, shard.evaluate(x, with_gradient=False)


def _intercept_response(shard: Shard, from_table: bool) -> tuple[Floats, Floats]:
    """The slopes' sum, and how it responds to a shift."""
    loss, chosen = shard.loss, _choose_slopes(shard, from_table)
    response = np.diag(shard.weights @ loss.diagonal(chosen.curvature))
    if loss.couples_outputs:
        links = (chosen.curvature * shard.weights[:, None]).T @ Multinomial.shares(chosen.curvature)
        np.fill_diagonal(links, 0)
        response = np.diag(links.sum(axis=1)) - links
    return shard.weights @ chosen.slopes, response


def _column_response(shard: Shard, from_table: bool, columns: Indices) -> tuple[Floats, Floats]:
    """The slopes' correlations with some columns, and the Gram matrices by which those respond."""
    chosen, rows = _choose_slopes(shard, from_table), np.arange(shard.n_rows)
    grams = weighted_grams(shard, rows, chosen.curvature, columns, shard.loss.couples_outputs)
    return shard.correlate(rows, chosen.slopes)[columns], grams


def _feasible_slopes(shard: Shard, from_table: bool) -> Floats:
    return shard.loss.feasible(shard.entries if from_table else shard.slopes, shard.targets)


def _shift_slopes(shard: Shard, from_table: bool, shift: Floats | None) -> tuple[float, Floats, float]:
    """The shift is of the intercepts alone, or of a whole model."""
    loss, targets, rows = shard.loss, shard.targets, np.arange(shard.n_rows)
    if shift is None:
        slopes = _feasible_slopes(shard, from_table)
    else:
        chosen, moves = shard.state(_Chosen), shift if shift.ndim == 1 else shard.multiply(rows, shift)
        slopes = loss.feasible(chosen.slopes + loss.respond(chosen.curvature, moves), targets)
    terms = shard.weights @ loss.duality_terms(shard.margins, slopes, targets)
    return float(terms), shard.correlate(rows, slopes), _total_size(shard, slopes)


def _predict_slopes(shard: Shard, move: Floats) -> tuple[float, Floats, float]:
    """Only the sampled rows change. The others keep the check's slopes, at which their gap is zero."""
    loss, sample = shard.loss, shard.state(Sample)
    rows = sample.rows
    margins, before, targets = shard.margins[rows], shard.slopes[rows], shard.targets[rows]
    weights, wanted = shard.weights[rows], before + loss.respond(sample.curvature, shard.multiply(rows, move))
    after = loss.feasible(wanted, targets)
    # What clipping takes from some rows goes to the others, or the slopes would not be balanced.
    if shard.bias and not loss.couples_outputs and (clipped := weights @ (wanted - after)).any():
        give = loss.dual_curvature(after, targets)
        shift = clipped / np.maximum(weights @ give, np.abs(clipped) + TINY)
        after = loss.feasible(after + give * shift, targets)
    terms = loss.duality_terms(margins, after, targets) - loss.duality_terms(margins, before, targets)
    change = shard.correlate(rows, after - before)
    return float(weights @ terms), change, _total_size(shard, shard.slopes)


def _total_size(shard: Shard, slopes: Floats) -> float:
    return float((shard.weights @ np.abs(slopes)).sum())
