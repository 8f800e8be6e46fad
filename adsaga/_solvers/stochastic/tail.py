"""The tail's steps: one for each column, and the tiers into which they sort the columns.

A step is for a whole epoch, not for one row. With the rows' curvature c, the stiffness of column j is

    c step_j mean(a_j^2),

which is how many times over an epoch's rows would correct an error in its coefficient, if none heard of the
others. A row's stiffness, c sum_j step_j a_j^2 / n, is how strongly its own step acts back on it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from adsaga import _core
from adsaga._cached import cached_property
from adsaga._data.problem import Problem
from adsaga._types import ROUNDING, TINY, Floats, Indices

#: The first caps keep an average row's stiffness within this. Each unit of it costs about three epochs.
ROW_STIFFNESS = 4.0
#: The most that one column adds to that.
_COLUMN_STIFFNESS = 0.05
#: A classifier's rows end with about this share of the loss and the curvature that they start with.
SETTLED_SHARE = 1 / 3
#: A rare class has too little curvature to hurry the model along, so some steps are longer by this.
FOR_RARE_CLASSES = 4.0
#: However few the rows, so many columns may be capped.
_LEAST_CAPPED = 16


def settled_curvature(problem: Problem) -> float:
    """A typical row's, near the optimum."""
    return problem.curvature * (1 if problem.classes is None else SETTLED_SHARE)


def output_curvatures(problem: Problem) -> Floats:
    """The same for each output. Among many classes, each is curved only on the rows that may belong to it."""
    if not problem.loss.couples_outputs:
        return np.full(problem.loss.width, settled_curvature(problem))
    shares = problem.target_means
    if not has_rare_classes(problem):  # steps that are alike for all classes leave no shift of all
        shares = np.full(len(shares), shares.max())
    return settled_curvature(problem) * np.minimum(2 * shares, 1)


def output_curvature(problem: Problem) -> float:
    """The largest of those."""
    return float(output_curvatures(problem).max())


def has_rare_classes(problem: Problem) -> bool:
    shares = problem.target_means
    return problem.loss.couples_outputs and shares.max() > FOR_RARE_CLASSES * shares.min()


def unsettled_factor(problem: Problem) -> float:
    """How many times more the curvature is if the rows stay in as much doubt as they start in."""
    if problem.classes is None:
        return 1.0
    return max(problem.constant_loss / problem.zero_loss / SETTLED_SHARE, 1.0)


def row_stiffness(problem: Problem) -> float:
    """An average row's, on the penalised columns, if each had the step 1 / l2."""
    is_penalised = problem.ridge > 0
    length = float((problem.squares[is_penalised] / problem.ridge[is_penalised]).sum())
    return settled_curvature(problem) * length / problem.n_rows


def greatest_stiffness(problem: Problem) -> float:
    """Of any column but the intercept's, with the step 1 / l2. One without a penalty makes it huge."""
    ratios = problem.squares[:-1] / np.maximum(problem.ridge[:-1], TINY**0.5)
    return settled_curvature(problem) * float(ratios.max(initial=0))


def _column_cap(problem: Problem) -> float:
    """The cap at which one column adds `_COLUMN_STIFFNESS` to an average row's."""
    return settled_curvature(problem) / (_COLUMN_STIFFNESS * problem.n_rows)


def padded_squares(problem: Problem) -> Floats:
    """Under an L1 penalty a small column hardly ever leaves zero, and must not shoot off when it does."""
    penalty = problem.elastic_net
    if not penalty.has_l1:
        return problem.squares
    # A column that one row stores has a gradient of about sqrt(square * mean squared slope / n).
    least = problem.n_rows * penalty.thresholds(len(problem.squares)) ** 2
    least *= _COLUMN_STIFFNESS / max(problem.curvature * problem.constant_loss, TINY)
    return problem.squares + np.minimum(least, problem.squares.max())


def first_caps(problem: Problem, padded: Floats) -> tuple[float, float]:
    """The least cap that keeps an average row's stiffness within bounds, and how low it may go later."""
    penalty, squares, ridge = problem.elastic_net, problem.squares, problem.ridge
    least = cap = _column_cap(problem)
    budget = ROW_STIFFNESS * problem.n_rows / settled_curvature(problem)
    if squares.sum() > budget * penalty.convexity:
        while (total := (squares / np.maximum(cap * padded + TINY, ridge)).sum()) > budget:
            cap *= max(total / budget, 2**0.5)
    # With more columns than rows, only the penalty holds some directions, and caps would stall them.
    n_capped = max(int(problem.n_rows / ROW_STIFFNESS), _LEAST_CAPPED)
    if penalty.has_l2 and not penalty.has_l1 and len(problem.useful_columns) > problem.n_rows + n_capped:
        large = np.flatnonzero(squares > penalty.convexity / cap)  # few of many, as a rule
        sizes = np.divide(squares[large], ridge[large], out=np.zeros(len(large)), where=ridge[large] > 0)
        if np.count_nonzero(sizes > 1 / cap) > n_capped:
            cap = 1 / np.partition(sizes, -n_capped)[-n_capped]
        least /= 10
    return cap, min(least, cap)


def capped_steps(problem: Problem, squares: Floats, cap: float) -> Floats:
    """Each column's step: 1 / l2, but at most 1 / (cap * its square).

    A step of 1 / l2 is the best there is, since it keeps the model at the minimum for the table as it stands.
    """
    penalty, curvatures = problem.elastic_net, cap * squares
    if len(of_columns := curvatures[:-1]) and of_columns.max() < 2 * of_columns.min():
        of_columns[:] = of_columns.mean()  # about as good, and rows need not look up a common step
    np.maximum(curvatures, problem.ridge, out=curvatures)
    curvatures[-1] = min(cap, _column_cap(problem)) if penalty.is_smooth else cap
    if not penalty.convexity:
        curvatures[curvatures < TINY] = 1
    steps = np.reciprocal(curvatures, out=curvatures)
    if penalty.is_smooth:  # the intercept need only outweigh the columns, which imitate it along the mean row
        imitation = np.einsum("j,j,j->", steps[:-1], problem.means[:-1], problem.means[:-1])
        steps[-1] = np.clip(imitation, steps[-1] / 10, steps[-1])
        if has_rare_classes(problem):
            steps[-1] *= FOR_RARE_CLASSES
    # With far more columns than rows, it must also keep up with the typical direction of the rows.
    steps[-1] = max(steps[-1], 2 * (steps @ problem.squares) / problem.n_rows)
    return steps


def is_capped(problem: Problem, steps: Floats) -> np.ndarray:
    """Which columns have a step short of 1 / l2, so that the pull must do the rest."""
    return steps * problem.ridge < 1 - ROUNDING


def may_deflate(problem: Problem) -> bool:
    """The kernels deflate only sparse rows, and only steps that no kink or bound stops."""
    return problem.penalty.is_smooth and not problem.n_dense_entries


class Deflation(NamedTuple):
    """An output's steps are diag(steps) - strength * w w', which is shorter along the mean row alone."""

    direction: Floats  # w, on the first of the listed columns
    strengths: Floats


@dataclass(frozen=True)
class Tail:
    """Steps, and a list of columns: the head's, and then the tail's tier by tier, the stiffest first."""

    problem: Problem
    steps: Floats  # for every column; a head column's serves only to gauge a row's own stiffness
    columns: np.ndarray
    bounds: Indices  # of the tiers; the first is the size of the head
    along_mean: Floats  # each tier's stiffness along its mean row, if its columns are as alike as can be
    of_column: Floats  # the most that one of its columns has beside that
    densities: Floats  # how many of its columns an average row stores
    deflation: Deflation | None = None

    @classmethod
    def tiered(cls, problem: Problem, steps: Floats, head: Indices, is_listed: np.ndarray) -> "Tail":
        """Only the listed columns are in a tier. `is_listed` is overwritten."""
        is_listed[head] = False
        if not len(head) and not is_listed.any():
            is_listed[0] = True  # the kernels need some column
        columns, sizes, figures = _core.sort_into_tiers(
            steps, problem.squares, problem.densities, output_curvature(problem), is_listed.view(np.uint8)
        )
        if len(head):
            columns = np.append(head.astype(np.int32), columns)
        return cls(problem, steps, columns, np.cumsum([len(head), *sizes]), *figures)

    @property
    def n_head(self) -> int:
        return int(self.bounds[0])

    @property
    def stiffness(self) -> Floats:
        """Of each tier. Deflation leaves a tenth of that along the mean row, for the directions near it."""
        return self.of_column + self.along_mean * np.where(self.bounds[:-1] < self.n_deflated, 0.1, 1)

    @property
    def n_deflated(self) -> int:
        return len(self.deflation.direction) if self.deflation else 0

    @cached_property
    def n_pulled_tiers(self) -> int:
        """In the tiers after these, every column has the step 1 / l2 and is not deflated."""
        capped = np.flatnonzero(is_capped(self.problem, self.steps).take(self.columns))
        return int(np.searchsorted(self.bounds, max(capped.max(initial=-1) + 1, self.n_deflated)))

    @property
    def n_pulled(self) -> int:
        """The same as a count of `columns`."""
        return int(self.bounds[self.n_pulled_tiers])

    def mean_stiffness(self, with_intercept: bool = True) -> float:
        """Along the tail's mean row, before any deflation."""
        terms = self.steps * self.problem.means**2
        terms[self.columns[: self.n_head]] = 0
        return output_curvature(self.problem) * float((terms if with_intercept else terms[:-1]).sum())

    def deflated(self, level: float, least_share: float) -> "Tail":
        """Bring the stiffness along the mean row down to this level. On sparse rows no other is near it."""
        problem, is_stiff = self.problem, self.along_mean > level / 4
        if not is_stiff.any():
            return self
        columns = self.columns[: self.bounds[np.flatnonzero(is_stiff)[-1] + 1]]
        direction = self.steps[columns] * problem.means[columns]
        direction[: self.n_head] = 0
        squared_length = float(direction @ problem.means[columns])
        stiffness = squared_length * output_curvatures(problem)
        if not stiffness.max() > 1.1 * level:
            return self
        shares = np.clip(level / np.maximum(stiffness, TINY), least_share, 1)
        return replace(self, deflation=Deflation(direction / np.sqrt(squared_length), 1 - shares))

    def squared_length(self, gradient: Floats) -> float:
        """In the metric of the steps."""
        length = float(np.einsum("jk,jk,j->", gradient, gradient, self.steps))
        if self.deflation:
            direction, strengths = self.deflation
            length -= float(strengths @ (direction @ gradient[self.columns[: len(direction)]]) ** 2)
        return length

    def anchors(self, x: Floats, mean: Floats) -> Floats:
        """Those that hold the model at x, for a table with this mean. Only the pulled columns have any."""
        problem, pulled = self.problem, self.columns[self.n_head : self.n_pulled]
        anchors = np.zeros(x.shape)
        anchors[pulled] = problem.penalty.min_subgradient(x, mean)[pulled]
        anchors[pulled] += x[pulled] * (1 / self.steps[pulled] - problem.ridge[pulled])[:, None]
        if self.deflation:  # by Sherman and Morrison's formula
            direction, strengths = self.deflation
            columns = self.columns[: len(direction)]
            scaled = direction / self.steps[columns]
            anchors[columns] += np.outer(scaled, scaled @ x[columns] * strengths / (1 - strengths))
        return anchors
