"""How many workers and threads `n_jobs` gives."""

import joblib
import numpy as np
import pytest

from adsaga._data.shard import Dataset
from adsaga._engine.settings import Settings
from adsaga._estimators.jobs import local_cluster, workers_and_threads


@pytest.mark.parametrize("n_jobs", [None, 1, 3, -1, -2, -1000])
@pytest.mark.parametrize("limit", ["1", "1000"])
def test_workers_are_counted_as_joblib_counts_them(monkeypatch, n_jobs, limit):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", limit)
    n_workers = joblib.effective_n_jobs(n_jobs)
    assert workers_and_threads(n_jobs) == (n_workers, min(n_workers, joblib.cpu_count()))


@pytest.mark.parametrize(
    ("n_rows", "solver", "has_folds", "n_threads"),
    [
        (100, "auto", False, 1),
        (100, "auto", True, 2),
        (100, "stochastic", False, 2),
        (10**5, "auto", False, 2),
    ],
)
def test_a_small_table_starts_no_thread(n_rows, solver, has_folds, n_threads):
    dataset = Dataset(np.ones((n_rows, 10)), np.ones(n_rows), np.ones(n_rows))
    with local_cluster(dataset, 2, Settings(solver=solver), has_folds=has_folds) as cluster:
        assert (len(cluster.sizes), cluster.concurrency) == (2, min(n_threads, joblib.cpu_count()))
