"""What one run found on one workload, and the ratios that follow from it."""

import math
import statistics
from dataclasses import dataclass, field

from bench.harness.measure import Timing, epoch_seconds, fastest
from bench.harness.objective import Value, relative_excess
from bench.harness.peers import SAGA


@dataclass
class Result:
    """Each ratio is None if it was not measured, and as bad as can be if a fit of ours did not finish."""

    workload: str
    shape: tuple[int, int]
    optima: dict[bool, Value] = field(default_factory=dict)  # by whether there is an intercept
    gradient_pass: float = math.nan
    ours: list[Timing] = field(default_factory=list)  # at the default tol: on one thread, then on two
    by_solver: dict[str, Timing] = field(default_factory=dict)  # on one thread
    peers: list[Timing] = field(default_factory=list)

    def excess(self, timing: Timing, value: Value) -> float:
        return relative_excess(value, self.optima[timing.has_intercept])

    def ours_with(self, intercept: bool) -> list[Timing]:
        return [timing for timing in self.ours if timing.has_intercept == intercept]

    @property
    def our_entries(self) -> list[Timing]:
        """Ours on the fastest peer's objective. If no peer finished, with an intercept if we have that."""
        leader = self.fastest_peer
        return self.ours_with(leader.has_intercept) if leader else self.ours_with(True) or self.ours

    @property
    def our_best(self) -> Timing | None:
        return fastest(self.our_entries)

    @property
    def fastest_peer(self) -> Timing | None:
        return fastest(self.peers)

    def peer(self, name: str) -> Timing | None:
        """A peer with its best number of threads."""
        timings = [timing for timing in self.peers if timing.solver == name]
        return fastest(timings) or next(iter(timings), None)

    @property
    def lead_over_peers(self) -> float | None:
        return lead(self.our_entries, self.peers)

    @property
    def lead_over_saga(self) -> float | None:
        return lead(
            self.ours_with(intercept=True), [timing for timing in self.peers if timing.solver == SAGA]
        )

    @property
    def lead_over_glum(self) -> float | None:
        return lead(self.our_entries, self.glum)

    @property
    def glum(self) -> list[Timing]:
        return [timing for timing in self.peers if timing.solver.startswith("glum")]

    @property
    def second_worker_gain(self) -> float | None:
        if not self.ours:
            return None
        one, two = self.our_entries
        return one.seconds / two.seconds if one.finished and two.finished else 0.0

    @property
    def intercept_cost(self) -> float | None:
        if not (self.ours_with(intercept=True) and self.ours_with(intercept=False)):
            return None
        plain, best = (fastest(self.ours_with(intercept)) for intercept in (False, True))
        return best.seconds / plain.seconds if plain and best else math.inf

    @property
    def passes_per_epoch(self) -> float | None:
        """The cost of one worker's epoch, in gradient passes."""
        if not (self.ours and (one := self.our_entries[0]).finished):
            return None
        return statistics.median(epoch_seconds(fit.history) for fit in one.fits) / self.gradient_pass


def lead(ours: list[Timing], peers: list[Timing]) -> float | None:
    """How many times faster we are than the fastest of these peers, at least."""
    bounds = [timing.at_least for timing in peers if timing.at_least is not None]
    if not (ours and bounds):
        return None
    best = fastest(ours)
    return min(bounds) / best.seconds if best else 0.0
