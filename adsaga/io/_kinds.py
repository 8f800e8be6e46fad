"""Deciding what a column holds, in which notation and in which unit, from the tallies of all ranks."""

from adsaga._data.encoder import Feature
from adsaga.io._cells import NOTATIONS, Tally
from adsaga.io._dataset import Options
from adsaga.io._errors import listing, quote
from adsaga.io._team import Team

# A column is text only if it has fewer numbers than this share, so that stray words cannot hide numbers.
_NUMBER_SHARE = 0.2


def choose_kind(tally: Tally, *, is_target: bool) -> str:
    """Words such as "12 kg" and "2024-01" are values only if all cells agree: 2011-12 may be a season."""
    n_filled = tally["filled"]
    if tally["boolean"] == n_filled > 0:
        return "text" if is_target else "number"
    if tally["date"] + tally["month"] == n_filled > 0:
        return "date"
    kind = "date" if tally["date"] > tally["number"] else "number"
    has_one_unit = n_filled > 1 and n_filled in _units(tally).values()
    return kind if has_one_unit or tally[kind] >= _NUMBER_SHARE * n_filled else "text"


def proven_notation(kind: str, tally: Tally) -> str | None:
    usual, rival = NOTATIONS.get(kind, ("", ""))
    return rival if tally[rival] > tally[usual] else usual if tally[usual] else None


def choose_notation(
    feature: Feature, tally: Tally, elsewhere: set[str | None], delimiter: str, options: Options, team: Team
) -> str | None:
    """A flag decides; or else the column's cells, those `elsewhere`, the model, and last the delimiter."""
    name, kind, learned = feature["name"], feature["kind"], feature.get("notation")
    if kind == "date" and tally["short year"]:
        team.warn("The years in {} have two digits, and were read as 1969 to 2068", name)
    if kind == "number" and tally["boolean"] == tally["filled"] > 0:
        return "boolean"
    if given := options.decimal if kind == "number" else options.date_order:
        return given
    n_open, shown = tally[f"{kind}?"], elsewhere.intersection(NOTATIONS[kind])
    if notation := proven_notation(kind, tally) or (shown.pop() if len(shown) == 1 else None):
        if (n_open or kind == "date") and learned in NOTATIONS[kind] and learned != notation:
            team.warn("Read {} with the file's own decimal mark or order of dates, not the model's", name)
        return notation
    before = (options.schema or {}).get("delimiter", "")
    delimiter = delimiter or before
    if learned in NOTATIONS[kind] and not (learned == "." and tally["comma"] and before != delimiter == ";"):
        notation = learned
        if n_open and delimiter != before:
            team.warn("Read {} as in the model's data; --decimal or --date-order says otherwise", name)
    elif kind == "number" and n_open and delimiter != ";" and "," not in shown:
        is_small = 0 < tally["digit"] == tally["filled"] - n_open  # beside 7, 1,234 may well be about one
        notation = "." if not tally["comma"] or (delimiter == "," and not is_small) else None
    if notation == "." and n_open and tally["comma"]:
        team.warn("Took the commas in {} to mark thousands (--decimal , says otherwise)", name)
    return notation


def choose_unit(feature: Feature, tally: Tally, file: str, options: Options, team: Team) -> str:
    """A word is a unit only if the model has it, or all cells do; otherwise its cells are no numbers."""
    name, learned, counts = feature["name"], feature.get("unit", ""), _units(tally)
    n_needed = None if options.schema else tally["filled"]
    units = {unit for unit, count in counts.items() if 1 < count == n_needed or not _is_word(unit)}
    unit, *others = sorted((units | {learned}) - {""}) or [""]
    if others:
        cause = f"{file}: column {quote(name)} mixes the units {listing([unit, *others])}"
        cause += f", as the model's data has {quote(learned)}" * bool(learned)
        team.troubles[name] = cause, 0, "", [] if options.schema else ["--ignore", name]
    elif unit == "%" or _is_word(unit):  # without its sign, money is still the same amount
        is_new = "revision" in (options.schema or {}) and not learned
        if is_new or tally[f"unit {unit}"] < tally["filled"]:
            cause = f"Numbers in {{}} come with {quote(unit)} and without, here or in the model's data"
            team.warn(f"{cause}, and were read as they stand{': 15% is 0.15' * (unit == '%')}", name)
    return learned or unit


def _units(tally: Tally) -> dict[str, int]:
    return {key[5:]: count for key, count in tally.items() if key[:5] == "unit "}


def _is_word(unit: str) -> bool:
    return "°" in unit or any(map(str.isalpha, unit))
