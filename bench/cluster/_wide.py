"""A small, wide log, and the settings that send it by the ways of a large one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np
from scipy import sparse

from bench.harness import made_up


def sorted_log(n_rows: int) -> tuple[sparse.csr_matrix, np.ndarray]:
    """It has about twice as many columns as rows, of which a rank stores under half. Labels are in order."""
    X, y = made_up.click_log(n_rows, n_levels=50 * n_rows, n_fields=8)
    order = np.argsort(y, kind="stable")
    return X[order][:, np.unique(X.indices)].sorted_indices(), y[order]


@contextmanager
def as_if_large() -> Iterator[None]:
    """In this process, vectors go by way of owners, answers and results by trees, and the tail in slices."""
    with ExitStack() as stack:
        # Or so short a job would take full steps, and have no tail.
        stack.enter_context(patch("adsaga._solvers.linear._FEWEST_PRODUCTS", np.inf))
        for name, value in {
            "remote.roster._LEAST_OVERLAP": 0,
            "remote.roster._LEAST_STORED": 0,
            "remote.roster._MOST_FLAT_BYTES": 1000,
            "tail._SLICE_PER_BLOCK": 8,
        }.items():
            stack.enter_context(patch(f"adsaga._cluster.{name}", value))
        yield
