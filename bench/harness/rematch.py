"""The front runners of a contest, timed again in turn. A shared machine's speed changes within seconds."""

import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack

from bench.harness.measure import REPEATS, Fit, Run

ROUNDS = 5
LONGEST_FIT = 1.5  # seconds; longer ones span the changes by themselves
SHORT_FIT = 0.05
REST_SECONDS = 0.15  # for the threads of the solver before to stop spinning


def in_turn(entrants: Sequence[tuple[AbstractContextManager[Run], float | None]]) -> list[list[Fit]]:
    """Each one's fits at its tolerance. The first round is the warm-up."""
    with ExitStack() as stack:
        runs = [(stack.enter_context(process), tol) for process, tol in entrants]
        rounds = [[_turn(*each) for each in runs] for _ in range(1 + ROUNDS)]
    return [[fit for turn in turns for fit in turn] for turns in zip(*rounds[1:], strict=True)]


def _turn(run: Run, tol: float | None) -> list[Fit]:
    time.sleep(REST_SECONDS)
    fits = [run(tol)]
    if fits[0] and fits[0].seconds < SHORT_FIT:  # it found the caches cold, and does not count
        fits = [run(tol) for _ in range(round(REPEATS * SHORT_FIT / fits[0].seconds))]
    return list(filter(None, fits))
