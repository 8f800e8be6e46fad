"""From tables in files to a data set, with every decision shared by all ranks."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from adsaga.io._cells import Tally
from adsaga.io._columns import Column, Rows
from adsaga.io._csv import read_csv_part
from adsaga.io._dataset import Dataset, Options, Schema
from adsaga.io._errors import MAX_COLUMNS, counted, listing, quote
from adsaga.io._features import (
    count_features,
    describe_columns,
    encode,
    note_kinds,
    note_spellings,
    note_unseen,
)
from adsaga.io._kinds import choose_kind, choose_notation
from adsaga.io._matching import Plan, plan_known_columns, plan_new_columns
from adsaga.io._missing import apply_policy
from adsaga.io._sources import Part, Source
from adsaga.io._table import Heading, Table
from adsaga.io._team import Team
from adsaga.io._text import CutInsideRecord
from adsaga.io._typed_tables import read_array_part, read_parquet_part


def read_table_parts(
    parts: Sequence[Part], formats: Mapping[Source, str], options: Options, team: Team
) -> Dataset:
    def load(*, seek: bool) -> list[Table]:
        return [_read_part(part, formats[part.source], options, seek) for part in parts]

    try:
        tables = team.run(lambda: load(seek=True))
    except CutInsideRecord:
        tables = team.run(lambda: load(seek=False))
    reader = _Reader(tables, options, team)
    return reader.learn_schema() if options.schema is None else reader.follow_schema(options.schema)


def _read_part(part: Part, format: str, options: Options, seek: bool) -> Table:
    if format == "csv":
        return read_csv_part(part, options, seek=seek)
    return read_parquet_part(part) if format == "parquet" else read_array_part(part, format)


class _Reader:
    """Every rank goes through the same methods in the same order, and meets the others in `team`."""

    def __init__(self, tables: Sequence[Table], options: Options, team: Team) -> None:
        self.tables, self.options, self.team = tables, options, team
        found = team.gather(lambda: [(table.heading, table.n_rows) for table in tables])
        self.headings: list[Heading] = list(dict.fromkeys(heading for some in found for heading, _ in some))
        self.source = self.headings[0].source
        self.notes = [note for heading in self.headings for note in heading.notes]
        self.n_rows = sum(n_rows for some in found for _, n_rows in some)
        if self.n_rows == 0:
            raise self.source.error("there are no rows of data")

    def learn_schema(self) -> Dataset:
        first, options = self.headings[0], self.options
        plan = plan_new_columns(self.headings, options)
        rows, tallies = self._survey(plan)
        as_text = {first.names[first.require(name, "--categorical")] for name in options.categorical}
        order = self._choose_columns(plan, tallies, as_text)
        kinds = {
            number: "text"
            if plan.names[number] in as_text
            else choose_kind(tallies[number], is_target=options.with_target and number == order[-1])
            for number in order
        }
        advice = "; mend the cell, or give the column to --categorical or --ignore"
        columns, target = self._read_columns(rows, kinds, tallies, options.missing or "error", advice)
        features = describe_columns(columns, self.team, self.source)
        schema = {
            "n_features": count_features(features),
            "columns": features,
            "layout": first.names,
            "header": first.has_header,
            "fill": options.missing == "fill",
        }
        self.notes += note_kinds(features, self._count_rows(columns)) + note_spellings(features)
        if target is not None:
            schema["target"] = {"name": target.name, "kind": target.kind}
            self.notes += note_spellings(describe_columns([target], self.team, self.source))
        return self._dataset(columns, target, schema)

    def follow_schema(self, given: Schema) -> Dataset:
        schema = given if "columns" in given else self._number_the_columns(given)
        plan = plan_known_columns(self.headings, self.options, schema)
        rows, tallies = self._survey(plan)
        kinds = [feature["kind"] for feature in schema["columns"]]
        if self.options.with_target:
            kinds.append(schema.get("target", {}).get("kind") or choose_kind(tallies[-1], is_target=True))
        missing = self.options.missing or ("fill" if schema.get("fill") else "error")
        if missing == "fill" and any(each.keys() == {"name", "kind"} for each in schema["columns"]):
            raise self.source.error("--missing fill needs means, which only a model fitted to a table has")
        columns, target = self._read_columns(rows, dict(enumerate(kinds)), tallies, missing, "")
        return replace(self._dataset(columns, target, schema), schema=given)

    def _number_the_columns(self, schema: Schema) -> Schema:
        """A model fitted to LIBSVM text or to an array takes so many numbers, in order."""
        width = schema["n_features"]
        if width > MAX_COLUMNS:
            raise self.source.error(f"the model has {width:,} columns, too many for a table")
        names = [str(number + 1) for number in range(width)]
        columns = [{"name": name, "kind": "number"} for name in names]
        return {**schema, "columns": columns, "layout": names, "header": False}

    def _survey(self, plan: Plan) -> tuple[Rows, list[Tally]]:
        rows = self.team.run(lambda: Rows(self.tables, plan))
        found = self.team.gather(lambda: [cells.tally() for cells in rows.cells])
        return rows, [sum(tallies, Counter()) for tallies in zip(*found, strict=True)]

    def _choose_columns(self, plan: Plan, tallies: list[Tally], as_text: set[str]) -> list[int]:
        """The numbers in the plan of the features, and then of the target."""
        first = self.headings[0]
        order = []
        for number, position in enumerate(plan.positions[first.source]):
            is_nameless = first.has_header and not first.labels[position]
            if not is_nameless or plan.names[number] in {plan.target, *as_text}:
                order.append(number)
            elif tallies[number]["filled"] and position == 0:
                self.notes.append("Left out the first column: it has no name, as an index of rows has none")
            elif tallies[number]["filled"]:
                order.append(number)
        if self.options.with_target and order:
            target = order[-1] if plan.target is None else plan.names.index(plan.target)
            if plan.target is None and not first.ends_with_target:
                self.notes.append(
                    f"The target is the last column, {quote(plan.names[target])} (--target names another)"
                )
            order = [*(number for number in order if number != target), target]
        if len(order) < (2 if self.options.with_target else 1):
            cause = f"there are no features in the columns {listing(first.names)}"
            raise self.source.error(f"{cause}; if the cells were not told apart, give the --delimiter")
        return order

    def _read_columns(
        self, rows: Rows, kinds: dict[int, str], tallies: list[Tally], missing: str, advice: str
    ) -> tuple[list[Column], Column | None]:
        """The features and the target, less the rows that are to be left out."""
        table: Tally = Counter()
        for number, kind in kinds.items():
            if kind != "text":
                table.update(tallies[number])
                signs = sorted(key[-1] for key in tallies[number] if key.startswith("unit"))
                if len(signs) > 1:
                    raise self.source.error(
                        f"column {quote(rows.names[number])} mixes the units {listing(signs)}"
                    )
        has_semicolons = any(heading.has_semicolons for heading in self.headings)

        def read(number: int, kind: str) -> Column:
            if kind == "text":
                return rows.read_text(number)
            notation = choose_notation(kind, tallies[number], table, self.options, has_semicolons)
            return rows.read_values(number, kind, notation, advice)

        has_target = self.options.with_target
        whole = self.team.run(lambda: {number: read(number, kind) for number, kind in kinds.items()})
        columns = self.team.run(lambda: apply_policy(missing, rows, whole, has_target=has_target))
        n_kept = self._count_rows(columns)
        what = "an empty target" if missing == "fill" else "an empty cell"
        if n_kept == 0:
            raise self.source.error(f"every row has {what}")
        if n_kept < self.n_rows:
            self.notes.append(f"Left out {counted(self.n_rows - n_kept, 'row')} with {what}")
        return (columns[:-1], columns[-1]) if has_target else (columns, None)

    def _count_rows(self, columns: list[Column]) -> int:
        return sum(self.team.gather(lambda: len(columns[0].values)))

    def _dataset(self, columns: list[Column], target: Column | None, schema: Schema) -> Dataset:
        X, unseen = self.team.run(lambda: encode(columns, schema["columns"], len(columns[0].values)))
        self.notes += note_unseen(self.team.gather(lambda: unseen))
        y = None if target is None else target.as_target()
        return Dataset(X, y, schema, tuple(self.notes))
