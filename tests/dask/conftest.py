"""One real cluster of three processes, which every test must leave as free as it found it."""

import itertools

import dask
import dask.array as da
import numpy as np
import pytest

from bench.cluster._dask import leftovers, local_client

N_WORKERS = 3


@pytest.fixture(scope="session")
def cluster_client():
    with local_client(N_WORKERS) as client:
        yield client


@pytest.fixture
def client(cluster_client):
    cluster_client.wait_for_workers(N_WORKERS, timeout=60)
    with cluster_client.as_current():
        yield cluster_client
    assert not leftovers(cluster_client)


@pytest.fixture
def spread(client):
    """Makes an array of unknown length from blocks, which go to the workers in turn and can be made again."""

    def spread(blocks):
        workers = itertools.cycle(sorted(client.nthreads()))
        futures = [
            client.submit(lambda block=block: block, workers=[worker], allow_other_workers=True, pure=False)
            for block, worker in zip(blocks, workers, strict=False)
        ]
        shape = (np.nan, *blocks[0].shape[1:])
        return da.concatenate([da.from_delayed(dask.delayed(each), shape, float) for each in futures])

    return spread
