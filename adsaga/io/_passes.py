"""One rank's batches of rows, which can be gone through several times in bounded memory."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adsaga._encoding.threads import for_each
from adsaga._encoding.words import Words
from adsaga.io._batches import read_batches, read_heading
from adsaga.io._dataset import Options
from adsaga.io._sources import Part, Source
from adsaga.io._table import Heading, Table
from adsaga.io._team import Team

_LEAST_NARROWED_ROWS = 10_000


@contextmanager
def returning_memory() -> Iterator[None]:
    """Have Arrow allocate as the solver will, which can then use what the batches leave.

    Arrow's own pool keeps what is freed, and reserves whole gibibytes, which count towards a limit on data.
    """
    before = pa.default_memory_pool()
    pa.set_memory_pool(pa.system_memory_pool())
    try:
        yield
    finally:
        pa.set_memory_pool(before)
        before.release_unused()
        pa.system_memory_pool().release_unused()


class Batches:
    """It holds the first parts, up to a budget of bytes. The others are read again for each pass."""

    def __init__(
        self,
        parts: Sequence[Part],
        formats: Mapping[Source, str],
        options: Options,
        team: Team,
        *,
        seek: bool,
        budget: int,
    ) -> None:
        self._formats, self._options, self._team, self._seek = formats, options, team, seek
        self.held: list[Table] = []
        self._others = list(parts)
        while self._others and (batches := self._within(self._others[0], budget)) is not None:
            self.held += batches
            budget -= sum(map(_size, batches))
            if formats[self._others.pop(0).source] == "csv":  # its text, now that it is packed
                pa.default_memory_pool().release_unused()
        self._lengths: dict[int, int] = {}  # of the other parts, once they have been read

    def _read(self, part: Part, team: Team) -> Iterator[Table]:
        return read_batches(part, self._formats[part.source], self._options, team, seek=self._seek)

    def _within(self, part: Part, budget: int) -> list[Table] | None:
        if part.stop - part.start > budget:  # batches are seldom smaller than their file
            return None
        batches = []
        with closing(self._read(part, self._team)) as reading:  # type: ignore[type-var]
            for batch in reading:
                batches.append(batch._replace(columns=for_each(_narrowed, batch.columns, batch.n_rows)))
                if (budget := budget - _size(batches[-1])) < 0:
                    self._team.troubles.pop(part.source, None)  # or its bad rows would be counted twice
                    return None
        return batches

    def is_surely_empty(self) -> bool:
        return not self._others and not any(batch.n_rows for batch in self.held)

    def headings(self) -> list[Heading]:
        others = (
            read_heading(part, self._formats[part.source], self._options, self._team) for part in self._others
        )
        return list(dict.fromkeys([*(batch.heading for batch in self.held), *others]))

    def each(self, *, is_last: bool = False) -> Iterator[tuple[int | None, Table]]:
        """Each batch in order, after its number if it is held. The last pass lets go of those."""
        for number in range(len(self.held)):
            yield number, self.held.pop(0) if is_last else self.held[number]
            if is_last:  # or they would stay with the allocator while the matrix grows
                pa.default_memory_pool().release_unused()
        for at, part in enumerate(self._others):
            n_rows = 0
            # What there is to say of a part is said once.
            for batch in self._read(part, Team() if at in self._lengths else self._team):
                n_rows += batch.n_rows
                if n_rows > self._lengths.get(at, n_rows):
                    break
                yield None, batch
            if n_rows != self._lengths.setdefault(at, n_rows):
                raise part.source.error("the file has changed while it was being read")


def _narrowed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Its integers or its codes in the fewest bytes, which halves a log. Fresh memory costs time too."""
    if len(column) < _LEAST_NARROWED_ROWS:
        return column
    if pa.types.is_dictionary(column.type) and column.type.value_type in (pa.string(), pa.large_string()):
        words, codes = Words.of(column)
        narrow = codes.astype(np.min_scalar_type(-len(words)), copy=False)
        return pa.chunked_array([pa.DictionaryArray.from_arrays(narrow, words, safe=False)])
    if pa.types.is_signed_integer(column.type) and column.null_count < len(column):
        least, largest = pc.min_max(column).as_py().values()
        return column.cast(
            pa.from_numpy_dtype(np.min_scalar_type(min(least, -max(largest, 0) - 1))), safe=False
        )
    return column


def _size(batch: Table) -> int:
    return sum(column.get_total_buffer_size() for column in batch.columns)
