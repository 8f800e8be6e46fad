"""Least squares for many targets. They share the Hessian, so one pass takes the moments of all."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from adsaga._cluster.threads import ThreadCluster
from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._data.survey import Objective, survey
from adsaga._engine.blas import one_blas_thread
from adsaga._engine.cluster import Cluster
from adsaga._engine.settings import Settings
from adsaga._engine.stopping import Progress
from adsaga._solvers.linear import solve
from adsaga._solvers.newton import moments
from adsaga._solvers.newton.solver import forecast
from adsaga._types import HUGE, Floats

#: Their own moments grow with the square of their number, so they go in batches: of this many, or of as many
#: as there are columns.
_TARGETS_AT_ONCE = 64


def fits_on_moments(
    cluster: Cluster,
    objective: Objective,
    settings: Settings,
    n_targets: int,
    start: Callable[[Problem], Floats | None],
) -> Iterator[Progress | None]:
    """For each target in turn a certified fit, or None if that needs the real rows. It may end early.

    `start` is asked once for each. Between two targets, the caller may use the shards for such a fit.
    """
    settings.check_workers(len(cluster.sizes))
    if cluster.ask(_has_huge_targets):  # their own fits will say so
        return
    first = 0
    while first < n_targets:
        with one_blas_thread():
            cluster.pause()
            cluster.ask(Shard.select_target, first)
            problem = survey(cluster, objective, may_centre=True, seed=settings.seed)
            batch = range(first, min(first + max(_TARGETS_AT_ONCE, problem.size), n_targets))
            if not moments.pays_for_targets(problem, len(batch), forecast(cluster, problem).fit_cost):
                return
            stand_in = moments.with_same_moments(problem, batch)
        scaled = replace(objective, penalty=problem.penalty, standardize=False)
        for at in range(len(batch)):
            yield _fit_of(problem, stand_in, at, scaled, settings, start(problem))
        first = batch.stop


def _has_huge_targets(shard: Shard) -> bool:
    return not all(abs(float(end(shard.all_targets, initial=0))) <= HUGE for end in (np.min, np.max))


def _fit_of(
    problem: Problem,
    stand_in: moments.StandIn,
    at: int,
    objective: Objective,
    settings: Settings,
    start: Floats | None,
) -> Progress | None:
    """The fit of the stand-in's target number `at`, or None if the moments' rounding spoils its proof.

    If it takes any step it counts as one epoch, which is more than its share of the moments.
    """
    rows = replace(stand_in.rows, y=np.ascontiguousarray(stand_in.rows.y[:, at]))
    tighter = replace(settings, tol=settings.tol / 2, solver="newton")
    with ThreadCluster(rows, 1, 1) as cluster:
        fit = solve(cluster, objective, tighter, lambda _: None if start is None else problem.centred(start))
    record = fit.record | {"epoch": min(fit.record["epoch"], 1.0)}
    errors = stand_in.rounding(fit.x[None], np.array([record["objective"]]), np.ones(1), at)
    record["gap"] += float(errors[0] + problem.most_lost_by_uncentring(fit.x))
    if fit.ending != "certified" or fit.warning or not record["gap"] <= settings.tol * record["objective"]:
        return None
    history = {name: [value] for name, value in record.items()}
    return replace(
        fit, x=problem.centred(fit.x, -1), history=history, epochs_by_solver={"newton": record["epoch"]}
    )
