"""Every way along a path gives certified points, and those of single fits."""

from collections import namedtuple
from dataclasses import replace

import numpy as np
import pytest
from oracle import LOSSES, estimator, make_data, objective, optimum
from scipy import sparse

from adsaga._cluster.threads import ThreadCluster
from adsaga._engine import policy
from adsaga._estimators.grid import Grid
from adsaga._solvers import linear
from adsaga._solvers.newton.tracker import PathFollower
from adsaga._solvers.path import Path

Point = namedtuple("Point", "alpha coefficients intercepts objective gap warning")


def walk(model, X, y, alphas, n_workers=1):
    unit = model.set_params(alpha=1.0)
    dataset, settings = unit._dataset(X, y, None), unit._settings()
    with ThreadCluster(dataset, n_workers, n_workers) as cluster:
        path = Path(cluster, unit._objective(), replace(settings, seed=0))
        stretches = path.walk(alphas.alphas(path, X.shape[1]) if isinstance(alphas, Grid) else alphas)
        return [Point(*fields) for fits in stretches for fields in zip(*fits[:-1], strict=True)]


def assert_all_optimal(model, X, y, points):
    for point in points:
        model.alpha, model.coef_, model.intercept_ = point.alpha, point.coefficients.T, point.intercepts
        reached = objective(model, X, y)
        assert point.warning is None
        assert point.gap <= 1e-6 * point.objective
        assert point.objective == pytest.approx(reached, rel=1e-9)
        assert reached - optimum(model, X, y) <= point.gap + 1e-13


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("shape", [(3000, 6), (25, 200)])
def test_tall_and_wide_paths(loss, l1_ratio, shape):
    X, y = make_data(loss, *shape)
    model = estimator(loss, l1_ratio=l1_ratio)
    assert_all_optimal(model, X + 3, y, walk(model, X + 3, y, Grid(30), n_workers=2)[::7])


@pytest.mark.parametrize("solver", ["stochastic", "newton"])
@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_one_fit_for_each_penalty(solver, l1_ratio, monkeypatch):
    monkeypatch.setattr(policy, "hessian_budget_of_path", lambda situation: 0.0)
    X, y = make_data("log_loss", 300, 40, density=0.2)
    model = estimator("log_loss", l1_ratio=l1_ratio, solver=solver)
    families, follow = set(), linear._Fit._follow

    def noting_the_solver(fit, *arguments):
        follow(fit, *arguments)
        families.add(fit.solver.family)

    monkeypatch.setattr(linear._Fit, "_follow", noting_the_solver)
    points = walk(model, sparse.csr_array(X), y, Grid(6, 1e-2))
    assert_all_optimal(model, X, y, points)
    assert families == {solver}


def test_a_working_set_that_outgrows_its_budget_hands_over(monkeypatch):
    monkeypatch.setattr(policy, "hessian_budget_of_path", lambda situation: 3e5)
    X, y = make_data("log_loss", 150, 500, density=0.3)
    model = estimator("log_loss", l1_ratio=1)
    assert_all_optimal(model, X, y, walk(model, X, y, Grid(12))[::3])


@pytest.mark.parametrize("noise", [0, 1e-7])
def test_moments_give_way_to_rows_where_they_would_hide_something(noise):
    X, y = make_data("squared_error", 3000, 5)
    X[:, 0] = X[:, 1] + noise * y
    alphas = np.geomspace(1e-2, 1e-16, 40)
    alpha, _, _, reached, *_ = walk(estimator("squared_error"), X, y, alphas)[-1]
    centred = np.vstack([X - X.mean(axis=0), np.sqrt(3000 * alpha) * np.eye(5)])
    least = np.linalg.lstsq(centred, np.append(y - y.mean(), np.zeros(5)))[1][0] / 6000
    assert reached == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_all_levels_of_categories_leave_a_long_path_on_its_moments(fit_intercept, monkeypatch):
    monkeypatch.setattr(Path, "_on_rows", lambda *_: pytest.fail("the path has left its moments"))
    random = np.random.default_rng(0)
    X = np.hstack(
        [random.normal(size=(5000, 3)), *(np.eye(k)[random.integers(k, size=5000)] for k in (4, 9))]
    )
    y = X @ random.normal(size=16) + random.normal(size=5000)
    model = estimator("squared_error", l1_ratio=1, fit_intercept=fit_intercept)
    assert_all_optimal(model, X, y, walk(model, X, y, np.geomspace(1, 3e-6, 40))[::13])


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("options", [{}, {"penalty_factor": [0, 0, 1, 2, 3, 4]}, {"bounds": (0, np.inf)}])
def test_a_grid_starts_where_the_first_penalised_coefficient_enters(loss, options):
    X, y = make_data(loss, n_columns=6)
    model = estimator(loss, l1_ratio=0.5, **options)
    first, second = (point.coefficients for point in walk(model, X, y, Grid(2, 0.98)))
    is_penalised = np.greater(options.get("penalty_factor", np.ones(6)), 0)
    assert not first[is_penalised].any()
    assert second[is_penalised].any()


@pytest.mark.parametrize("loss", ["log_loss", "huber"])
def test_a_point_whose_gap_fails_within_a_run_is_fitted_again(loss, monkeypatch):
    proved = PathFollower._proved

    def spoilt(walk, alphas, models, moves, *rest):
        moves[:, 1::3] += 0.1
        return proved(walk, alphas, models, moves, *rest)

    monkeypatch.setattr(PathFollower, "_proved", spoilt)
    X, y = make_data(loss, 300, 6)
    model = estimator(loss, l1_ratio=0.5)
    assert_all_optimal(model, X, y, walk(model, X, y, Grid(8, 1e-2)))


def test_each_fit_in_a_stretch_gets_its_own_verdict():
    X = np.linspace(4, 6, 30)[:, None]
    first, second, last = walk(estimator("log_loss"), X, X[:, 0] > 5, np.array([1, 0.1, 0]))
    assert (first.warning, second.warning) == (None, None)
    assert "separable" in last.warning
