"""What `n_jobs` means for an estimator."""

from joblib import cpu_count, effective_n_jobs

from adsaga._data.shard import Dataset
from adsaga._engine.settings import Settings
from adsaga._transports.threads import ThreadCluster


def workers_and_threads(n_jobs: int | None) -> tuple[int, int]:
    """Workers share at most one thread for each core."""
    n_workers = effective_n_jobs(n_jobs)
    return n_workers, min(n_workers, cpu_count()) if n_workers > 1 else 1  # counting cores reads files


def local_cluster(dataset: Dataset, n_jobs: int | None, settings: Settings) -> ThreadCluster:
    return ThreadCluster(dataset, *workers_and_threads(n_jobs), settings.rule.needs_shared_rows)
