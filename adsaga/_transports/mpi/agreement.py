"""How the ranks introduce themselves, and find out whether they mean the same problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from adsaga._transports.mpi.errors import name_ranks

#: Parameters that may differ between ranks.
_PERSONAL = "n_jobs", "verbose"


@dataclass(frozen=True)
class Introduction:
    sizes: list[int]  # the rows of each of the rank's workers
    terms: Mapping[str, Any]  # a rank has no say on a term that it leaves out
    has_callback: bool


def comparable(terms: Mapping[str, Any]) -> dict[str, Any]:
    """The terms that ranks must share, as values that survive the journey equal."""
    return {name: _plain(value) for name, value in terms.items() if name not in _PERSONAL}


def _plain(value: Any) -> Any:
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return "a random generator"  # rank 0's is the one that counts
    return dict(value) if isinstance(value, Mapping) else value


def agreed_terms(members: Mapping[int, Introduction]) -> dict[str, Any]:
    """Every term's one value. Raises a ValueError that names the ranks if they differ on any."""
    agreed = {}
    for name in dict.fromkeys(name for member in members.values() for name in member.terms):
        camps: list[tuple[Any, list[int]]] = []
        for rank, member in members.items():
            if name in member.terms:
                ranks = next((ranks for value, ranks in camps if value == member.terms[name]), None)
                if ranks is None:
                    camps.append((member.terms[name], [rank]))
                else:
                    ranks.append(rank)
        if len(camps) > 1:
            views = [f"{_brief(value)} on {name_ranks(ranks)}" for value, ranks in camps]
            raise ValueError(f"the ranks disagree on {name}: {'; '.join(views)}")
        agreed[name] = camps[0][0]
    return agreed


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 200 else f"{text[:200]}..."
