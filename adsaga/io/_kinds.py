"""Deciding what a column holds and in which notation, from the tallies of all ranks."""

from adsaga.io._cells import NOTATIONS, Tally
from adsaga.io._dataset import Options

# A column is text only if it has fewer numbers than this share, so that stray words cannot hide numbers.
_NUMBER_SHARE = 0.2


def choose_kind(tally: Tally, *, is_target: bool) -> str:
    """One of "number", "date" and "text"."""
    if tally["filled"] == 0:
        return "number"
    if tally["boolean"] == tally["filled"]:
        return "text" if is_target else "number"
    kind = "date" if tally["date"] > tally["number"] else "number"
    return kind if tally[kind] >= _NUMBER_SHARE * tally["filled"] else "text"


def choose_notation(
    kind: str, tally: Tally, table: Tally, options: Options, has_semicolons: bool
) -> str | None:
    """The decimal mark, "boolean" or the order of a date. None if the cells leave it open and it matters.

    `table` is the sum of the tallies of all number and date columns.
    """
    if kind == "number" and tally["boolean"] == tally["filled"] > 0:
        return "boolean"
    if given := options.decimal if kind == "number" else options.date_order:
        return given
    usual, rival = NOTATIONS[kind]
    if tally[usual] or tally[rival] or not tally[f"{kind}?"]:
        return rival if tally[rival] > tally[usual] else usual
    if bool(table[usual]) != bool(table[rival]):
        return usual if table[usual] else rival
    if kind == "number" and not (table["comma"] or has_semicolons):
        return "."  # 1.234, and no sign of a country where that is a thousand
    return None
