"""What empty cells do: stop the reading, take their rows out, or wait to be filled."""

from dataclasses import replace

import numpy as np

from adsaga.io._columns import Column, Rows
from adsaga.io._errors import quote


def apply_policy(policy: str, rows: Rows, columns: dict[int, Column], *, has_target: bool) -> list[Column]:
    """The columns, less the rows that are left out. They are keyed by their numbers; the target is last."""
    gaps = np.array([column.is_missing for column in columns.values()])
    if policy == "error" and gaps.any():
        row = int(gaps.any(axis=0).argmax())
        number = list(columns)[gaps[:, row].argmax()]
        cell = rows.cells[number][row]
        state = f"has {quote(cell)} in place of a value" if cell else "is empty"
        flags = "--missing drop or --missing fill" if has_target else "--missing fill"
        raise rows.error(f"column {quote(rows.names[number])} {state}; to allow that, give {flags}", row)
    keep = ~(gaps[-1] & has_target) if policy == "fill" else ~gaps.any(axis=0)
    if keep.all():
        return list(columns.values())
    return [
        replace(each, values=each.values[keep], is_missing=each.is_missing[keep]) for each in columns.values()
    ]
