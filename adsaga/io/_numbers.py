"""Numbers as spreadsheets write them: 1,234.5 and 1 234,5, (12.50), $7 and 15%."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Stand-ins for a number that is not there. In a text column they are words like any other: NA is Namibia.
NOT_AVAILABLE = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "?", "-", "."}
)

_SPACES = " \u00a0\u202f\u2009'’"


def _grammar(point: str, separators: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}([{separators}]\d{{3}})+|[1-9]\d?([{separators}]\d\d)+[{separators}]\d{{3}}"
    return rf"^[-+]?(({whole})([{point}]\d*)?|[{point}]\d+)([eE][-+]?\d+)?$"


_GRAMMARS = {".": _grammar(".", "," + _SPACES), ",": _grammar(",", "." + _SPACES)}
_DECORATION = r"[\p{Sc}%(−–]|-$"
_UNDRESSING = [
    (r"^[−–]", "-"),
    (r"[\s\pZ]*\p{Sc}[\s\pZ]*", ""),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([^-]+)-$", r"-\1"),
    (r"[\s\pZ]*%$", "e-2"),
]
# Surely meant as a number, though we cannot read it: other scripts' digits, infinity, a bound, a unit.
_NEARLY_A_NUMBER = r"^[-+]?(\p{Nd}+([.,．]\p{Nd}+)?|(?i:inf(inity)?)|∞|[<>~]?\d+[.,]\d+\D{0,8})$"


def matches(words: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(words, pattern).to_numpy(zero_copy_only=False)


def parse_numbers(words: pa.Array) -> dict[str, np.ndarray]:
    """For each decimal mark, the value of each word, or NaN."""
    if matches(words, _DECORATION).any():
        for pattern, replacement in _UNDRESSING:
            words = pc.replace_substring_regex(words, pattern, replacement)
    readings = {}
    for mark, grammar in _GRAMMARS.items():
        fits = matches(words, grammar)
        digits = pc.replace_substring_regex(pc.filter(words, fits), rf"[^-+\deE{mark}]", "")
        readings[mark] = np.full(len(words), np.nan)
        readings[mark][fits] = pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy()
    return readings


def resemble_numbers(words: pa.Array) -> np.ndarray:
    return matches(words, _NEARLY_A_NUMBER)


def units(words: pa.Array) -> list[str]:
    """The currency and percent signs that occur."""
    found = pc.extract_regex(words, r"(?P<unit>[\p{Sc}%])").drop_null()
    return found.field("unit").unique().to_pylist()
