"""Fits by local steps, and the many workers that they and the Newton metric must bear."""

import numpy as np
import pytest
from oracle import LOSSES, assert_optimal, estimator, losses_and_slopes, make_data, objective
from scipy import sparse
from sklearn.base import clone

import adsaga
from adsaga._cluster import tail
from adsaga._cluster.threads import ThreadCluster
from adsaga._data.shard import Dataset
from adsaga._data.survey import Objective, survey
from adsaga._engine import costs
from adsaga._engine.settings import Settings
from adsaga._estimators import jobs
from adsaga._objective.elastic_net import ElasticNet
from adsaga._solvers.base import Workspace
from adsaga._solvers.stochastic import sharing
from adsaga._solvers.stochastic.solver import Adsaga
from adsaga._solvers.stochastic.tail import capped_steps

pytestmark = pytest.mark.usefixtures("as_if_large")


def word_counts(loss, n_classes=2, n_rows=1200, n_words=5000):
    """Raw counts with a Zipf vocabulary, sorted by target."""
    random = np.random.default_rng(0)
    chances = 1 / np.arange(1, n_words + 1)
    words = random.choice(n_words, (n_rows, 40), p=chances / chances.sum())
    X = sparse.csr_array((np.ones(words.size), words.ravel(), np.arange(n_rows + 1) * 40), (n_rows, n_words))
    X.sum_duplicates()
    scores = X @ (0.3 * random.normal(size=(n_words, n_classes))) + random.normal(size=(n_rows, n_classes))
    scores -= scores.mean(axis=0)
    y = scores[:, 0] if loss in LOSSES[:2] else scores.argmax(axis=1)
    return X[np.argsort(y)], np.sort(y)


def assert_stationary(model, X, y):
    """A tight fit by one worker, whose gradient is then checked in NumPy, gives the optimum."""
    tight = estimator(model.loss, alpha=model.alpha, l1_ratio=model.l1_ratio, tol=1e-13).fit(X, y)
    w = np.atleast_2d(tight.coef_).T
    slopes = losses_and_slopes(model.loss, X @ w + tight.intercept_, y)[1] / len(y)
    gradient, l1 = X.T @ slopes + model.alpha * (1 - model.l1_ratio) * w, model.alpha * model.l1_ratio
    assert (
        np.abs(np.where(w == 0, np.maximum(np.abs(gradient) - l1, 0), gradient + l1 * np.sign(w))).max()
        < 1e-6
    )
    assert np.abs(slopes.sum(axis=0)).max() < 1e-6
    assert objective(model, X, y) - objective(tight, X, y) <= model.dual_gap_ + 1e-14
    assert model.dual_gap_ <= 1e-6 * model.objective_


@pytest.mark.parametrize(
    ("loss", "n_classes"), [*((loss, 2) for loss in LOSSES), ("log_loss", 4), ("squared_hinge", 3)]
)
@pytest.mark.parametrize(("alpha", "l1_ratio"), [(1e-3, 0), (5e-3, 0.5), (5e-3, 1)])
def test_raw_word_counts(loss, n_classes, alpha, l1_ratio):
    X, y = word_counts(loss, n_classes)
    assert_stationary(estimator(loss, alpha=alpha, l1_ratio=l1_ratio, n_jobs=3).fit(X, y), X, y)


def test_an_unscaled_column_among_many_sparse_ones():
    X, y = word_counts("log_loss")
    random = np.random.default_rng(1)
    X = sparse.hstack([X, random.normal(2013, 2, (len(y), 1)), random.lognormal(6, 1, (len(y), 1))]).tocsr()
    model = estimator("log_loss", alpha=1e-3).fit(X, y)
    assert model.dual_gap_ <= 1e-6 * model.objective_
    assert objective(model, X, y) == pytest.approx(model.objective_, rel=1e-9)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_few_rows_of_many_correlated_columns(fit_intercept):
    random = np.random.default_rng(0)
    factors = random.normal(size=(80, 5))
    X = factors @ random.normal(size=(5, 5000)) + 0.3 * random.normal(size=(80, 5000)) + 8
    y = factors[:, 0] + random.normal(size=80)
    model = estimator("squared_error", alpha=0.01, fit_intercept=fit_intercept).fit(X, y)
    centred, target = X - fit_intercept * X.mean(axis=0), y - fit_intercept * y.mean()
    least = 0.01 * target @ np.linalg.solve(centred @ centred.T + 0.8 * np.eye(80), target) / 2
    assert objective(model, X, y) == pytest.approx(least, rel=1e-6)


def test_the_intercept_keeps_up_with_far_more_columns_than_rows():
    random = np.random.default_rng(5)
    X = random.normal(size=(40, 12_000))
    y = X[:, :3].sum(axis=1) + random.normal(size=40)
    model = estimator("squared_error", solver="stochastic", max_iter=30).fit(X, y)
    centred, target = X - X.mean(axis=0), y - y.mean()
    least = 1e-4 * target @ np.linalg.solve(centred @ centred.T + 4e-3 * np.eye(40), target) / 2
    assert objective(model, X, y) == pytest.approx(least, rel=1e-6)


@pytest.fixture
def as_if_large(monkeypatch):
    """Small problems are then renumbered too, and stepped on by two threads at once, even on one core."""
    monkeypatch.setattr(costs, "NEGLIGIBLE", 0)
    monkeypatch.setattr(jobs, "_n_cores", lambda: 2)
    monkeypatch.setattr(sharing, "threads_at_once", lambda n_threads, *_: n_threads)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(("loss", "n_classes"), [("squared_error", 2), ("log_loss", 2), ("log_loss", 4)])
@pytest.mark.parametrize(("l1_ratio", "n_jobs"), [(0, 2), (0, 5), (0.5, 2)])
@pytest.mark.slow
def test_threads_that_step_together(loss, n_classes, l1_ratio, n_jobs):
    X, y = word_counts(loss, n_classes, n_rows=4000, n_words=10_000)
    model = estimator(loss, alpha=3e-3, l1_ratio=l1_ratio, n_jobs=n_jobs, solver="stochastic").fit(X, y)
    assert_stationary(model, X, y)
    assert model.workers_["rows"] == [4000 // n_jobs] * n_jobs
    assert min(model.workers_["updates"]) > 0


@pytest.mark.parametrize("workers", ["one", "threads", "simulated"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"fit_intercept": False},
        {"standardize": True, "alpha": 0.3},
        {"bounds": (-0.05, 0.1), "l1_ratio": 0.2},
        {"warm_start": True},
    ],
    ids=str,
)
def test_renumbered_columns_give_the_same_optimum(workers, settings, request):
    """With wide indices, single precision, empty columns, one that is centred, and rows of no weight."""
    X, y = word_counts("log_loss", n_rows=3000)
    random = np.random.default_rng(1)
    year = random.normal(2013 * settings.get("fit_intercept", True), 2, (len(y), 1))
    X = sparse.hstack([np.zeros((len(y), 2)), X, year], format="csr", dtype=np.float32)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    weights = random.integers(3, size=len(y))
    model = estimator("log_loss", **{"alpha": 3e-3, "solver": "stochastic"} | settings)
    least = clone(model).set_params(solver="newton", tol=1e-9).fit(X, y, weights).objective_
    request.getfixturevalue("as_if_large")
    model.set_params(n_jobs=2 if workers == "threads" else None)
    if model.warm_start:
        model.fit(X[::2], y[::2])
    if workers == "simulated":
        model = adsaga.simulate(model, X, y, sample_weight=weights, n_workers=3).estimator
    else:
        model.fit(X, y, weights)
    assert -1e-9 * least <= model.objective_ - least <= model.dual_gap_ <= 1e-6 * model.objective_


@pytest.mark.parametrize("wide", [False, True])
def test_many_workers_on_sorted_shards_need_few_more_epochs(wide):
    X, y = word_counts("log_loss", n_rows=6000, n_words=8000 if wide else 40)
    model = estimator("log_loss", alpha=3e-3 if wide else 1e-4)
    one, many = (adsaga.simulate(model, X, y, n_workers=count).estimator for count in (1, 16))
    assert many.objective_ == pytest.approx(one.objective_, rel=2e-6)
    assert many.n_iter_ <= 2 * one.n_iter_


@pytest.mark.parametrize("wide", [False, True])
def test_one_very_slow_worker(wide):
    X, y = word_counts("log_loss", n_words=5000 if wide else 40)
    model = estimator("log_loss", alpha=1e-2)
    run = adsaga.simulate(model, X, y, n_workers=6, rates=[1, 1, 1, 1, 1, 0.05], estimate_rates=True)
    assert run.estimator.objective_ == pytest.approx(model.fit(X, y).objective_, rel=2e-6)
    workers = run.estimator.workers_
    assert workers["rate"][5] <= np.median(workers["rate"])  # the others rest, which evens the rates out
    assert workers["staleness"][5] > np.median(workers["staleness"])  # serving the tail holds others up too


@pytest.mark.parametrize("block_size", [1, 37, 10**6])
@pytest.mark.parametrize("n_columns", [8, 600])
def test_any_block_size(block_size, n_columns):
    X, y = make_data("huber", 150, n_columns)
    assert_optimal(estimator("huber", alpha=0.1, block_size=block_size, n_jobs=3).fit(X, y), X, y)


@pytest.mark.parametrize(("shift", "run_length"), [(0, sharing.RUN_LENGTH), (1, 1)])
def test_neighbours_are_visited_together_only_where_the_mean_row_is_soft(shift, run_length):
    n_rows = 60_000  # enough to make the intercept stiff, which does not count
    random = np.random.default_rng(0)
    X = sparse.random(n_rows, 20_000, 2e-3, "csr", random_state=random, data_rvs=random.standard_normal)
    X.data += shift
    cluster = ThreadCluster(Dataset(X, np.arange(n_rows) % 2, np.ones(n_rows)), 1, 1)
    problem = survey(cluster, Objective("log_loss", ElasticNet(0.0, 1e-5), True, True), may_centre=True)
    solver = Adsaga(Workspace(cluster, Settings(), problem), problem.constant_model(), has_tail=True)
    assert solver.layout.run_length == run_length


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_remote_worker_leaves_out_the_columns_that_its_rows_lack(l1_ratio, monkeypatch):
    X, y = word_counts("log_loss")
    held, build = [], tail.TailCopy
    monkeypatch.setattr(tail, "TailCopy", lambda *given: held.append(given[2]) or build(*given))
    model = estimator("log_loss", alpha=1e-2, l1_ratio=l1_ratio, solver="stochastic")
    model = adsaga.simulate(model, X, y, n_workers=4).estimator
    assert 0 < min(map(len, held[1:5])) < len(np.unique(X.indices))  # the first is the server's
    assert_stationary(model, X, y)


@pytest.mark.parametrize(("spread", "n_steps"), [(1.3, 1), (2, 50)])
def test_columns_of_about_one_size_share_a_step(spread, n_steps):
    X = np.random.default_rng(0).choice([-1.0, 1.0], (20, 50)) * np.linspace(1, spread, 50)
    with ThreadCluster(Dataset(X, X[:, 0], np.ones(20)), 1, 1) as cluster:
        problem = survey(
            cluster, Objective("squared_error", ElasticNet(0.0, 0.0), False, False), may_centre=False
        )
    steps = capped_steps(problem, problem.squares, 1.0)[:-1]
    assert len(set(steps)) == n_steps
    np.testing.assert_allclose(steps * X[0] ** 2, 1, atol=0.3)
