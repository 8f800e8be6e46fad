"""Set-up: the shards agree on classes, weights and column scales, by the same sums however many they are."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from adsaga import _core
from adsaga._data.labels import class_indices, distinct
from adsaga._data.layout import contiguous, packed_if_mostly_zero
from adsaga._data.moments import centre, column_moments, deviations
from adsaga._data.problem import CONSTANT_KEY, Problem
from adsaga._data.questions import Largest, LogOfSum, Shards
from adsaga._data.shard import Shard
from adsaga._objective.links import LOG
from adsaga._objective.losses import loss_type, make_loss
from adsaga._objective.losses.base import Loss
from adsaga._objective.losses.deviances import Tweedie
from adsaga._objective.penalty import Penalty
from adsaga._types import HUGE, Floats, Labels


@dataclass(frozen=True)
class Objective:
    """What to minimise, as far as that is known before the data is seen."""

    loss: str
    penalty: Penalty
    fit_intercept: bool
    classifies: bool
    parameters: Mapping[str, Any] = field(default_factory=dict)  # the loss's own, if it has one
    class_weight: Mapping[Any, float] | str | None = None
    standardize: bool = False
    is_level: np.ndarray | None = None  # the columns that `standardize` leaves as they are


def first_question(classifies: bool) -> Callable[[Shard], Any]:
    """It needs nothing from the server, so a remote worker can answer before it is asked."""
    return _count_labels if classifies else _count_targets


def survey(shards: Shards, objective: Objective, *, may_centre: bool, seed: int = 0) -> Problem:
    """Bind every shard to the objective. It may be called again, as after a shard is lost."""
    (n_rows, total_weight, has_offset), tally = shards.ask(first_question(objective.classifies))
    if n_rows == 0:
        raise ValueError("there are no rows to fit")
    if not 0 < total_weight < np.inf:
        raise ValueError("sample_weight must have a finite sum, and must not be zero for every row")
    if objective.classifies:
        label_weights, label_types = tally
        classes = _agreed_classes(label_weights, label_types)
        class_totals = np.array([label_weights[label] for label in classes.tolist()])
        scales = _class_weights(objective.class_weight, classes, class_totals)
        total_weight, target_sums = scales @ class_totals, scales * class_totals
    else:
        target_sum, negated_least, largest = tally
        classes, scales, target_sums = None, np.ones(1), np.array([target_sum])
        _check_targets(
            objective.loss, np.array([-negated_least.value, largest.value]), target_sum / total_weight
        )
    loss = make_loss(objective.loss, len(scales), objective.parameters)
    target_means, penalty = target_sums / total_weight, objective.penalty
    if has_offset and loss.width > 1:
        raise ValueError(f"an offset needs two classes, but y has {loss.width}")
    intercepts = loss.intercept_guess(target_means) if objective.fit_intercept else np.zeros(loss.width)
    if has_offset and objective.fit_intercept:
        intercepts = _intercepts_with_offset(shards, loss, intercepts)
    n_dense, n_sparse, zero_loss, constant_loss, moments = shards.ask_by_column(
        _bind, None, loss, objective.fit_intercept, intercepts, classes, scales / total_weight * n_rows, seed
    )
    for sums in moments:
        sums /= n_rows
    of_columns = [each[:-1] for each in moments]
    if objective.standardize:
        column_scales = deviations(shards, of_columns, n_rows)
        if objective.is_level is not None:
            column_scales[objective.is_level] = 1
        penalty = penalty.scaled(column_scales)
    centres = centre(shards, of_columns, n_rows) if may_centre and objective.fit_intercept else None
    means, squares, densities = moments
    means[-1], squares[-1], densities[-1] = objective.fit_intercept, objective.fit_intercept, 1
    problem = Problem(
        shards,
        loss,
        penalty,
        objective.fit_intercept,
        classes,
        n_rows,
        n_dense,
        n_sparse,
        means,
        squares,
        densities,
        centres,
        target_means,
        loss.size_of_targets(target_means, zero_loss / n_rows),
        intercepts,
        constant_loss / n_rows,
        float(total_weight),
    )
    if penalty.is_bounded and problem.constant_model()[:-1].any():
        problem = replace(problem, constant_loss=problem.check_constant_model().loss)
    if not problem.constant_loss < loss.largest_value:
        raise ValueError(
            f"loss={objective.loss!r} overflows at the smallest coefficients allowed: check the size of y, "
            "of the bounds, and of the offset, which is added to the margin (so give an exposure's logarithm)"
        )
    return problem


def _check_targets(loss: str, extremes: Floats, mean: float) -> None:
    targets = loss_type(loss).targets
    targets.check(loss, extremes)
    for side, end, is_inside in (
        ("above", targets.low, mean > targets.low),
        ("below", targets.high, mean < targets.high - 1e-12),
    ):
        if np.isfinite(end) and not is_inside:
            raise ValueError(
                f"loss={loss!r} needs some y {side} {end:g}, but every y that has any weight is {end:g}"
            )


def _intercepts_with_offset(shards: Shards, loss: Loss, without: Floats) -> Floats:
    """Under a log link, Tweedie's best, which has a closed form. Otherwise the offset's mean is taken off."""
    if loss.link is LOG:
        falling, rising = shards.ask(_slope_terms, loss.power if isinstance(loss, Tweedie) else 1.0)
        return np.array([falling.value - rising.value])
    total, weight = shards.ask(_offset_sum)
    return without - total / weight


def _offset(shard: Shard) -> Floats:
    return np.zeros(shard.n_rows) if shard.offset is None else shard.offset


def _offset_sum(shard: Shard) -> tuple[float, float]:
    return float(shard.sample_weight @ _offset(shard)), float(shard.sample_weight.sum())


def _slope_terms(shard: Shard, power: float) -> tuple[LogOfSum, LogOfSum]:
    weights, offset = shard.sample_weight, _offset(shard)
    return LogOfSum.of((1 - power) * offset, weights * shard.y), LogOfSum.of((2 - power) * offset, weights)


def _census(shard: Shard) -> tuple[int, float, int]:
    if shard.offset is not None:
        _check_size("offset", np.abs(shard.offset).max(initial=0))
    with np.errstate(over="ignore"):
        return shard.n_rows, float(shard.sample_weight.sum()), shard.offset is not None


def _count_targets(shard: Shard) -> tuple[tuple[int, float, int], tuple[float, Largest, Largest]]:
    """The census, the targets' weighted sum, minus the least of them, and the largest."""
    y = np.asarray(shard.y, np.float64)
    least, largest = float(y.min(initial=np.inf)), float(y.max(initial=-np.inf))
    _check_size("y", max(largest, -least))
    return _census(shard), (float(np.vdot(shard.sample_weight, y)), Largest(-least), Largest(largest))


def _count_labels(shard: Shard) -> tuple[tuple[int, float, int], tuple[dict[Any, float], dict[Any, int]]]:
    """The census, each label's weight, and the labels' type."""
    if shard.n_rows == 0:
        return _census(shard), ({}, {})
    labels = distinct(shard.y)
    totals = np.bincount(class_indices(labels, shard.y), shard.sample_weight, len(labels))
    return _census(shard), (dict(zip(labels.tolist(), totals, strict=True)), {labels.dtype: 1})


def _agreed_classes(label_weights: dict[Any, float], label_types: dict[np.dtype, int]) -> Labels:
    if len({isinstance(label, str) for label in label_weights}) > 1:
        raise ValueError("y mixes text labels and numbers")
    return np.array(sorted(label_weights), np.result_type(*label_types))


def _class_weights(class_weight: Mapping[Any, float] | str | None, classes: Labels, totals: Floats) -> Floats:
    labels = classes.tolist()
    if class_weight is None:
        scales = np.ones(len(labels))
    elif isinstance(class_weight, str):  # "balanced"
        scales = np.divide(totals.mean(), totals, out=np.zeros(len(labels)), where=totals > 0)
    else:
        # As in scikit-learn, a class that this fold lacks may be named, so long as no other goes unnamed.
        unknown = [label for label in class_weight if label not in labels]
        if unknown and any(label not in class_weight for label in labels):
            raise ValueError(f"class_weight names {unknown}, but the classes are {labels}")
        scales = np.array([class_weight.get(label, 1.0) for label in labels], float)
        if not (np.isfinite(scales) & (scales >= 0)).all():
            raise ValueError(f"class_weight must be finite and not negative, but it is {class_weight}")
    weighted = classes[scales * totals > 0].tolist()
    if len(weighted) < 2:
        found = f"only one class, {weighted[0]!r}," if weighted else "no class"
        raise ValueError(f"a classifier needs at least two classes, but y has {found} with any weight")
    return scales


def _bind(
    shard: Shard,
    loss: Loss,
    fit_intercept: bool,
    intercepts: Floats,
    classes: Labels | None,
    scales: Floats,
    seed: int,
) -> tuple[int, int, float, float, tuple[Floats, ...]]:
    """It leaves the shard checked at the constant model, which saves the first solver a round."""
    if classes is None:
        targets, weights = contiguous(shard.y, np.float64), shard.sample_weight * scales[0]
        # A log link sizes the targets by their mean.
        zero_loss = 0.0 if loss.link is LOG else _loss_at_zero(loss, targets, weights)
    else:
        indices = class_indices(classes, shard.y) if shard.n_rows else np.zeros(0, np.intp)
        targets, weights = indices.astype(np.float64), shard.sample_weight * scales[indices]
        zero_loss = _loss_at_zero(loss, np.zeros(1), weights.sum(keepdims=True))  # as of any other class
    shard.matrix.centre(None)
    shard.matrix = packed_if_mostly_zero(shard.matrix, shard.chunks())
    shard.weights = weights
    moments = column_moments(shard)
    largest = int(moments[1].argmax())  # or the first NaN
    column = largest if shard.numbering is None else shard.numbering.members[largest]
    _check_size("X", math.sqrt(moments[1, largest] / max(weights.sum(), 1)), f" in column {column}")
    shard.bind(loss, fit_intercept, targets, weights, seed)
    margins, slopes = shard.new_evaluation(CONSTANT_KEY)
    margins[:] = shard.with_offset(intercepts)
    constant_loss = _core.evaluate_losses(shard.table.loss, margins, targets, weights, slopes)
    n_sparse = shard.matrix.n_entries if shard.matrix.is_sparse else 0
    return shard.matrix.n_entries - n_sparse, n_sparse, zero_loss, constant_loss, tuple(moments)


def _loss_at_zero(loss: Loss, targets: Floats, weights: Floats) -> float:
    margins = np.zeros((len(targets), loss.width))
    return _core.evaluate_losses(loss.kernel(), margins, targets, weights, np.empty(margins.shape))


def _check_size(name: str, size: float, where: str = "") -> None:
    if not size <= HUGE:
        raise ValueError(f"Input {name} contains NaN, infinity or a value too large (over {HUGE:g}){where}")
