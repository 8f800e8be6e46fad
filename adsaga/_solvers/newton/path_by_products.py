"""A path under an L2 penalty, for as long as that keeps the Hessian well conditioned.

One loop of conjugate gradients serves all alphas, each from a polynomial extrapolation of the minima before
it. An alpha then takes a few products, where a factor or the set-up of stochastic steps would cost far more.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from adsaga._data.problem import Problem
from adsaga._engine import costs
from adsaga._engine.settings import Settings
from adsaga._objective.iterate import Iterate
from adsaga._solvers.newton.forms import by_products, has_few_categories
from adsaga._solvers.newton.loop import Newton
from adsaga._solvers.newton.solver import first_form
from adsaga._types import Floats

#: A complete form serves the path better if a fit by it costs less than so many products.
_LEAST_PRODUCTS_OF_RIVAL = 100
#: Unless its columns are a few categories', the rest is left to other solvers after an alpha that cost over
#: so many passes, and so is an alpha that would take over so many products.
_MOST_PASSES, _MOST_PRODUCTS = 25, 90
#: So many minima are extrapolated. More would magnify their errors beyond what they gain.
_N_POINTS = 4


class PathByProducts:
    """Keeps the latest minima between calls of `follow`, since a search asks for a path in stretches."""

    def __init__(self) -> None:
        self._minima: dict[float, np.ndarray] = {}  # by log alpha; their errors are far above float32's
        self._has_given_up = False

    def follow(self, problem: Problem, x: Floats, alphas: Floats, settings: Settings) -> Iterator[Iterate]:
        """Yields the certified iterate of each alpha in turn, and stops where other solvers should take over.

        The problem's penalty is that for an alpha of 1.
        """
        shape = costs.Shape.of(problem)
        if self._has_given_up or not _suits(problem, shape):
            return
        if not (is_table := has_few_categories(problem)):
            settings = replace(settings, max_iter=min(settings.max_iter, _MOST_PRODUCTS))
        newton: Newton | None = None
        for alpha, at in zip(alphas.tolist(), np.log(alphas).tolist(), strict=True):
            start = self._extrapolated(at) if len(self._minima) > 1 else None
            if newton is None:
                start = problem.simplest(x if start is None else start)
                newton = Newton(problem, start, settings, forms=[by_products(problem, shape)])
            elif start is not None:
                newton.move_to(start)
            *steps, last = newton.minimise(alpha)
            if last.ending != "certified":
                break
            self._minima = dict([*self._minima.items(), (at, last.x.astype(np.float32))][-_N_POINTS:])
            yield last
            cost = sum(each.epochs for each in [*steps, last]) * shape.product_cost
            if not is_table and cost > _MOST_PASSES * shape.pass_cost:
                break
        else:
            return
        self._has_given_up = True
        self._minima.clear()

    def _extrapolated(self, at: float) -> Floats:
        """By Lagrange's polynomial, through as many of the latest minima as do not magnify their errors."""
        points = list(self._minima)
        while True:
            weights = [
                np.prod([(at - other) / (own - other) for other in points if other != own]) for own in points
            ]
            if np.abs(weights).sum() <= 2**_N_POINTS:
                return np.tensordot(weights, [self._minima[own] for own in points], axes=1)
            del points[0]


def _suits(problem: Problem, shape: costs.Shape) -> bool:
    if not (problem.penalty and problem.penalty.is_smooth and len(problem.free_columns) <= 1):
        return False
    rival, _ = first_form(problem, shape, complete_only=True)
    return not (rival and rival.fit_cost < _LEAST_PRODUCTS_OF_RIVAL * shape.product_cost)
