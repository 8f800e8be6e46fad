"""Fits for a falling sequence of penalties, each of which starts from the one before."""

import math
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from adsaga._data.grams import BLOCK_CELLS
from adsaga._data.problem import Problem
from adsaga._data.shard import Shard
from adsaga._data.survey import Objective, survey
from adsaga._engine import policy
from adsaga._engine.blas import one_blas_thread
from adsaga._engine.cluster import Cluster
from adsaga._engine.reporting import Reporter
from adsaga._engine.settings import Settings
from adsaga._objective.iterate import Iterate
from adsaga._solvers.base import Workspace
from adsaga._solvers.linear import reports, situation_of
from adsaga._solvers.newton import moments
from adsaga._solvers.newton.path_by_products import PathByProducts
from adsaga._solvers.newton.solver import in_one_shard, minimise
from adsaga._types import Floats, Labels

#: Fits are handed on together until they have read about so many entries, since singly, small ones take
#: Python longer to hand on than to solve.
_ENTRIES_AT_ONCE = 1e7


class Fits(NamedTuple):
    """Finished fits for consecutive alphas, along the first axis, and for the caller's columns."""

    alphas: Floats
    coefficients: Floats
    intercepts: Floats
    objectives: Floats
    gaps: Floats
    warnings: list[str | None]
    classes: Labels | None


class Path:
    """A walk over falling alphas. The objective's penalty is the one for an alpha of 1.

    The data is surveyed once. `x` is the latest model, for the centred columns; `start` is a first one, for
    the caller's columns.
    """

    def __init__(
        self, cluster: Cluster, objective: Objective, settings: Settings, start: Floats | None = None
    ) -> None:
        settings.check_workers(len(cluster.sizes))
        self.cluster = cluster
        self.settings = settings
        with one_blas_thread():
            self.problem = survey(cluster, objective, may_centre=settings.preconditioned, seed=settings.seed)
        self.x = self.problem.constant_model() if start is None else self.problem.centred(start)
        self.by_products = PathByProducts()
        self.is_penalised = bool(self.problem.penalty)

    def walk(self, alphas: Floats) -> Generator[Fits, None, None]:
        """Fit each alpha in turn, from `x` on. It is lazy, so the caller may stop it."""
        with one_blas_thread():
            for run in self._runs(alphas):
                self.x = run[-1].x
                yield self._judged(alphas[: len(run)], run)
                alphas = alphas[len(run) :]

    def problem_at(self, alpha: float) -> Problem:
        return self.problem.with_penalty(self.problem.penalty.times(alpha))

    def _judged(self, alphas: Floats, run: list[Iterate]) -> Fits:
        """Only a fit that leaves some doubt needs a verdict of its own."""
        problem = self.problem
        x = np.array([iterate.x for iterate in run])
        objectives = np.array([iterate.objective for iterate in run])
        gaps = np.array([iterate.gap for iterate in run]) + problem.most_lost_by_uncentring(x)
        intercepts = x[:, -1] - problem.margins_of_centres(x)
        warnings: list[str | None] = [None] * len(alphas)
        for at, (alpha, gap, iterate) in enumerate(zip(alphas.tolist(), gaps.tolist(), run, strict=True)):
            is_certified = iterate.ending == "certified" and gap <= self.settings.tol * iterate.objective
            if not (is_certified and alpha and self.is_penalised):
                reporter = Reporter(self.problem_at(alpha), self.settings)
                model, gaps[at], warnings[at] = reporter.verdict(iterate, iterate.ending)
                x[at, :-1], intercepts[at] = model[:-1], model[-1]
        return Fits(alphas, x[:, :-1], intercepts, objectives, gaps, warnings, problem.classes)

    def _runs(self, alphas: Floats) -> Iterator[list[Iterate]]:
        """Each way goes as far along as it can and should, and leaves the rest to the next."""
        n_done, n_positive = 0, int(np.count_nonzero(alphas))
        ways = self._on_moments, self._by_products, self._on_rows
        for way in ways if self.settings.may_skip_stochastic_steps else ():
            for run in way(alphas[n_done:n_positive]) if n_done < n_positive else ():
                n_done += len(run)
                yield run
        for alpha in alphas[n_done:].tolist():
            yield [self.fit(self.problem_at(alpha), self.settings, self.x)]

    def _on_moments(self, alphas: Floats) -> Iterator[list[Iterate]]:
        """It stops short where the rounding of the moments would show in the gap."""
        if not moments.pays_for_path(self.problem, len(alphas)):
            return
        stand_in = moments.with_same_moments(self.problem)
        tol = self.settings.tol
        for run in self._by_newton(stand_in.problem, alphas, replace(self.settings, tol=tol / 2), math.inf):
            models, objectives = (
                np.array([each.x for each in run]),
                np.array([each.objective for each in run]),
            )
            errors = stand_in.rounding(models, objectives, alphas[: len(run)]).tolist()
            alphas = alphas[len(run) :]
            widened = (each._replace(gap=each.gap + error) for each, error in zip(run, errors, strict=True))
            if certified := list(takewhile(lambda each: each.gap <= tol * each.objective, widened)):
                yield certified
            if len(certified) < len(run):
                return

    def _by_products(self, alphas: Floats) -> Iterator[list[Iterate]]:
        is_alone = self.cluster.shares_memory and self.cluster.concurrency == 1
        problem = in_one_shard(self.cluster, self.problem) if is_alone else self.problem
        return self._in_runs(problem, self.by_products.follow(problem, self.x, alphas, self.settings))

    def _on_rows(self, alphas: Floats) -> Iterator[list[Iterate]]:
        budget = policy.hessian_budget_of_path(situation_of(self.cluster, self.problem, self.x))
        problem = in_one_shard(self.cluster, self.problem) if self.cluster.shares_memory else self.problem
        return self._by_newton(problem, alphas, self.settings, budget)

    def _by_newton(
        self, problem: Problem, alphas: Floats, settings: Settings, budget: float
    ) -> Iterator[list[Iterate]]:
        return self._in_runs(problem, minimise(problem, self.x, alphas, settings, budget=budget))

    def _in_runs(self, problem: Problem, all_iterates: Iterator[Iterate]) -> Iterator[list[Iterate]]:
        """Each alpha's last iterate, in runs so short that nobody waits for one, or misses its memory."""
        n_entries = problem.n_dense_entries + problem.n_sparse_entries + 1
        length = math.ceil(min(_ENTRIES_AT_ONCE / n_entries, BLOCK_CELLS / problem.size))
        iterates = (each for each in all_iterates if each.ending)
        while True:
            with np.errstate(over="ignore", invalid="ignore"):  # a step that overflows is taken back
                run = list(islice(iterates, length))
            if not run:
                return
            yield run

    def fit(self, problem: Problem, settings: Settings, x: Floats) -> Iterate:
        """One fit from x, of `self.problem` with any penalty."""
        self.cluster.pause()
        self.cluster.answers()
        self.cluster.ledger.n_rows = 0
        self.cluster.ask(Shard.forget)
        if not x[:-1].any():  # a cold start expects the shards as the survey left them
            x = problem.check_constant_model().x
        (last,) = deque(reports(Workspace(self.cluster, settings, problem), x), maxlen=1)
        return last.iterate._replace(ending=last.ending)
