"""One rank's rows of all files, column by column, and the checks that name a bad cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from adsaga.io._cells import NOTATIONS, Cells, differ
from adsaga.io._errors import DataError, quote
from adsaga.io._matching import Plan
from adsaga.io._table import Table

_CHOICES = {"number": "--decimal . or --decimal ,", "date": "--date-order dmy or --date-order mdy"}


@dataclass
class Column:
    """Values, or for text the position of each cell among `words`."""

    name: str
    kind: str
    values: np.ndarray
    is_missing: np.ndarray
    words: Sequence[str] = ()

    def as_target(self) -> np.ndarray:
        return np.array(self.words, str)[self.values] if self.kind == "text" else self.values.copy()


class Rows:
    """The planned columns of some tables, joined."""

    def __init__(self, tables: Sequence[Table], plan: Plan) -> None:
        self.names = plan.names
        self.cells = [Cells(_join(tables, plan, number)) for number in range(len(plan.names))]
        self.count = sum(table.n_rows for table in tables)
        self._places = [(table.n_rows, table.error) for table in tables]

    def error(self, cause: str, row: int) -> DataError:
        for n_rows, error in self._places:
            if row < n_rows:
                return error(cause, row)
            row -= n_rows
        raise IndexError(row)

    def read_text(self, number: int) -> Column:
        words, codes = self.cells[number].words()
        return Column(
            self.names[number], "text", codes, np.array([not word for word in words], bool)[codes], words
        )

    def read_values(self, number: int, kind: str, notation: str | None, advice: str) -> Column:
        """A column of numbers or dates. The `advice` ends the error about a cell that is neither."""
        cells, name = self.cells[number], quote(self.names[number])
        values, is_missing = cells.values(notation or NOTATIONS[kind][0])
        if notation is None:
            for row in np.flatnonzero(differ(values, cells.values(NOTATIONS[kind][1])[0]))[:1]:
                cause = f"{quote(cells[row])} in column {name} can be read in two ways; give {_CHOICES[kind]}"
                raise self.error(cause, row)
        for row in np.flatnonzero(~np.isfinite(values) & ~is_missing)[:1]:
            what = "a finite number" if np.isinf(values[row]) else f"a {kind}"
            if notation == "," and "." in cells[row]:
                what += " with a decimal comma"
            elif notation == "." and "," in cells[row]:
                what += " with a decimal point"
            raise self.error(f"{quote(cells[row])} in column {name} is not {what}{advice}", row)
        return Column(self.names[number], kind, values, is_missing)


def _join(tables: Sequence[Table], plan: Plan, number: int) -> pa.ChunkedArray:
    """Typed numbers stay as they are. Everything else becomes text, and is then read as a CSV file's is."""
    arrays = [table.columns[plan.positions[table.heading.source][number]] for table in tables]
    types = {array.type for array in arrays}
    common = types.pop() if len(types) == 1 else pa.large_string()
    if not (pa.types.is_integer(common) or pa.types.is_float32(common) or pa.types.is_float64(common)):
        common = pa.large_string()
    chunks = []
    for table, array in zip(tables, arrays, strict=True):
        try:
            chunks += array.cast(common).chunks
        except pa.ArrowException as error:
            cause = f"column {quote(plan.names[number])} holds {array.type}, not numbers or text"
            raise table.heading.source.error(f"{cause}; --ignore leaves it out") from error
    return pa.chunked_array(chunks, common)
