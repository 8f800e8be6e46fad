"""scikit-learn's conventions."""

import doctest
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from oracle import assert_optimal, estimator, make_data
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.utils.estimator_checks import parametrize_with_checks

from adsaga import ADSAGAClassifier, ADSAGAClassifierCV, ADSAGARegressor, ADSAGARegressorCV, simulate

SOLVERS = "auto", "stochastic", "newton"
each_solver = pytest.mark.parametrize("solver", SOLVERS)


@parametrize_with_checks(
    [kind(tol=0, solver=solver) for kind in (ADSAGAClassifier, ADSAGARegressor) for solver in SOLVERS[:2]]
    + [ADSAGARegressor("negative_binomial", tol=0)]
    + [kind(l1_ratio=0.5, penalty_groups={}, tol=0) for kind in (ADSAGAClassifier, ADSAGARegressor)]
)
@pytest.mark.slow
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each_solver
@pytest.mark.parametrize("loss", ["log_loss", "squared_error"])
def test_weights_are_copies_of_rows(loss, solver):
    X, y = make_data(loss, 30, 40, n_classes=3)
    copies, model = np.arange(30) % 4, estimator(loss, alpha=0.01, tol=0, solver=solver)
    weighted = model.fit(X, y, copies).coef_
    np.testing.assert_allclose(
        weighted, model.fit(X.repeat(copies, axis=0), y.repeat(copies)).coef_, atol=1e-6
    )


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 5, 1: 0.5}])
@each_solver
def test_agrees_with_logistic_regression(n_classes, class_weight, solver):
    X, y = make_data("log_loss", n_classes=n_classes)
    weights = np.random.default_rng(0).random(200)
    model = ADSAGAClassifier(alpha=0.01, class_weight=class_weight, tol=0, solver=solver).fit(X, y, weights)
    if class_weight == "balanced":  # scikit-learn 1.6 counts a class's rows, and not their weights
        class_weight = dict(enumerate(weights.sum() / n_classes / np.bincount(y, weights)))
    scales = np.array([class_weight.get(label, 1) for label in y]) if class_weight else 1
    peer = LogisticRegression(
        C=1 / (0.01 * np.sum(weights * scales)), class_weight=class_weight, solver="newton-cg", tol=1e-12
    ).fit(X, y, weights)
    for name in "decision_function", "predict_proba", "predict_log_proba", "predict":
        np.testing.assert_allclose(getattr(model, name)(X), getattr(peer, name)(X), atol=1e-6)
    assert (model.coef_.shape, model.intercept_.shape) == (peer.coef_.shape, peer.intercept_.shape)


@each_solver
def test_agrees_with_elastic_net(solver):
    X, y = make_data("squared_error", n_columns=20)
    model = ADSAGARegressor(alpha=0.2, l1_ratio=0.7, tol=0, solver=solver).fit(X, y)
    peer = ElasticNet(alpha=0.2, l1_ratio=0.7, tol=1e-14).fit(X, y)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-10)
    np.testing.assert_array_equal(model.coef_ == 0, peer.coef_ == 0)
    assert model.intercept_ == pytest.approx(peer.intercept_)


@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge"])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@each_solver
def test_several_classes(loss, l1_ratio, solver):
    X, y = make_data(loss, n_classes=5)
    model = estimator(loss, alpha=0.01, l1_ratio=l1_ratio, solver=solver).fit(X, y)
    assert_optimal(model, X, y)
    assert hasattr(model, "predict_proba") == (loss == "log_loss")


@each_solver
def test_a_class_without_weight_is_kept_and_never_predicted(solver):
    X, y = make_data("log_loss", n_classes=3)
    model = ADSAGAClassifier(class_weight={2: 0}, solver=solver).fit(X, y)
    assert model.classes_.tolist() == [0, 1, 2]
    assert model.predict_proba(X)[:, 2].max() < 1e-6


def test_a_search_over_a_pipeline_on_a_data_frame():
    iris = load_iris(as_frame=True)
    labels = pd.Series(iris.target_names[iris.target], dtype="category")
    pipeline = make_pipeline(PolynomialFeatures().set_output(transform="pandas"), ADSAGAClassifier())
    search = GridSearchCV(pipeline, {"adsagaclassifier__alpha": [1e-2, 1e4]}, cv=3, n_jobs=2).fit(
        iris.data, labels
    )
    assert search.best_params_ == {"adsagaclassifier__alpha": 1e-2}
    assert search.best_score_ > 0.93
    assert search.best_estimator_[-1].classes_.tolist() == iris.target_names.tolist()


@pytest.mark.parametrize("n_columns", [8, 3000])
@pytest.mark.usefixtures("as_if_large")
def test_one_seed_gives_the_same_bits(n_columns, capsys):
    X, y = make_data("log_loss", 400, n_columns)
    first, again, other = (
        ADSAGAClassifier(alpha=0.01, random_state=seed, verbose=verbose).fit(X, y)
        for seed, verbose in [(1, 0), (1, 1), (2, 0)]
    )
    np.testing.assert_array_equal(first.coef_, again.coef_)
    assert (first.coef_ != other.coef_).any()
    printed = capsys.readouterr()
    assert "gap" in printed.err
    assert not printed.out


@each_solver
def test_a_pickle_names_nothing_internal(solver):
    X, y = make_data("huber")
    model = ADSAGARegressor("huber", n_jobs=3, solver=solver).fit(X, y)
    stored = pickle.dumps(model)
    assert b"adsaga._" not in stored
    np.testing.assert_array_equal(pickle.loads(stored).predict(X), model.predict(X))


@each_solver
def test_the_records_of_a_fit(solver):
    model = ADSAGAClassifier(n_jobs=3, solver=solver).fit(*make_data("log_loss"))
    history = pd.DataFrame(model.history_)
    assert list(history) == ["epoch", "seconds", "objective", "gap"]
    assert history.epoch.is_monotonic_increasing
    assert history.iloc[-1][["objective", "gap"]].tolist() == [model.objective_, model.dual_gap_]
    assert model.n_iter_ == np.ceil(history.epoch.iloc[-1])
    assert model.workers_["rows"] == [67, 67, 66]
    if solver == "auto":
        assert model.workers_["updates"] == [model.n_iter_, 0, 0]  # so small a fit runs on one thread


def test_each_worker_is_credited_with_the_newton_steps_that_it_took_part_in():
    X, y = make_data("squared_error")
    for model in ADSAGARegressor(n_jobs=2).fit(X, np.c_[y, -y]), ADSAGARegressor("huber", n_jobs=2).fit(X, y):
        assert model.workers_["updates"] == [model.n_iter_, 0]
    model = simulate(ADSAGARegressor(solver="newton"), X, y, n_workers=2).estimator
    assert model.workers_["updates"] == [model.n_iter_] * 2


def test_the_workers_updates_add_up_to_the_stochastic_epochs():
    model = ADSAGAClassifier(n_jobs=3, solver="stochastic", block_size=1).fit(*make_data("log_loss"))
    assert min(model.workers_["updates"]) > 67
    assert sum(model.workers_["updates"]) == pytest.approx(200 * model.epochs_by_solver_["stochastic"])


@each_solver
def test_a_warm_start_at_the_optimum_takes_no_epoch(solver):
    X, y = make_data("log_loss")
    model = ADSAGAClassifier(warm_start=True, solver=solver, tol=1e-10).fit(X, y).set_params(tol=1e-6)
    assert model.n_iter_ > 0
    assert model.fit(X, y).n_iter_ == 0
    with pytest.raises(ValueError, match="warm_start"):
        model.fit(X[:, :3], y)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("loss", "huber"),
        ("alpha", -1),
        ("alpha", np.nan),
        ("l1_ratio", 1.5),
        ("tol", "small"),
        ("max_iter", 0),
        ("n_jobs", 0),
        ("random_state", -1),
        ("algorithm", "adam"),
        ("step_size", 0),
        ("block_size", 2.5),
        ("preconditioner", "jacobi"),
        ("acceleration", True),
        ("class_weight", "even"),
        ("class_weight", {0: -1}),
        ("class_weight", {7: 1}),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        ADSAGAClassifier(**{name: value}).fit(*make_data("log_loss"))


@pytest.mark.parametrize("kind", [ADSAGAClassifier, ADSAGARegressor, ADSAGAClassifierCV, ADSAGARegressorCV])
def test_the_example_in_the_docstring(kind):
    example = doctest.DocTestParser().get_doctest(kind.__doc__, {}, kind.__name__, None, None)
    n_failed, n_tried = doctest.DocTestRunner().run(example)
    assert n_tried > n_failed == 0


@pytest.mark.slow
def test_fitting_loads_neither_mpi_nor_plotting():
    program = (
        "import sys, adsaga; adsaga.ADSAGARegressor().fit([[0], [1]], [0, 1]);"
        "assert not {'mpi4py', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("names", [["yes", "no"], ["b", "é", "A", "10", "9"]])
@pytest.mark.parametrize("estimator", [ADSAGAClassifier(), ADSAGAClassifierCV(alphas=[1, 0.1, 0.01], cv=3)])
@pytest.mark.filterwarnings("ignore:the best alpha")
def test_labels_that_are_objects_give_the_model_of_their_ranks(estimator, names):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 5))
    y = np.array(names, object)[(X[:, : len(names)] + rng.gumbel(size=(200, len(names)))).argmax(axis=1)]
    classes, ranks = np.unique(y, return_inverse=True)
    model, expected = clone(estimator).fit(X, y), clone(estimator).fit(X, ranks)
    np.testing.assert_array_equal(model.classes_, classes, strict=True)
    np.testing.assert_array_equal(model.coef_, expected.coef_)
