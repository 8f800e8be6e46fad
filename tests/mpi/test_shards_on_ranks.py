"""However the rows are split, every rank gets the optimum of all of them."""

import gc
import time

import numpy as np
import pandas as pd
import pytest
from rank_problems import ALPHA, assert_optimal, assert_same_everywhere, fit, labelled, rows_of, share, wide
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, PoissonRegressor

import adsaga.mpi
from adsaga import ADSAGAClassifier, ADSAGARegressor
from adsaga._cluster.remote import executor
from adsaga._data.shard import Shard

pytestmark = pytest.mark.ranks(4)

_OVER_TCP = {"OMPI_MCA_btl": "self,tcp", "OMPI_MCA_btl_tcp_if_include": "lo"}


@pytest.mark.parametrize("n_classes", [2, 5])
def test_shards_that_lack_classes(comm, n_classes):
    X, y = labelled(n_classes=n_classes)
    estimator = ADSAGAClassifier(alpha=ALPHA)
    assert adsaga.mpi.fit(estimator, *share(comm, X, y)) is estimator
    assert_same_everywhere(comm, vars(estimator))
    assert_optimal(estimator, X, y)


def test_text_labels_and_weights(comm):
    X, y = labelled(n_classes=3)
    y, weights = np.array(["a", "bb", "cccc"])[y], np.random.default_rng(0).integers(4, size=len(y))
    my_X, my_y, my_weights = share(comm, X, y, weights)
    model = adsaga.mpi.fit(ADSAGAClassifier(alpha=ALPHA), my_X, my_y.tolist(), my_weights)
    assert_optimal(model, X, y, weights=weights)


def test_balanced_classes_are_counted_over_all_ranks(comm):
    X, y = labelled(n_classes=3)
    model = adsaga.mpi.fit(ADSAGAClassifier(alpha=ALPHA, class_weight="balanced"), *share(comm, X, y))
    assert_optimal(model, X, y, weights=1 / np.bincount(y)[y])


@pytest.mark.parametrize("l1_ratio", [0.1, 1.0])
def test_regression_on_unscaled_columns(comm, l1_ratio):
    X, _ = labelled()
    y = X[:, :3].sum(axis=1) + np.random.default_rng(1).standard_normal(len(X))
    order = np.argsort(y)
    X, y = X[order] * np.logspace(-1, 3, 8) + 50, y[order]
    model = adsaga.mpi.fit(ADSAGARegressor(alpha=0.1, l1_ratio=l1_ratio, tol=1e-12), *share(comm, X, y))
    oracle = ElasticNet(alpha=0.1, l1_ratio=l1_ratio, tol=1e-13).fit(X, y)
    np.testing.assert_allclose(model.predict(X), oracle.predict(X), atol=1e-4)
    np.testing.assert_array_equal(model.coef_ == 0, oracle.coef_ == 0)


@pytest.mark.parametrize(
    ("solver", "n_full_columns", "used"),
    [("stochastic", 0, "stochastic"), ("auto", 0, "newton"), ("auto", 1, "stochastic")],
)
def test_wide_sparse_rows_take_full_steps_unless_a_column_is_stiff(comm, solver, n_full_columns, used):
    X, y = wide()
    X = sparse.hstack([X, np.random.default_rng(1).normal(0, 30, (len(y), n_full_columns))], "csr")
    model = adsaga.mpi.fit(ADSAGAClassifier(alpha=1e-3, solver=solver), *share(comm, X, y))
    assert_optimal(model, X, y, 1e-3)
    assert next(iter(model.epochs_by_solver_)) == used


@pytest.mark.parametrize("idle_rank", [0, 2])
@pytest.mark.parametrize("nothing", [(None, None), (np.empty((0, 8)), np.empty(0)), ([], [])])
def test_a_rank_without_rows(comm, idle_rank, nothing):
    X, y = labelled()
    mine = nothing if comm.rank == idle_rank else share(comm, X, y)
    model = adsaga.mpi.fit(ADSAGAClassifier(alpha=ALPHA), *mine)
    kept = np.arange(len(y)) // 150 != idle_rank
    assert_optimal(model, X[kept], y[kept])
    assert model.n_features_in_ == 8
    assert model.workers_["rank"] == [rank for rank in range(4) if rank != idle_rank]


def test_shards_of_very_unequal_sizes(comm):
    X, y = labelled()
    rows = np.split(np.arange(len(y)), [1, 20, 500])[comm.rank]
    assert_optimal(adsaga.mpi.fit(ADSAGAClassifier(alpha=ALPHA), X[rows], y[rows]), X, y)


def test_each_rank_in_its_own_layout(comm):
    X, y = labelled()
    X = X.astype(np.float32).astype(float)
    my_X, my_y = share(comm, X, y)
    layout = [np.asfortranarray, sparse.csr_array, sparse.coo_matrix, np.float32][comm.rank]
    assert_optimal(adsaga.mpi.fit(ADSAGAClassifier(alpha=ALPHA), layout(my_X), my_y), X, y)


def test_column_names_reach_a_rank_without_rows_and_go_with_the_next_fit(comm):
    X, y = share(comm, *labelled())
    mine = (pd.DataFrame(X, columns=list("abcdefgh")), y) if comm.rank else (None, None)
    model = adsaga.mpi.fit(ADSAGAClassifier(), *mine)
    assert model.feature_names_in_.tolist() == list("abcdefgh")
    assert not hasattr(fit(comm, model), "feature_names_in_")


def test_frames_whose_levels_differ_by_rank(comm):
    X, y = labelled()
    town = np.array(list("abcde"))[np.arange(len(y)) // 130]
    frame = pd.DataFrame({"size": X[:, 0], "town": town})
    rows = rows_of(comm.rank - 1, comm.size - 1, len(y))
    mine = (frame.iloc[rows], y[rows]) if comm.rank else (None, None)
    model = adsaga.mpi.fit(ADSAGAClassifier(alpha=ALPHA), *mine)
    encoded = pd.get_dummies(frame).to_numpy(float)
    assert_optimal(model, encoded, y)
    np.testing.assert_allclose(model.decision_function(frame), encoded @ model.coef_[0] + model.intercept_)


@pytest.mark.parametrize("solver", ["stochastic", "newton"])
def test_counts_with_an_offset(comm, solver):
    X, random = labelled()[0], np.random.default_rng(1)
    exposure = random.uniform(0.2, 5, len(X))
    y = random.poisson(exposure * np.exp(X[:, 0] / 2))
    my_X, my_y, offset = share(comm, X, y, np.log(exposure))
    model = ADSAGARegressor("poisson", alpha=ALPHA, tol=1e-12, solver=solver)
    adsaga.mpi.fit(model, my_X, my_y, offset=offset)
    oracle = PoissonRegressor(alpha=ALPHA / exposure.mean(), solver="newton-cholesky", tol=1e-12)
    np.testing.assert_allclose(model.coef_, oracle.fit(X, y / exposure, exposure).coef_, atol=1e-5)


def test_several_workers_on_a_rank(comm):
    model = fit(comm, ADSAGAClassifier(alpha=ALPHA, n_jobs=[None, 3, 1, 2][comm.rank]))
    assert_optimal(model, *labelled())
    assert model.workers_["worker"] == list(range(7))
    assert model.workers_["rank"] == [0, 1, 1, 1, 2, 3, 3]
    assert model.workers_["rows"] == [150, 50, 50, 50, 150, 75, 75]
    assert min(model.workers_["updates"]) > 0
    assert model.lost_workers_ == []


def test_a_warm_start_is_rank_0s(comm):
    model = fit(comm, ADSAGAClassifier(alpha=ALPHA, tol=1e-10))
    model = ADSAGAClassifier(alpha=ALPHA) if comm.rank else model
    assert fit(comm, model.set_params(warm_start=True, tol=1e-6)).n_iter_ == 0


@pytest.mark.parametrize("problem", [labelled, wide])
def test_a_fit_frees_its_arrays_without_the_garbage_collector(comm, problem):
    gc.collect()
    gc.disable()
    try:
        before = sum(isinstance(each, Shard) for each in gc.get_objects())
        adsaga.mpi.fit(ADSAGAClassifier(alpha=ALPHA, solver="stochastic"), *share(comm, *problem()))
        assert sum(isinstance(each, Shard) for each in gc.get_objects()) <= before
    finally:
        gc.enable()


def test_every_rank_is_warned_at_max_iter(comm):
    with pytest.warns(ConvergenceWarning, match="max_iter=1 ") as caught:
        model = fit(comm, ADSAGAClassifier(max_iter=1, tol=1e-14))
    assert caught[0].filename.endswith("rank_problems.py")
    assert model.n_iter_ == 1


def test_only_rank_0_draws_progress(comm, capsys):
    fit(comm, ADSAGAClassifier(verbose=1))
    assert ("objective" in capsys.readouterr().err) == (comm.rank == 0)


@pytest.mark.parametrize("listeners", [range(4), [2]])
def test_callbacks_get_the_rows_of_the_history(comm, listeners):
    records = []
    history = fit(comm, callback=records.append if comm.rank in listeners else None).history_
    rows = [dict(zip(history, values, strict=True)) for values in zip(*history.values(), strict=True)]
    assert records == (rows if comm.rank in listeners else [])


def test_a_callback_may_use_the_communicator(comm):
    counts = []
    fit(comm, callback=lambda record: counts.append(comm.allreduce(1)))
    assert set(counts) == {4}


def test_fits_on_parts_of_the_world_leave_its_messages_alone(comm):
    packet = comm.isend("mine", (comm.rank + 1) % 4, tag=1)
    part = comm.Split(comm.rank == 3)
    model = fit(part)
    assert comm.recv(tag=1) == "mine"
    packet.wait()
    assert_optimal(model, *labelled())


def test_one_rank_gives_the_bits_of_a_plain_fit(comm):
    model = fit(comm.Split(comm.rank), ADSAGAClassifier(alpha=ALPHA))
    np.testing.assert_array_equal(model.coef_, ADSAGAClassifier(alpha=ALPHA).fit(*labelled()).coef_)


@pytest.mark.parametrize("solver", ["stochastic", "newton"])
@pytest.mark.parametrize("problem", [labelled, wide])
def test_each_solver_alone(comm, solver, problem):
    X, y = problem()
    model = adsaga.mpi.fit(ADSAGAClassifier(alpha=ALPHA, solver=solver), *share(comm, X, y))
    assert_optimal(model, X, y)
    assert list(model.epochs_by_solver_) == [solver]


@pytest.mark.parametrize("solver", ["auto", "stochastic"])
@pytest.mark.parametrize("problem", [labelled, wide])
def test_a_callback_and_a_checkpoint_change_no_step(comm, folder, solver, problem):
    X, y = problem()
    plain, records = ADSAGAClassifier(alpha=1e-3, solver=solver).fit(X, y), []
    watching = {"callback": records.append, "checkpoint": folder / str(comm.rank)}
    model = adsaga.mpi.fit(clone(plain), X, y, comm=comm.Split(comm.rank), **watching)
    np.testing.assert_array_equal(model.coef_, plain.coef_)
    assert model.epochs_by_solver_ == plain.epochs_by_solver_
    assert np.diff([0] + [record["epoch"] for record in records]).max() < 1.1


def test_a_slow_worker_holds_nobody_up_and_shows_in_the_report(comm, monkeypatch):
    def slowly(worker):
        time.sleep(0.05)
        return worker.compute()

    if comm.rank == 2:
        monkeypatch.setattr(executor, "compute_block", slowly)
    model = fit(comm)
    assert_optimal(model, *labelled())
    workers = model.workers_
    assert workers["updates"][2] < max(workers["updates"])
    assert workers["staleness"][2] > min(workers["staleness"])


def test_a_waiting_rank_does_not_spin(comm):
    for sleeper in 0, 3:
        fit(comm)  # so that all ranks arrive together
        naps = [2.5] if comm.rank == sleeper else []
        began = time.process_time()
        fit(comm, callback=lambda record, naps=naps: naps and time.sleep(naps.pop()))
        assert time.process_time() - began < 1.25


@pytest.mark.parametrize("problem", [labelled, wide])
def test_messages_longer_than_a_chunk(comm, monkeypatch, problem):
    from adsaga._cluster.mpi import transfers

    monkeypatch.setattr(transfers, "CHUNK_BYTES", 60 if problem is labelled else 9999)
    X, y = problem()
    model = ADSAGAClassifier(alpha=ALPHA, solver="auto" if problem is labelled else "stochastic")
    assert_optimal(adsaga.mpi.fit(model, *share(comm, X, y)), X, y)


@pytest.mark.parametrize(("problem", "depth"), [(labelled, 2), (wide, 1)])
def test_computing_while_messages_travel_is_not_for_local_steps(comm, monkeypatch, problem, depth):
    from adsaga._cluster.remote import cluster
    from adsaga._engine import policy

    depths, dispatcher = set(), cluster.Dispatcher
    monkeypatch.setattr(policy, "looks_ahead", lambda *_: True)
    monkeypatch.setattr(cluster, "Dispatcher", lambda *parts: depths.add(parts[2]) or dispatcher(*parts))
    X, y = problem()
    model = ADSAGAClassifier(alpha=ALPHA, solver="stochastic")
    assert_optimal(adsaga.mpi.fit(model, *share(comm, X, y)), X, y)
    assert depths == ({depth} if comm.rank == 0 else set())


@pytest.mark.ranks(2, env=_OVER_TCP)
@pytest.mark.parametrize("solver", ["stochastic", "newton"])
def test_over_tcp_on_loopback(comm, solver):
    X, y = wide(n_columns=30_000)  # messages too long to go in one piece
    assert_optimal(adsaga.mpi.fit(ADSAGAClassifier(alpha=ALPHA, solver=solver), *share(comm, X, y)), X, y)


@pytest.mark.parametrize("dense_rank", [None, 2])
def test_a_category_with_many_levels_of_which_each_rank_has_some(comm, dense_rank):
    X, y = labelled(n_rows=2000)
    X = sparse.hstack([X, sparse.csr_array(np.repeat(np.eye(500), 4, axis=0))], "csr")
    mine = rows_of(comm.rank, comm.size, len(y))
    my_X = X[mine].toarray() if comm.rank == dense_rank else X[mine]
    model = adsaga.mpi.fit(ADSAGAClassifier(alpha=ALPHA, solver="newton"), my_X, y[mine])
    assert_optimal(model, X, y)
