"""Tables with several large categories, which Newton's method fits by conjugate gradients."""

from unittest.mock import create_autospec

import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import normalize

import adsaga
from adsaga import ADSAGAClassifier, ADSAGARegressor
from adsaga._data.shard import Dataset
from adsaga._engine import costs
from adsaga._objective.losses.classes import Multinomial, SquaredHinge
from adsaga._solvers.newton import path_by_products
from adsaga._solvers.newton.curvature import conjugate_gradients
from adsaga._solvers.newton.curvature.conjugate_gradients import ConjugateGradients
from adsaga._solvers.newton.path_by_products import PathByProducts


def with_categories(sizes=(900, 700), n_rows=12_000, is_nested=False):
    """Two related numbers in different units, and the categories."""
    random = np.random.default_rng(0)
    codes = [random.permutation(n_rows) % size for size in sizes]
    if is_nested:
        codes.append(codes[0] // 7)
    numbers = random.normal(size=(n_rows, 2)) @ [[1, 900], [0, 100]]
    levels = [sparse.identity(each.max() + 1, format="csr")[each] for each in codes]
    X = sparse.hstack([numbers, *levels], format="csr")
    margins = X[:, 2:] @ random.normal(0, 0.4, X.shape[1] - 2) + numbers @ [0.5, -0.001]
    return X, margins + random.normal(size=n_rows)


def least_ridge_objective(X, y, alpha):
    design = sparse.hstack([X, np.ones((len(y), 1))], format="csr")
    ridge = np.append(np.full(X.shape[1], alpha), 0)
    hessian = (design.T @ design).toarray() / len(y) + np.diag(ridge + 1e-12)
    x = np.linalg.solve(hessian, design.T @ y / len(y))
    return (np.mean((design @ x - y) ** 2) + ridge @ x**2) / 2


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("alpha", [0, 1e-8, 1e-4])
@pytest.mark.parametrize("n_workers", [0, 3])
def test_least_squares_on_two_large_categories(alpha, is_nested, n_workers, capsys):
    X, y = with_categories(is_nested=is_nested)
    model = ADSAGARegressor(alpha=alpha, verbose=2)
    model = adsaga.simulate(model, X, y, n_workers=n_workers).estimator if n_workers else model.fit(X, y)
    assert model.objective_ - least_ridge_objective(X, y, alpha) <= model.dual_gap_ <= 1e-6 * model.objective_
    assert model.gap_is_proven_ == bool(alpha)
    if not n_workers:
        assert "conjugate gradients" in capsys.readouterr().err
        assert model.n_iter_ < (150 if is_nested else 50)


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_lasso_that_uses_nearly_all_levels(seed, monkeypatch):
    """The levels add up to the intercept's column, so only the kinks stop a move along that."""
    monkeypatch.setattr(costs, "MAX_CELLS", 100**2)
    random, n_rows, alpha = np.random.default_rng(seed), 10_000, 3e-5
    X = sparse.hstack(
        [sparse.identity(size, format="csr")[random.integers(size, size=n_rows)] for size in (5, 3000)], "csr"
    )
    y = random.poisson(np.exp(X @ random.normal(0, 0.5, X.shape[1])))
    model = ADSAGARegressor(alpha=alpha, l1_ratio=1, solver="newton", max_iter=250).fit(X, y)
    pulls = X.T @ (y - model.predict(X)) / n_rows / alpha
    assert np.abs(pulls).max() < 1.01
    np.testing.assert_allclose(pulls[model.coef_ != 0], np.sign(model.coef_[model.coef_ != 0]), atol=0.01)


def test_a_number_that_the_levels_nearly_explain_is_not_missed():
    X, y = with_categories()
    random = np.random.default_rng(1)
    hidden = random.normal(size=len(y))
    number = X[:, 2:902] @ random.normal(size=900) + 1e-5 * hidden
    y = y + 0.1 * hidden
    model = ADSAGARegressor(alpha=0).fit(sparse.hstack([number[:, None], X], format="csr"), y)
    least = least_ridge_objective(sparse.hstack([hidden[:, None], X]), y, 0)
    assert model.objective_ == pytest.approx(least, rel=2e-6)


def test_bounds_on_many_levels_take_few_products():
    X, y = with_categories()
    X, y = X[:, 2:], np.exp(y / 2)
    model = ADSAGARegressor("gamma", alpha=1e-4, bounds=(-0.2, 0.1)).fit(X, y)

    def objective(x):
        ratios = y * np.exp(-(X @ x[:-1] + x[-1]))
        gradient = np.append(X.T @ (1 - ratios) / len(y) + 1e-4 * x[:-1], np.mean(1 - ratios))
        return np.mean(ratios - np.log(ratios) - 1) + 1e-4 * x[:-1] @ x[:-1] / 2, gradient

    bounds, options = [(-0.2, 0.1)] * X.shape[1] + [(None, None)], {"ftol": 1e-14, "gtol": 0}
    found = optimize.minimize(objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options)
    assert model.objective_ == pytest.approx(found.fun, rel=1e-6)
    assert model.epochs_by_solver_.keys() == {"newton"}
    assert model.n_iter_ < 60


def test_few_epochs_are_not_spent_on_products():
    X, y = with_categories()
    assert "stochastic" in ADSAGAClassifier(max_iter=40).fit(X, y > 0).epochs_by_solver_


@pytest.mark.parametrize("layout", [np.asarray, np.float32, sparse.csr_array])
@pytest.mark.parametrize("loss", [SquaredHinge(1), SquaredHinge(5), Multinomial(5)])
@pytest.mark.parametrize("n_columns", [3, 40])
def test_the_kernels_of_a_product_and_a_diagonal(loss, layout, n_columns):
    random = np.random.default_rng(0)
    X = random.integers(-3, 4, (200, n_columns)).astype(float)
    shard = Dataset(layout(X), np.zeros(200), np.ones(200)).shard(0, 200)
    shard.bind(loss, True, shard.y, shard.sample_weight, 0)
    rows = np.flatnonzero(random.random(200) < 0.7)
    curvatures, x = random.random((len(rows), loss.width)), random.normal(size=(n_columns + 1, loss.width))
    design = np.column_stack([X, np.ones(200)])[rows]
    expected = design.T @ loss.respond(curvatures, design @ x)
    np.testing.assert_allclose(shard.hessian_product(rows, curvatures, x), expected, atol=1e-10)
    np.testing.assert_allclose(shard.column_squares(rows, curvatures), design.T**2 @ curvatures)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_path_on_text_takes_a_few_products_for_each_alpha(n_classes, n_jobs, monkeypatch):
    random = np.random.default_rng(0)
    X = normalize(sparse.random(900, 2500, 0.01, "csr", random_state=0))
    y = (X @ random.normal(0, 3, (2500, n_classes)) + random.gumbel(size=(900, n_classes))).argmax(axis=1)
    alphas, products, product = np.geomspace(0.1, 4e-4, 15), [], ConjugateGradients._product
    monkeypatch.setattr(ConjugateGradients, "_product", lambda *call: products.append(1) or product(*call))
    path = adsaga.path(ADSAGAClassifier(n_jobs=n_jobs), X, y, alphas=alphas)
    assert 0 < len(products) < 5 * len(alphas)
    for at in 0, 7, 14:
        exact = LogisticRegression(C=1 / (900 * alphas[at]), solver="newton-cg", tol=1e-10).fit(X, y)
        least = log_loss(y, exact.predict_proba(X)) + alphas[at] * np.square(exact.coef_).sum() / 2
        assert -1e-12 <= path.objectives[at] - least <= path.dual_gaps[at] <= 1e-6 * least


@pytest.mark.parametrize("alpha", [0, 1e-4])
def test_the_diagonal_outlasts_a_step_only_under_a_penalty(alpha, monkeypatch):
    X, y = with_categories()
    calls = []
    for name in "_keep_curvatures", "_diagonal_sums":
        spy = create_autospec(
            getattr(conjugate_gradients, name), side_effect=getattr(conjugate_gradients, name)
        )
        monkeypatch.setattr(conjugate_gradients, name, spy)
        calls.append(spy)
    ADSAGARegressor(loss="gamma", alpha=alpha, tol=1e-10, n_jobs=1).fit(X, np.exp(y))
    n_curvatures, n_diagonals = (spy.call_count for spy in calls)
    assert n_diagonals > 1
    assert (n_diagonals < n_curvatures) == (alpha > 0)


def test_extrapolation_is_exact_for_a_cubic_and_wary_of_close_points():
    path = PathByProducts()
    path._minima = {at: np.array([at**3]) for at in (4.0, 3.0, 2.0, 1.0)}
    assert path._extrapolated(0.0) == pytest.approx(0)
    path._minima = {1.0: np.array([5.0]), 0.999: np.array([6.0])}
    assert path._extrapolated(0.0) == 6


@pytest.mark.parametrize("most_passes", [5, np.inf])
def test_a_search_in_stages_scores_as_single_fits_do_wherever_products_give_up(most_passes, monkeypatch):
    random = np.random.default_rng(0)
    X = normalize(sparse.random(900, 4000, 0.01, "csr", random_state=random))
    y = X @ random.normal(0, 4, 4000) + random.logistic(size=900) > 0
    paths, follow = [], PathByProducts.follow
    monkeypatch.setattr(path_by_products, "_MOST_PASSES", most_passes)
    monkeypatch.setattr(PathByProducts, "follow", lambda *given: paths.append(given[0]) or follow(*given))
    train, test = np.arange(600), np.arange(600, 900)
    results = adsaga.ADSAGAClassifierCV(cv=[(train, test)], tol=1e-9).fit(X, y).cv_results_
    assert paths.count(paths[0]) > 1
    assert paths[0]._has_given_up == (most_passes == 5)
    for alpha, score in list(zip(results["param_alpha"], results["mean_test_score"], strict=True))[::-3]:
        peer = LogisticRegression(C=1 / (600 * alpha), solver="newton-cg", tol=1e-10).fit(X[train], y[train])
        assert -score == pytest.approx(log_loss(y[test], peer.predict_proba(X[test])), rel=1e-4)
