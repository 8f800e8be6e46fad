"""Under an L1 penalty: solve on the columns that are or may soon be in use, then check all the others."""

from collections.abc import Iterator

import numpy as np

from adsaga._engine import tuning
from adsaga._engine.settings import Settings
from adsaga._objective.certificate import Check
from adsaga._solvers.exact.model import hessian_forms
from adsaga._solvers.exact.newton import Newton
from adsaga._solvers.exact.subproblem import Point, Subproblem
from adsaga._solvers.exact.tracking import Solved, solve_along
from adsaga._types import TINY, Floats, Indices


def on_working_sets(
    problem: Subproblem, x: Floats, alphas: Floats, settings: Settings, budget: float
) -> Iterator[Point]:
    """One working set serves a run of alphas, and one product with X checks them all."""
    check = problem.check(x, problem.scaled_terms(alphas[0]))
    yield Point(x, check.objective, check.objective, np.inf, 0, None)
    correlations, n_ahead, epochs, size = check.gradient, tuning.RUN_LENGTH, 0.0, 0
    newton = None
    while len(alphas):
        if newton is None:
            columns, n_in_use = _columns(problem, x, correlations, alphas[:n_ahead][-1], size)
            reduced = problem.on_columns(columns)
            forms = hessian_forms(reduced)
            if not forms or forms[0].cost_in_steps * reduced.shape.step_cost > budget:
                return
            # Once half of the new columns are taken, some that were left out are wanted too.
            newton, most_in_use = Newton(reduced, x[columns], settings), (n_in_use + len(columns)) / 2
        run = list(solve_along(newton, alphas[:n_ahead], most_in_use))
        all_correlations = problem.many_correlations([solved.dual.slopes for solved in run])
        pairs = zip(all_correlations, alphas.tolist(), strict=False)
        wants_in = np.array([_pulls(problem, each) > alpha * problem.terms[0] for each, alpha in pairs])
        wants_in[:, columns] = False
        share = reduced.shard.matrix.n_entries / max(problem.shard.matrix.n_entries, 1)
        for n_done, (solved, is_open) in enumerate(zip(run, np.ravel(wants_in.any(axis=1)), strict=True)):
            point, x, correlations = solved.point, np.zeros(x.shape), all_correlations[n_done]
            x[columns], gap, ending = point.x, point.gap, point.ending
            if is_open:
                correlations[columns] = solved.dual.correlations
                gap = _gap_of_all(problem, x, correlations, alphas[0], solved)
                ending = ending if gap <= settings.tol * point.objective else None
            spent = 1 + share * point.epochs
            epochs = 0.0 if ending else epochs + spent
            ending = "max_iter" if epochs >= settings.max_iter else ending
            yield Point(x, point.objective, gap, gap, spent, ending)
            if not ending:
                # A set that could not even serve its first alpha was too small.
                n_ahead, size = max(n_done, 1), 0 if n_done else len(columns) + len(columns) // 2
                break
            alphas, epochs = alphas[1:], 0.0
        else:
            n_ahead, size = min(2 * max(len(run), 2), tuning.RUN_LENGTH), 0
        if is_open or not ending or np.count_nonzero(point.x.any(axis=1)) > (n_in_use + most_in_use) / 2:
            newton = None  # or else the set has room for another run
        correlations = correlations.copy()
        del all_correlations, wants_in, run  # or two runs' would be held at once


def _gap_of_all(problem: Subproblem, x: Floats, correlations: Floats, alpha: float, solved: Solved) -> float:
    objective, dual = solved.point.objective, solved.dual._replace(correlations=correlations)
    check = Check(x, solved.loss, objective, correlations)
    return min(
        problem.gap(check, problem.scaled_terms(alpha), dual, solved.noise) + solved.point.gap, objective
    )


def _pulls(problem: Subproblem, correlations: Floats) -> Floats:
    """How hard each column is pulled off zero, in a direction that its bounds allow."""
    if problem.is_bounded:
        lower, upper = problem.terms[2:, :, None]
        correlations = correlations * np.where(correlations > 0, lower < 0, upper > 0)
    return np.abs(correlations[..., 0]) if correlations.shape[-1] == 1 else np.abs(correlations).max(axis=-1)


def _columns(
    problem: Subproblem, x: Floats, correlations: Floats, alpha: float, size: int
) -> tuple[Indices, int]:
    """Those in use, and as many again of those nearest to being so. Also how many are in use."""
    is_chosen = (x[:, 0] != 0 if x.shape[1] == 1 else x.any(axis=1)) | (problem.terms[0] == 0)
    urgency = (_pulls(problem, correlations) - alpha * problem.terms[0]) / np.maximum(
        problem.lengths, TINY**0.5
    )
    urgency[is_chosen] = -np.inf
    n_in_use, n_rows = int(np.count_nonzero(is_chosen)), problem.shard.n_rows
    # So many cost about as much in a Gram matrix as one more product with X would.
    n_cheap = max(tuning.MIN_NEW_COLUMNS, int(problem.shape.entries**0.5))
    n_new = max(n_in_use, n_cheap, min(size, 2 * 2 * n_in_use) - n_in_use)
    if n_in_use > n_rows + 1 and problem.terms[1].any():  # under an L2 penalty so many columns come cheap
        n_new = max(n_new, int(np.count_nonzero(urgency > 0)))
    n_new = min(n_new, len(x) - 1)
    is_chosen[np.argpartition(urgency, -n_new)[-n_new:]] = True
    return is_chosen.nonzero()[0], n_in_use
