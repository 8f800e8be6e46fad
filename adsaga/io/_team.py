"""The processes that read a data set together: the ranks of an MPI communicator, or this one alone."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Team:
    """Runs a step on every rank, so that an error on one is raised on all and none is left waiting.

    Code between the steps must depend only on what the ranks have gathered: then it fails on all or none.
    """

    def __init__(self, comm: Any = None) -> None:
        self._comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    def gather(self, step: Callable[[], T]) -> list[T]:
        """Every rank's result of `step`, in order. Of several errors, the lowest rank's is raised."""
        if self.size == 1:
            return [step()]
        outcome: tuple[T | None, Exception | None]
        try:
            outcome = step(), None
        except Exception as error:
            outcome = None, error
        outcomes = self._comm.allgather(outcome)
        for _, failure in outcomes:
            if failure is not None:
                raise failure
        return [result for result, _ in outcomes]

    def run(self, step: Callable[[], T]) -> T:
        """This rank's result of `step`, which stays here."""
        results: list[T] = []
        self.gather(lambda: results.append(step()))
        return results[0]
