"""The schema: all that the encoder has learned of a table. docs/formats.md lists its keys.

It is dicts, lists, strings, numbers and `Levels`, so that a model file or a pickle can hold it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import Any, Literal, NamedTuple

import numpy as np

from adsaga._encoding.settings import Settings

Schema = dict[str, Any]
Feature = dict[str, Any]  # one of a schema's "columns"

REVISION = 3


#: It joins the words of a pair of levels. Unlike the separators of ASCII, it is no white space.
JOINER = "\x7f"
RARE = "(rare)"
#: A column with this role may hold anything, and is read as a hash of each cell.
CLUSTER_ROLE = "cluster"


class Block(NamedTuple):
    """Adjacent columns of the matrix, made of one column of the table or of one pair of them.

    It is `depth` runs of equal width, and a row has at most one entry in each. Only splines make several.
    """

    name: str
    columns: tuple[str, ...]  # of the table
    feature: Feature  # which has its levels or its knots, if any
    source: int  # of its values, counting through the schema's columns and then its crosses
    form: Literal["number", "indicator", "levels", "hashed"]
    labels: Sequence[tuple[str, ...]]  # for each run its name, or the text around and within a level's
    factor: int | None = None  # a column of numbers that multiplies the entries
    start: int = 0
    width: int = 0

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.width)

    @property
    def depth(self) -> int:
        return len(self.labels)

    @property
    def run(self) -> int:
        """The width of a run."""
        if self.form == "levels":
            n_levels = self.feature.get("n_levels", len(self.feature["categories"]))  # see `parts`
            return n_levels - self.n_skipped + (1 if self.feature.get("rare") else 0)
        return self.width if self.form == "hashed" else 1

    @property
    def n_skipped(self) -> int:
        """A reference is the first of the categories, and has no column."""
        return 1 if self.form == "levels" and self.feature.get("reference") else 0

    @property
    def reference(self) -> str | None:
        return self.feature["categories"][0] if self.n_skipped else None

    def names(self, offsets: np.ndarray | None = None) -> list[str]:
        """Of its columns, or of those at some offsets from its start."""
        offsets = np.arange(self.width) if offsets is None else offsets
        if self.form == "hashed":
            return [f"{self.name} {offset}" for offset in offsets.tolist()]
        if self.form != "levels":
            return [self.labels[offset][0] for offset in offsets.tolist()]
        runs, places = np.divmod(offsets, self.run)
        words = self.feature["categories"].at(places + self.n_skipped)
        if "of" in self.feature:
            before, within = self.labels[0]
            rare = f"{self.name}={RARE}"
            return [rare if word is None else before + word.replace(JOINER, within, 1) for word in words]
        return [
            (RARE if word is None else word).join(self.labels[run])
            for word, run in zip(words, runs.tolist(), strict=True)
        ]


def terms_of(schema: Schema) -> list[Block]:
    """A block for each column, each indicator and each interaction. The hashed ones share their columns."""
    columns, bits = schema["columns"], schema["settings"]["hash_bits"]
    terms: list[Block] = []
    hashed: list[Block] = []
    start = 0
    for block in _unplaced(columns, schema.get("crosses", ())):
        if block.form == "levels" and bits is not None:
            hashed.append(block)
            continue
        terms.append(block._replace(start=start, width=block.depth * block.run))
        start += terms[-1].width
    return terms + [block._replace(start=start, width=2**bits, form="hashed") for block in hashed]


def _unplaced(columns: Sequence[Feature], crosses: Sequence[Feature]) -> Iterator[Block]:
    for number, feature in enumerate(columns):
        name = feature["name"]
        if feature["kind"] == "text":
            yield Block(name, (name,), feature, number, "levels", [(f"{name}=", "")])
        else:
            yield Block(name, (name,), feature, number, "number", [(each,) for each in _numbers(feature)])
    for number, feature in enumerate(columns):
        if feature.get("indicator"):
            name = f"{feature['name']} is missing"
            yield Block(name, (feature["name"],), feature, number, "indicator", [(name,)])
    for number, cross in enumerate(crosses, len(columns)):
        yield _cross_block(cross, number, columns)


def _cross_block(cross: Feature, number: int, columns: Sequence[Feature]) -> Block:
    i, j = cross["of"]
    pair = first, second = columns[i]["name"], columns[j]["name"]
    name = f"{first}:{second}"
    labels: list[tuple[str, ...]]
    if cross["kind"] == "text":
        return Block(name, pair, cross, number, "levels", [(f"{first}=", f":{second}=")])
    if columns[i]["kind"] == "text":
        labels = [(f"{first}=", f":{each}") for each in _numbers(columns[j])]
        return Block(name, pair, columns[i], i, "levels", labels, j)
    if columns[j]["kind"] == "text":
        labels = [(f"{each}:{second}=", "") for each in _numbers(columns[i])]
        return Block(name, pair, columns[j], j, "levels", labels, i)
    labels = [(f"{one}:{other}",) for one in _numbers(columns[i]) for other in _numbers(columns[j])]
    return Block(name, pair, columns[i], i, "number", labels, j)


def _numbers(feature: Feature) -> list[str]:
    """The names of what a column of numbers becomes: itself, or its splines."""
    if "knots" not in feature:
        return [feature["name"]]
    return [f"{feature['name']} spline {at + 1}" for at in range(len(feature["knots"]) + 1)]


def blocks_of(schema: Schema) -> list[Block]:
    """The layout of a table's matrix, with all that is hashed as one block at its end."""
    terms = terms_of(schema)
    hashed = [term for term in terms if term.form == "hashed"]
    if not hashed:
        return terms
    columns = tuple(dict.fromkeys(name for term in hashed for name in term.columns))
    joint = Block("hash", columns, {}, -1, "hashed", [("hash",)], None, hashed[0].start, hashed[0].width)
    return [*terms[: -len(hashed)], joint]


def matrix_width(schema: Schema) -> int:
    blocks = blocks_of(schema)
    return blocks[-1].span.stop if blocks else 0


def names_of(schema: Schema, positions: np.ndarray | None = None) -> list[str]:
    """Of the matrix's columns, or of some: "city=Oslo" for a level, the index for a LIBSVM column."""
    if "columns" not in schema:
        positions = np.arange(schema["n_features"]) if positions is None else positions
        return list(map(str, (positions + schema.get("index_base", 1)).tolist()))
    blocks = blocks_of(schema)
    if positions is None:
        return [name for block in blocks for name in block.names()]
    names = np.empty(len(positions), object)
    owners = np.searchsorted([block.span.stop for block in blocks], positions, side="right")
    order = np.argsort(owners, kind="stable")
    for some in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1) if len(order) else ():
        block = blocks[owners[some[0]]]
        names[some] = block.names(positions[some] - block.start)
    return names.tolist()


def level_mask(schema: Schema) -> np.ndarray:
    """Which columns of a table's matrix are of levels or of gaps, and not of numbers."""
    blocks = blocks_of(schema)
    are_levels = [block.form != "number" and block.factor is None for block in blocks]
    return np.repeat(are_levels, [block.width for block in blocks])


def forget_look_ups(schema: Schema) -> None:
    """Once a fit's rows are encoded."""
    for feature in [*schema["columns"], *schema.get("crosses", ())]:
        if "categories" in feature:
            feature["categories"].forget_look_up()


def is_plain(schema: Schema) -> bool:
    """Whether finite numbers in the table's columns are its matrix as they are."""
    columns = schema["columns"]
    are_numbers = all(each["kind"] == "number" and not each.keys() & {"log", "knots"} for each in columns)
    return are_numbers and len(columns) == schema["n_features"]


def is_from_frame(schema: Any) -> bool:
    """If so, the model's `n_features_in_` counts the table's columns, and otherwise those of the matrix."""
    return isinstance(schema, dict) and schema.get("source") in ("frame", "array")


def schema_of_numbers(names: Sequence[str], *, has_header: bool, **more: Any) -> Schema:
    """Of a table of plain numbers. Each feature also gets the keys in `more`."""
    return {
        "revision": REVISION,
        "columns": [{"name": name, "kind": "number", **more} for name in names],
        "settings": asdict(Settings()),
        "n_features": len(names),
        "layout": list(names),
        "header": has_header,
    }


def is_schema(schema: Any) -> bool:
    """Whether a value has the form of a schema, of any revision. One from a model file may be anything."""
    match schema:
        case {"n_features": int(width), "columns": list(columns), "layout": list(layout), "header": bool()}:
            extras = schema.get("extras", {})
            is_sound = (
                all(map(_is_feature, columns))
                and _are_settings(schema)
                and _has_width(schema, width)
                and all(isinstance(name, str) for name in [*layout, schema.get("delimiter", "")])
                and isinstance(extras, dict)
                and all(_is_feature(each) and each["kind"] == "number" for each in extras.values())
                and {column["name"] for column in [*columns, *extras.values()]} <= set(layout)
            )
        case {"n_features": int()}:
            is_sound = not schema.keys() & {"columns", "extras"} and schema.get("index_base") in (None, 0, 1)
        case _:
            return False
    target = schema.get("target", {"kind": "number"})
    # A target may lack a name.
    return is_sound and isinstance(target, dict) and _is_feature({**target, "name": ""})


def _has_width(schema: Schema, width: int) -> bool:
    """An earlier revision has neither settings nor crosses."""
    if schema.get("revision") != REVISION:
        return "crosses" not in schema and matrix_width(schema | {"settings": asdict(Settings())}) == width
    return matrix_width(schema) == width


def _are_settings(schema: Schema) -> bool:
    """Whether the settings are sound, and the columns and the crosses have what those need."""
    columns, crosses = schema["columns"], schema.get("crosses", [])
    try:
        is_current = schema.get("revision") == REVISION
        settings = Settings(**schema["settings"]) if is_current else Settings()
        if is_current and asdict(settings).keys() != schema["settings"].keys():
            return False
        for cross in crosses:
            first, second = (columns[at]["kind"] for at in cross["of"])
            if min(cross["of"]) < 0 or (cross["kind"] == "text") != (first == second == "text"):
                return False
    except (IndexError, KeyError, TypeError, ValueError):
        return False
    texts = (each for each in [*columns, *crosses] if each["kind"] == "text")
    has_levels = settings.hash_bits is None
    return all(map(_is_feature, crosses)) and all(("categories" in each) == has_levels for each in texts)


def _is_feature(column: Any) -> bool:
    match column:
        case {"name": str(), "kind": "text"}:
            n_rows, n_scarce = column.get("rows", 0), column.get("scarce_rows", 0)
            are_counts = isinstance(n_rows, int) and isinstance(n_scarce, int) and 0 <= n_scarce <= n_rows
            levels = column.get("categories", [])
            if not (are_counts and _are_words(levels)):
                return False
            n_levels = column.get("n_levels", len(levels))
            return isinstance(n_levels, int) and n_levels >= (1 if column.get("reference") else 0)
        case {"name": str(), "kind": "number" | "date"}:
            return all(_CHECKS[key](column[key]) for key in column.keys() & _CHECKS.keys())
    return False


def _are_knots(knots: Any) -> bool:
    if not (isinstance(knots, list) and len(knots) > 1 and all(isinstance(each, float) for each in knots)):
        return False
    return bool(np.isfinite(knots).all() and (np.diff(knots) > 0).all())


def _are_words(words: Any) -> bool:
    if isinstance(words, list):
        return all(isinstance(word, str) for word in words)
    from adsaga._encoding.levels import Levels

    return isinstance(words, Levels)


#: For the keys that a column of numbers or dates may have.
_CHECKS: dict[str, Callable[[Any], bool]] = {
    "notation": lambda value: isinstance(value, str),
    "unit": lambda value: isinstance(value, str),
    "mean": lambda value: isinstance(value, float),
    "knots": _are_knots,
    "categories": _are_words,
    "ticks": _are_words,
}


def spelling(value: object) -> str:
    """One text for a level or a class, from a file or from Python: 1.0 is 1, and True is true."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return str(int(value) if isinstance(value, float | np.floating) and value.is_integer() else value)
