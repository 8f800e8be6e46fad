"""Which column of each file plays which part: by name where there are names, or else by position."""

from collections.abc import Sequence
from dataclasses import dataclass

from adsaga.io._dataset import Options, Schema
from adsaga.io._errors import counted, listing, quote
from adsaga.io._sources import Source
from adsaga.io._table import Heading


@dataclass(frozen=True)
class Plan:
    """The columns to read, under the names that the schema gives them."""

    names: list[str]
    target: str | None  # one of `names`; None while it is "the last column", or if none is wanted
    positions: dict[Source, list[int]]  # of the names in each file


def plan_new_columns(headings: Sequence[Heading], options: Options) -> Plan:
    """The first file sets the names and their order."""
    first = headings[0]
    ignored = {first.require(name, "--ignore") for name in options.ignore}
    target = None if options.target is None else first.require(options.target, "--target")
    if target in ignored:
        raise first.source.error(f"--ignore names the target, {quote(first.names[target])}")
    names = [name for position, name in enumerate(first.names) if position not in ignored]
    for heading in headings:
        extra = [label for label in heading.labels if label and first.find(label) is None]
        if extra:
            raise heading.source.error(
                f"{first.source.name} has no column {listing(extra)}; all files need the same"
            )
        if not heading.has_header and len(heading.names) != len(first.names):
            cause = f"there are {counted(len(heading.names), 'column')}, but {len(first.names):,} in"
            raise heading.source.error(f"{cause} {first.source.name}")
    kept = [position for position in range(len(first.names)) if position not in ignored]
    positions = {
        heading.source: _by_name(heading, names) if heading.has_header else kept for heading in headings
    }
    return Plan(names, None if target is None else first.names[target], positions)


def plan_known_columns(headings: Sequence[Heading], options: Options, schema: Schema) -> Plan:
    """The schema's features, and then the target if it is wanted."""
    features = [column["name"] for column in schema["columns"]]
    positions = {}
    for heading in headings:
        if heading.has_header and schema["header"]:
            found = _by_name(heading, features)
            target = _named_target(heading, options, schema, found) if options.with_target else None
        else:
            found, target = _by_position(heading, options, schema, features)
        if options.with_target and target is None:
            raise heading.source.error("there is no target column beside the features; --target names it")
        positions[heading.source] = [*found, target] if options.with_target and target is not None else found
    if not options.with_target:
        return Plan(features, None, positions)
    name = options.target or schema.get("target", {}).get("name") or "target"
    return Plan([*features, name], name, positions)


def _by_name(heading: Heading, names: Sequence[str]) -> list[int]:
    positions = [heading.find(name) for name in names]
    absent = [name for name, position in zip(names, positions, strict=True) if position is None]
    if absent:
        raise heading.source.error(f"there is no column {listing(absent)}; found {listing(heading.names)}")
    return [position for position in positions if position is not None]


def _named_target(heading: Heading, options: Options, schema: Schema, features: list[int]) -> int | None:
    if options.target is not None:
        return heading.require(options.target, "--target")
    if name := schema.get("target", {}).get("name"):
        return heading.require(name, "the target (--target names another)")
    spare = {position for position, label in enumerate(heading.labels) if label} - set(features)
    return spare.pop() if len(spare) == 1 else None


def _by_position(
    heading: Heading, options: Options, schema: Schema, features: list[str]
) -> tuple[list[int], int | None]:
    """The file must hold the columns of the first fit, or those less the target, or the features alone."""
    target_name = schema.get("target", {}).get("name")
    without_target = [name for name in schema["layout"] if name != target_name]
    ignored = {heading.require(name, "--ignore") for name in options.ignore}
    target = len(heading.names) - 1 if heading.ends_with_target else None
    if options.target is not None:
        target = heading.require(options.target, "--target")
    present = [position for position in range(len(heading.names)) if position not in {target, *ignored}]
    for layout in (features, without_target, *([schema["layout"]] if target is None else [])):
        if len(layout) == len(present):
            where = dict(zip(layout, present, strict=True))
            return [where[name] for name in features], where.get(target_name, target)
    cause = f"there are {counted(len(present), 'column')}, but the model has {len(features):,}"
    if len(present) == len(features) + 1:
        cause += "; if one is the target, give its name or number with --target"
    raise heading.source.error(cause)
