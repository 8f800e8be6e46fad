import threading
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import adsaga.dask
from adsaga import ADSAGAClassifier, ADSAGAClassifierCV, ADSAGARegressor, ADSAGARegressorCV
from bench.cluster import _wide
from bench.cluster._dask import local_client
from tests.fit.oracle import LOSSES, assert_optimal, estimator, make_data


def cut(rows, *places):
    return [rows[start:stop] for start, stop in zip((0, *places), (*places, None), strict=True)]


def assert_same_model(model, *data, atol=0.01, **more):
    local = clone(model).fit(*data, **more)
    assert model.objective_ == pytest.approx(local.objective_, rel=2e-6)
    np.testing.assert_allclose(model.coef_, local.coef_, atol=atol)
    return local


def reach_of_gaps(model):
    """How far apart two certified ridge fits can be."""
    return 2 * np.sqrt(2 * model.tol * model.objective_ / model.alpha)


@pytest.mark.parametrize("solver", ["auto", "stochastic"])
@pytest.mark.parametrize("loss", LOSSES)
def test_uneven_partitions_give_the_optimum(spread, loss, solver):
    X, y = make_data(loss, n_classes=3)
    X, y = X[np.argsort(y)], np.sort(y)
    weights = np.random.default_rng(0).random(len(y))
    model = estimator(loss, alpha=0.01, l1_ratio=0.5, solver=solver)
    blocks = cut(X, 0, 1, 50, 50, 120, 190)
    assert adsaga.dask.fit(model, spread(blocks), spread(cut(y, 7, 7, 150)), weights) is model
    assert_optimal(model, X, y, weights)
    assert model.dual_gap_ <= 1e-6 * model.objective_
    assert sum(model.workers_["rows"]) == len(y)


def test_sparse_and_dense_blocks_mix(spread):
    X, y = make_data("log_loss", density=0.3)
    kinds = sparse.csr_matrix, np.asarray, sparse.coo_array, np.asfortranarray, sparse.csc_matrix
    blocks = [kind(block) for kind, block in zip(kinds, cut(X, 40, 80, 120, 160), strict=True)]
    assert_optimal(adsaga.dask.fit(ADSAGAClassifier(alpha=0.01), spread(blocks), y), X, y)


def test_long_messages_of_a_wide_model(spread):
    random = np.random.default_rng(0)
    X = sparse.csr_array(sparse.random(3000, 60_000, density=5e-4, format="csr", random_state=random))
    y = X @ random.normal(size=X.shape[1]) > 0
    model = adsaga.dask.fit(ADSAGAClassifier(alpha=1e-3, n_jobs=2), spread(cut(X, 1000, 2000)), y)
    assert_same_model(model, X, y, atol=reach_of_gaps(model))
    assert len(model.workers_["rows"]) == 6


def test_workers_serve_each_others_columns(client, spread):
    def enter(dask_worker):
        dask_worker.settings_of_test = _wide.as_if_large()
        dask_worker.settings_of_test.__enter__()

    def count_links(record):
        found = client.run(lambda dask_worker: sum("adsaga" in str(op) for op in dask_worker._comms.values()))
        n_links.append(sum(found.values()))

    X, y = _wide.sorted_log(3000)
    n_links, model = [], ADSAGAClassifier(alpha=1e-3, solver="stochastic")
    client.run(enter)
    try:
        adsaga.dask.fit(model, spread(cut(X, 1000, 2000)), y, callback=count_links)
    finally:
        client.run(lambda dask_worker: dask_worker.settings_of_test.__exit__(None, None, None))
    assert max(n_links) == 4  # to rank 0 from each of the others, and between those both ways
    assert_same_model(model, X, y, atol=reach_of_gaps(model))


def test_chunks_of_columns_and_filtered_rows(client):
    X, y = make_data("squared_error")
    lazy_X, lazy_y = da.from_array(X, chunks=(60, 3)), da.from_array(y, chunks=60)
    model = adsaga.dask.fit(ADSAGARegressor(), lazy_X[lazy_y > 0], lazy_y[lazy_y > 0])
    assert_optimal(model, X[y > 0], y[y > 0])


def test_the_exposure_is_read_from_the_partitions(client):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"years": random.uniform(1, 9, 80), "fuel": random.choice(["oil", "gas"], 80)})
    y, lazy = random.poisson(table.years), dd.from_pandas(table, 3)
    model = adsaga.dask.fit(ADSAGARegressor("poisson", exposure_column="years", tol=1e-12), lazy, y)
    expected = clone(model).fit(table, y).predict(table)
    np.testing.assert_allclose(adsaga.dask.predict(model, lazy).compute(), expected, 1e-5)


def test_a_daily_refit_holds_out_a_column_and_starts_from_the_last_model(client):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"x": random.normal(size=90), "site": np.repeat(["c", "b", "a"], 30)})
    table = table.assign(y=table.x + random.normal(size=90), day=np.where(np.arange(90) % 30 < 20, -1, 0))
    model = ADSAGARegressorCV(cv="day", warm_start=True, tol=1e-10)
    adsaga.dask.fit(model, dd.from_pandas(table[:60], 3), "y")
    adsaga.dask.fit(model, dd.from_pandas(table, 3), "y")
    local = clone(model).fit(table.drop(columns="y"), table.y)
    assert model.coef_names_.tolist() == ["x", "site=a", "site=b", "site=c"]
    assert (model.best_score_, model.objective_) == pytest.approx((local.best_score_, local.objective_), 1e-4)


@pytest.mark.parametrize("loss", ["poisson", "squared_error"])
def test_offsets_and_several_targets(spread, loss):
    X, _ = make_data("squared_error")
    random = np.random.default_rng(0)
    offset = random.normal(size=len(X))
    y = random.poisson(np.exp(offset[:, None] + X[:, :2] / 2))
    model = ADSAGARegressor(loss, alpha=0.01)
    adsaga.dask.fit(
        model, spread(cut(X, 70, 140)), da.from_array(y, (90, 1)), offset=da.from_array(offset, 33)
    )
    assert model.coef_.shape == (2, 8)
    assert_same_model(model, X, y, offset=offset)


def towns(n_rows=300):
    """Sorted, so that each partition shows other levels."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame({f"x{number}": random.normal(size=n_rows) for number in range(6)})
    frame["town"] = np.sort(random.choice(["Bergen", "Oslo", "Tromsø", "Ålesund"], n_rows))
    frame.loc[: n_rows // 5, "town"] = None
    frame["sold"] = np.where(frame.x0 + (frame.town == "Oslo") + random.normal(size=n_rows) > 0, "yes", "no")
    return frame


def test_a_frame_whose_levels_differ_by_partition(client):
    frame = towns()
    lazy = dd.from_pandas(frame, npartitions=6)
    lazy = lazy.map_partitions(lambda part: part.drop(range(100, 150), errors="ignore"))  # one is empty
    frame = frame.drop(range(100, 150))
    model = ADSAGAClassifier(alpha=0.01, penalty_factor={"x1": 50.0})
    adsaga.dask.fit(model, lazy.drop(columns="sold"), lazy.sold)
    X = frame.drop(columns="sold")
    local = assert_same_model(model, X, frame.sold)
    assert list(model.coef_names_) == list(local.coef_names_)
    assert "town=Ålesund" in model.coef_names_
    predictions = adsaga.dask.predict(model, lazy.drop(columns="sold"))
    np.testing.assert_array_equal(predictions.compute(scheduler=client), model.predict(X))


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (ADSAGAClassifierCV(l1_ratio=[0.5, 1], class_weight="balanced", standardize=True), "sold"),
        (ADSAGARegressorCV(scoring="r2", rule="1se", n_jobs=2, bounds=(-0.5, 0.5)), "x0"),
    ],
    ids=["classifier", "regressor"],
)
def test_cross_validation_has_the_folds_and_the_choice_of_one_machine(client, model, target, capsys):
    frame, weights = towns(), np.arange(300) % 3
    model = clone(model).set_params(alphas=2, alpha_min_ratio=0.01, cv=3, tol=1e-10, verbose=1)
    lazy = dd.from_pandas(frame, npartitions=7)
    adsaga.dask.fit(model, lazy.drop(columns=target), lazy[target], weights)
    assert "all rows, alpha" in capsys.readouterr().err
    local = assert_same_model(model, frame.drop(columns=target), frame[target], weights)
    for name in "split0_test_score", "split2_test_score", "param_alpha":
        np.testing.assert_allclose(model.cv_results_[name], local.cv_results_[name], atol=1e-4)
    assert model.best_index_ == local.best_index_
    assert vars(model).keys() == vars(local).keys()


def test_the_client_is_warned_of_a_class_that_a_fold_lacks(spread):
    X, y = make_data("log_loss")
    y[100] = 7
    with pytest.warns(UserWarning, match=r"lack the classes \[7\]"):
        adsaga.dask.fit(ADSAGAClassifierCV(alphas=[0.1], cv=2), spread(cut(X, 70)), y)


@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie"])
def test_counts_with_penalties_by_column(spread, loss):
    X, _ = make_data("squared_error")
    y = 1 + np.random.default_rng(0).poisson(np.exp(X[:, 0] / 2))
    model = ADSAGARegressor(loss, alpha=0.01, l1_ratio=0.5, penalty_factor=np.arange(8), bounds=(0, 0.2))
    assert_same_model(adsaga.dask.fit(model, spread(cut(X, 70, 140)), y), X, y)


def test_columns_of_parquet_files_that_dask_splits_differently(client, tmp_path):
    frame = towns()
    dd.from_pandas(frame, npartitions=12).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    X, y = lazy.drop(columns="x0"), lazy.x0
    assert X.optimize().npartitions != y.optimize().npartitions
    model = adsaga.dask.fit(ADSAGARegressor(alpha=0.01), X, y)
    assert_same_model(model, frame.drop(columns="x0"), frame.x0)


def test_rows_stay_where_they_are(client, spread):
    X, y = make_data("log_loss")
    lazy = client.persist(spread(cut(X, 20, 80)))
    client.compute(lazy.sum(), sync=True)
    before = {key: set(holders) for key, holders in client.who_has(client.futures_of(lazy)).items()}
    model = adsaga.dask.fit(ADSAGAClassifier(), lazy, y)
    assert {key: set(holders) for key, holders in client.who_has(client.futures_of(lazy)).items()} == before
    assert set(model.workers_["address"]) == set.union(*before.values())


def test_the_fit_waits_for_the_callback_which_sees_every_check(spread, capsys):
    X, y = make_data("log_loss")
    records, model = [], ADSAGAClassifier(solver="stochastic", alpha=0.01, verbose=2)

    def callback(record):
        records.append(record)
        assert threading.current_thread() is threading.main_thread()
        threading.Event().wait(0.3 * (len(records) == 1))

    adsaga.dask.fit(model, spread(cut(X, 100)), y, callback=callback)
    assert {name: [record[name] for record in records] for name in model.history_} == model.history_
    assert records[1]["seconds"] - records[0]["seconds"] >= 0.3
    assert "because" in capsys.readouterr().err


def test_warm_start_and_max_iter(spread):
    X, y = make_data("log_loss")
    lazy, model = spread(cut(X, 100)), ADSAGAClassifier(solver="stochastic", max_iter=1, warm_start=True)
    with pytest.warns(ConvergenceWarning):
        adsaga.dask.fit(model, lazy, y)
    reached = model.objective_
    adsaga.dask.fit(model.set_params(max_iter=1000), lazy, y)
    assert model.history_["objective"][0] == pytest.approx(reached)
    assert_optimal(model, X, y)


def test_two_fits_share_workers_that_have_one_thread(client, spread):
    X, y = make_data("log_loss")
    lazy, both_run = spread(cut(X, 70, 140)), threading.Barrier(2, timeout=60)

    def fit(alpha):
        def meet(record):
            if not waited:
                waited.append(both_run.wait())

        waited = []
        model = adsaga.dask.fit(ADSAGAClassifier(alpha=alpha), lazy, y, client=client, callback=meet)
        assert waited
        return model

    with ThreadPoolExecutor(2) as pool:
        for model in pool.map(fit, [0.1, 0.001]):
            assert_optimal(model, X, y)


def test_workers_in_the_clients_process():
    X, y = make_data("log_loss")
    with local_client(2, 2, processes=False, protocol="tcp") as client:
        model = ADSAGAClassifier(alpha=0.01, solver="stochastic")
        adsaga.dask.fit(model, da.from_array(X, (20, -1)), y, client=client)
    assert_optimal(model, X, y)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("method", ["predict", "decision_function", "predict_proba", "predict_log_proba"])
def test_predictions_are_lazy_and_declare_their_shape(method, n_classes):
    X, y = make_data("log_loss", n_classes=n_classes)
    model = ADSAGAClassifier().fit(X, np.array(["a", "bb", "ccc"])[y])
    expected = getattr(model, method)(X)
    array = da.from_array(X, ((50, 0, 150), (3, 5)))
    inputs = array, array.map_blocks(sparse.csr_matrix), dd.from_pandas(pd.DataFrame(X), npartitions=3)
    lazy = [adsaga.dask.predict(model, each, method) for each in inputs]
    model.fit(X, y[::-1])
    assert lazy[0].shape == expected.shape
    for each in lazy:
        assert (each.shape[1:], each.dtype) == (expected.shape[1:], expected.dtype)
        found = each.compute(scheduler="sync")
        assert (found == expected).all() if method == "predict" else np.allclose(found, expected)


def test_predict_refuses_at_once_what_cannot_work():
    X, y = make_data("squared_error")
    with pytest.raises(NotFittedError):
        adsaga.dask.predict(ADSAGARegressor(), da.from_array(X))
    model = ADSAGARegressor().fit(X, np.c_[y, -y])
    assert adsaga.dask.predict(model, da.from_array(X)).shape == (len(y), 2)
    with pytest.raises(ValueError, match="method must be one of 'predict'; got 'predict_proba'"):
        adsaga.dask.predict(model, da.from_array(X), "predict_proba")
    with pytest.raises(TypeError, match="X must be a Dask array or data frame"):
        adsaga.dask.predict(model, X)


def test_the_last_bound_tightens_the_earlier_gaps(spread):
    X, y = make_data("log_loss")
    model = adsaga.dask.fit(ADSAGAClassifier(alpha=1e-3, solver="newton"), spread(cut(X, 90)), y)
    excesses = np.array(model.history_["objective"]) - model.objective_
    assert len(excesses) > 2
    np.testing.assert_allclose(model.history_["gap"], excesses, atol=1.01 * model.dual_gap_)
