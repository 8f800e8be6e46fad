"""The Hessian estimate: taken from a weighted sample of the rows, and factored into a metric."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import cho_solve

from adsaga import _core
from adsaga._problem.losses import Multinomial
from adsaga._problem.problem import Check, Problem
from adsaga._problem.shard import Shard
from adsaga._types import Floats, Indices

#: The most numbers that all blocks of one estimate may hold.
MAX_CELLS = 4200**2

# What is added to the unit diagonal, so that equal columns can be factored. Pivoting needs more.
_CHOLESKY_JITTER = 1e-13
_PIVOT_JITTER = 1e-8

_SMALL_COST = 1e6  # nanoseconds: not worth saving by a poorer estimate


@dataclass(frozen=True)
class Outline:
    """The extent of an estimate: its columns, and whether it relates the outputs of a multinomial model."""

    problem: Problem
    columns: Indices
    coupled: bool

    @classmethod
    def around(cls, problem: Problem, check: Check | None = None, coupled: bool = True) -> "Outline":
        """Every useful column; or under a costly L1 problem, those that are or may soon be non-zero."""
        coupled = coupled and problem.loss.couples_outputs
        whole = cls(problem, np.flatnonzero(problem.squares), coupled)
        if check is None or not problem.penalty.l1 or whole.is_cheap:
            return whole
        in_use = check.x.any(axis=1)
        in_use[-1] = True
        pressure = np.abs(check.gradient).max(axis=1) - problem.penalty.l1
        candidates = whole.columns[~in_use[whole.columns] & (pressure[whole.columns] > -problem.penalty.l1 / 8)]
        urgency = pressure[candidates] / np.sqrt(problem.squares[candidates])
        n_in_use, most = np.count_nonzero(in_use), int(np.sqrt(MAX_CELLS / problem.loss.width))
        in_use[candidates[np.argsort(-urgency)[: max(min(n_in_use // 2, most - n_in_use), 50)]]] = True
        return cls(problem, whole.columns[in_use[whole.columns]], coupled)

    @property
    def _blocks(self) -> tuple[int, int]:
        """How many blocks there are, and the size of each."""
        width = self.problem.loss.width
        return (1, width * len(self.columns)) if self.coupled else (width, len(self.columns))

    @property
    def n_cells(self) -> int:
        count, size = self._blocks
        return count * size**2

    @property
    def factor_cost(self) -> float:
        return self.n_cells * (10 + self._blocks[1] / (15 if self.problem.penalty.l1 else 75))

    @property
    def is_cheap(self) -> bool:
        return self.factor_cost < self.problem.pass_cost + _SMALL_COST

    @property
    def row_cost(self) -> float:
        width, entries = self.problem.loss.width, self.problem.densities[self.columns].sum()
        n_grams = width * (width - 1) / 4 if self.coupled else width  # about half of the pairs are negligible
        reading = 2 * self.problem.pass_cost / self.problem.n_rows / width
        return max(n_grams, 1) * (reading + min(_gram_costs(entries, len(self.columns))))

    @property
    def sample_size(self) -> int:
        """Enough rows for the columns, or as many as a pass over the data would pay for."""
        affordable = max(self.problem.pass_cost, self.factor_cost, _SMALL_COST) / self.row_cost
        return int(min(max(float(__import__('os').environ.get('SC',10)) * len(self.columns), affordable*float(__import__('os').environ.get('SA',1))), self.problem.n_rows))

    @property
    def cost(self) -> float:
        """Rough nanoseconds for one estimate; infinite if it would take too much memory."""
        return self.sample_size * self.row_cost + self.factor_cost if self.n_cells <= MAX_CELLS else np.inf


def _gram_costs(entries_per_row: float, n_columns: int) -> tuple[float, float]:
    """For one row: pair by pair, and as part of a dense product."""
    return entries_per_row * (entries_per_row / 2 + 4), n_columns * (n_columns / 35 + 1)


@dataclass(frozen=True)
class Hessian:
    outline: Outline
    metric: _core.HessianMetric
    damping: float

    @classmethod
    def estimate(cls, outline: Outline, check: Check, sample_size: int, damping: float = 0.0) -> "Hessian":
        """At the latest check. The shards remember which rows they drew, for the certificate."""
        problem = outline.problem
        stiffness = problem.loss.max_curvature / 4 * problem.squares + problem.penalty.l2
        scales = np.divide(1, stiffness, out=np.zeros(len(stiffness)), where=problem.squares > 0)
        grams, curvature = problem.shards.ask(
            _sample_grams, outline.columns, outline.coupled, sample_size / problem.n_rows, scales, damping
        )
        grams /= problem.n_rows
        blocks = problem.shards.meanwhile(lambda: _factor(outline, check, grams, curvature / problem.n_rows))
        metric = _core.HessianMetric(problem.size, problem.n_penalised, problem.penalty.l2, blocks)
        return cls(outline, metric, damping)


def _sample_grams(
    shard: Shard, columns: Indices, coupled: bool, fraction: float, scales: Floats, damping: float
) -> tuple[Floats, float]:
    """A Gram matrix for each output, or for each pair of coupled outputs; and the total curvature."""
    loss = shard.loss
    curvature = loss.curvature(shard.margins, shard.slopes, shard.targets, damping)
    importance = shard.weights * np.einsum("ik->i", loss.diagonal(curvature))
    shard.sample, chances = _draw_sample(shard, importance, fraction, scales)
    shard.sample_curvature = curvature[shard.sample] / chances[:, None]
    weighted = shard.sample_curvature * shard.weights[shard.sample, None]
    positions = np.full(len(scales), -1, np.int32)
    positions[columns] = np.arange(len(columns))
    pairs = list(combinations(range(loss.width), 2))
    grams = np.zeros((len(pairs) if coupled else loss.width, len(columns), len(columns)))
    if coupled:
        shares = Multinomial.shares(weighted)
        for gram, (first, second) in zip(grams, pairs, strict=True):
            _add_gram(shard, weighted[:, first] * shares[:, second], positions, gram)
    else:
        for gram, weights in zip(grams, loss.diagonal(weighted).T, strict=True):
            _add_gram(shard, weights, positions, gram)
    return grams, float(importance.sum()) / loss.width


def _draw_sample(shard: Shard, importance: Floats, fraction: float, scales: Floats) -> tuple[Indices, Floats]:
    """Rows, and the chance that each had. Curved rows are favoured, and so are those with rare columns."""
    relevant = np.flatnonzero(importance)
    if fraction * shard.n_rows >= len(relevant):
        return relevant, np.ones(len(relevant))
    if shard.row_norms is None:
        shard.row_norms = shard.squared_norms(scales)
    import os; importance = importance ** float(os.environ.get('IE',1))
    scores = np.where(importance > 0, shard.row_norms * (importance + 0.05 * importance.mean()), 0)
    chances = np.minimum(scores * (fraction * shard.n_rows / max(scores.sum(), 1e-300)), 1)
    due = np.cumsum(chances)  # systematic sampling
    rows = np.searchsorted(due, np.arange(shard.random.random(), due[-1]))
    return rows, chances[rows]


def _add_gram(shard: Shard, weights: Floats, positions: np.ndarray, gram: Floats) -> None:
    kept = np.flatnonzero(weights > 1e-12 * weights.max(initial=0))
    rows, weights, size = shard.sample[kept], weights[kept], len(gram)
    if not size:
        return
    entries = min(shard.matrix.n_entries / max(shard.n_rows, 1) + 1, size)
    pairwise_cost, product_cost = _gram_costs(entries, size)
    if shard.matrix.is_sparse and pairwise_cost < product_cost:
        for start, stop in shard.chunks(entries, len(rows)):
            _core.add_half_gram(shard.matrix, rows[start:stop], weights[start:stop], positions, gram)
        gram += gram.T.copy()
        return
    roots = np.sqrt(weights)
    for start, stop in shard.chunks(_GATHER_COST * size / entries, len(rows)):
        block = _core.gather(shard.matrix, rows[start:stop], roots[start:stop], positions, size)
        gram += block.T @ block


_GATHER_COST = 60  # limits a dense copy of sampled rows to about 7 MB


def _factor(outline: Outline, check: Check, grams: Floats, curvature: float) -> list[_core.HessianBlock]:
    problem, columns, width = outline.problem, outline.columns, outline.problem.loss.width
    places = columns[None, :] * width + np.arange(width)[:, None]
    if outline.coupled:
        grams, places = _couple(grams, width, problem.fit_intercept)[None], places.reshape(1, -1)
    # Where no sampled row is curved, a step must still be finite.
    least_curvature = 1e-10 * (curvature or 1.0)
    return [
        _factor_block(problem, check, gram, at, least_curvature * problem.squares[at // width])
        for gram, at in zip(grams, places, strict=True)
        if len(at)
    ]


def _couple(grams: Floats, width: int, has_intercept: bool) -> Floats:
    """The multinomial Hessian: each pair of classes resists only the difference of their coefficients."""
    size = grams.shape[1]
    hessian = np.zeros((width, size, width, size))
    for gram, (first, second) in zip(grams, combinations(range(width), 2), strict=True):
        hessian[first, :, first] += gram
        hessian[second, :, second] += gram
        hessian[first, :, second] = hessian[second, :, first] = -gram
    if has_intercept:  # adding one number to every intercept changes nothing, so forbid it
        hessian[:, -1, :, -1] += np.diagonal(hessian[:, -1, :, -1]).min() / width
    return hessian.reshape(width * size, -1)


def _factor_block(
    problem: Problem, check: Check, gram: Floats, places: Indices, floors: Floats
) -> _core.HessianBlock:
    penalised = places < problem.n_penalised
    scales = 1 / np.sqrt(np.maximum(gram.diagonal() + problem.penalty.l2 * penalised, floors + 1e-300))
    gram *= scales
    gram *= scales[:, None]
    if not problem.penalty.l1:
        return _core.CholeskyBlock(places, scales, _cholesky(gram, _CHOLESKY_JITTER))
    np.fill_diagonal(gram, 1 + _PIVOT_JITTER)
    thresholds = problem.penalty.l1 * penalised * scales
    guess = check.x.ravel()[places] / scales
    residual = problem.penalty.smooth_gradient(check.x, check.gradient).ravel()[places] * scales
    _core.sweep_coordinates(gram, thresholds, guess, residual, 20)
    # Starting from the coordinates that are free now or soon saves a pivot for each.
    free = (guess != 0) | (check.x.ravel()[places] != 0)
    _sweep(gram, free)
    return _core.LassoBlock(places, scales, gram, free.astype(np.uint8), thresholds, _PIVOT_JITTER)


def _cholesky(matrix: Floats, jitter: float) -> Floats:
    """The lower factor of a matrix whose diagonal is taken to be 1, plus as little as will do."""
    while True:
        np.fill_diagonal(matrix, 1 + jitter)
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            jitter *= 30


def _sweep(matrix: Floats, free: np.ndarray) -> None:
    """Goodnight's sweep operator, in place, on all the `free` coordinates at once."""
    if not free.any():
        return
    held = ~free
    factor = _cholesky(matrix[np.ix_(free, free)], _PIVOT_JITTER), True
    links = matrix[np.ix_(free, held)]
    solved = cho_solve(factor, links, check_finite=False)
    matrix[np.ix_(held, held)] -= links.T @ solved
    matrix[np.ix_(free, held)], matrix[np.ix_(held, free)] = solved, solved.T
    matrix[np.ix_(free, free)] = -cho_solve(factor, np.eye(len(links)), check_finite=False)
