"""A fit without the columns that no row stores, which are most of them if words or levels are hashed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from adsaga import _transfer
from adsaga._data.coded_rows import CodedRows, csr_of
from adsaga._data.layout import MAX_COLUMNS, contiguous
from adsaga._data.stored_columns import pays_to_renumber
from adsaga._data.survey import Objective
from adsaga._objective.penalty import Penalty
from adsaga._types import HUGE, Data, Floats

#: With a larger share of the columns in use, a fit gains less than it takes to copy the rows' indices.
_MOST_KEPT = 1 / 3


@dataclass(frozen=True)
class KeptColumns:
    """Those that the solvers see, of so many; or by default, all."""

    columns: np.ndarray | None = None
    width: int = 0

    def count(self, width: int) -> int:
        return width if self.columns is None else len(self.columns)

    def objective(self, whole: Objective) -> Objective:
        if self.columns is None:
            return whole
        is_level = None if whole.is_level is None else whole.is_level[self.columns]
        return replace(whole, penalty=whole.penalty.on(self.columns), is_level=is_level)

    def names(self, of_all: Sequence[str] | None) -> Sequence[str] | None:
        """For messages, where a column without a name goes by its number among all."""
        if self.columns is None:
            return of_all
        return [of_all[at] if of_all else str(at) for at in self.columns.tolist()]

    def model(self, x: Floats) -> Floats:
        """Their rows of a model, and its intercepts."""
        return x if self.columns is None else x[np.append(self.columns, -1)]

    def widened(self, values: Floats) -> Floats:
        """With zeros for the other columns, along the last axis."""
        if self.columns is None:
            return values
        whole = np.zeros((*values.shape[:-1], self.width))
        whole[..., self.columns] = values
        return whole


def without_empty_columns(X: Data, penalty: Callable[[], Penalty]) -> tuple[Data, KeptColumns]:
    """X as it is, unless it is sparse and this pays. The values are not copied."""
    width = X.shape[1]
    is_sparse = isinstance(X, CodedRows) or sparse.issparse(X)
    if not (is_sparse and width <= MAX_COLUMNS and pays_to_renumber(X.size, width)):
        return X, KeptColumns()
    indices = contiguous(X.indices[: X.indptr[-1]], np.int64, np.int32)
    stored = _transfer.ColumnSet(width, [indices])
    count = len(stored.members)
    if not (0 < count < _MOST_KEPT * width and pays_to_renumber(X.size, width - count)):
        return X, KeptColumns()
    if penalty().is_bounded and penalty().clip(np.zeros((width + 1, 1))).any():  # bounds exclude zero
        return X, KeptColumns()
    values = X.values.data if isinstance(X, CodedRows) else X.data[: len(indices)]
    largest = float(max(values.max(initial=0), -values.min(initial=0)))
    if not largest < HUGE:  # the survey will name that column, by the caller's number
        return X, KeptColumns()
    kept = KeptColumns(stored.members.astype(np.intp), width)
    if isinstance(X, CodedRows):
        return replace(X, indices=stored.index(indices), width=count), kept
    return csr_of(values, stored.index(indices), X.indptr, count), kept
