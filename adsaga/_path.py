"""A regularisation path: one model for each of a falling sequence of alphas."""

import warnings
from collections.abc import Generator
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from adsaga._data.problem import Problem
from adsaga._data.survey import Objective
from adsaga._engine.blas import one_blas_thread
from adsaga._engine.cluster import Cluster
from adsaga._engine.settings import Settings
from adsaga._estimators.alphas import (
    DEFAULT_COUNT,
    Tally,
    checked_alphas,
    counting_bar,
    joined,
    of_one_target,
)
from adsaga._estimators.automatic import automatic_parameter, first_value, solve_with_parameter
from adsaga._estimators.base import LinearEstimator
from adsaga._estimators.cross_validated import CrossValidated
from adsaga._estimators.grid import Grid
from adsaga._estimators.jobs import local_cluster
from adsaga._estimators.separation import find_separation
from adsaga._solvers.path import Fits, Path
from adsaga._types import Data, Floats, Labels


@dataclass(frozen=True, eq=False)
class RegularizationPath:
    """What `path` returns. The first axis of each array of numbers is that of the alphas.

    Attributes
    ----------
    alphas : ndarray of shape (n_alphas,)
        They fall.
    coefs, intercepts : ndarray
        ``coefs[i]`` and ``intercepts[i]`` are the estimator's ``coef_`` and ``intercept_`` at ``alphas[i]``.
    objectives, dual_gaps : ndarray of shape (n_alphas,)
        Each model's objective, and a bound on how far that is above the least possible.
    coef_names : ndarray of str, or None
        A name for each coefficient, if the columns had names.
    classes : ndarray, or None for a regressor
    epsilons, thetas : ndarray of shape (n_alphas,), or None
        Each model's ``epsilon_`` or ``theta_``, if its loss has that parameter and it is "auto".
    """

    alphas: Floats
    coefs: Floats
    intercepts: Floats
    objectives: Floats
    dual_gaps: Floats
    coef_names: Labels | None
    classes: Labels | None
    epsilons: Floats | None = None
    thetas: Floats | None = None


def path(
    estimator: LinearEstimator,
    X: Data,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    alphas: int | ArrayLike = DEFAULT_COUNT,
    alpha_min_ratio: float | None = None,
    offset: ArrayLike | None = None,
) -> RegularizationPath:
    """Fit a model for each of many alphas, each starting from the one before.

    Every model is certified to the estimator's `tol`, or one ``ConvergenceWarning`` counts the rest.

    Parameters
    ----------
    estimator : ADSAGAClassifier or ADSAGARegressor
        It gives every setting but `alpha` and `standard_errors`, and is not changed.
    X, y, sample_weight, offset
        As for the estimator's ``fit``, with one target.
    alphas : int or list of float, default=100
        A count means a geometric grid that falls from the least alpha at which every penalised coefficient
        is zero (under pure L2, negligible). A list is sorted to fall.
    alpha_min_ratio : float, optional
        The grid's last alpha over its first. By default 1e-4, or 1e-2 if there are more columns than rows.
        Under pure L2 it is 1e-4 or less, by the number of rows and the sizes of the columns.

    Returns
    -------
    RegularizationPath
    """
    if not isinstance(estimator, LinearEstimator) or isinstance(estimator, CrossValidated):
        raise TypeError(f"path takes an ADSAGAClassifier or ADSAGARegressor, not {type(estimator).__name__}")
    asked = checked_alphas(alphas, alpha_min_ratio)
    count = asked.count if isinstance(asked, Grid) else len(asked)
    unit = object.__new__(type(estimator))  # scikit-learn's `clone` takes as long as a small fit
    unit.__dict__ = vars(estimator) | {"alpha": 1.0, "random_state": deepcopy(estimator.random_state)}
    unit.standard_errors = None
    settings = unit._settings()
    unit._warn_of_idle_parameters()
    dataset = of_one_target(unit._dataset(X, y, sample_weight, offset))
    objective = unit._objective()
    records = np.empty((3, count))
    done = slice(0, 0)
    automatic = automatic_parameter(objective)
    values: list[float] = []
    with local_cluster(dataset, unit.n_jobs, settings) as cluster, counting_bar(unit.verbose) as display:
        tally = Tally(count, display.explain if unit.verbose else None)
        first = (
            replace(objective, parameters={automatic: first_value(cluster, automatic)})
            if automatic
            else objective
        )
        walker = Path(cluster, first, settings)
        grid = asked.alphas(walker, dataset.X.shape[1]) if isinstance(asked, Grid) else asked
        walk = walker.walk(grid)
        if automatic:
            walk = _fits_with_parameters(cluster, objective, settings, grid, values)
        for fits in walk:
            if not done.stop:
                _, n_columns, width = fits.coefficients.shape
                coefs = np.empty((count, width, n_columns))
                intercepts = np.empty((count, width))
            done = slice(done.stop, done.stop + len(fits.alphas))
            coefs[done] = fits.coefficients.transpose(0, 2, 1)
            intercepts[done] = fits.intercepts
            records[:, done] = fits.alphas, fits.objectives, fits.gaps
            for alpha, warning in zip(fits.alphas.tolist(), fits.warnings, strict=True):
                tally.note("all rows", alpha, warning)
        with one_blas_thread():
            last = np.vstack([fits.coefficients[-1], fits.intercepts[-1]])
            separation = find_separation(walker.problem_at(float(grid[-1])), last)
    if fits.classes is None:
        coefs, intercepts = coefs[:, 0], intercepts[:, 0]
    sentences = separation and separation.warning(unit._names()), tally.warning
    if warning := joined(*sentences):
        warnings.warn(warning, ConvergenceWarning, stacklevel=2)
    names = getattr(unit, "coef_names_", None)
    solved, objectives, gaps = records
    found = {f"{automatic}s": np.array(values)} if automatic else {}
    return RegularizationPath(solved, coefs, intercepts, objectives, gaps, names, fits.classes, **found)


def _fits_with_parameters(
    cluster: Cluster, objective: Objective, settings: Settings, alphas: Floats, found: list[float]
) -> Generator[Fits, None, None]:
    """Each alpha has its own automatic parameter, as a single fit has. They join the list."""
    x = None

    def start(_problem: Problem) -> Floats | None:
        return x

    for alpha in alphas.tolist():
        cluster.pause()
        cluster.ledger.n_rows = 0
        progress, _ = solve_with_parameter(
            cluster, replace(objective, penalty=objective.penalty.times(alpha)), settings, start
        )
        x = progress.x
        found.append(progress.attributes[f"{automatic_parameter(objective)}_"])
        values = np.array([progress.record["objective"]])
        gaps = np.array([progress.record["gap"]])
        yield Fits(np.array([alpha]), x[None, :-1], x[None, -1], values, gaps, [progress.warning], None)
