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
#: Unless its columns are a few categories', the rest is left to other solvers after an alpha that took over
#: so many products, and so is one that would take over the second.
_MOST_PRODUCTS, _MOST_IN_TRIAL = 30, 90
#: So many minima are extrapolated. More would magnify their errors beyond what they gain.
_N_POINTS = 4


def follow_by_products(problem: Problem, x: Floats, alphas: Floats, settings: Settings) -> Iterator[Iterate]:
    """The last iterate for each alpha, as far as this way suits. The penalty is that for an alpha of 1."""
    if not (problem.penalty and problem.penalty.is_smooth and len(problem.free_columns) <= 1):
        return
    shape, is_table = costs.Shape.of(problem), has_few_categories(problem)
    if not is_table:
        settings = replace(settings, max_iter=min(settings.max_iter, _MOST_IN_TRIAL))
    rival, _ = first_form(problem, shape, complete_only=True)
    if rival and rival.fit_cost < _LEAST_PRODUCTS_OF_RIVAL * shape.product_cost:
        return
    newton = Newton(problem, problem.simplest(x), settings, forms=[by_products(problem, shape)])
    minima: dict[float, Floats] = {}
    for alpha, at in zip(alphas.tolist(), np.log(alphas).tolist(), strict=True):
        if len(minima) > 1:
            newton.move_to(_extrapolated(minima, at))
        *steps, last = newton.minimise(alpha)
        if last.ending != "certified":
            return
        yield last
        if not is_table and sum(each.epochs for each in [*steps, last]) > _MOST_PRODUCTS:
            return
        minima = dict([*minima.items(), (at, last.x)][-_N_POINTS:])


def _extrapolated(minima: dict[float, Floats], at: float) -> Floats:
    """By Lagrange's polynomial in log alpha, through as many of the latest as do not magnify their errors."""
    points = list(minima)
    while True:
        weights = [
            np.prod([(at - other) / (own - other) for other in points if other != own]) for own in points
        ]
        if np.abs(weights).sum() <= 2**_N_POINTS:
            return np.tensordot(weights, [minima[own] for own in points], axes=1)
        del points[0]
