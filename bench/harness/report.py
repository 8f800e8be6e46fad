"""How the benchmarks present themselves: verdicts, Markdown tables, the machine, and the files."""

import json
import math
import os
import platform
import re
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

RESULTS = Path(__file__).parents[1] / "results"


class Verdict(NamedTuple):
    """``met`` is None if the run did not measure enough to tell."""

    goal: str
    met: bool | None
    evidence: str

    def __str__(self) -> str:
        word = {True: "met", False: "NOT MET", None: "not measured"}[self.met]
        return f"- **{word}**: {self.goal}" + (f" ({self.evidence})" if self.evidence else "")


def judge_each(
    goal: str, ratios: dict[str, float | None], expected: int, *, least: float = 0.0, most: float = math.inf
) -> Verdict:
    """A goal that every workload must meet. One miss fails it, and only ``expected`` passes meet it."""
    measured = {name: ratio for name, ratio in ratios.items() if ratio is not None}
    if misses := [f"{name} {ratio:.2f}" for name, ratio in measured.items() if not least <= ratio <= most]:
        return Verdict(goal, False, ", ".join(misses))
    if not measured:
        return Verdict(goal, None if expected else True, "" if expected else "no such workload")
    closest = (min if least else max)(measured, key=measured.__getitem__)
    evidence = f"closest: {closest} {measured[closest]:.2f}"
    if len(measured) < expected:
        return Verdict(goal, None, f"holds on the {len(measured)} of {expected} that ran; {evidence}")
    return Verdict(goal, True, evidence)


def judge_mean(goal: str, ratios: dict[str, float | None], expected: int, least: float) -> Verdict:
    """A goal for the geometric mean, which only all ``expected`` ratios can decide."""
    goal += ", in geometric mean"
    measured = [ratio for ratio in ratios.values() if ratio is not None]
    if not measured:
        return Verdict(goal, None, "")
    mean = statistics.geometric_mean(measured) if min(measured) > 0 else 0.0
    met = mean >= least if len(measured) == expected else None
    return Verdict(goal, met, f"{mean:.2f} over {len(measured)} of {expected}")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table, padded so that it also reads well in a terminal."""
    cells = [list(header), *(["" if cell is None else str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def times(ratio: float | None, is_lower_bound: bool = False) -> str | None:
    if ratio is None or not 0 < ratio < math.inf:
        return None
    return f"{'over ' * is_lower_bound}{ratio:.{2 if ratio < 10 else 0}f}x"


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def publish(folder: Path, name: str, sections: Iterable[object], record: Any) -> None:
    """Print the report, and write it as ``name.md`` beside the raw measurements in ``name.json``."""
    text = "\n\n".join(map(str, sections)) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    # JSON has no infinity or NaN: reading Python's spellings back turns them into null.
    record = json.loads(
        json.dumps(record, default=lambda array: array.tolist()), parse_constant=lambda _: None
    )
    (folder / f"{name}.json").write_text(json.dumps(record, indent=1))
    print(f"\n{text}\nWritten to {folder / name}.md and .json")
