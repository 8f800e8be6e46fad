"""From tables of Arrow columns to a data set, with every decision shared by all ranks."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import chain, starmap
from operator import or_
from typing import Protocol

import numpy as np
import pyarrow as pa

from adsaga._encoding.cells import Tally
from adsaga._encoding.columns import Column, batch_text, column_of
from adsaga._encoding.derived import marked
from adsaga._encoding.kinds import Habits, choose_feature, choose_kind, value_feature, with_notations
from adsaga._encoding.matrix import encode, shape_of
from adsaga._encoding.migration import upgraded
from adsaga._encoding.parts import schema_for_part
from adsaga._encoding.reading import Values
from adsaga._encoding.schema import (
    CLUSTER_ROLE,
    Feature,
    Schema,
    blocks_of,
    forget_look_ups,
    schema_of_numbers,
    terms_of,
)
from adsaga._encoding.settings import Settings
from adsaga._encoding.statistics import (
    Statistics,
    described,
    first_twins,
    identifiers,
    learn_schema,
    warn_of_twins,
)
from adsaga._encoding.strangers import Strangers
from adsaga._encoding.words import NO_LABEL, TEXT, Words, among, tidy
from adsaga._messages import counted, listing, quote
from adsaga.io._dataset import Options, Result
from adsaga.io._limits import MAX_COLUMNS
from adsaga.io._matching import check_supposed_target, plan_known_columns, plan_new_columns, settings_for
from adsaga.io._passes import Batches
from adsaga.io._receivers import Receiver
from adsaga.io._rows import Gaps, RowReader
from adsaga.io._table import Table
from adsaga.io._team import Team

# The stretches of the progress that the passes fill. The first reads the files, and tallies their cells.
FIRST_PASS = 0.0, 0.4
_SECOND_PASS = 0.4, 0.7


class Progress(Protocol):
    def begin_pass(self, start: float, stop: float) -> None: ...
    def report(self, fraction: float) -> None: ...


class TableReader:
    """Every rank goes through the same methods in the same order, and meets the others in `team`."""

    def __init__(self, batches: Batches, options: Options, team: Team, progress: Progress) -> None:
        self.batches, self.options, self.team, self._progress = batches, options, team, progress
        self.headings = list(dict.fromkeys(chain.from_iterable(team.gather(batches.headings))))
        self.source = self.headings[0].source
        self.hint = ""  # for a list of troubles
        self._texts: dict[int, dict[int, Column]] = {}  # of the held batches, with what they have found
        if all(team.gather(batches.is_surely_empty)):
            self._refuse_no_rows()

    def _refuse_no_rows(self) -> None:
        self.team.raise_troubles()
        raise self.source.error("there are no rows of data")

    def learn_schema(self, receiver: Receiver, *, is_for_fit: bool) -> None:
        """For a fit, each rank but 0 gets a schema with only its own levels."""
        first, options, team = self.headings[0], self.options, self.team
        self.plan = plan_new_columns(self.headings, options)
        chosen, tallies = self._choose_features()
        numbers = list(chosen)
        settings = settings_for(first, options)
        features = marked(list(chosen.values()), settings)
        reader = self._row_reader(features, [tallies[at] for at in numbers], options.missing or "error")
        statistics, gaps = self._describe(reader, numbers, settings)
        if options.categorical or options.categorical_features == "named":
            texts = [each for each in reader.features if each["kind"] == "text" and "role" not in each]
            settings.categorical_features = [feature["name"] for feature in texts]
        has_troubles = any(team.gather(lambda: bool(team.troubles)))

        def decide(parts: list[Statistics | None]) -> list[Schema]:
            whole = self._learn(reader.features, reduce(or_, filter(None, parts)), settings, has_troubles)
            return [whole, *(schema_for_part(whole, part) if is_for_fit else whole for part in parts[1:])]

        schema = team.consult(statistics, decide)
        del statistics  # whose words are as large as the levels, several times over
        team.raise_troubles(self.hint)
        reader.report(gaps, self.n_rows, self.source)
        schema |= {"layout": first.names, "header": first.has_header, "delimiter": first.delimiter}
        self._progress.begin_pass(_SECOND_PASS[1], 1)
        team.run(lambda: self._encode(reader, numbers, schema, None, receiver, schema))
        forget_look_ups(schema)

    def follow_schema(self, given: Schema, receiver: Receiver) -> None:
        options, team = self.options, self.team
        schema = self._as_table(given)
        features = [*schema["columns"], *self._known_extras(given)]
        self.plan = plan_known_columns(self.headings, options, schema | {"columns": features})
        if self.plan.supposed:
            tables = (table for _, table in self.batches.each())
            team.run(lambda: check_supposed_target(tables, self.plan, schema, team))
        if options.with_target:
            features.append({**schema.get("target", {}), "name": self.plan.target, "role": "target"})
        tallies = self._tally(
            lambda number, column: Counter() if features[number].get("kind") == "text" else column.tally()
        )
        if options.with_target:
            features[-1].setdefault("kind", choose_kind(tallies[-1], is_target=True))
        missing = options.missing or schema["settings"]["missing"]
        if missing in ("fill", "indicate") and any(
            each["kind"] != "text" and "mean" not in each for each in schema["columns"]
        ):
            raise self.source.error(
                f"--missing {missing} needs the means of the columns, which this model lacks"
            )
        reader, strangers = self._row_reader(features, tallies, missing), Strangers()
        self._progress.begin_pass(FIRST_PASS[1], 1)
        gaps = team.run(
            lambda: self._encode(reader, range(len(features)), schema, strangers, receiver, given)
        )
        team.raise_troubles()
        gaps = reduce(or_, team.gather(lambda: gaps))
        reader.report(gaps, self.n_rows, self.source)
        policy = options.unseen or schema["settings"]["unseen"]
        reduce(or_, team.gather(lambda: strangers)).report(schema, policy, gaps.n_kept, team)

    def _as_table(self, schema: Schema) -> Schema:
        """A model fitted to LIBSVM text or to an array takes so many numbers."""
        if "columns" in schema:
            return schema
        if (width := schema["n_features"]) > MAX_COLUMNS:
            raise self.source.error(f"the model has {width:,} columns, too many for a table")
        names = [str(number + 1) for number in range(width)]
        return upgraded(schema | schema_of_numbers(names, has_header=False))

    def _known_extras(self, schema: Schema) -> list[Feature]:
        known = {each["name"]: each for each in schema.get("extras", {}).values()}
        extras = {
            role: known.get(name, {"name": name, "kind": "number"})
            for role, name in self.options.extras.items()
        }
        name, named = self.options.extras.get("weight"), [each for each in self.headings if each.has_header]
        if name and schema.get("header") and any(each.find(name) is None for each in named):
            self.team.warn("There is no column {} of weights, so rows count alike", name)
            del extras["weight"]
        return [feature | {"role": role} for role, feature in extras.items()]

    def _parts(self, *, is_last: bool = False) -> Iterator[tuple[Table, list[Column]]]:
        """Each batch that has rows, with the columns of the plan but for those that are only kept."""
        n_read = len(self.plan.names) - self.plan.n_kept
        for at, table in self.batches.each(is_last=is_last):
            self.team.stop_if_abandoned()
            if not table.n_rows:
                continue
            texts = {} if at is None else self._texts.pop(at, {})
            columns = [
                texts[number] if number in texts else self._column(table, number) for number in range(n_read)
            ]
            if not texts:
                batch_text(columns)
            if at is not None and not is_last:
                self._texts[at] = {number: each for number, each in enumerate(columns) if each.form == "text"}
            yield table, columns

    def _column(self, table: Table, number: int) -> Column:
        heading = table.heading
        position = self.plan.positions[heading.source][number]
        array = table.columns[position]
        try:
            return column_of(array, is_declared=position in heading.declared, is_quoted=heading.is_typed)
        except pa.ArrowException as error:
            cause = f"column {quote(self.plan.names[number])} holds {array.type}, not numbers or text"
            raise heading.source.error(f"{cause}; --ignore leaves it out") from error

    def _kept(self, table: Table) -> list[tuple[str, pa.ChunkedArray]]:
        numbers = range(len(self.plan.names) - self.plan.n_kept, len(self.plan.names))
        return [(self.plan.names[number], self._column(table, number).array.cast(TEXT)) for number in numbers]

    def _tally(self, examine: Callable[[int, Column], Tally]) -> list[Tally]:
        """The sum over all rows of what `examine` finds in each column of the plan. It counts them too."""

        def of_own_rows() -> list[Tally]:
            sums: list[Tally] = [Counter() for _ in range(len(self.plan.names) - self.plan.n_kept)]
            self._n_own_rows = 0
            for table, columns in self._parts():
                self._n_own_rows += table.n_rows
                for total, more in zip(sums, starmap(examine, enumerate(columns)), strict=True):
                    total.update(more)
            return sums

        first, *others = self.team.gather(of_own_rows)
        self.n_rows = sum(self.team.gather(lambda: self._n_own_rows))
        if not self.n_rows:
            self._refuse_no_rows()
        return [sum((some[number] for some in others), tally) for number, tally in enumerate(first)]

    def _choose_features(self) -> tuple[dict[int, Feature], list[Tally]]:
        """The features, the extras and the target, by their numbers in the plan; and the plan's tallies."""
        first, options, plan = self.headings[0], self.options, self.plan
        as_text = {first.names[at] for at in first.select(options.categorical, "--categorical")}
        roles = {first.names[first.require(name, f"--{role}")]: role for role, name in options.extras.items()}
        if len((roles.keys() & plan.names) - {plan.target, *as_text}) < len(options.extras):
            flags = " and ".join(f"--{role}" for role in options.extras)
            raise first.source.error(f"a column for {flags} must be no other flag's column")

        def examine(number: int, column: Column) -> Tally:
            name, chosen = plan.names[number], options.categorical_features
            if roles.get(name) == CLUSTER_ROLE:
                return Counter()
            is_typed_text = first.is_typed and column.form == "text" and name not in (plan.target, *roles)
            if name in as_text or (chosen == "from_dtype" and is_typed_text):
                return Counter(declared=1)
            return column.tally() if name in roles or chosen == "named" else column.evidence()

        tallies = self._tally(examine)
        used = self._used_columns(tallies, {plan.target, *as_text, *roles})
        extras = [number for number in used if plan.names[number] in roles]
        others = [number for number in used if plan.names[number] not in roles]
        if len(others) < (2 if options.with_target else 1):
            cause = f"there are no features in the columns {listing(first.names)}"
            raise first.source.error(f"{cause}; if the cells were not told apart, give the --delimiter")
        target = self._choose_target(others)
        features = {}
        for at in (at for at in others if at != target):
            if options.categorical_features == "named" and not tallies[at]["declared"]:
                features[at] = value_feature(plan.names[at], tallies[at])
            else:
                features[at] = choose_feature(plan.names[at], tallies[at], self.team)
        for at in extras:
            features[at] = {"name": plan.names[at], "kind": "number", "role": roles[plan.names[at]]}
        if target is not None:
            feature = choose_feature(plan.names[target], tallies[target], self.team, is_target=True)
            features[target] = feature | {"role": "target"}
        return features, tallies

    def _used_columns(self, tallies: Sequence[Tally], asked_for: set[str | None]) -> list[int]:
        """A column without a name is left out if it is empty, or is the first."""
        first, used = self.headings[0], []
        for number, position in enumerate(self.plan.positions[first.source]):
            tally, is_named = tallies[number], first.labels[position] or not first.has_header
            is_filled = tally["filled"] or tally["hash"] or tally["declared"]
            if is_named or self.plan.names[number] in asked_for or (is_filled and position):
                used.append(number)
            elif is_filled:
                note = "Left out the first column: it has no name, as an index of rows has none"
                self.team.note(note, is_warning=any(tally[key] for key in (".", ",", "number?", "date")))
        return used

    def _choose_target(self, numbers: Sequence[int]) -> int | None:
        first, plan = self.headings[0], self.plan
        if not self.options.with_target:
            return None
        if plan.target:
            return plan.names.index(plan.target)
        n_own = len(first.names) - first.n_from_folders
        last = max(reversed(numbers), key=lambda number: plan.positions[first.source][number] < n_own)
        if not first.ends_with_target:
            self.hint = f"The target is the last column, {quote(plan.names[last])} (see --target)"
            self.team.note(self.hint)
        return last

    def _row_reader(self, features: Sequence[Feature], tallies: Sequence[Tally], missing: str) -> RowReader:
        options = self.options
        delimiter = max((heading.delimiter for heading in self.headings), key=";".__eq__)
        is_csv = not all(heading.is_typed for heading in self.headings)
        habits = Habits(options.decimal, options.date_order, is_csv, delimiter, options.schema)
        features = with_notations(features, tallies, habits, self.team)
        return RowReader(features, missing, options, self.team)

    def _describe(
        self, reader: RowReader, numbers: Sequence[int], settings: Settings
    ) -> tuple[Statistics | None, Gaps]:
        """The statistics of this rank's rows, whose cells it checks, and the gaps of all."""

        def of_own_rows() -> tuple[Statistics | None, Gaps]:
            statistics, gaps, n_done = None, reader.no_gaps(), 0
            for table, columns in self._parts():
                values, more_gaps = reader.read(table, [columns[at] for at in numbers], checks=True)
                more = Statistics.of(values, reader.features, settings, with_means=True)
                statistics = more if statistics is None else statistics | more
                gaps |= more_gaps
                n_done += table.n_rows
                self._progress.report(n_done / self._n_own_rows)
            return statistics.compact() if statistics and self.team.rank else statistics, gaps

        self._progress.begin_pass(*_SECOND_PASS)
        statistics, gaps = self.team.run(of_own_rows)
        return statistics, reduce(or_, self.team.gather(lambda: gaps))

    def _learn(
        self, features: Sequence[Feature], statistics: Statistics, settings: Settings, has_troubles: bool
    ) -> Schema:
        team, n_features = self.team, sum("role" not in feature for feature in features)
        schema = learn_schema(features[:n_features], statistics, settings, team)
        for feature, summary in zip(features[n_features:], statistics.columns[n_features:], strict=True):
            plain = {key: value for key, value in feature.items() if key != "role"}
            plain = described(plain, summary, Settings())
            warn_of_twins(plain, first_twins(plain), team)
            if feature["role"] == "target":
                schema["target"] = plain
            else:
                schema.setdefault("extras", {})[feature["role"]] = plain
        if has_troubles:  # its warning would not be seen
            for feature in (each for each in schema["columns"] if identifiers(each)):
                name = feature["name"]
                team.troubles[name] = f"{identifiers(feature)} {quote(name)}", 0, "", ["--ignore", name]
        if texts := [term.name for term in terms_of(schema) if term.form in ("levels", "hashed")]:
            width = sum(block.width for block in blocks_of(schema) if block.form in ("levels", "hashed"))
            made = counted(width, "one-hot feature" if settings.hash_bits is None else "hashed feature")
            team.note(f"Made {made} of the text in {{}}", *texts)
        checked = [*(schema["columns"] if self.options.missing == "drop" else ()), schema.get("target", {})]
        for feature in checked:
            if "categories" in feature and among(feature["categories"].words, NO_LABEL).any():
                team.warn("A word such as NA or ? in {} is a category, not an empty cell", feature["name"])
        return schema

    def _encode(
        self,
        reader: RowReader,
        numbers: Sequence[int],
        schema: Schema,
        strangers: Strangers | None,
        receiver: Receiver,
        given: Schema,
    ) -> Gaps:
        """This rank's rows, as being of the `given` schema. New ones, with `strangers`, are checked."""
        n_features, gaps, n_done = len(schema["columns"]), reader.no_gaps(), 0
        others = reader.features[n_features:]
        types = {each["role"]: str if each["kind"] == "text" else float for each in others}
        receiver.begin(given, shape_of(schema), self._n_own_rows, types)
        for table, columns in self._parts(is_last=True):
            values, more = reader.read(table, [columns[at] for at in numbers], checks=strangers is not None)
            gaps |= more
            if not self.team.troubles:  # or else the rest is only checked
                X = encode(values[:n_features], schema, strangers)
                pairs = zip(values[n_features:], others, strict=True)
                vectors = {feature["role"]: _as_vector(each, feature, strangers) for each, feature in pairs}
                y = vectors.pop("target", None)
                receiver.add(
                    Result(X, y, given, self._kept(table), vectors, [(table.heading.source, more.n_kept)])
                )
            n_done += table.n_rows
            self._progress.report(n_done / self._n_own_rows)
        return gaps


def _as_vector(values: Values, feature: Feature, strangers: Strangers | None) -> np.ndarray:
    """Classes are spelled as the model's are."""
    if not isinstance(values, Words):
        return values
    words = np.array(tidy(values.words).to_pylist(), object)
    if strangers is not None and "categories" in feature:
        places, is_respelled = feature["categories"].match(values.words)
        strangers.add_spellings(feature, values, places, is_respelled)
        words[is_respelled] = feature["categories"].words.take(places[is_respelled]).to_pylist()
    return words.astype(str)[values.codes]
