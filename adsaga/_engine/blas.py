"""Keeps BLAS to one thread during fits: its spinning threads would fight the workers for their cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_counts_before: dict[Any, int] = {}
_n_fits = 0  # the limit is the whole process's, so the last of concurrent fits lifts it


@cache
def _libraries() -> list[Any]:
    """Finding them takes milliseconds."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    if hasattr(library, "clear_controlling_thread"):  # or threadpoolctl would heed no other thread
        library.clear_controlling_thread()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    global _n_fits
    with _lock:
        for library in () if _n_fits else _libraries():
            if (count := library.get_num_threads()) not in (None, 1):
                _counts_before[library] = count
                _set_threads(library, 1)
        _n_fits += 1
    try:
        yield
    finally:
        with _lock:
            _n_fits -= 1
            while _counts_before and not _n_fits:
                _set_threads(*_counts_before.popitem())
