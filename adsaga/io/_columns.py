"""One rank's rows of all files, column by column, and the checks that name a bad cell."""

import re
import shlex
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from adsaga._data.encoder import Feature
from adsaga.io._cells import NOTATIONS, Cells
from adsaga.io._dataset import Options
from adsaga.io._errors import quote
from adsaga.io._matching import Plan
from adsaga.io._table import Table
from adsaga.io._team import Team

FEW = 20  # distinct words; with more, a column of codes teaches little
_NAMES_SHARE = 0.9  # text with more distinct words than this for each row holds names, not categories
_BATCH_CELLS = 2**16
_PLAIN = re.compile(r"[-+\d.,eE ]*")
_TYPED = re.compile(r"u?int|float|double|decimal|timestamp|large_string")


class Rows:
    """The planned columns of some tables, joined. Each is known by its number in the plan."""

    def __init__(self, tables: Sequence[Table], plan: Plan, options: Options, team: Team) -> None:
        self._tables, self._names, self._options, self._team = tables, plan.names, options, team
        self.arrays = [_join(tables, plan, number) for number in range(len(plan.names))]
        # Columns that look alike go together, so that one of words does not slow down those of numbers.
        alike, n_rows = defaultdict(list), len(self.arrays[0])
        for number, array in enumerate(self.arrays[: len(self.arrays) - plan.n_kept]):
            alike[str(array.type), bool(n_rows and _PLAIN.fullmatch(self._cell(number, 0)))].append(number)
        self.cells: dict[int, tuple[Cells, int]] = {}
        size = _BATCH_CELLS // (n_rows + 1) + 1
        for batch in (some[at : at + size] for some in alike.values() for at in range(0, len(some), size)):
            cells = Cells([self.arrays[number] for number in batch])
            self.cells |= {number: (cells, place) for place, number in enumerate(batch)}
        self.tallies = {number: cells.tallies[place] for number, (cells, place) in self.cells.items()}

    def values(self, number: int, notation: str, unit: str = "") -> np.ndarray:
        cells, place = self.cells[number]
        return cells.values(notation, unit)[place]

    def check(self, features: dict[int, Feature], bad: np.ndarray, gaps: np.ndarray, target: object) -> None:
        """Record the troubles of columns, given which of their cells are unreadable and which are empty."""
        n_bad, n_gaps, n_rows, team = bad.sum(axis=1), gaps.sum(axis=1), bad.shape[1], self._team
        for at, (number, feature) in enumerate(features.items()):
            if n_bad[at]:
                self._blame_cells(number, feature, bad[at], is_target=number == target)
            if n_gaps[at]:
                state = "has {cell} for a value" if self._cell(number, gaps[at].argmax()) else "is empty"
                advice = f"; to allow that, give {'--missing drop or ' * (target is not None)}--missing fill"
                remedy = ("", []) if "role" in feature and target is None else (advice, ["--missing", "fill"])
                self._blame(number, gaps[at], "column {name} " + state, *remedy)
        for number, name in ((at, each["name"]) for at, each in features.items() if each["kind"] == "text"):
            is_new = number != target and not self._options.schema and n_rows >= FEW
            if is_new and (n_words := len(self.arrays[number].unique())) > _NAMES_SHARE * n_rows:
                cause = f"{'no two' if n_words == n_rows else 'few'} rows are alike in"
                team.warn(f"{cause.capitalize()} {{}}, which teaches nothing: consider --ignore", name)
                if team.troubles:
                    team.troubles[name] = f"{cause} {quote(name)}", 0, "", ["--ignore", name]

    def blame_doubts(self, number: int, kind: str, unit: str) -> None:
        """Record the cells that have two values, in a column whose notation is open."""
        flag, likelier = ("--date-order", "dmy") if kind == "date" else ("--decimal", ",")
        first, second = (self.values(number, notation, unit) for notation in NOTATIONS[kind])
        choices = " or ".join(f"{flag} {notation}" for notation in NOTATIONS[kind])
        cause = "{cell} in column {name} can be read in two ways; give " + choices
        differ = (first != second) & np.isfinite(first) & np.isfinite(second)
        self._blame(number, differ, cause, "", [flag, likelier])

    def _blame_cells(self, number: int, feature: Feature, is_bad: np.ndarray, *, is_target: bool) -> None:
        cell, name, what = self._cell(number, is_bad.argmax()), feature["name"], feature["kind"]
        if re.fullmatch(r"(?i)[-+]?(inf(inity)?|[\d.]+e\+?\d{3,})", cell):
            what = "finite number"
        elif "unit" in feature and feature["unit"] not in cell:
            what += f" in {feature['unit']}"
        elif any(feature.get("notation") == mark and other in cell for mark, other in (".,", ",.")):
            what += f" with a decimal {'point' if feature['notation'] == '.' else 'comma'}"
        is_settled = self._options.schema or "role" in feature
        ways = [] if is_settled else ["--categorical", "--ignore"][: 2 - is_target]
        advice = "; mend it, or give " + " or ".join(f"{way} {shlex.quote(name)}" for way in ways)
        flags = ways and [ways[-(len(self.arrays[number].unique()) > FEW)], name]
        self._blame(number, is_bad, "{cell} in column {name} is not a " + what, advice * bool(ways), flags)

    def _blame(self, number: int, is_bad: np.ndarray, cause: str, advice: str, flags: list[str]) -> None:
        row, troubles = int(is_bad.argmax()), self._team.troubles
        text = cause.format(cell=quote(self._cell(number, row)), name=quote(self._names[number]))
        for table in self._tables:
            if 0 <= row < table.n_rows and is_bad.any():
                # Finding a line means reading the file again, so a flood of troubles goes without.
                error = table.error(text, row) if len(troubles) < FEW else table.heading.source.error(text)
                troubles[number, advice] = str(error), int(is_bad.sum()), advice, flags
            row -= table.n_rows

    def _cell(self, number: int, row: int | np.integer) -> str:
        value = self.arrays[number][int(row)]
        return str(value).strip() if value.is_valid else ""


def _join(tables: Sequence[Table], plan: Plan, number: int) -> pa.ChunkedArray:
    """Typed numbers and moments stay as they are. All else becomes text, and is read as a CSV file's is."""
    arrays = [table.columns[plan.positions[table.heading.source][number]] for table in tables]
    types = {array.type for array in arrays}
    is_kept = len(types) == 1 and _TYPED.match(str(arrays[0].type))
    if is_kept and len(arrays) == 1:
        return arrays[0]
    common = types.pop() if is_kept else pa.large_string()
    try:
        return pa.chunked_array([chunk for array in arrays for chunk in array.cast(common).chunks], common)
    except pa.ArrowException as error:
        cause = f"column {quote(plan.names[number])} holds {arrays[0].type}, not numbers or text"
        raise tables[0].heading.source.error(f"{cause}; --ignore leaves it out") from error
