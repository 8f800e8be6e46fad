"""The Hessian estimate: taken from a weighted sample of the rows, and factored into a metric."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations
from math import comb

import numpy as np

from adsaga import _core
from adsaga._data.shard import Shard
from adsaga._engine import costs, tuning
from adsaga._engine.recovery import Trust
from adsaga._objective.certificate import Check
from adsaga._objective.losses import Multinomial
from adsaga._solvers.factors import factor_blocks
from adsaga._solvers.grams import add_bordered_gram, add_gram
from adsaga._solvers.working_set import WorkingSet
from adsaga._types import EPSILON, Floats, Indices


@dataclass(frozen=True)
class Recipe:
    """What a shard needs to know to estimate its part."""

    columns: Indices
    coupled: bool
    n_levels: int
    fraction: float  # of the rows
    scales: Floats  # of the columns' squares, in a row's norm
    damping: float
    thins_pairs: bool  # whether rows that add little to a pair of classes are left out of it
    dtype: type
    will_update: bool  # whether later estimates will be sent as changes of this one


@dataclass
class Sample:
    """The rows behind a shard's latest estimate."""

    rows: Indices = field(init=False)
    curvature: Floats = field(init=False)  # divided by each row's chance of being drawn
    row_norms: Floats | None = None
    grams: Floats | float = 0.0  # if the recipe will be updated


@dataclass(frozen=True)
class Hessian:
    working_set: WorkingSet
    recipe: Recipe
    metric: _core.HessianMetric
    grams: Floats | None  # if the recipe will be updated

    @classmethod
    def estimate(
        cls, working_set: WorkingSet, check: Check, trust: Trust, will_update: bool = False
    ) -> "Hessian":
        """At the shards' latest check."""
        problem = working_set.problem
        # A classifier's rows are curved about as much as they are in doubt.
        doubt = 1.0 if problem.classes is None else problem.constant_loss / problem.zero_loss
        diagonal = problem.curvature * doubt * tuning.SETTLED_SHARE * problem.squares + problem.ridge
        recipe = Recipe(
            working_set.columns,
            working_set.coupled,
            working_set.n_levels,
            min(working_set.sample_size * trust.sample_growth / problem.n_rows, 1.0),
            np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=problem.squares > 0),
            trust.damping,
            trust.sample_growth == 1 and working_set.cost > tuning.CHEAP_HESSIAN_PASSES * costs.NEGLIGIBLE,
            np.float32 if trust.single_precision and working_set.suits_single_precision else np.float64,
            will_update,
        )
        return cls._factored(
            working_set, recipe, problem.shards.ask(_estimate, recipe), check.x, check.gradient
        )

    @classmethod
    def _factored(
        cls, working_set: WorkingSet, recipe: Recipe, grams: Floats, x: Floats, gradient: Floats
    ) -> "Hessian":
        problem = working_set.problem
        means = np.divide(grams, problem.n_rows, out=None if recipe.will_update else grams)
        blocks, least_pivot = problem.shards.meanwhile(
            lambda: factor_blocks(working_set, x, gradient, means), working_set.factor_cost
        )
        if recipe.dtype is np.float32 and least_pivot < tuning.LEAST_SINGLE_PIVOT:
            recipe = replace(recipe, dtype=np.float64)
            grams = problem.shards.ask(_estimate, recipe)
            problem.shards.answers()  # changes of the estimate that this one replaces
            return cls._factored(working_set, recipe, grams, x, gradient)
        metric = _core.HessianMetric(np.repeat(problem.ridge, problem.loss.width), blocks)
        return cls(working_set, recipe, metric, grams if recipe.will_update else None)

    def request_update(self, x: Floats, table_is_full: bool) -> None:
        """Have each shard estimate its part again, at x. Nobody waits for it."""
        self.working_set.problem.shards.poll(_update, self.recipe, x, table_is_full)

    def updated(self, x: Floats, gradient: Floats) -> "Hessian":
        """With the latest part from each shard that has answered."""
        change = self.working_set.problem.shards.answers()
        if change is None:
            return self
        return self._factored(self.working_set, self.recipe, self.grams + change, x, gradient)


def _estimate(shard: Shard, recipe: Recipe) -> Floats:
    curvature = shard.curvature()
    if recipe.damping:
        cautious = shard.loss.cautious_curvature(shard.margins, shard.targets)
        curvature = np.maximum(curvature, recipe.damping * cautious)
    grams = _sample_grams(shard, recipe, curvature)
    shard.state(Sample).grams = grams.copy() if recipe.will_update else 0.0
    return grams


def _update(shard: Shard, recipe: Recipe, x: Floats, table_is_full: bool) -> Floats:
    """The table lags behind x, but it is good enough to draw the sample by."""
    slopes = shard.entries if table_is_full else np.where(shard.entries == 0, shard.slopes, shard.entries)
    sample = shard.state(Sample)
    before = sample.grams
    sample.grams = _sample_grams(shard, recipe, shard.loss.curvature(slopes, shard.targets), x)
    return sample.grams - before


def _sample_grams(shard: Shard, recipe: Recipe, curvature: Floats, x: Floats | None = None) -> Floats:
    loss, sample = shard.loss, shard.state(Sample)
    if sample.row_norms is None:
        sample.row_norms = shard.squared_norms(recipe.scales)
    diagonal = loss.diagonal(curvature)
    importance = shard.weights * (diagonal[:, 0] if loss.width == 1 else np.einsum("ik->i", diagonal))
    # Curved rows are favoured, and so are those with rare columns.
    wanted = tuning.SAMPLING_FLOOR, recipe.fraction * shard.n_rows, shard.random.random()
    sample.rows, chances = _core.draw_by_importance(importance, sample.row_norms, *wanted)
    drawn = curvature.take(sample.rows, axis=0) if x is None else _curvature_at(shard, sample.rows, x)
    sample.curvature = drawn / chances[:, None]
    norms = sample.row_norms[sample.rows] if recipe.coupled and recipe.thins_pairs else None
    extent = recipe.columns, recipe.coupled, recipe.n_levels
    return weighted_grams(shard, sample.rows, sample.curvature, *extent, recipe.dtype, norms)


def _curvature_at(shard: Shard, rows: Indices, x: Floats) -> Floats:
    margins, targets = shard.multiply(rows, x), shard.targets[rows]
    if shard.offset is not None:
        margins += shard.offset[rows, None]
    slopes = np.empty_like(margins)
    _core.evaluate_losses(shard.loss.kernel(), margins, targets, shard.weights[rows], slopes)
    return shard.loss.curvature_at(margins, slopes, targets)


def weighted_grams(
    shard: Shard,
    rows: Indices,
    curvature: Floats,
    columns: Indices,
    coupled: bool,
    n_levels: int = 0,
    dtype: type = np.float64,
    norms: Floats | None = None,
) -> Floats:
    """One for each output, or each pair of coupled outputs. Given the rows' norms, it omits the lightest."""
    width, size, weighted = shard.loss.width, len(columns), curvature * shard.weights[rows][:, None]
    positions = shard.positions(columns)
    grams = np.zeros((comb(width, 2) if coupled else width, size, size - max(n_levels - 1, 0)))
    parts = _pair_weights(weighted) if coupled else shard.loss.diagonal(weighted).T
    for gram, weights in zip(grams, parts, strict=True):
        if norms is not None:
            weights = _without_lightest(weights, norms)
        kept = np.flatnonzero(weights > EPSILON * weights.max(initial=0))
        if len(kept) and n_levels:
            add_bordered_gram(shard, rows[kept], weights[kept], positions, gram, dtype)
        elif len(kept) and size:
            add_gram(shard, rows[kept], weights[kept], positions, gram, dtype)
    return grams


def _pair_weights(curvature: Floats) -> Iterator[Floats]:
    shares = Multinomial.shares(curvature)
    for first, second in combinations(range(shares.shape[1]), 2):
        yield curvature[:, first] * shares[:, second]


def _without_lightest(weights: Floats, norms: Floats) -> Floats:
    """Most rows are in no doubt between two given classes, and add next to nothing to their Gram matrix."""
    masses = weights * norms
    ascending = np.sort(np.append(masses, 0))
    totals = np.cumsum(ascending)
    return weights * (masses >= ascending[np.searchsorted(totals, tuning.NEGLIGIBLE_SHARE * totals[-1])])
