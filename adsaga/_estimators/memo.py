"""The finished steps of a long fit, which need not be done again if the fit must start over."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

Result = TypeVar("Result")


@dataclass(frozen=True)
class Memo:
    """The default one knows nothing and keeps nothing."""

    known: Mapping[Hashable, Any] = field(default_factory=dict)
    keep: Callable[[Hashable, Any], object] = lambda step, result: None

    def recall(self, step: Hashable, compute: Callable[[], Result]) -> Result:
        if step in self.known:
            return self.known[step]
        result = compute()
        self.keep(step, result)
        return result
