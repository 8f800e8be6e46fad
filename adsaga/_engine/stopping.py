"""When a fit of a linear model is done, and what it shows of itself until then."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from adsaga._data.problem import Problem
from adsaga._engine.tuning import EASY_EPOCHS, NEAR, PATIENCE
from adsaga._types import EPSILON, Floats, Labels


class Estimate(NamedTuple):
    """The model that the fit would return now."""

    x: Floats
    objective: float
    gap: float
    #: The best guess at the objective less its minimum, which keeps its meaning below rounding.
    excess: float
    ending: str | None = None  # if the solver judges that for itself


@dataclass
class Progress:
    """A fit as of its latest check. `x` is for the caller's columns, with the intercepts in its last row."""

    x: Floats
    classes: Labels | None
    history: dict[str, list[float]]
    ending: str | None = None  # "certified", "rounding", "max_iter" or "stopped"
    epochs_by_solver: dict[str, float] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)  # any more that the fitted estimator is to have
    warning: str | None = None  # why the fit is not certified, and what would help
    excess: float = float("inf")  # a guess at the objective less its minimum, for when the gap is still loose
    caveat: str | None = None  # a warning that is not about convergence

    @property
    def record(self) -> dict[str, float]:
        return {name: values[-1] for name, values in self.history.items()}


def is_far(problem: Problem, objective: float, gap: float) -> bool:
    """Whether a proven gap is too large to put down to rounding."""
    return bool(problem.penalty) and gap > NEAR * objective + problem.rounding(objective) / NEAR**2


@dataclass
class Stopping:
    problem: Problem
    tol: float
    first_objective: float | None = None
    excesses: list[float] = field(default_factory=list)  # of one solver, since each guesses in its own way
    readings: list[tuple[float, float]] = field(default_factory=list)  # objectives and gaps

    def ending(self, latest: Estimate, patience: int = PATIENCE) -> str | None:
        problem, objective = self.problem, latest.objective
        self.first_objective = self.first_objective or min(objective, problem.zero_loss)
        self.excesses.append(latest.excess)
        if latest.ending or not patience:
            return latest.ending
        if self.tol > 0 and latest.gap <= self.tol * objective:
            return "certified"
        if latest.excess == 0 or objective <= problem.rounding(0.0):
            return "rounding"
        self.readings.append((objective, latest.gap))
        if self._has_stalled():
            return "rounding"
        recent, earlier = self.excesses[-patience:], self.excesses[:-patience]
        has_settled = bool(earlier) and min(recent) > min(earlier) / 2
        if not has_settled or is_far(problem, objective, latest.gap):
            return None
        has_vanished = not problem.penalty and objective <= EPSILON * self.first_objective
        return "rounding" if has_vanished or latest.excess <= problem.rounding(objective) else None

    def _has_stalled(self) -> bool:
        """Whether the later half of many checks has gained nothing but rounding, in objective or in gap."""
        half = len(self.readings) // 2
        if half < 2 * EASY_EPOCHS:
            return False
        (before, earlier_gap), (objective, gap) = self.readings[half], self.readings[-1]
        rounding = self.problem.rounding(objective)
        return abs(before - objective) <= rounding and abs(earlier_gap - gap) <= rounding
