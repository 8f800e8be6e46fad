"""A fit that leaves out the empty columns gives what one with all of them does."""

import pickle
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import adsaga
from adsaga import ADSAGAClassifier, ADSAGAClassifierCV, ADSAGARegressor, ADSAGARegressorCV
from adsaga._estimators import empty_columns
from adsaga._solvers import linear

N_ROWS, N_USED, WIDTH = 300, 40, 2000
RANDOM = np.random.default_rng(0)
USED = np.sort(RANDOM.choice(WIDTH, N_USED, replace=False))
FACTORS = RANDOM.uniform(0.5, 2, WIDTH)


def hashed(n_outputs=1):
    random = np.random.default_rng(1)
    narrow = sparse.random(N_ROWS, N_USED, 0.2, "csr", random_state=random)
    scores = narrow @ random.normal(0, 2, (N_USED, n_outputs)) + random.normal(size=(N_ROWS, n_outputs))
    return sparse.csr_matrix((narrow.data, USED[narrow.indices], narrow.indptr), (N_ROWS, WIDTH)), scores


@pytest.fixture
def widths(monkeypatch):
    """Of the problems that the solvers have been given."""
    seen, situation_of = [], linear.situation_of
    monkeypatch.setattr(linear, "situation_of", lambda *it: seen.append(len(it[2]) - 1) or situation_of(*it))
    return seen


@contextmanager
def with_all_columns():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(empty_columns, "_MOST_KEPT", 0)
        yield


def assert_same(model, other):
    assert vars(model).keys() == vars(other).keys()
    assert model.n_features_in_ == other.n_features_in_
    np.testing.assert_allclose(model.coef_, other.coef_, atol=1e-4)
    np.testing.assert_allclose(model.intercept_, other.intercept_, atol=1e-4)
    np.testing.assert_allclose(model.feature_scales_, other.feature_scales_)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_the_optimum_is_that_of_all_columns(widths, n_classes):
    X, scores = hashed(n_classes)
    y = scores.argmax(axis=1)
    model = ADSAGAClassifier(alpha=0.01, tol=1e-12).fit(X, y)
    oracle = LogisticRegression(C=1 / (0.01 * N_ROWS), solver="newton-cg", tol=1e-10).fit(X, y)
    assert widths == [N_USED]
    np.testing.assert_allclose(model.coef_, oracle.coef_, atol=1e-5)
    assert b"KeptColumns" not in pickle.dumps(model)


@pytest.mark.parametrize(
    ("options", "n_targets", "width"),
    [
        ({"l1_ratio": 0.5, "penalty_factor": FACTORS}, 1, N_USED),
        ({"bounds": (-FACTORS, 0.5), "standardize": True}, 1, N_USED),
        ({"alpha": 0}, 1, N_USED),
        ({"solver": "stochastic", "n_jobs": 2}, 3, N_USED),
        ({"bounds": (0.1, 1)}, 1, WIDTH),
        ({"penalty_groups": np.arange(WIDTH) // 100, "l1_ratio": 1}, 1, WIDTH),
    ],
)
def test_options_by_column_keep_their_columns(widths, options, n_targets, width):
    X, y = hashed(n_targets)
    model = ADSAGARegressor(**{"alpha": 0.01, "tol": 1e-12} | options).fit(X, y.squeeze())
    assert set(widths) == {width}
    with with_all_columns():
        assert_same(model, clone(model).fit(X, y.squeeze()))


@pytest.mark.parametrize("n_targets", [1, 2])
def test_a_warm_start_at_the_optimum_stays_there(n_targets):
    X, y = hashed(n_targets)
    model = ADSAGARegressor(alpha=0.01, tol=1e-12, warm_start=True).fit(X, y.squeeze())
    least = model.objective_
    model.set_params(solver="stochastic", tol=1e-6).fit(X, y.squeeze())
    assert model.n_iter_ == 0
    assert model.objective_ == pytest.approx(least, rel=1e-10)


def _first_used_coefficient(model, X, y):
    return -np.mean((model.predict(X[:20]) - y[:20]) ** 2) + 1e-3 * model.coef_[USED[0]]


@pytest.mark.parametrize("options", [{}, {"alphas": 5, "l1_ratio": 1}, {"scoring": _first_used_coefficient}])
def test_a_search_has_the_same_grid_and_scores(widths, options):
    X, y = hashed()
    search = ADSAGARegressorCV(cv=3, tol=1e-12, **options).fit(X, y[:, 0])
    assert set(widths) == {N_USED}
    with with_all_columns():
        other = clone(search).fit(X, y[:, 0])
    assert_same(search, other)
    np.testing.assert_allclose(search.alphas_, other.alphas_)
    np.testing.assert_allclose(*(each.cv_results_["mean_test_score"] for each in (search, other)), atol=1e-4)


@pytest.mark.parametrize("kind", [ADSAGAClassifier, ADSAGAClassifierCV])
def test_hashed_levels_of_a_frame(widths, kind):
    random = np.random.default_rng(2)
    frame = pd.DataFrame({"size": random.normal(0, 9, N_ROWS), "town": random.choice(list("abcdef"), N_ROWS)})
    y = frame["size"] / 9 + (frame["town"] < "c") > random.logistic(size=N_ROWS)
    model = kind(encoder=adsaga.Encoder(hash_bits=12), standardize=True, tol=1e-12).fit(frame, y)
    assert max(widths) < 20
    with with_all_columns():
        assert_same(model, clone(model).fit(frame, y))


def test_messages_name_the_callers_columns():
    X, scores = hashed()
    is_stored = X[:, [USED[7]]].toarray()[:, 0] > 0
    factors = np.where(np.arange(WIDTH) == USED[7], 0, 1)
    with pytest.warns(ConvergenceWarning, match=f"columns '?{USED[7]}'? single"):
        ADSAGAClassifier(penalty_factor=factors).fit(X, is_stored | (scores[:, 0] > 0))
    X.data[5] = np.nan
    with pytest.raises(ValueError, match=f"NaN.* in column {X.indices[5]}$"):
        ADSAGARegressor().fit(X, scores[:, 0])
