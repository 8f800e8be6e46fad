"""The search of cross-validation: a path on each fold, and its scores on the held-out rows."""

from collections import deque
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from adsaga._data.survey import Objective
from adsaga._engine.blas import limit_new_thread, one_blas_thread
from adsaga._engine.settings import Settings
from adsaga._estimators.alphas import Tally
from adsaga._estimators.cv_results import Curve
from adsaga._estimators.folds import Fold, Folds, FoldScorer
from adsaga._estimators.memo import Memo
from adsaga._estimators.open_grid import DECADES_AHEAD, OpenGrid, Stage
from adsaga._estimators.residuals import Signal, signal_left
from adsaga._estimators.scoring import NUMBERS_AT_ONCE, Models
from adsaga._estimators.separation import find_separation
from adsaga._solvers.newton.path_by_products import PathByProducts
from adsaga._solvers.path import Fits, Path
from adsaga._types import Floats, Labels

#: A fit that looks ahead is only asked whether the loss moves, which shows well within so many epochs.
_EPOCHS_AHEAD = 30


class Candidates(NamedTuple):
    """Those that share an l1_ratio. The objective's penalty is that for an alpha of 1."""

    l1_ratio: float
    objective: Objective
    alphas: Floats
    may_separate: bool
    is_open: bool = False  # whether the search may go on below them
    signal: Signal | None = None  # if only the first alpha is known: what is left in the residuals there


@dataclass
class _Findings:
    """Of one fold, at the alphas of one stage."""

    scores: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)  # only an open grid needs these and the signal
    signal: Signal | None = None
    warnings: list[str | None] = field(default_factory=list)


#: A fit that pauses after each stretch of alphas, so that threads can take turns at it.
_Task = Generator[bool, None, None]


@dataclass
class Search:
    """Scores one set of candidates on every fold."""

    folds: Folds
    candidates: Candidates
    scoring: str | FoldScorer | None  # the name of a summable score, or else a function
    settings: Settings
    tally: Tally
    memo: Memo

    def __post_init__(self) -> None:
        self._alphas: list[float] = []
        self._scores: list[Floats] = []  # for each stage, with a column for each scored fold
        self._latest: dict[int, Floats] = {}  # each fold's model, from which its next stage starts
        self._by_products: dict[int, PathByProducts] = {}  # and what it has learned of its path

    def run(self, n_rows: int, n_columns: int) -> Curve:
        l1_ratio, objective, alphas, _, is_open, signal = self.candidates
        grid = OpenGrid(
            self._open_stage, self._flat_decades, l1_ratio > 0, objective.classifies, n_rows, n_columns
        )
        if not is_open:
            self._stage(alphas)
        elif signal is None:
            grid.start_with(alphas)
        else:
            grid.start(float(alphas[0]), signal)
        scores = np.full((len(self._alphas), self.folds.count), np.nan)
        scores[:, self.folds.scored] = np.vstack(self._scores)
        return Curve(l1_ratio, np.array(self._alphas), scores)

    def _open_stage(self, alphas: Floats) -> Stage:
        found = self._stage(alphas)
        losses = np.array([each.losses for each in found])
        with np.errstate(invalid="ignore", over="ignore"):
            # A fold that holds out only classes which it has not seen has no loss.
            losses = losses[~np.isnan(losses).all(axis=1)].sum(axis=0) / len(found)
            scores = self._scores[-1].mean(axis=1) if self.scoring is not None else -losses
        return Stage(losses, scores, Signal(*np.array([each.signal for each in found]).mean(axis=0)))

    def _stage(self, alphas: Floats) -> list[_Findings]:
        self.tally.expect(len(self.folds.scored) * len(alphas))
        if self.folds.n_at_once > 1:
            found = [_Findings() for _ in self.folds.scored]
            pairs = zip(self.folds.scored, found, strict=True)
            self._take_turns([self._fit_fold(index, alphas, findings) for index, findings in pairs])
        else:
            found = [self._recall_fold(index, alphas) for index in self.folds.scored]
        self._alphas += alphas.tolist()
        self._scores.append(np.transpose([each.scores for each in found]))
        return found

    def _take_turns(self, tasks: list[_Task]) -> None:
        """Run the folds on threads. Those that would have a last round to themselves join the first."""
        n_threads = self.folds.n_at_once
        n_open = n_threads + len(tasks) % n_threads
        turns = deque(tasks[:n_open])
        waiting = deque(tasks[n_open:])

        def work() -> None:
            while task := _first_of(turns):
                if following := task if next(task, None) else _first_of(waiting):
                    turns.append(following)

        with ExitStack() as stack:
            for task in tasks:
                stack.callback(task.close)
            pool = stack.enter_context(ThreadPoolExecutor(n_threads, "adsaga", limit_new_thread))
            try:
                for future in as_completed([pool.submit(work) for _ in range(n_threads)]):
                    future.result()
            except BaseException:
                waiting.clear()
                turns.clear()
                self.folds.cancel()
                raise

    def _recall_fold(self, index: int, alphas: Floats) -> _Findings:
        def fitted() -> _Findings:
            findings = _Findings()
            for _ in self._fit_fold(index, alphas, findings):
                pass
            return findings

        step = self._step(f"fold {index}")
        is_known = step in self.memo.known
        findings = self.memo.recall(step, fitted)
        if is_known:
            for alpha, warning in zip(alphas.tolist(), findings.warnings, strict=True):
                self.tally.note(f"fold {index}", alpha, warning)
        return findings

    def _step(self, name: str) -> tuple[str, float, int]:
        """A key for the memo."""
        return name, self.candidates.l1_ratio, len(self._alphas)

    @contextmanager
    def _path_on(self, index: int, settings: Settings) -> Iterator[tuple[Fold, Path]]:
        with self.folds.open(index) as fold:
            yield fold, _path_of(fold, self.candidates.objective, settings, self._latest.get(index))

    def _fit_fold(self, index: int, alphas: Floats, findings: _Findings) -> _Task:
        """The models are scored all at once, unless they are too large to keep."""
        with self._path_on(index, self.settings) as (fold, path), closing(path.walk(alphas)) as walk:
            if self.candidates.is_open:
                path.by_products = self._by_products.setdefault(index, path.by_products)
            unscored: list[Fits] = []
            for fits in walk:
                for alpha, warning in zip(fits.alphas.tolist(), fits.warnings, strict=True):
                    self.tally.note(f"fold {index}", alpha, warning)
                findings.warnings += fits.warnings
                unscored.append(fits)
                is_last = len(findings.warnings) == len(alphas)
                if is_last or sum(each.coefficients.size for each in unscored) >= NUMBERS_AT_ONCE:
                    self._score(fold, unscored, findings)
                    unscored = []
                yield True
            if self.candidates.is_open:
                findings.signal = signal_left(path.problem, path.x)
                self._latest[index] = path.problem.centred(path.x, -1)

    def _score(self, fold: Fold, stretches: list[Fits], findings: _Findings) -> None:
        alphas = np.concatenate([fits.alphas for fits in stretches])
        _, n_columns, width = stretches[0].coefficients.shape
        x = np.empty((n_columns + 1, len(alphas), width))
        np.concatenate([fits.coefficients.swapaxes(0, 1) for fits in stretches], axis=1, out=x[:-1])
        np.concatenate([fits.intercepts for fits in stretches], out=x[-1])
        models = Models(x, alphas, self.candidates.l1_ratio, stretches[0].classes, self.folds.classes)
        scoring = self.scoring
        scores = scoring(fold, models) if callable(scoring) else fold.score(scoring, models)
        findings.scores += scores.tolist()
        if self.candidates.is_open:
            findings.losses += (-(scores if scoring is None else fold.score(None, models))).tolist()

    def _flat_decades(self, alpha: float, change: float) -> int:
        return self.memo.recall(self._step("look ahead"), lambda: self._look_ahead(alpha, change))

    def _look_ahead(self, alpha: float, change: float) -> int:
        """For how many decades below alpha the last fold's training loss falls by less than `change`."""
        alphas = alpha / 10.0 ** np.arange(DECADES_AHEAD + 1)
        brief = replace(self.settings, max_iter=min(self.settings.max_iter, _EPOCHS_AHEAD))
        losses: list[float] = []
        with self._path_on(self.folds.scored[-1], brief) as (_, path), closing(path.walk(alphas)) as walk:
            for fits in walk:
                points = zip(fits.alphas.tolist(), fits.coefficients, fits.intercepts, strict=True)
                penalties = [path.problem_at(each).penalty.value(np.vstack(x)) for each, *x in points]
                losses += (fits.objectives - penalties).tolist()
                if min(losses) < losses[0] - change:
                    return int(np.argmax(np.less(losses, losses[0] - change))) - 1
        return DECADES_AHEAD


def leave_out_separated_rows(folds: Folds, candidates: Candidates, settings: Settings, memo: Memo) -> None:
    """Where a fold's free columns have no optimum, leave out the rows that depend on them.

    Those coefficients would sink further at each alpha, so that one held-out event would decide the search.
    """

    def directions_on(index: int) -> list[Floats]:
        with folds.open(index) as fold, one_blas_thread():
            path = _path_of(fold, candidates.objective, settings)
            (fits,) = path.walk(candidates.alphas[:1])
            separation = find_separation(path.problem, np.vstack([fits.coefficients[0], fits.intercepts]))
        return [] if separation is None else separation.directions

    if candidates.may_separate:
        steps = {index: partial(directions_on, index) for index in folds.scored}
        folds.leave_out({index: memo.recall(("separation", index), step) for index, step in steps.items()})


def _path_of(fold: Fold, objective: Objective, settings: Settings, start: Floats | None = None) -> Path:
    try:
        return Path(fold.cluster, _for_classes(objective, fold.classes), settings, start)
    except ValueError as error:
        raise ValueError(f"the training rows of fold {fold.index} cannot be fitted: {error}") from error


def _first_of(queue: deque[_Task]) -> _Task | None:
    try:
        return queue.popleft()
    except IndexError:
        return None


def _for_classes(objective: Objective, classes: Labels | None) -> Objective:
    weights = objective.class_weight
    if classes is None or not isinstance(weights, Mapping):
        return objective
    return replace(objective, class_weight={label: weights.get(label, 1.0) for label in classes.tolist()})
