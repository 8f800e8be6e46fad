"""The previous model as the start of a fit. Its coefficients are matched with the new ones by name."""

from typing import Any

import numpy as np

from adsaga._data.problem import Problem
from adsaga._encoding.schema import Block, Schema, blocks_of
from adsaga._types import Floats, Indices


def previous_model(estimator: Any, problem: Problem, width: int) -> Floats:
    """For the `width` columns that the estimator has now noted. A coefficient that is new starts at zero."""
    coefficients = np.atleast_2d(np.asarray(estimator.coef_, float))
    has_classes = hasattr(estimator, "classes_") and problem.classes is not None
    if has_classes and len(coefficients) != problem.shape[1]:
        raise ValueError(
            f"warm_start needs the classes of the previous fit, {estimator.classes_.tolist()}, but y has "
            f"{np.asarray(problem.classes).tolist()}; set warm_start=False to start afresh"
        )
    rows = coefficients.T
    old = vars(estimator).get("_previous_schema")
    new = vars(estimator).get("schema_")
    if old and new and len(rows) == old["n_features"] and (sources := _positions(old, new)) is not None:
        rows = np.where(sources[:, None] >= 0, rows[sources], 0.0)
    x = np.vstack([rows, np.broadcast_to(estimator.intercept_, len(coefficients))])
    if x.shape != (width + 1, problem.shape[1]) or not np.isfinite(x).all():
        raise ValueError(
            f"warm_start needs finite coefficients for {width} features and "
            f"{problem.shape[1]} outputs, but coef_ has shape {coefficients.shape}"
        )
    return x


def _positions(old: Schema, new: Schema) -> Indices | None:
    """Where each new coefficient was among the old, or -1. None if only one of the two has names."""
    if "columns" not in old and "columns" not in new:  # those of LIBSVM files are their indices
        sources = np.arange(new["n_features"]) + (new.get("index_base") or 0) - (old.get("index_base") or 0)
        return np.where(sources < old["n_features"], sources, -1)
    if old.get("header") != new.get("header"):
        return None
    sources = np.full(new["n_features"], -1)
    earlier = {_identity(block): block for block in blocks_of(old)}
    for block in blocks_of(new):
        if (match := earlier.get(_identity(block))) is not None:
            offsets = _offsets_within(match, block)
            sources[block.span] = np.where(offsets >= 0, match.start + offsets, -1)
    return sources


def _identity(block: Block) -> tuple[str, str, int, bool]:
    return block.name, block.form, block.depth, bool(block.feature.get("log"))


def _offsets_within(old: Block, new: Block) -> Indices:
    """Where each of the new block's columns was in the old one, or -1."""
    if new.form != "levels":  # a hash is taken modulo the width, so it can be followed into more bits
        return np.arange(new.width) % old.width if new.width >= old.width else np.full(new.width, -1)
    # Rare levels share a run's last coefficient, which unseen levels get too. A reference has none.
    offsets = np.full(new.run, old.run - 1 if old.feature.get("rare") else -1)
    places = old.feature["categories"].find(new.feature["categories"].words[new.n_skipped :])
    np.copyto(offsets[: len(places)], places - old.n_skipped, where=places >= 0)
    return np.where(offsets >= 0, offsets + old.run * np.arange(new.depth)[:, None], -1).ravel()
