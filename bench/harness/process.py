"""A solver in a process of its own, so that it can be stopped and shares no thread pool with another."""

import contextlib
import multiprocessing
import os
import signal
import tempfile
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, Self

from threadpoolctl import threadpool_limits

from bench.harness import cache, workloads
from bench.harness.measure import Fit, SolverFailed, timed_fit
from bench.harness.solver import Fitter, Solver

START_UP_SECONDS = 300

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["sklearn.linear_model", "bench.harness.process"])


class SolverProcess:
    """Call it with a tolerance for one scored fit, or None if the fit ran past ``limit`` seconds.

    The limit counts processor time, ``limit`` for each thread, so a busy machine cannot make a solver miss
    it. With ``wall_clock``, for solvers that work in yet other processes, it counts elapsed time.
    """

    def __init__(self, solver: Solver, workload: str, threads: int, limit: float, wall_clock: bool = False):
        timer = (signal.ITIMER_REAL, limit) if wall_clock else (signal.ITIMER_PROF, limit * threads)
        self._arguments = (solver.prepare, workload, threads, timer)
        self._patience = 30 + 10 * limit  # for a solver that hangs without computing
        self._process: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop()

    def __call__(self, tol: float | None) -> Fit | None:
        try:
            if self._process is None:
                self._start()
            self._pipe.send(tol)
            return self._receive(self._patience)
        except (EOFError, ConnectionError):
            self._process.join()
            code = self._process.exitcode
            self._stop()
            if -code in (signal.SIGPROF, signal.SIGALRM):
                return None
            raise SolverFailed(f"its process ended with code {code}") from None

    def _start(self) -> None:
        self._pipe, far_end = _context.Pipe()
        self._scratch = tempfile.TemporaryDirectory()  # a killed process cannot remove its own files
        self._process = _context.Process(target=_serve, args=(far_end, self._scratch.name, *self._arguments))
        self._process.start()
        far_end.close()
        self._receive(START_UP_SECONDS)

    def _receive(self, seconds: float) -> Any:
        deadline = time.monotonic() + seconds
        # A solver's own children can hold the pipe open after its death, so watch the process too.
        while not self._pipe.poll(0.5):
            if not self._process.is_alive():
                raise EOFError
            if time.monotonic() > deadline:
                raise SolverFailed(f"no answer in {seconds:.0f} s")
        answer = self._pipe.recv()
        if isinstance(answer, SolverFailed):
            raise answer
        return answer

    def _stop(self) -> None:
        if self._process is not None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()  # in case it has not yet made its group
            self._process.join()
            self._pipe.close()
            self._scratch.cleanup()
            self._process = None


def _serve(
    pipe: Connection,
    scratch: str,
    prepare: Callable[[workloads.Problem, int], Fitter],
    workload: str,
    threads: int,
    timer: tuple[int, float],
) -> None:
    os.setsid()  # whatever the solver starts is stopped with it
    tempfile.tempdir = scratch
    if threads == 1 and hasattr(os, "sched_setaffinity"):  # a shared machine's cores differ in speed
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with (cache.folder("logs") / "solvers.log").open("a") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    try:
        problem = workloads.load(workload)
        fitter = prepare(problem, threads)
        threadpool_limits(threads)

        def limited(tol: float | None) -> Any:
            signal.setitimer(*timer)  # its signal has no handler, so it ends even a loop in C
            model = fitter(tol)
            signal.setitimer(timer[0], 0)
            return model

        pipe.send("ready")
        while True:
            pipe.send(timed_fit(problem, limited, pipe.recv()))
    except Exception as error:
        traceback.print_exc()
        pipe.send(SolverFailed(traceback.format_exception_only(error)[0].splitlines()[0]))
