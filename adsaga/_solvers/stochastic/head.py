"""The head: its Hessian, which is estimated from a sample of the rows, and the metric that this gives."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adsaga import _core
from adsaga._cached import cached_property
from adsaga._data.problem import Problem
from adsaga._data.questions import merge, on_stored_columns
from adsaga._data.shard import Shard
from adsaga._engine import costs
from adsaga._engine.cluster import Cluster
from adsaga._solvers.newton.curvature.base import Accuracy, RowCurvature, Step
from adsaga._solvers.newton.curvature.gram import ClassBlocks, Gram, gram_sums
from adsaga._solvers.newton.curvature.sampling import Sample
from adsaga._types import Floats, Indices

#: A shard estimates its part of the Hessian again once its rows' curvatures have changed by this share.
_DRIFT = 0.15
#: A factor in float32 is good enough for the server's steps while no pivot is below this.
_LEAST_SINGLE_PIVOT = 1e-8


@dataclass(frozen=True)
class HeadPlan:
    columns: Indices  # ascending, and ending with the intercept's
    n_sampled: float  # rows
    is_coupled: bool = False  # whether the Hessian relates the classes
    damping: Floats | float = 0.0  # is added to its diagonal


def step_cost(shape: costs.Shape, is_smooth: bool, is_whole: bool = False) -> float:
    """Of one step in the metric of a Hessian: by its inverse beside a tail, and else by its factor.

    Noise moves some of a large head's coefficients on and off their kinks at every step, and each of those
    changes the factor.
    """
    if is_smooth:
        return shape.cells / (2 if is_whole else 8)
    return shape.cells * max(shape.n_columns / 200, 0.5)


class Head:
    """Its vectors have a row for each of `columns`."""

    sample: "_HeadSample"
    gram: Gram

    def __init__(self, cluster: Cluster, problem: Problem, plan: HeadPlan) -> None:
        self.cluster, self.problem, self.plan, self.columns = cluster, problem, plan, plan.columns
        self.is_whole = len(plan.columns) == len(problem.squares)
        self.part = problem if self.is_whole else _on_columns(problem, plan.columns)
        self._useful = plan.columns[self.part.useful_columns]
        shape = replace(costs.Shape.of(self.part), coupled=plan.is_coupled)
        self._factor_cost = shape.factor_cost
        # Beside a tail it takes hundreds of steps for each factor, which repay an inverse.
        self._is_inverted = problem.penalty.is_smooth and not self.is_whole
        self.step_cost = step_cost(shape, problem.penalty.is_smooth, self.is_whole)
        self._n_awaited = 0  # answers to `request_update`
        self._is_outdated = False  # whether `_sums` has changed since it was factored

    @property
    def is_updating(self) -> bool:
        return self._n_awaited > 0

    def estimate(self, key: int | None, x: Floats, least_curvature: float = 0.0) -> None:
        """At the check with this key, or else by the table. `least_curvature` is a Sample's damping."""
        fraction = min(self.plan.n_sampled / self.problem.n_rows, 1.0)
        scales = Sample.of(self.part, key).scales
        self.sample = _HeadSample(key, scales, least_curvature, self.columns, name="head", fraction=fraction)
        self._n_shards, self._sums = self.cluster.ask(
            _estimate, self.sample, self._useful, self.plan.is_coupled
        )
        self.cluster.answers()  # changes of the estimate that this one replaces
        self._n_awaited = 0
        self._renew(x)

    def request_update(self, x: Floats, drift: float = _DRIFT) -> None:
        """Have each shard estimate its part again, by its table. Nobody waits for that."""
        sample = replace(self.sample, key=None, damping=0.0, x=x if self.is_whole else None)
        self.cluster.poll(_update, sample, self._useful, self.plan.is_coupled, drift)
        self._n_awaited += self._n_shards

    def take_updates(self, x: Floats) -> dict[str, Any]:
        """Factor again if that is due. Returns the answers to any other polls."""
        answers = self.cluster.answers() or {}
        self._n_awaited -= answers.get("n_shards", 0)
        if "change" in answers:
            self._sums = merge(self._sums, answers["change"])
            self._is_outdated = True
        if self._is_outdated and (not self._n_awaited or self._factor_cost < costs.NEGLIGIBLE):
            self._renew(x)
        return answers

    def _renew(self, x: Floats) -> None:
        part, (triangles, total) = self.part, self._sums
        for name in "gram", "metric":  # or two would be held at once; the server keeps its metric meanwhile
            vars(self).pop(name, None)
        kind = ClassBlocks if part.loss.couples_outputs and not self.plan.is_coupled else Gram
        gram = kind(part, self.sample, sums=(_unpacked(triangles), total))
        if np.any(self.plan.damping):
            gram.floors += np.take(self.plan.damping, part.useful_columns)
        gram.penalise(part.penalty)
        self.gram, self._estimated_at = gram, x
        self._is_outdated = False

    @cached_property
    def metric(self) -> _core.Metric:
        """For the server's steps. It takes long, so meanwhile the workers go on, or are built."""
        return self.cluster.meanwhile(self._factor, self._factor_cost)

    def _factor(self) -> _core.Metric:
        gram, x = self.gram, self._estimated_at
        gram.step(x, np.zeros(x.shape), Accuracy())  # which makes the factor
        has_inverse = all(each.factor.has_all_coordinates for each in gram.active_sets)
        if self._is_inverted and has_inverse and gram.least_pivot > _LEAST_SINGLE_PIVOT:
            return _core.InverseMetric(self.part.size, gram.active_sets, self.part.elastic_net.table)
        return gram.metric()

    def diagonal(self) -> Floats:
        """The metric's, for the least curved output. It is 1 on a column that can do nothing."""
        useful, diagonal = self.part.useful_columns, np.ones(len(self.columns))
        of_rows = np.einsum("kjj->kj", self.gram.matrices).min(axis=0)
        diagonal[useful] = np.maximum(of_rows, 0) + self.gram.floors + self.part.ridge[useful]
        return diagonal

    def step(self, x: Floats, gradient: Floats) -> Step:
        _ = self.metric  # or the workers would wait for the factor
        return self.gram.step(x, gradient, Accuracy())


def _on_columns(problem: Problem, columns: Indices) -> Problem:
    """What the server knows of these columns. Its shards still hold all."""
    return replace(
        problem,
        penalty=problem.penalty.on(columns[:-1]),
        means=problem.means[columns],
        squares=problem.squares[columns],
        densities=problem.densities[columns],
        centres=None,
    )


# On the shards


class _HeadState:
    columns: Indices = np.zeros(0, np.intp)
    norms: Floats  # of the rows, on those columns
    chances: Floats  # of the sample's rows
    sums: tuple[Floats, float]  # this shard's part of the estimate, packed


@dataclass(frozen=True)
class _HeadSample(Sample):
    """Its scales are of `columns`. Without a key it is drawn by the table, and evaluated at `x` if given."""

    columns: Any = None
    x: Floats | None = None

    def compute(self, shard: Shard) -> RowCurvature:
        state = shard.state(_HeadState)
        curvature = self.curvature(shard) if self.key is not None else _table_curvature(shard, slice(None))
        rows, state.chances = self.draw_rows(shard, curvature)
        drawn = curvature.take(rows, axis=0) if self.x is None else self.curvature_now(shard, rows)
        return RowCurvature(rows, drawn / state.chances[:, None])

    def curvature_now(self, shard: Shard, rows: Indices) -> Floats:
        if self.x is None:
            return _table_curvature(shard, rows)
        margins, targets = shard.multiply_on(self.columns, rows, self.x), shard.targets[rows]
        if shard.offset is not None:
            margins += shard.offset[rows, None]
        slopes = np.empty_like(margins)
        _core.evaluate_losses(shard.loss.kernel(), margins, targets, shard.weights[rows], slopes)
        return shard.loss.curvature_at(margins, slopes, targets)

    def row_norms(self, shard: Shard) -> Floats:
        if shard.numbering is None and len(self.columns) > shard.matrix.n_columns:
            return super().row_norms(shard)
        state = shard.state(_HeadState)
        if not np.array_equal(state.columns, self.columns):
            scales = np.zeros(shard.matrix.n_columns + 1)
            shard.put(scales, self.columns, self.scales)
            state.columns, state.norms = self.columns, shard.squared_norms(scales)
        return state.norms


def _table_curvature(shard: Shard, rows: Indices | slice) -> Floats:
    targets = shard.targets[rows]
    return shard.loss.curvature(shard.loss.feasible(shard.entries[rows], targets), targets)


@on_stored_columns
def _estimate(shard: Shard, sample: _HeadSample, columns: Indices, is_coupled: bool) -> tuple[int, Any]:
    triangles, total = shard.state(_HeadState).sums = _packed_sums(shard, sample, columns, is_coupled)
    return 1, (triangles.copy(), total)


def _packed_sums(shard: Shard, sample: _HeadSample, columns: Indices, is_coupled: bool) -> Any:
    """Each block's lower triangle, row after row, which halves what is kept and what travels."""
    matrices, total = gram_sums(shard, sample, columns, is_coupled)
    return np.hstack([matrices[:, row, : row + 1] for row in range(matrices.shape[1])]), total


def _unpacked(triangles: Floats) -> Floats:
    size = math.isqrt(2 * triangles.shape[1])
    matrices = np.zeros((len(triangles), size, size))
    for row in range(size):
        start = row * (row + 1) // 2
        matrices[:, row, : row + 1] = triangles[:, start : start + row + 1]
    for matrix in matrices:
        _core.fold(matrix)
    return matrices


@on_stored_columns
def _update(
    shard: Shard, sample: _HeadSample, columns: Indices, is_coupled: bool, drift: float
) -> dict[str, Any]:
    state, (rows, before) = shard.state(_HeadState), sample.stored(shard)
    sizes = shard.weights[rows] * sample.row_norms(shard)[rows]
    change = np.abs(sample.curvature_now(shard, rows) / state.chances[:, None] - before)
    if drift and (sizes @ change).sum() <= drift * (sizes @ shard.loss.diagonal(before)).sum():
        return {"n_shards": 1}
    old_triangles, old_total = state.sums
    triangles, total = state.sums = _packed_sums(shard, sample, columns, is_coupled)
    return {
        "n_shards": 1,
        "change": (np.subtract(triangles, old_triangles, out=old_triangles), total - old_total),
    }
