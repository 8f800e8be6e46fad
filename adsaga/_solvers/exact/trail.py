"""The latest minima of a path, and where they point for the next alpha."""

import math

import numpy as np

from adsaga._objective.certificate import Check
from adsaga._types import Floats


class Trail:
    """A polynomial in log alpha through the models and gradients, in Newton's form, the latest first."""

    def __init__(self, lengths: Floats) -> None:
        self._lengths = lengths
        self._logs: list[float] = []
        self._differences: list[Floats] = []

    def add(self, alpha: float, check: Check) -> None:
        if not alpha or math.log(alpha) in self._logs:
            return
        at, differences = math.log(alpha), [np.array([check.x, check.gradient])]
        for log, older in zip(self._logs, self._differences, strict=True):
            differences.append((differences[-1] - older) / (at - log))
        self._logs, self._differences = [at, *self._logs], differences

    def forecast(self, alpha: float, x: Floats) -> Floats | None:
        """The model and the loss's gradient at alpha, if the trail ends at x.

        Terms count as long as each is under half the last. The rest stem from kinks or from the
        errors of the points, and are forgotten.
        """
        if not (alpha and self._logs and np.array_equal(x, self._differences[0][0])):
            self._logs, self._differences = [], []
            return None
        total, factor, before, degree = self._differences[0].copy(), 1.0, math.inf, 0
        for log, difference in zip(self._logs, self._differences[1:], strict=False):
            factor *= math.log(alpha) - log
            size = abs(factor) * float(self._lengths.dot(np.abs(difference[0])).sum())
            if not 0 < size < before / 2:
                break
            total += factor * difference
            before, degree = size, degree + 1
        del self._logs[degree + 1 :], self._differences[degree + 1 :]
        return total if degree else None
