"""What the user asks of the encoder, checked."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

MAX_HASH_BITS = 30
MIN_SPLINES = 3  # which make one cubic
MAX_SPLINES = 100
MOST_COMMON = "most_common"
_CHOICES = {"missing": ("error", "fill", "indicate"), "unseen": ("warn", "ignore", "error")}


@dataclass
class Settings:
    """The parameters of `adsaga.Encoder` as plain data, with the names of columns as strings."""

    categorical_features: Any = "auto"
    missing: str = "error"
    unseen: str = "warn"
    min_count: int = 1
    hash_bits: int | None = None
    log: Any = ()
    splines: Any = None
    interactions: Any = ()
    reference: Any = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if not (isinstance(value := getattr(self, name), str) and value in choices):
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
        chosen = self.categorical_features
        if not (isinstance(chosen, str) and chosen in ("auto", "from_dtype")):
            usage = "categorical_features must be 'auto', 'from_dtype' or a list of column names"
            self.categorical_features = _names(chosen, usage)
        self.log = tuple(_names(self.log, "log must be a list of column names"))
        self.splines = _splines(self.splines)
        self.interactions = _pairs(self.interactions)
        self.reference = _references(self.reference)
        if not (_is_whole(self.min_count) and self.min_count >= 1):
            raise ValueError(f"min_count must be a whole number, 1 or more; got {self.min_count!r}")
        self.min_count = int(self.min_count)
        if self.hash_bits is not None:
            self._check_hashing(self.hash_bits)
            self.hash_bits = int(self.hash_bits)

    def _check_hashing(self, bits: Any) -> None:
        if not (_is_whole(bits) and 1 <= bits <= MAX_HASH_BITS):
            raise ValueError(
                f"hash_bits must be None or a whole number from 1 to {MAX_HASH_BITS}; got {bits!r}"
            )
        needs = {
            "min_count": self.min_count > 1,
            "unseen='error'": self.unseen == "error",
            "reference": self.reference is not None,
        }
        for asked in filter(needs.get, needs):
            raise ValueError(f"{asked} needs a dictionary of the levels, which hash_bits does not keep")

    @property
    def keeps_numbers(self) -> bool:
        """Whether columns of finite numbers are features as they are, with nothing to be learned of them."""
        changes = self.named_categorical or self.log or self.splines or self.interactions
        return self.missing == "error" and not (changes or isinstance(self.reference, dict))

    @property
    def named_categorical(self) -> list[str] | None:
        return None if isinstance(self.categorical_features, str) else self.categorical_features


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _splines(given: Any) -> dict[str, int] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise ValueError(f"splines must be a dict such as {{'age': 5}}; got {given!r}")
    for name, count in given.items():
        if not (_is_whole(count) and MIN_SPLINES <= count <= MAX_SPLINES):
            usage = f"splines takes a whole number from {MIN_SPLINES} to {MAX_SPLINES} for each column"
            raise ValueError(f"{usage}; got {count!r} for {name!r}")
    return {str(name): int(count) for name, count in given.items()} or None


def _references(given: Any) -> str | dict[str, str] | None:
    """A level is text, which finds its level as a cell does. None is the gap."""
    if given is None or (isinstance(given, str) and given == MOST_COMMON):
        return given
    if not isinstance(given, Mapping):
        usage = f"reference must be {MOST_COMMON!r} or a dict such as {{'city': 'Oslo'}}"
        raise ValueError(f"{usage}; got {given!r}")
    return {str(name): "" if level is None else str(level) for name, level in given.items()} or None


def _pairs(given: Any) -> tuple[tuple[str, ...], ...]:
    usage = "interactions must be a list of pairs of column names, such as [('site', 'ad')]"
    if isinstance(given, str) or not isinstance(given, Collection):
        raise ValueError(f"{usage}; got {given!r}")
    pairs = [tuple(_names(pair, usage)) for pair in given]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"{usage}; got {given!r}")
    if len(set(map(frozenset, pairs))) < len(pairs):
        raise ValueError(f"interactions has a pair of columns twice: {given!r}")
    return tuple(sorted(pairs) if isinstance(given, set | frozenset) else pairs)


def _names(given: Any, usage: str) -> list[str]:
    if isinstance(given, str) or not isinstance(given, Collection):
        raise ValueError(f"{usage}; got {given!r}")
    names = list(map(str, given))
    return sorted(names) if isinstance(given, set | frozenset) else names
