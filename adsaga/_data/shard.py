"""Some rows of the data, with everything that is kept for each of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from adsaga import _core, _transfer
from adsaga._cached import cached_property
from adsaga._data.layout import contiguous, view_rows
from adsaga._data.questions import Questions
from adsaga._objective.losses.base import Loss
from adsaga._types import Data, Floats, Indices, Labels

#: Kernels return to Python after this many products, so that Ctrl-C is seen.
CHUNK_WORK = 50_000_000

State = TypeVar("State")


def written_zeros(*shape: int) -> Floats:
    """For sums. A fresh page that is read before it is written faults twice, and interrupts other cores."""
    zeros = np.empty(shape)
    zeros.fill(0)
    return zeros


@dataclass(frozen=True)
class Dataset:
    """Rows whose shapes, types and weights have been checked. Their values are checked in set-up."""

    X: Data
    y: Labels
    sample_weight: Floats
    offset: Floats | None = None  # added to each row's margin
    fold_labels: Floats | None = None  # for a search whose `cv` names a column
    cluster_labels: Floats | None = None  # for clustered standard errors: a hash from 0 to 1

    @property
    def n_rows(self) -> int:
        return len(self.y)

    def shard(self, start: int, stop: int) -> "Shard":
        rows = slice(start, stop)
        offset = None if self.offset is None else contiguous(self.offset[rows], np.float64)
        shard = Shard(view_rows(self.X, start, stop), self.y[rows], self.sample_weight[rows], offset)
        shard.fold_labels = None if self.fold_labels is None else self.fold_labels[rows]
        shard.cluster_labels = None if self.cluster_labels is None else self.cluster_labels[rows]
        return shard


class Evaluation(NamedTuple):
    """Of a shard's rows at one model."""

    margins: Floats  # with the offset
    slopes: Floats


class Shard:
    fold_labels: np.ndarray | None = None  # each row's fold in a search
    numbering: _transfer.ColumnSet | None = None  # the model's columns that the matrix has, if not all
    cluster_labels: Floats | None = None
    # Set by `bind`. The weights average 1 over all shards, and a classifier's targets are class indices.
    loss: Loss
    bias: float
    targets: Floats
    weights: Floats
    entries: Floats
    reduction: "Shard"  # set by `reduce_to`
    idle_threads: Questions | None = None  # whose own shards this one has gathered

    def __init__(
        self, matrix: _core.Matrix, y: Labels, sample_weight: Floats, offset: Floats | None = None
    ) -> None:
        self.matrix, self.y, self.sample_weight, self.offset = matrix, y, sample_weight, offset
        self.all_targets = y  # with a column for each, if there are several
        self.n_rows = matrix.n_rows
        self.cancelled = False
        self.work = 0.0  # in visits of a row, for a virtual clock

    def select_target(self, column: int) -> None:
        """Of several, which are fitted one after another."""
        self.y = np.ascontiguousarray(self.all_targets[:, column])

    def bind(self, loss: Loss, fit_intercept: bool, targets: Floats, weights: Floats, seed: int) -> None:
        self.loss, self.bias, self.targets, self.weights = loss, float(fit_intercept), targets, weights
        self._seed = seed
        vars(self).pop("random", None)
        self.entries = written_zeros(self.n_rows, loss.width)
        self._evaluations: dict[int | None, Evaluation] = {}
        self._tables: dict[_core.Matrix, _core.Table] = {}
        self._states: dict[type, Any] = {}

    @property
    def table(self) -> _core.Table:
        """The kernels' view of the matrix, the loss and what is kept for each row."""
        if self.matrix not in self._tables:
            by_row = self.targets, self.weights, self.entries, self.offset
            self._tables[self.matrix] = _core.Table(self.matrix, self.loss.kernel(), self.bias, *by_row)
        return self._tables[self.matrix]

    def numbers(self, columns: np.ndarray) -> np.ndarray:
        """What the matrix calls these columns of the model, or -1 for those that it leaves out."""
        return columns if self.numbering is None else self.numbering.index(np.ascontiguousarray(columns))

    @cached_property
    def random(self) -> np.random.Generator:
        return np.random.default_rng([self._seed, self.n_rows])

    def reduce_to(self, matrix: _core.Matrix) -> "Shard":
        """Make a shard of the same rows with other columns, and keep it as `reduction`."""
        self.reduction = Shard(matrix, self.y, self.sample_weight, self.offset)
        self.reduction.bind(self.loss, bool(self.bias), self.targets, self.weights, self._seed)
        self.reduction.idle_threads = self.idle_threads
        return self.reduction

    def forget(self) -> None:
        """What solvers have kept here."""
        self.entries[:] = 0
        self._states.clear()
        vars(self).pop("reduction", None)

    def state(self, kind: type[State]) -> State:
        """What a solver keeps with these rows, under a class of its own. It is made on first use."""
        if kind not in self._states:
            self._states[kind] = kind()
        return self._states[kind]

    @property
    def width(self) -> int:
        return self.loss.width if hasattr(self, "loss") else 1

    @cached_property
    def rows(self) -> Indices:
        return np.arange(self.n_rows)

    @property
    def entries_per_row(self) -> float:
        """With the intercept's."""
        return self.matrix.n_entries / max(self.n_rows, 1) + 1

    def is_intercept(self, columns: Indices) -> bool:
        """Whether the list holds the intercept's column alone, on which sums need no pass over X."""
        return len(columns) == 1 and self.numbers(columns)[0] == self.matrix.n_columns

    def zero_model(self) -> Floats:
        return written_zeros(self.matrix.n_columns + 1, self.loss.width)

    def put(self, vector: np.ndarray, columns: Indices, values: np.ndarray) -> None:
        """vector[columns] = values, for those of the model's columns that the matrix has."""
        if self.numbering is None:
            vector[columns] = values
        else:
            numbers = self.numbers(columns)
            vector[numbers[numbers >= 0]] = values[numbers >= 0]

    def take(self, vector: Floats, columns: Indices) -> Floats:
        """vector[columns], with zeros for those of the model's columns that the matrix lacks."""
        numbers = self.numbers(columns)
        values = vector[numbers]
        values[numbers < 0] = 0
        return values

    def positions(self, columns: Indices, first: int = 0) -> np.ndarray:
        """For the kernels that select columns: these are numbered from `first`, and all others are -1."""
        positions = np.full(self.matrix.n_columns + 1, -1, np.int32)
        self.put(positions, columns, np.arange(first, first + len(columns)))
        return positions

    def chunks(self, cost_per_entry: float = 1, n_rows: int | None = None) -> Iterator[tuple[int, int]]:
        """Ranges that cover the rows, or the first `n_rows` numbers, each a fraction of a second's work."""
        n_rows = self.n_rows if n_rows is None else n_rows
        self.count_work(cost_per_entry, n_rows)
        return self.ranges(n_rows, max(int(CHUNK_WORK / (self.entries_per_row * cost_per_entry)), 1))

    def count_work(self, cost_per_entry: float, n_rows: int) -> None:
        self.work += n_rows * max(cost_per_entry / (2 * self.width), 1)  # a visit is two products

    def ranges(self, count: int, length: int) -> Iterator[tuple[int, int]]:
        for start in range(0, count, length):
            if self.cancelled:
                raise InterruptedError("the fit was cancelled")
            yield start, min(start + length, count)

    def evaluate(
        self, x: Floats, with_gradient: bool = True, key: int | None = None, keep: int | None = None
    ) -> tuple[float, float, Floats]:
        """The weighted sums of the losses, of the squared slopes and of the gradients.

        `at` has this evaluation from now on, and of the earlier ones only `keep`; or without a key, all of
        them.
        """
        margins, slopes = self.new_evaluation(key, keep)
        total, gradient = 0.0, self.zero_model() if with_gradient else None
        for start, stop in self.chunks(self.loss.width):
            total += self.table.evaluate(start, stop, x, margins, slopes, gradient)
        return (
            total,
            _core.weighted_squares(self.weights, slopes),
            np.zeros(0) if gradient is None else gradient,
        )

    def new_evaluation(self, key: int | None, keep: int | None = None) -> Evaluation:
        """Arrays to fill, kept as by `evaluate`. Those of an evaluation that is dropped are used again."""
        stale = [old for old in self._evaluations if old is None or (key is not None and old != keep)]
        dropped = [self._evaluations.pop(old) for old in stale]
        self._evaluations[key] = dropped[0] if dropped else Evaluation(*np.empty((2, *self.entries.shape)))
        return self._evaluations[key]

    def at(self, key: int | None) -> Evaluation:
        return self._evaluations[key]

    def slopes_at(self, margins: Floats) -> Floats:
        """Of all rows."""
        slopes = np.empty_like(margins)
        _core.evaluate_losses(self.table.loss, margins, self.targets, self.weights, slopes)
        return slopes

    def curvature(self, key: int | None) -> Floats:
        return self.loss.curvature_at(*self.at(key), self.targets)

    def with_offset(self, products: Floats) -> Floats:
        """The margins of all rows, from their products with a model."""
        return products if self.offset is None else products + self.offset[:, None]

    def multiply(self, rows: Indices, x: Floats) -> Floats:
        """These rows' products with x, which leave out the offset."""
        margins = np.empty((len(rows), x.shape[1]))
        for start, stop in self.chunks(x.shape[1], len(rows)):
            _core.multiply(self.matrix, self.bias, rows[start:stop], x, margins[start:stop])
        return margins

    def correlate(self, rows: Indices, slopes: Floats, total: Floats | None = None) -> Floats:
        """The weighted sum of these rows times their `slopes`, which is added to `total` if that is given."""
        if total is None:
            total = written_zeros(self.matrix.n_columns + 1, slopes.shape[1])
        scales = (self.weights if rows is self.rows else self.weights[rows])[:, None] * slopes
        for start, stop in self.chunks(slopes.shape[1], len(rows)):
            _core.accumulate(self.matrix, self.bias, rows[start:stop], scales[start:stop], total)
        return total

    def hessian_product(self, rows: Indices, curvatures: Floats, x: Floats) -> Floats:
        """With the Hessian of these rows, whose `curvatures` include their weights."""
        total, is_coupled = self.zero_model(), self.loss.couples_outputs
        for start, stop in self.chunks(2 * self.width, len(rows)):
            part = slice(start, stop)
            _core.add_hessian_product(
                self.matrix, self.bias, rows[part], curvatures[part], is_coupled, x, total
            )
        return total

    def column_squares(self, rows: Indices, scales: Floats) -> Floats:
        """The sum of these rows' squared entries times their `scales`, for each output."""
        total = self.zero_model()
        for start, stop in self.chunks(self.width, len(rows)):
            _core.add_column_squares(self.matrix, self.bias, rows[start:stop], scales[start:stop], total)
        return total

    def multiply_on(self, columns: Indices, rows: Indices, coefficients: Floats) -> Floats:
        """`multiply`, for a model that is zero but on these columns."""
        if not len(columns) or self.is_intercept(columns):
            return np.tile(self.bias * coefficients.sum(axis=0), (len(rows), 1))
        x = self.zero_model()
        self.put(x, columns, coefficients)
        return self.multiply(rows, x)

    def correlate_on(self, columns: Indices, slopes: Floats) -> Floats:
        """`correlate` for all rows, on these columns."""
        if not len(columns) or self.is_intercept(columns):
            return np.tile(self.bias * (self.weights @ slopes), (len(columns), 1))
        return self.take(self.correlate(self.rows, slopes), columns)

    def correlate_many(self, slopes: list[Floats]) -> Floats:
        """`correlate` for all rows and each of several sets of slopes, along the first axis.

        With an intercept each set must sum to zero, so that centring a column makes no difference.
        """
        matrix, stacked = self.matrix, np.hstack(slopes)
        if matrix.is_sparse or matrix.arrays[0].dtype != np.float64:
            most_parts = matrix.n_entries / max(matrix.n_columns, 1e6 / stacked.shape[1])
            sums = self.in_parts(
                lambda part: self.correlate(self.rows[part], stacked[part]), self.n_rows, most_parts
            ).T
        else:
            self.count_work(stacked.shape[1], self.n_rows)
            scaled = stacked * self.weights[:, None]
            sums = np.empty((stacked.shape[1], matrix.n_columns + 1))
            np.matmul(scaled.T, matrix.arrays[0], out=sums[:, :-1])
            sums[:, -1] = 0
        return np.ascontiguousarray(sums.reshape(len(slopes), -1, sums.shape[1]).transpose(0, 2, 1))

    def uncentred_columns(self, columns: Indices) -> Floats:
        """A dense copy of them, as the caller gave them."""
        values, *structure = self.matrix.arrays
        block = np.zeros((self.n_rows, len(columns)))
        as_given = _core.Matrix(values, self.matrix.n_columns, *structure)
        _core.gather(as_given, self.rows, np.ones(self.n_rows), self.positions(columns), block)
        return block

    def in_parts(self, task: Callable[[slice], Floats], count: int, most_parts: float) -> Floats:
        """The sum of a task over even parts of `count` items, with a part for each of the idle threads."""
        if self.idle_threads is None or min(most_parts, count) < 2:
            return task(slice(count))
        threads = self.idle_threads.ask(lambda shard: [shard])
        n_parts = int(min(len(threads), most_parts, count))

        def part(thread: Shard) -> Floats | float:
            at = threads.index(thread)
            return task(slice(count * at // n_parts, count * (at + 1) // n_parts)) if at < n_parts else 0.0

        try:
            return np.asarray(self.idle_threads.ask(part))
        except BaseException:
            self.cancelled = True  # or Ctrl-C would wait for the others
            raise

    def squared_norms(self, scales: Floats) -> Floats:
        """Each row's squared length, its intercept included, with column j's square times scales[j]."""
        norms = np.empty(self.n_rows)
        for start, stop in self.chunks():
            _core.squared_row_norms(self.matrix, start, stop, scales, norms)
        return norms + self.bias * scales[-1]
