"""Work on the columns of a large table, shared among as many threads as Arrow itself uses."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

#: With fewer rows, Python's own work, which threads cannot share, outweighs that of Arrow and NumPy.
LEAST_SHARED_ROWS = 50_000
#: Starting them pays for the cells of so many columns of that length.
_LEAST_COLUMNS = 64


def for_each(work: Callable[[Item], Result], items: Iterable[Item], n_rows: int) -> list[Result]:
    """The results in order. Each item has about `n_rows` cells."""
    items = list(items)
    if (n_threads := _count_threads(n_rows, len(items))) == 1:
        return list(map(work, items))
    with ThreadPoolExecutor(n_threads, "adsaga-encoder") as pool:
        return list(pool.map(work, items))


def in_order(
    work: Callable[[Item], Result], items: Iterable[Item], n_rows: int, n_columns: int
) -> Iterator[Result]:
    """The same for pieces of a table, of which only a few are worked on ahead of the caller."""
    if (n_threads := _count_threads(n_rows, n_columns)) == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(n_threads, "adsaga-encoder") as pool:
        ahead: deque[Future[Result]] = deque()
        for item in items:
            ahead.append(pool.submit(work, item))
            if len(ahead) > n_threads:
                yield ahead.popleft().result()
        yield from (each.result() for each in ahead)


def _count_threads(n_rows: int, n_columns: int) -> int:
    import pyarrow as pa  # only now: LIBSVM text does without it

    pays = n_rows >= LEAST_SHARED_ROWS and n_rows * n_columns >= LEAST_SHARED_ROWS * _LEAST_COLUMNS
    return pa.cpu_count() if pays else 1
