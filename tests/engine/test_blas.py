"""BLAS has one thread during fits, and afterwards as many as before."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from adsaga._engine.blas import one_blas_thread


def counts():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    """Set from a thread that then ends, since threadpoolctl heeds only one living thread."""
    before = max(counts())

    def set_to(count):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, count, "blas").result()

    set_to(2)
    yield
    set_to(before)


@pytest.mark.usefixtures("two_threads")
def test_the_last_of_overlapping_fits_lifts_the_limit():
    first, second = one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert counts() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert counts() == {2}


def test_the_callers_own_limit_is_kept():
    before = counts()
    with threadpool_limits(2, "blas"):
        with one_blas_thread():
            assert counts() == {1}
        assert counts() == {2}
    assert counts() == before
