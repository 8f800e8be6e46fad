"""The measure: seconds of ``fit`` at the loosest tolerance that brings the objective within 1e-6."""

import math
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum

from bench.harness.objective import Value, objective
from bench.harness.solver import Fitter
from bench.harness.workloads import Problem

TARGET = 1e-6
REPEATS = 3
ENOUGH_SECONDS = 0.3  # short fits are repeated until they add up to this,
MOST_REPEATS = 201  # or this often
TICK = 0.01  # while a timer runs, the processor's clock advances in steps of up to this
# Tolerances lie on a ladder with four rungs a decade, from 100 down to 1e-14.
DECADE = 4
FIRST_RUNG, LAST_RUNG = -2 * DECADE, 14 * DECADE
# From an excess above this, less than a decade of tolerance does not reach the target.
NEAR = 1e-3


class SolverFailed(RuntimeError):
    """A solver raised, crashed or hung."""


class Status(StrEnum):
    FINISHED = "finished"
    TOO_SLOW = "too slow"
    STALLED = "stalled"
    FAILED = "failed"
    NOT_INSTALLED = "not installed"
    NOT_APPLICABLE = "not applicable"
    LEFT_OUT = "left out"


@dataclass(frozen=True)
class Fit:
    tol: float | None
    seconds: float
    objective: Value
    gap: Value | None = None
    history: dict[str, list[float]] | None = None
    processor_seconds: float = math.inf


@dataclass(frozen=True)
class Timing:
    """How one solver did on one workload with one number of threads."""

    solver: str
    threads: int
    status: Status
    seconds: float = math.inf  # the median, or the limit that it ran past
    fits: list[Fit] = field(default_factory=list)  # those behind the median
    trials: list[Fit] = field(default_factory=list)  # every other fit, at whatever tolerance
    note: str = ""
    rung: int | None = None  # where the search for a tolerance ended
    has_intercept: bool = False

    @property
    def finished(self) -> bool:
        return self.status is Status.FINISHED

    @property
    def at_least(self) -> float | None:
        """A lower bound on its time to the target; None if it was not put to the test."""
        return self.seconds if self.status in (Status.FINISHED, Status.TOO_SLOW, Status.STALLED) else None

    @property
    def undisturbed_seconds(self) -> float:
        """Its time, or its processor time if that is less, as it is on a busy machine."""
        return min([self.seconds, *(fit.processor_seconds + TICK for fit in self.fits)])

    def __str__(self) -> str:
        if self.finished:
            remarks = [f"{self.threads} threads"] * (self.threads > 1) + ["one fit"] * (len(self.fits) == 1)
            return duration(self.seconds) + (f" ({', '.join(remarks)})" if remarks else "")
        if self.status is Status.LEFT_OUT:
            return f"{self.note} †"
        text = {Status.TOO_SLOW: f"over {duration(self.seconds)}", Status.FAILED: "failed:"}.get(
            self.status, self.status
        )
        return f"{text} {self.note}".strip()


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.01 else f"{seconds * 1000:.3g} ms"


def fastest(timings: Iterable[Timing]) -> Timing | None:
    return min((timing for timing in timings if timing.finished), key=lambda t: t.seconds, default=None)


Run = Callable[[float | None], Fit | None]  # None if the fit ran past the time limit
Excess = Callable[[Value], float]


def timed_fit(problem: Problem, fitter: Fitter, tol: float | None) -> Fit:
    """One fit, scored after the clock has stopped."""
    start, processor_start = time.perf_counter(), time.process_time()
    model = fitter(tol)
    seconds, processor_seconds = time.perf_counter() - start, time.process_time() - processor_start
    seconds, processor_seconds = model.clocks or (seconds, processor_seconds)
    value = objective(problem, model.coef, model.intercept)
    return Fit(tol, seconds, value, model.gap, model.history, processor_seconds)


def epoch_seconds(history: dict[str, list[float]]) -> float:
    """The mean cost of an epoch, checks included. Set-up is left out unless there is only one record."""
    epochs, seconds = history["epoch"], history["seconds"]
    if epochs[-1] > epochs[0]:
        return (seconds[-1] - seconds[0]) / (epochs[-1] - epochs[0])
    return seconds[-1] / epochs[-1] if epochs[-1] else math.nan


def tolerance(rung: int) -> float:
    return 10 ** (-rung / DECADE)


def rung_of(tol: float) -> int:
    return round(-DECADE * math.log10(tol))


def loosest_rung(excess_at: Callable[[int], float | None], start: int) -> int | None:
    """The loosest rung that either reaches the target or, with an excess of None, runs out of time.

    None if the solver stops short of the target on every rung. It steps by decades until it holds a rung
    on each side of the answer, then bisects.
    """
    loose, tight = FIRST_RUNG - 1, LAST_RUNG + 1  # the answer is in (loose, tight]
    loose_excess, ran_out = 0.0, False
    rung = start
    while tight - loose > 1:
        excess = excess_at(rung)
        if excess is None or excess <= TARGET:
            tight, ran_out = rung, excess is None
        else:
            loose, loose_excess = rung, excess
        if tight > LAST_RUNG:
            rung = min(loose + DECADE, LAST_RUNG)
        elif loose < FIRST_RUNG:
            rung = max(tight - DECADE, FIRST_RUNG)
        elif ran_out and loose_excess > NEAR:
            break
        else:
            rung = (loose + tight) // 2
    return tight if tight <= LAST_RUNG else None


def measure(
    solver: str,
    threads: int,
    run: Run,
    excess: Excess,
    limit: float,
    *,
    start: int = FIRST_RUNG,
    known: int | None = None,
    outclassed_after: float = math.inf,
) -> Timing:
    """Find the loosest tolerance that works, then take the median of at least three more fits at it.

    The search begins on the rung ``start`` and is the warm-up. A rung ``known`` from an earlier search is
    only verified. A solver whose warm-up takes over ``outclassed_after`` seconds is not repeated.
    """
    trials: dict[int, Fit | None] = {}

    def excess_at(rung: int) -> float | None:
        if rung not in trials:
            trials[rung] = run(tolerance(rung))
        return None if (fit := trials[rung]) is None else excess(fit.objective)

    def works(fit: Fit | None) -> bool:
        return fit is not None and excess(fit.objective) <= TARGET

    def timing(status: Status, rung: int | None, seconds: float = math.inf, note: str = "") -> Timing:
        others = list(filter(None, trials.values()))
        return Timing(solver, threads, status, seconds, trials=others, note=note, rung=rung)

    def finished(rung: int, fits: list[Fit]) -> Timing:
        return replace(timing(Status.FINISHED, rung, median_seconds(fits)), fits=fits)

    try:
        first = known
        if known is None or (excess_at(known) or 0.0) > TARGET:
            first = loosest_rung(excess_at, start if known is None else known)
        if first is not None:
            if (warm_up := trials[first]) is None:
                return timing(Status.TOO_SLOW, first, limit)
            if warm_up.seconds > outclassed_after:
                return finished(first, [warm_up])
            # Threads make fits differ, and a tolerance only counts if every timed fit gets there.
            for rung in range(first, LAST_RUNG + 1):
                fits: list[Fit] = []
                while not _are_enough(fits) and works(fit := run(tolerance(rung))):
                    fits.append(fit)
                if fit is None:
                    return timing(Status.TOO_SLOW, rung, limit)
                if _are_enough(fits):
                    return finished(rung, fits)
    except SolverFailed as error:
        return timing(Status.FAILED, None, note=str(error))
    closest = min(excess(fit.objective) for fit in trials.values() if fit)
    return timing(Status.STALLED, LAST_RUNG, note=f"at an excess of {closest:.0e}")


def measure_default(solver: str, threads: int, run: Run, excess: Excess, limit: float) -> Timing:
    """The median of at least three fits at the solver's default tolerance, after a warm-up."""
    fits: list[Fit] = []
    try:
        while not _are_enough(fits[1:]) and (fit := run(None)):
            fits.append(fit)
    except SolverFailed as error:
        return Timing(solver, threads, Status.FAILED, note=str(error))
    if not _are_enough(fits[1:]):
        return Timing(solver, threads, Status.TOO_SLOW, limit)
    if (worst := max(excess(fit.objective) for fit in fits)) > TARGET:
        return Timing(solver, threads, Status.STALLED, trials=fits, note=f"at an excess of {worst:.0e}")
    warm_up, *fits = fits
    return Timing(solver, threads, Status.FINISHED, median_seconds(fits), fits, [warm_up])


def _are_enough(fits: list[Fit]) -> bool:
    is_long = sum(fit.seconds for fit in fits) >= ENOUGH_SECONDS
    return len(fits) >= (REPEATS if is_long else MOST_REPEATS)


def median_seconds(fits: list[Fit]) -> float:
    return statistics.median(fit.seconds for fit in fits)
