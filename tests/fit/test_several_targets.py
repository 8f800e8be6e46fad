"""Least squares for several targets, which share the moments of the rows, against fits of each alone."""

import numpy as np
import pytest
from scipy import sparse

from adsaga import ADSAGARegressor
from adsaga._estimators import targets_on_moments
from adsaga._solvers.newton import moments

SETTINGS = [
    {},
    {"l1_ratio": 1.0, "alpha": 0.05},
    {"l1_ratio": 0.5, "alpha": 0.02, "standardize": True},
    {"fit_intercept": False},
    {"bounds": (-0.1, 0.3), "n_jobs": 2},
    {"alpha": 1e-9},
]


@pytest.fixture
def shared(monkeypatch):
    """For each target that was tried on the moments, whether they sufficed."""
    outcomes, fit_of = [], targets_on_moments._fit_of

    def noted(*arguments):
        outcomes.append((fit := fit_of(*arguments)) is not None)
        return fit

    monkeypatch.setattr(moments, "pays_for_targets", lambda *_: True)
    monkeypatch.setattr(targets_on_moments, "_TARGETS_AT_ONCE", 1)
    monkeypatch.setattr(targets_on_moments, "_fit_of", noted)
    return outcomes


def objective_of(coef, intercept, X, y, weights, settings):
    alpha, l1_ratio = settings.get("alpha", 1e-4), settings.get("l1_ratio", 0.0)
    if settings.get("standardize"):
        coef_in_units = coef * np.sqrt(np.cov(X.T, aweights=weights, ddof=0).diagonal())
    else:
        coef_in_units = coef
    penalty = l1_ratio * np.abs(coef_in_units).sum() + (1 - l1_ratio) * (coef_in_units**2).sum() / 2
    return np.average((X @ coef + intercept - y) ** 2, weights=weights) / 2 + alpha * penalty


@pytest.mark.parametrize("seed", range(24))
def test_each_target_is_within_its_gap_of_a_tight_fit_alone(seed, shared):
    rng, settings = np.random.default_rng(seed), {"alpha": 1e-3} | SETTINGS[seed % len(SETTINGS)]
    X = rng.normal(size=(300, 5)) * 10 ** rng.uniform(-1, 2, 5) + 30 * rng.normal(size=5)
    if seed % 4 == 1:  # the levels of a category add up to the intercept's column
        X = np.hstack([X, np.eye(3)[rng.integers(3, size=300)]])
    Y = (X / X.std(axis=0)) @ rng.normal(size=(X.shape[1], 14)) + rng.normal(size=(300, 14))
    Y *= 10 ** rng.uniform(-1, 3, 14)
    weights, offset = rng.choice([0, 1, 2.5], 300), rng.normal(size=300) * (seed % 5 == 0)
    given = sparse.csr_array(X) if seed % 7 == 0 else X
    model = ADSAGARegressor(**settings).fit(given, Y, weights, offset)
    assert len(shared) == 14
    if settings["alpha"] > 1e-6:  # under a weaker penalty, dependent columns may need the real rows
        assert sum(shared) >= 12
    found, least = [], []
    for y, coef, intercept in zip(Y.T, model.coef_, model.intercept_, strict=True):
        alone = ADSAGARegressor(tol=1e-13, **settings).fit(X, y, weights, offset)
        found.append(objective_of(coef, intercept, X, y - offset, weights, settings))
        least.append(objective_of(alone.coef_, alone.intercept_, X, y - offset, weights, settings))
        np.testing.assert_array_equal(coef == 0, alone.coef_ == 0)
    np.testing.assert_allclose(found, least, rtol=1e-6)
    assert model.objective_ == pytest.approx(sum(found), rel=1e-9)
    assert sum(found) - sum(least) <= model.dual_gap_ + 1e-12 * sum(least)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_target_that_the_moments_cannot_resolve_is_fitted_on_the_rows(shared):
    rng = np.random.default_rng(0)
    X, truth = rng.normal(size=(200, 4)), rng.normal(size=(4, 3))
    Y = X @ truth + rng.normal(size=(200, 3)) * [1, 1e-7, 1]
    model = ADSAGARegressor(alpha=1e-16).fit(X, Y)
    assert not shared[1]
    expected = np.linalg.lstsq(np.c_[X, np.ones(200)], Y)[0]
    np.testing.assert_allclose(model.coef_[1], expected[:-1, 1], rtol=0, atol=1e-10)
    np.testing.assert_allclose(model.coef_, expected[:-1].T, rtol=0, atol=1e-3)


def test_a_huge_target_is_named(shared):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"too large.*column 2 of y"):
        ADSAGARegressor().fit(rng.normal(size=(50, 3)), rng.normal(size=(50, 4)) * [1, 1, 1e200, 1])


def test_only_tall_data_shares_its_moments():
    rng = np.random.default_rng(0)
    for shape, is_shared in ((20_000, 60), True), ((60, 400), False):
        X = rng.normal(size=shape)
        Y = X[:, :8] + rng.normal(size=(len(X), 8))
        with pytest.MonkeyPatch.context() as patch:
            calls, original = [], moments.with_same_moments
            patch.setattr(moments, "with_same_moments", lambda *each: calls.append(1) or original(*each))  # noqa: B023
            ADSAGARegressor().fit(X, Y)
        assert bool(calls) == is_shared
