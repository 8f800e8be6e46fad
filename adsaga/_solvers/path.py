"""Fits for a falling sequence of penalties, each of which starts from the one before."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from adsaga._data.survey import Objective, survey
from adsaga._engine.cluster import Cluster
from adsaga._engine.settings import Settings
from adsaga._engine.stopping import Progress
from adsaga._engine.tuning import NEAR, ORDER
from adsaga._solvers.linear import solve
from adsaga._types import TINY, Floats


@dataclass(frozen=True)
class Grid:
    """So many alphas in geometric steps, from the least that leaves no penalised coefficient."""

    count: int
    min_ratio: float | None = None


def alpha_grid(cluster: Cluster, objective: Objective, settings: Settings, grid: Grid) -> Floats:
    """The objective's penalty is the one for an alpha of 1."""
    problem = survey(cluster, objective, may_centre=True, seed=settings.seed)
    gradient = problem.check(problem.constant_model()).gradient
    largest = max(np.abs(gradient[:-1]).max() / max(problem.penalty.strengths[0], NEAR), TINY)
    ratio = grid.min_ratio or ORDER ** -(2 + 2 * (problem.n_rows >= problem.shape[0]))
    return np.geomspace(largest, largest * ratio, grid.count)


def solve_path(
    cluster: Cluster, objective: Objective, settings: Settings, alphas: Floats | Grid
) -> Iterator[tuple[float, Progress]]:
    """Yields each alpha with its finished fit. The objective's penalty is the one for an alpha of 1."""
    x = None
    for alpha in alpha_grid(cluster, objective, settings, alphas) if isinstance(alphas, Grid) else alphas:
        cluster.pause()
        cluster.ledger.n_rows = 0
        point = replace(objective, penalty=objective.penalty.times(float(alpha)))
        progress = solve(cluster, point, settings, lambda problem, x=x: x)  # type: ignore[misc]
        x = progress.x
        yield float(alpha), progress
