"""The other solvers of count models. glum starts from the frame, and the rest are handed it encoded."""

from functools import partial

from bench.harness.objective import fit_tweedie_regressor
from bench.harness.outside import GLMNET
from bench.harness.path_peers import outside_solver
from bench.harness.peers import NO_CAP
from bench.harness.solver import Fitter, Model, Solver
from bench.harness.workloads import POWERS, Problem

GLUM = "glum irls-ls"  # its default


def _glum(problem: Problem, threads: int, *, solver: str) -> Fitter:
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    family = TweedieDistribution(POWERS[problem.loss])
    settings = {"family": family, "link": "log", "alpha": problem.alpha, "solver": solver, "max_iter": NO_CAP}

    def fit(tol: float | None) -> Model:
        model = GeneralizedLinearRegressor(gradient_tol=tol, **settings)
        model.fit(problem.frame, problem.y, offset=problem.offset)
        return Model(model.coef_, model.intercept_)

    return fit


def _sklearn(problem: Problem, threads: int, *, solver: str) -> Fitter:
    def fit(tol: float | None) -> Model:
        model = fit_tweedie_regressor(problem, problem.X, solver=solver, tol=tol, max_iter=NO_CAP)
        return Model(model.coef_, model.intercept_)

    return fit


_solver = partial(Solver, is_threaded=lambda problem: True, fits_intercept=True, usual_tol=1e-3)

COUNT_PEERS = [
    _solver(GLUM, "glum", partial(_glum, solver="irls-ls")),
    _solver("sklearn newton-cholesky", "scikit-learn", partial(_sklearn, solver="newton-cholesky")),
    outside_solver(GLMNET),
    _solver("sklearn lbfgs", "scikit-learn", partial(_sklearn, solver="lbfgs")),
    _solver("glum irls-cd", "glum", partial(_glum, solver="irls-cd")),
    _solver("glum lbfgs", "glum", partial(_glum, solver="lbfgs")),
]
