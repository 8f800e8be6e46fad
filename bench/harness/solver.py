"""What the harness needs to know of a solver, and ours described that way."""

from collections.abc import Callable
from functools import partial
from importlib import metadata, util
from typing import Any, NamedTuple

import numpy as np

from bench.harness.workloads import Problem

OURS = "adsaga"


class Model(NamedTuple):
    """What a fit leaves. Only ours has a certified gap and a history."""

    coef: np.ndarray
    intercept: np.ndarray | float = 0.0
    gap: float | None = None
    history: dict[str, list[float]] | None = None


# Fits at a tolerance; None, which only ours is given, stands for the default. All of the call is timed.
Fitter = Callable[[float | None], Model]


class Solver(NamedTuple):
    """``prepare(problem, threads)`` lays out the data and compiles, off the clock, and must pickle."""

    name: str
    package: str
    prepare: Callable[[Problem, int], Fitter]
    applies: Callable[[Problem], bool] = lambda problem: True
    is_threaded: Callable[[Problem], bool] = lambda problem: False
    fits_intercept: bool = False  # one that is not penalised

    @property
    def version(self) -> str | None:
        """None if it is not installed."""
        try:
            return metadata.version(self.package)
        except metadata.PackageNotFoundError:
            return "checkout" if util.find_spec(self.package) else None


def our_estimator(problem: Problem, tol: float | None = None, **settings: Any) -> Any:
    """Our estimator for this objective, with every other default kept."""
    import adsaga

    kind = adsaga.ADSAGARegressor if problem.loss == "squared_error" else adsaga.ADSAGAClassifier
    if tol is not None:
        settings["tol"] = tol
    return kind(loss=problem.loss, alpha=problem.alpha, l1_ratio=problem.l1_ratio, **settings)


def our_model(fitted: Any) -> Model:
    return Model(fitted.coef_, fitted.intercept_, float(fitted.dual_gap_), fitted.history_)


def _prepare_ours(problem: Problem, threads: int, *, fit_intercept: bool, solver: str) -> Fitter:
    estimator = partial(our_estimator, problem, n_jobs=threads, fit_intercept=fit_intercept, solver=solver)
    estimator()  # pays for the import
    return lambda tol: our_model(estimator(tol).fit(problem.X, problem.y))


def ours(fit_intercept: bool = False, solver: str = "auto") -> Solver:
    prepare = partial(_prepare_ours, fit_intercept=fit_intercept, solver=solver)
    return Solver(OURS, "adsaga", prepare, fits_intercept=fit_intercept)
