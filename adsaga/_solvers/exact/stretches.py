"""A path's finished fits, side by side. Singly, small ones take Python longer to hand on than to solve."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from adsaga._engine import costs
from adsaga._engine.tuning import ORDER
from adsaga._solvers.exact.subproblem import Point, Subproblem
from adsaga._solvers.grams import BLOCK_CELLS
from adsaga._types import Floats


class Stretch(NamedTuple):
    """The first axis of each field is that of some consecutive alphas."""

    x: Floats
    objectives: Floats
    gaps: Floats
    endings: Sequence[str | None]


def in_stretches(points: Iterator[Point], problem: Subproblem) -> Iterator[Stretch]:
    """The last point for each alpha. A stretch is so short that nobody waits for it, or misses its memory."""
    n_entries, size = problem.shard.matrix.n_entries + 1, len(problem.lengths) * problem.shard.width
    length = math.ceil(min(ORDER * costs.NEGLIGIBLE / n_entries, BLOCK_CELLS / ORDER / size))
    last_points = (point for point in points if point.ending)
    while stretch := _stacked(list(islice(last_points, length))):
        yield stretch


def _stacked(points: list[Point]) -> Stretch | None:
    if not points:
        return None
    x, objectives, gaps, _, _, endings = zip(*points, strict=True)
    return Stretch(np.array(x) if len(x) > 1 else x[0][None], np.array(objectives), np.array(gaps), endings)
