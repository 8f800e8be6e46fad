"""Dask clusters of processes on this machine, which listen on loopback only and have no dashboard."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context

HOST = "127.0.0.1"


@contextmanager
def local_client(n_workers: int, threads_per_worker: int = 1, **options: Any) -> Iterator[Client]:
    """A worker that dies is replaced, and quickly, since it is forked from a process that has adsaga."""
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        get_mp_context().set_forkserver_preload(["adsaga._dask_fit.supervisor", "dask.dataframe"])
        with (
            LocalCluster(
                n_workers=n_workers,
                threads_per_worker=threads_per_worker,
                host=HOST,
                dashboard_address=f"{HOST}:0",  # of the page that reports the scheduler's health
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                **options,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client


def leftovers(client: Client, seconds: float = 10) -> list[str]:
    """The tasks, threads, handlers and connections of fits that are still there after this long at most."""

    def on_scheduler(dask_scheduler: Any) -> list[str]:
        return [key for key in map(str, dask_scheduler.tasks) if key.startswith("adsaga")]

    def on_worker(dask_worker: Any) -> list[str]:
        import threading

        threads = [thread.name for thread in threading.enumerate()]
        names = [*threads, *dask_worker.handlers, *dask_worker.state.tasks, *dask_worker._comms.values()]
        return [name for name in map(str, names) if name.startswith("adsaga")]

    deadline = time.monotonic() + seconds
    while True:
        found = client.run_on_scheduler(on_scheduler)
        found += [name for names in client.run(on_worker, on_error="ignore").values() for name in names]
        if not found or time.monotonic() > deadline:
            return found
        time.sleep(0.03)
