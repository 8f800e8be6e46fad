"""Targets. Several, or several labels, get one fit after another, on the same shards, reported as one."""

import time
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._engine.cluster import Cluster
from adsaga._engine.settings import Settings
from adsaga._engine.stopping import Progress
from adsaga._estimators import automatic, inference
from adsaga._estimators.alphas import joined
from adsaga._estimators.single_fit import SingleFit
from adsaga._estimators.targets_on_moments import fits_on_moments
from adsaga._objective.losses import loss_type
from adsaga._types import Floats

#: A margin whose probability rounds to 1.
_SURE_MARGIN = 40.0


def check_named_targets(loss: str, y: Any, values: Floats) -> None:
    """The survey checks the range of y too, but cannot name its columns."""
    names = getattr(y, "column_names", getattr(y, "columns", [getattr(y, "name", None)]))
    for name, column in zip(names, np.atleast_2d(values.T), strict=False):
        if name and isinstance(name, str) and len(column):
            loss_type(loss).targets.check(loss, column, f"column {name!r}")


def solve_each_target(
    fit: SingleFit,
    shape: tuple[int, int],
    cluster: Cluster,
    settings: Settings,
    start: Callable[[Problem], Floats | None],
    observe: Callable[[Progress], None],
    explain: Callable[[str], None],
) -> Progress:
    """`shape` is that of the whole model. Objectives, gaps and epochs add up over the targets."""
    totals = _Totals(shape, start, observe)
    is_least_squares = fit.objective.loss == "squared_error" and not fit.standard_errors
    may_share = is_least_squares and settings.may_skip_stochastic_steps
    shared = (
        fits_on_moments(cluster, fit.objective, settings, shape[1], totals.start) if may_share else iter(())
    )
    for target in range(shape[1]):
        explain(f"target {target + 1} of {shape[1]}")
        if known := next(shared, None):
            explain("on a few rows with the same moments")
            totals.observe(known)
            totals.finish(known)
            continue
        cluster.pause()
        cluster.ledger.n_rows = 0
        cluster.ask(Shard.select_target, target)
        if (
            fit.objective.classifies
            and not fit.standard_errors
            and (constant := _if_constant(cluster, shape, target))
        ):
            totals.observe(constant)
            totals.finish(constant)
            continue
        try:
            totals.finish(fit.solve(cluster, settings, totals.start, totals.observe, explain))
        except ValueError as error:
            raise ValueError(f"{error} (while fitting column {target} of y)") from error
    return replace(totals.result(), classes=np.arange(shape[1]) if fit.objective.classifies else None)


def _if_constant(cluster: Cluster, shape: tuple[int, int], target: int) -> Progress | None:
    """The model of a label that all rows have, or that none has, as may happen to a rare one in a fold."""
    without, with_it = cluster.ask(_weights_by_label)
    if bool(without) == bool(with_it):
        return None
    x = np.zeros((shape[0], 1))
    x[-1] = _SURE_MARGIN if with_it else -_SURE_MARGIN
    history = {name: [0.0] for name in ("epoch", "seconds", "objective", "gap")}
    caveat = f"column {target} of y is {int(with_it > 0)} in every row, so that is always predicted"
    return Progress(x, None, history, "certified", caveat=caveat)


def _weights_by_label(shard: Shard) -> Floats:
    return np.bincount(shard.y.astype(np.intp), shard.sample_weight, 2).astype(float)


def _added(first: dict[str, float], second: dict[str, float]) -> dict[str, float]:
    return {name: first.get(name, 0.0) + second.get(name, 0.0) for name in first | second}


class _Totals:
    """Joins the targets' fits into one model, with one history."""

    def __init__(
        self,
        shape: tuple[int, int],
        start: Callable[[Problem], Floats | None],
        observe: Callable[[Progress], None],
    ) -> None:
        self._began = time.perf_counter()
        self._observe = observe
        # Whoever offers a start looks only at these two.
        self._start = start(cast(Problem, SimpleNamespace(shape=shape, classes=None)))
        self._x = np.zeros(shape) if self._start is None else self._start.copy()
        self._finished: list[Progress] = []
        self._totals: dict[str, float] = {}
        self._epochs_by_solver: dict[str, float] = {}
        self._history: dict[str, list[float]] = {}

    def start(self, _problem: Problem) -> Floats | None:
        return None if self._start is None else self._start[:, [len(self._finished)]]

    def observe(self, progress: Progress) -> None:
        self._x[:, len(self._finished)] = progress.x[:, 0]
        record = _added(self._totals, progress.record)
        for name, value in (record | {"seconds": time.perf_counter() - self._began}).items():
            self._history.setdefault(name, []).append(value)
        epochs = _added(self._epochs_by_solver, progress.epochs_by_solver)
        self._observe(replace(progress, x=self._x.copy(), history=self._history, epochs_by_solver=epochs))

    def finish(self, progress: Progress) -> None:
        self._x[:, len(self._finished)] = progress.x[:, 0]
        self._finished.append(progress)
        self._totals = _added(self._totals, progress.record)
        self._epochs_by_solver = _added(self._epochs_by_solver, progress.epochs_by_solver)

    def result(self) -> Progress:
        """It ends as the target that ended worst."""
        worst = max(self._finished, key=lambda each: (each.ending == "max_iter", each.ending != "certified"))
        warned = [(target, each.warning) for target, each in enumerate(self._finished) if each.warning]
        warning = None
        if warned:
            target, cause = warned[0]
            more = f" (and {len(warned) - 1} more)" if len(warned) > 1 else ""
            warning = f"in column {target} of y{more}: {cause}"
        whole = replace(worst, x=self._x, history=self._history, epochs_by_solver=self._epochs_by_solver)
        attributes = {name: value for each in self._finished for name, value in each.attributes.items()}
        for name in attributes.keys() & {*automatic.ATTRIBUTES, *inference.ATTRIBUTES}:
            values = [each.attributes[name] for each in self._finished]
            attributes[name] = values if isinstance(values[0], dict) else np.array(values)
        caveat = joined(*[each.caveat for each in self._finished if each.caveat][:3])
        return replace(whole, warning=warning, caveat=caveat, attributes=attributes)
