"""Keeps BLAS to one thread during fits: its spinning threads would fight the workers for their cores."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_n_fits = 0  # the limit is the whole process's, so the last of concurrent fits lifts it


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # finding the libraries takes milliseconds


@contextmanager
def one_blas_thread() -> Iterator[None]:
    global _n_fits
    with _lock:
        if _n_fits == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _n_fits += 1
    try:
        yield
    finally:
        with _lock:
            _n_fits -= 1
            if _n_fits == 0:
                _limit.close()
