"""The cost model: rough nanoseconds, from counts alone, so that the choices that rest on it repeat."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from adsaga._data.problem import Problem
from adsaga._engine import tuning

#: Python's own share of a check or an estimate.
ROUND = 3e5
#: Too little to be worth saving by a poorer method.
NEGLIGIBLE = 1e6
#: Python's share of a step that asks no shard.
SMALL_ROUND = 5e4
#: The most that one Hessian may take when nothing cheaper has worked.
LAST_RESORT = 1e10
#: The most numbers in an exact Hessian: 1.2 GB, and its factor as much. Unlike an estimate, it is held once.
MAX_EXACT_CELLS = 12_000**2
#: A run of quasi-Newton steps takes about this many.
QUASI_NEWTON_STEPS = 70
#: A row's step, by a random access with a write, over its share of a pass.
STEP_OVER_PASS = 2.5
#: The numbers that a core keeps in its own cache.
CACHED_NUMBERS = 2**17
#: A call of a small Python function.
CALL = 5000.0


def in_words(cost: float) -> str:
    return f"about {cost / 1e9:.1g} s"


def of_pass(problem: Problem) -> float:
    """The margins of all rows, and the gradient."""
    width = problem.loss.width
    dense, sparse = 0.55 + 0.15 * width, 1.5 + 0.5 * width
    entries = dense * problem.n_dense_entries + sparse * problem.n_sparse_entries
    return problem.n_rows * (10.0 + 5 * width) + entries


def of_gram_row(entries: float, n_columns: int) -> tuple[float, float]:
    """Adding one row to a Gram matrix: pair by pair, and as part of a dense product."""
    return entries * (entries / 2 + 4), n_columns * (n_columns / 35 + 1)


def of_exchange(size: int) -> float:
    """A thread's, of so many numbers that another core wrote last."""
    return 60 + size / 2


def of_factoring(size: int, pivots: bool) -> float:
    """A Cholesky factor; or with `pivots`, a lasso's tableau."""
    return size**2 * (10 + size / (15 if pivots else 75))


class Shape(NamedTuple):
    """A problem's size, and what its exact Hessian costs."""

    n_rows: int
    n_columns: int
    entries: float  # in a row
    width: int = 1
    coupled: bool = False

    @property
    def transposed(self) -> "Shape":
        entries = self.entries * self.n_rows / self.n_columns
        return self._replace(n_rows=self.n_columns, n_columns=self.n_rows, entries=entries)

    def on(self, n_columns: int) -> "Shape":
        """At most so many of the columns, taken to be the fullest."""
        return self._replace(n_columns=min(n_columns, self.n_columns), entries=min(n_columns, self.entries))

    @property
    def _blocks(self) -> tuple[int, int]:
        return (1, self.width * self.n_columns) if self.coupled else (self.width, self.n_columns)

    @property
    def cells(self) -> int:
        count, size = self._blocks
        return count * size**2

    @property
    def step_cost(self) -> float:
        return SMALL_ROUND + self.n_rows * self.width * (15 + self.entries) + 2 * self.cells

    @property
    def gram_cost(self) -> float:
        """With its factor."""
        count, size = self._blocks
        pairwise, product = of_gram_row(self.entries, size)
        row_cost = 10 + (product if self.coupled else min(pairwise, product))
        return count * (self.n_rows * row_cost + of_factoring(size, pivots=False))

    @property
    def orthogonal_cost(self) -> float:
        count, size = self._blocks
        return count * size**2 * (self.n_rows * self.width / count / 5 + size)

    @property
    def is_worth_pruning(self) -> bool:
        is_costly = self.n_columns > 2 * tuning.MIN_NEW_COLUMNS and self.gram_cost > 10 * self.step_cost
        return is_costly or self.n_columns > 2 * self.n_rows

    @property
    def has_row_basis(self) -> bool:
        return self.gram_cost > SMALL_ROUND and self.on(self.n_rows).cells <= MAX_EXACT_CELLS


def of_exact_fit(problem: Problem) -> float:
    """Infinite if the Hessian is too large to hold. A working set is taken to grow as large as it can."""
    shape, has_working_set = shape_of(problem), not problem.penalty.is_smooth
    n_hessians = 1 if problem.loss.is_quadratic else tuning.NEWTON_ESTIMATES
    reduced, set_up = shape.on(2 * shape.n_rows if has_working_set else shape.n_rows), 0.0
    if reduced.n_columns < shape.n_columns and has_working_set:
        set_up = tuning.NEWTON_ESTIMATES * shape.n_rows * shape.entries
    elif reduced.n_columns < shape.n_columns:
        reduced = reduced._replace(entries=reduced.n_columns)
        set_up = shape.transposed._replace(width=1, coupled=False).gram_cost
    fits = reduced.cells <= MAX_EXACT_CELLS
    return set_up + n_hessians * (reduced.gram_cost + reduced.step_cost) if fits else math.inf


def of_quasi_newton_fit(problem: Problem) -> float:
    """Infinite where it does not apply. Its basis takes about as long as 30 factorings."""
    size, penalty = problem.shape[0], problem.penalty
    applies = problem.loss.couples_outputs and penalty.is_smooth and penalty.allows_proof
    if not applies or size**2 > tuning.MAX_HESSIAN_CELLS:
        return math.inf
    gram_cost = shape_of(problem)._replace(width=1, coupled=False).gram_cost
    step_cost = of_pass(problem) + ROUND + problem.size * (40 + size / 8)
    return gram_cost + 30 * of_factoring(size, pivots=False) + QUASI_NEWTON_STEPS * step_cost


def shape_of(problem: Problem) -> Shape:
    entries = (problem.n_dense_entries + problem.n_sparse_entries) / problem.n_rows + 1
    return Shape(problem.n_rows, problem.shape[0], entries, problem.loss.width, problem.loss.couples_outputs)


@dataclass(frozen=True)
class MessageCost:
    """What a transport reports of a message and its reply."""

    latency: float  # spent on the way, during which a worker could compute
    handling: float  # spent by the two ends, however short it is
    per_number: float

    def of(self, size: float) -> float:
        return self.latency + self.handling + self.per_number * size


BETWEEN_THREADS = MessageCost(0.0, 1000.0, 5.0)
BETWEEN_PROCESSES = MessageCost(0.0, 5e5, 10.0)
