import os
import signal
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Security, wait

import adsaga.dask
from adsaga import ADSAGAClassifier
from bench.cluster._dask import leftovers, local_client
from tests.fit.oracle import assert_optimal, make_data

X, y = make_data("log_loss", n_rows=300)
BLOCKS = np.split(X, [50, 170])


def slow_model(**parameters):
    """It takes a dozen epochs or more, so that there is time for a fault."""
    return ADSAGAClassifier(alpha=0.001, solver="stochastic", tol=1e-10, **parameters)


def worker_that_is_to(client, role):
    return min(
        address for address, keys in client.processing().items() for key in keys if f"adsaga-{role}" in key
    )


def process_of(client, address):
    return client.run(os.getpid, workers=[address])[address]


def kill(client, address):
    os.kill(process_of(client, address), signal.SIGKILL)


class AtCheck:
    """A callback that does something at one check, and keeps all records."""

    def __init__(self, number, act):
        self.number, self.act, self.records = number, act, []

    def __call__(self, record):
        self.records.append(record)
        if len(self.records) == self.number:
            self.act()


@pytest.mark.parametrize("role", ["serve", "work"])
def test_a_fit_outlives_a_worker_and_goes_on_from_its_model(client, spread, role):
    callback = AtCheck(5, lambda: kill(client, worker_that_is_to(client, role)))
    model = adsaga.dask.fit(slow_model(), spread(BLOCKS), y, callback=callback)
    assert_optimal(model, X, y)
    assert model.dual_gap_ <= 1e-10 * model.objective_
    assert (sum(model.workers_["rows"]), model.lost_workers_) == (len(y), [])
    objectives, epochs = model.history_["objective"], model.history_["epoch"]
    assert objectives == [record["objective"] for record in callback.records]
    assert epochs == sorted(epochs)
    again = next(number for number in range(5, len(epochs)) if epochs[number] == epochs[number - 1])
    assert objectives[again] == pytest.approx(min(objectives[:again]), rel=1e-12)


def test_a_worker_joins_and_the_server_retires():
    """The rows are scattered, so the fit depends on their being moved."""
    with local_client(2) as client:
        first, second = client.nthreads()

        def change_workers():
            client.cluster.scale(3)
            client.wait_for_workers(3, timeout=60)
            assert worker_that_is_to(client, "serve") == first
            assert client.retire_workers([first])

        lazy, callback = scattered(client, [first, second, second]), AtCheck(3, change_workers)
        model = adsaga.dask.fit(slow_model(), lazy, y, client=client, callback=callback)
    assert_optimal(model, X, y)
    assert first not in model.workers_["address"]


def scattered(client, addresses):
    futures = [
        client.scatter(block, workers=[address], hash=False)
        for block, address in zip(BLOCKS, addresses, strict=True)
    ]
    return da.concatenate([da.from_delayed(each, (np.nan, X.shape[1]), float) for each in futures])


def test_a_partition_that_cannot_be_computed_again_is_named(client):
    addresses, model = sorted(client.nthreads()), slow_model()
    lazy = scattered(client, addresses)
    with pytest.raises(RuntimeError, match=r"^partition 1 of X cannot be computed again"):
        adsaga.dask.fit(model, lazy, y, callback=AtCheck(2, lambda: kill(client, addresses[1])))
    with pytest.raises(RuntimeError, match="cannot be computed again"):
        adsaga.dask.fit(model, lazy, y)
    assert not hasattr(model, "n_features_in_")


def test_a_partition_whose_file_is_gone_is_named(client, tmp_path):
    paths = [tmp_path / f"{number}.npy" for number in range(3)]
    for path, block in zip(paths, BLOCKS, strict=True):
        np.save(path, block)
    lazy = client.persist(
        da.concatenate([da.from_delayed(dask.delayed(np.load)(path), (np.nan, 8), float) for path in paths])
    )
    wait(lazy)

    def lose_the_last():
        paths[2].unlink()
        (holder,) = client.who_has()[lazy.name, 2, 0]
        kill(client, holder)

    with pytest.raises(FileNotFoundError, match=r"partition 2 of X could not be computed.*2\.npy"):
        adsaga.dask.fit(slow_model(), lazy, y, callback=AtCheck(2, lose_the_last))


def test_a_fit_that_kills_its_workers_is_given_up(client):
    class Deadly(ADSAGAClassifier):
        def _dataset(self, *arguments, **more):
            os._exit(1)

    limit = dask.config.set({"distributed.scheduler.allowed-failures": 1})
    with limit, pytest.raises(RuntimeError, match="lost a worker 2 times in a row"):
        adsaga.dask.fit(Deadly(), da.from_array(X), y)


def test_an_interrupted_fit_holds_nothing_and_resumes_from_its_checkpoint(client, tmp_path):
    path, lazy = tmp_path / "fit.checkpoint", da.from_array(X, (70, -1)) + 0
    callback = AtCheck(4, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt) as interrupt:
        adsaga.dask.fit(slow_model(), lazy, y, callback=callback, checkpoint=path)
    assert not leftovers(client)
    assert lazy.name not in str(client.who_has())
    assert interrupt.traceback  # which still refers to the fit's frames

    model = adsaga.dask.fit(slow_model(), da.from_array(X[::-1], (200, -1)), y[::-1], checkpoint=path)
    assert model.history_["objective"][0] == pytest.approx(
        min(each["objective"] for each in callback.records)
    )
    assert adsaga.dask.fit(slow_model(), lazy, y, checkpoint=path).n_iter_ < model.n_iter_
    with pytest.raises(ValueError, match="is of another problem"):
        adsaga.dask.fit(slow_model(), lazy, 1 - y, checkpoint=path)


ENDLESS = """
import sys, adsaga.dask, dask.array as da, distributed
X = da.random.default_rng(0).normal(size=(3000, 30), chunks=(500, -1))
model = adsaga.ADSAGAClassifier(step_size=1e-12, tol=0, max_iter=10**9)
client = distributed.Client(sys.argv[1])
adsaga.dask.fit(model, X, X[:, 0] > 0, callback=lambda record: print(flush=True))
"""


def test_a_client_that_is_killed_leaves_nothing_running(client):
    command = [sys.executable, "-c", ENDLESS, client.scheduler.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as other:
        try:
            assert other.stdout.readline()
            assert leftovers(client, seconds=0)
        finally:
            other.kill()
    assert not leftovers(client)


def test_a_cluster_that_requires_tls():
    security = Security.temporary()
    assert security.require_encryption
    with local_client(2, security=security, protocol="tls") as client:

        def connections(dask_worker):
            return [type(comm).__name__ for comm, op in dask_worker._comms.items() if "adsaga" in str(op)]

        found = []
        callback = AtCheck(2, lambda: found.extend(*filter(None, client.run(connections).values())))
        lazy = scattered(client, [*client.nthreads(), min(client.nthreads())])
        model = adsaga.dask.fit(slow_model(), lazy, y, client=client, callback=callback)
    assert found == ["TLS"]
    assert_optimal(model, X, y)
