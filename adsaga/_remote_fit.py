"""An estimator's fit as an MPI job: what each rank brings, what rank 0 does, and what all take home."""

import copy
import math
import os
import time
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import cpu_count, effective_n_jobs
from numpy.typing import ArrayLike

from adsaga._data.problem import Problem
from adsaga._engine.checkpoint import Checkpoint, fingerprint
from adsaga._engine.stopping import Progress
from adsaga._estimators.base import LinearEstimator, worker_report
from adsaga._estimators.progress_bar import Display, progress_bar
from adsaga._transports.remote.job import Job, Share
from adsaga._transports.remote.member import Callback
from adsaga._types import Data, Floats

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
    scratch.random_state = copy.deepcopy(estimator.random_state)  # the seed is drawn later
    rule = scratch._settings().rule
    terms = {"the estimator": type(estimator).__name__} | terms | estimator.get_params(deep=False)
    dataset = None
    if (X is None) != (y is None):
        raise ValueError("X and y must both be given, or both be None")
    if X is not None and (_length(X), _length(y)) != (0, 0):
        dataset = scratch._dataset(X, y, sample_weight)
        terms[_N_COLUMNS] = scratch.n_features_in_
        if hasattr(scratch, "feature_names_in_"):
            terms[_COLUMN_NAMES] = scratch.feature_names_in_.tolist()
    n_workers = effective_n_jobs(estimator.n_jobs)
    n_threads = min(n_workers, cpu_count()) if n_workers > 1 else 1
    return Share(dataset, n_workers, n_threads, terms, rule.needs_shared_rows, callback)


def _length(rows: Any) -> int | None:
    with suppress(TypeError, IndexError):  # the estimator's own checks say what is wrong
        return int(rows.shape[0]) if hasattr(rows, "shape") else len(rows)
    return None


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
        estimator.__dict__.pop("feature_names_in_", None)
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
        seconds_between_saves: float,
    ) -> None:
        self._job, self._estimator, self._began = job, estimator, time.perf_counter()
        self._settings = estimator._settings(reports_every_epoch=job.has_callbacks or path is not None)
        self._objective = estimator._objective()
        self._checkpoint = None
        if path is not None:
            problem = fingerprint(job.cluster, self._objective)
            self._checkpoint = Checkpoint(path, seconds_between_saves, problem)
        self._history: dict[str, list[float]] = {}
        self._epochs_by_solver: dict[str, float] = {}
        self._best: Floats | None = None
        self._least_objective = math.inf

    def fit(self, outlasts_losses: bool) -> Outcome:
        job = self._job
        try:
            with progress_bar(self._estimator.verbose, self._estimator.tol) as display:
                progress = job.complete(lambda: self._attempt(display), outlasts_losses)
        except BaseException:
            with suppress(OSError):  # which would hide the error that ends the fit
                self._save()
            raise
        self._save()
        workers = worker_report(job.cluster, progress.record["seconds"]) | {"rank": job.worker_ranks}
        progress = replace(progress, history=self._history, epochs_by_solver=self._epochs_by_solver)
        return Outcome(progress, workers, job.lost, job.terms[_N_COLUMNS], job.terms.get(_COLUMN_NAMES))

    def _save(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save()

    def _attempt(self, display: Display) -> Progress:
        epochs = self._history["epoch"][-1] if self._history else 0.0
        before = {"epoch": epochs, "seconds": time.perf_counter() - self._began}
        epochs_before = Counter(self._epochs_by_solver)
        for loss in self._job.lost:
            loss.setdefault("epoch", epochs)
        self._least_objective = math.inf  # of other rows, it would be no measure

        def observe(progress: Progress) -> None:
            for name, value in progress.record.items():
                self._history.setdefault(name, []).append(value + before.get(name, 0.0))
            self._epochs_by_solver = dict(epochs_before + Counter(progress.epochs_by_solver))
            progress = replace(progress, history=self._history)
            self._keep_if_best(progress)
            display.show(progress)
            self._job.announce(progress.record)

        settings = replace(self._settings, max_iter=max(self._settings.max_iter - int(epochs), 1))
        return self._estimator._solve(self._job.cluster, settings, self._start, observe, display.explain)

    def _start(self, problem: Problem) -> Floats | None:
        start = self._best
        if start is None and self._checkpoint is not None:
            start = self._checkpoint.start
        if start is None:
            return self._estimator._warm_start(problem)
        if start.shape != problem.shape:
            # A class went with the lost rows, and the file is of more use with the model of all classes.
            self._save()
            start = self._best = self._checkpoint = None
        return start

    def _keep_if_best(self, progress: Progress) -> None:
        objective = progress.record["objective"]
        if objective <= self._least_objective or progress.ending in ("certified", "rounding"):
            self._best, self._least_objective = progress.x, objective
            if self._checkpoint is not None:
                self._checkpoint.offer(progress)
