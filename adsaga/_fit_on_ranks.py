"""An estimator's fit as an MPI job: what each rank brings, what rank 0 does, and what all take home."""

import copy
import os
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adsaga._engine.checkpoint import Checkpoint, fingerprint
from adsaga._engine.driver import Progress, solve
from adsaga._engine.settings import Settings
from adsaga._estimators.base import LinearEstimator, worker_report
from adsaga._estimators.progress_bar import progress_bar
from adsaga._problem.problem import Problem
from adsaga._transports.mpi.job import Job, Share
from adsaga._transports.mpi.member import Callback
from adsaga._types import Data, Floats

#: Parameters that may differ between ranks.
_PERSONAL = "n_jobs", "verbose"
_N_COLUMNS, _COLUMN_NAMES = "the number of columns", "the names of the columns"


def share_of(
    estimator: LinearEstimator,
    X: Data,
    y: ArrayLike | None,
    sample_weight: ArrayLike | None,
    callback: Callback | None,
    terms: dict[str, Any],
) -> Share:
    scratch = copy.copy(estimator)  # checking the input notes its columns, and a failed fit must leave none
    scratch.random_state = copy.deepcopy(estimator.random_state)
    rule = scratch._settings().rule
    parameters = scratch.get_params(deep=False)
    terms = terms | {"the estimator": type(estimator).__name__}
    terms |= {name: _comparable(value) for name, value in parameters.items() if name not in _PERSONAL}
    dataset = None
    if (X is None) != (y is None):
        raise ValueError("X and y must both be given, or both be None")
    if X is not None and (_length(X), _length(y)) != (0, 0):
        dataset = scratch._dataset(X, y, sample_weight)
        terms[_N_COLUMNS] = scratch.n_features_in_
        if hasattr(scratch, "feature_names_in_"):
            terms[_COLUMN_NAMES] = scratch.feature_names_in_.tolist()
    return Share(dataset, estimator.n_jobs, terms, rule.needs_shared_rows, callback)


def _length(rows: Any) -> int | None:
    with suppress(TypeError, IndexError):  # the estimator's own checks say what is wrong
        return int(rows.shape[0]) if hasattr(rows, "shape") else len(rows)
    return None


def _comparable(value: Any) -> Any:
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return "a random generator"  # rank 0's is the one that counts
    return dict(value) if isinstance(value, Mapping) else value


@dataclass(frozen=True)
class Outcome:
    progress: Progress
    workers: dict[str, list[Any]]
    lost: list[dict[str, Any]]
    n_columns: int
    column_names: list[str] | None

    def bestow(self, estimator: LinearEstimator) -> None:
        estimator._adopt(self.progress, self.workers)
        estimator.lost_workers_, estimator.n_features_in_ = self.lost, self.n_columns
        vars(estimator).pop("feature_names_in_", None)
        if self.column_names is not None:
            estimator.feature_names_in_ = np.array(self.column_names, object)

    def warn_of_losses(self) -> None:
        if self.lost:
            losses = [f"rank {loss['rank']} ({loss['cause']}, {loss['rows']} rows)" for loss in self.lost]
            message = f"the fit went on without {', '.join(losses)}, so the model is of the remaining rows"
            warnings.warn(message, RuntimeWarning, stacklevel=3)


class Leader:
    """Rank 0's part. After a loss it solves again, from the best model so far, and joins the histories."""

    def __init__(
        self,
        job: Job,
        estimator: LinearEstimator,
        path: str | os.PathLike[str] | None,
        seconds_between: float,
    ) -> None:
        self._job, self._estimator, self._began = job, estimator, time.perf_counter()
        self._settings = estimator._settings(checks_every_epoch=job.has_callbacks or path is not None)
        self._objective = estimator._objective()
        self._checkpoint = None
        if path is not None:
            self._checkpoint = Checkpoint(path, seconds_between, fingerprint(job.cluster, self._objective))
        self._history: dict[str, list[float]] = {}
        self._best: Progress | None = None

    def fit(self, outlasts_losses: bool) -> Outcome:
        job = self._job
        try:
            with progress_bar(self._estimator.verbose, self._estimator.tol) as self._show:
                progress = job.complete(self._attempt, outlasts_losses)
        except BaseException:
            with suppress(OSError):  # which would hide the error that ends the fit
                self._save()
            raise
        self._save()
        workers = worker_report(job.cluster, progress.record["seconds"]) | {"rank": job.worker_ranks}
        progress = replace(progress, history=self._history)
        return Outcome(progress, workers, job.lost, job.terms[_N_COLUMNS], job.terms.get(_COLUMN_NAMES))

    def _save(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save()

    def _attempt(self) -> Progress:
        self._epochs_before = self._history["epoch"][-1] if self._history else 0.0
        self._seconds_before = time.perf_counter() - self._began
        for loss in self._job.lost:
            loss.setdefault("epoch", self._epochs_before)
        return solve(
            self._job.cluster, self._objective, self._remaining_settings(), self._start, self._observe
        )

    def _remaining_settings(self) -> Settings:
        return replace(self._settings, max_iter=max(self._settings.max_iter - int(self._epochs_before), 1))

    def _start(self, problem: Problem) -> Floats | None:
        if self._settings.aided and not self._settings.rule.synchronous:
            self._job.overlap_if_it_pays(problem.size, problem.pass_cost)
        earlier, self._best = self._best, None
        if earlier is not None:
            self._resumed = earlier.x
        elif not self._history:
            saved = None if self._checkpoint is None else self._checkpoint.start
            self._resumed = self._estimator._warm_start(problem) if saved is None else saved
        if self._resumed is not None and self._resumed.shape != problem.shape:
            # A class went with the lost rows, and the file is of more use with the model of all classes.
            self._save()
            self._resumed = self._checkpoint = None
        return self._resumed

    def _observe(self, progress: Progress) -> None:
        record = progress.record
        record["epoch"] += self._epochs_before
        record["seconds"] += self._seconds_before
        for name, value in record.items():
            self._history.setdefault(name, []).append(value)
        if self._best is None or progress.ending == "certified" or record["objective"] <= self._least:
            self._best, self._least = progress, record["objective"]
            if self._checkpoint is not None:
                self._checkpoint.offer(progress)
        self._show(replace(progress, history=self._history))
        self._job.announce(record)
