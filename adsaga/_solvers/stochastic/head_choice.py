"""How many columns the head should have, how long its steps, and how many messages those take.

The tail can partly imitate a move of the head: a category's levels imitate the intercept, or a coarser
category. The objective is flatter that way than the head's Hessian knows, by up to the tail's stiffness S.
So the head lags unless its steps add up to about S in an epoch, and that takes more than S messages a pass,
or the steps under way would overshoot. A larger head leaves a softer tail, but its steps cost more.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from adsaga._data.grams import column_gram
from adsaga._data.problem import Problem
from adsaga._data.questions import on_stored_columns
from adsaga._data.shard import Shard
from adsaga._engine import costs, policy
from adsaga._engine.costs import MessageCost
from adsaga._solvers.stochastic.head import HeadPlan, step_cost
from adsaga._solvers.stochastic.tail import may_deflate, output_curvature, settled_curvature
from adsaga._types import TINY, Floats, Indices

#: The head's steps under way add up to at most this share of Newton's, or together they would overshoot.
LENGTH_UNDER_WAY = 0.7
#: Those of an epoch add up to at least this, which leaves 2% of the error that it began with.
_LEAST_LENGTH = 4.0
#: The logarithm of the factor by which the lag's part of the gap must fall in a fit. On logs it is 5 to 9.
_LOG_OF_FALL = 9.0
#: The most that the head may add to an average row's stiffness, and that one of its entries may.
_ROW_NOISE = 0.5
#: Its Hessian is estimated from so many rows for each column, and at least this share of all. The sample
#: bears the whole correction of the slopes, which widens the gap by the inverse of its share.
_ROWS_PER_COLUMN, _LEAST_SHARE = 20, 0.02
#: The most numbers in that Hessian: 130 MB, and half a second to factor.
_MOST_CELLS = 4096**2
#: Messages are sent up to this many a pass while they are cheap, and up to the other at any price.
_USEFUL_MESSAGES, _MOST_MESSAGES = 48, 1024
#: Beyond this stiffness of the tail's rows, they are too slow to answer for a head to be of use.
_STIFFEST_ROWS = 30.0
#: So many of the stiffest columns are probed, and are related if others nearly explain this share of them.
_N_PROBED, _RELATED_SHARE = 400, 0.02
#: Threads bear about this much stiffness from the spread of a column's values.
_STIFF_NUMBERS = 300.0
#: Threads look for either from so many rows on. With fewer, a head would cost more than it saves.
_MANY_ROWS = 80_000


@dataclass(frozen=True)
class Workers:
    """What the choice needs to know of the cluster."""

    count: int
    at_once: int  # that compute together
    shares_memory: bool
    message_cost: MessageCost
    fixed_messages: float | None  # in a worker's pass, if the user has set the blocks

    @property
    def is_delayed(self) -> bool:
        """Whether they hear of each other's steps on the tail only by messages."""
        return self.count > 1 and not self.shares_memory


class HeadChoice(NamedTuple):
    plan: HeadPlan | None
    length: float  # of an epoch's steps, where Newton's has length 1
    messages: float  # in a worker's pass
    row_stiffness: float = 0.0  # that the tail is left with


class _Option(NamedTuple):
    cost: float  # of the whole fit
    choice: HeadChoice


def choose_head(problem: Problem, steps: Floats, workers: Workers, effort: float) -> HeadChoice:
    """The head with which a fit should take the least time, given the steps that the tail would have."""
    epoch_cost = costs.STEP_OVER_PASS * costs.of_pass(problem)
    headless = HeadChoice(None, 0.0, workers.fixed_messages or _USEFUL_MESSAGES)
    is_optional = not workers.is_delayed and effort == 1
    if is_optional and not problem.elastic_net.has_l2:
        return headless  # most columns may stay at zero, and then add no stiffness
    if is_optional and problem.loss.couples_outputs:
        return headless  # a row's step must allow for its least curved class, so it is as stiff with a head
    curvature = output_curvature(problem)
    # With a long step, a column is as stiff as the number of its entries allows.
    allowed = _ROW_NOISE * problem.n_rows * problem.densities[:-1]
    wanted = np.minimum(curvature * problem.squares[:-1] / np.maximum(problem.ridge[:-1], TINY**0.5), allowed)
    most = min(int((_MOST_CELLS / problem.loss.width) ** 0.5), problem.n_rows // _ROWS_PER_COLUMN)
    ranked = _largest(wanted, most)
    if is_optional and workers.at_once > 1 and problem.n_rows > _MANY_ROWS and may_deflate(problem):
        # Threads deflate the mean row, and stall if that leaves other stiff directions.
        probed = ranked[:_N_PROBED]
        is_optional = not (_has_stiff_numbers(problem, steps, probed) or _are_related(problem, probed))
    # A head should save three epochs, since its Hessian and its proof cost about that.
    if is_optional and _epochs(_row_stiffness(problem, wanted[ranked].sum())) < _epochs(0) + 3:
        return headless
    sizes = (
        np.unique(np.rint(np.geomspace(min(16, len(ranked)) + 1, len(ranked) + 1, 24)).astype(np.intp)) - 1
    )
    stiffness, of_rows = _left_in_tail(problem, steps, wanted, ranked, sizes)
    if _row_stiffness(problem, curvature * float(steps @ problem.squares)) > _STIFFEST_ROWS:
        return headless
    # The columns of a message: the head, and the tail's that are stiff enough to go round in every one.
    of_stiff = np.sort(wanted[wanted > 1])
    n_sent = np.maximum(len(of_stiff) - np.searchsorted(of_stiff, stiffness / 20), 3 * sizes)
    options = [
        _weigh(problem, np.append(np.sort(ranked[:size]), len(wanted)), sent, effort * tail, rows, workers)
        for size, sent, tail, rows in zip(
            sizes, n_sent if workers.is_delayed else sizes, stiffness, of_rows, strict=True
        )
    ]
    # The tail may be stiffer than it looks, so among those that cost about the least, take the largest.
    cost = min(option.cost for option in options)
    choice = next(option.choice for option in reversed(options) if option.cost <= 1.03 * cost)
    headless_cost = _epochs(_row_stiffness(problem, wanted.sum())) * epoch_cost / workers.at_once
    if choice.plan is None or (is_optional and headless_cost < cost):
        return headless
    plan = replace(choice.plan, damping=choice.length * _floors(problem, choice.plan.columns))
    return choice._replace(plan=plan)


def _largest(values: Floats, count: int) -> Indices:
    """The places of up to so many of the largest values above 1, in falling order."""
    places = np.flatnonzero(values > 1)
    if len(places) > count:
        places = places[np.argpartition(-values[places], count)[:count]]
    return places[np.argsort(-values[places], kind="stable")]


def _row_stiffness(problem: Problem, of_columns: float | Floats) -> float | Floats:
    """From the sum of the columns' stiffness for one output."""
    return of_columns * settled_curvature(problem) / output_curvature(problem) / problem.n_rows


def _epochs(row_stiffness: float | Floats) -> float:
    """To a certificate, if the model does not lag."""
    return float(6 + 5 * row_stiffness)


def _left_in_tail(
    problem: Problem, steps: Floats, wanted: Floats, ranked: Indices, sizes: Indices
) -> tuple[Floats, Floats]:
    """For each size of the head: the stiffness S with which the tail imitates it, and an average row's."""
    scaled = output_curvature(problem) * steps[:-1]
    of_columns = scaled * problem.squares[:-1]

    def left(values: Floats) -> Floats:
        return np.maximum(values.sum() - np.append(0, np.cumsum(values[ranked]))[sizes], 0)

    # Any columns imitate the intercept along their mean row, but no better than their number in a row allows.
    along_mean = left(scaled * problem.means[:-1] ** 2)
    stiffness = np.minimum(along_mean / 4, 2 * left(problem.densities[:-1] * (of_columns > 1)))
    of_rows = np.asarray(_row_stiffness(problem, left(wanted)))
    if len(ranked):  # and the stiffest of them may be related to some of the head
        boundary = ranked[np.minimum(sizes, len(ranked) - 1)]
        stiffness = np.maximum(
            stiffness, np.minimum(of_columns, wanted)[boundary] / (1 + 2 * np.minimum(of_rows, 1))
        )
    return stiffness, of_rows


def _weigh(
    problem: Problem,
    columns: Indices,
    n_sent: int,
    stiffness: float,
    row_stiffness: float,
    workers: Workers,
) -> _Option:
    """This head, with steps so long that it lags no more than the table does."""
    n_rows, message_cost = problem.n_rows, workers.message_cost
    epoch_cost = costs.STEP_OVER_PASS * costs.of_pass(problem)
    shape = replace(costs.Shape.of(problem, columns), coupled=False)
    size = (n_sent + 1) * shape.width
    steps_cost = step_cost(shape, problem.penalty.is_smooth)
    steps_cost *= 2 if workers.at_once > 1 else 1  # for a message from each worker
    cheap = min(
        policy.affordable_messages(message_cost, size, epoch_cost, workers.count),
        0.1 * epoch_cost / workers.at_once / steps_cost,
        _USEFUL_MESSAGES,
    )
    if workers.is_delayed:
        cheap = max(cheap, policy.LEAST_DELAYED_MESSAGES)
    longest = _ROW_NOISE * n_rows / len(columns)
    keeping_up = _LOG_OF_FALL * stiffness / _epochs(row_stiffness)
    needed = max(min(keeping_up, longest), _LEAST_LENGTH) / LENGTH_UNDER_WAY
    messages = workers.fixed_messages or min(max(needed, cheap), _MOST_MESSAGES, n_rows / workers.count)
    # Steps that are longer than the lag calls for add noise.
    length = min(LENGTH_UNDER_WAY * messages, max(2 * keeping_up, messages / 2), longest)
    noise = 4 * length * len(columns) / n_rows
    # An epoch leaves about exp(-length / stiffness) of what the lag adds to the gap. The slower of the table
    # and the lag decides, but both are guesses, so a margin between them is worth something.
    epochs = float(np.linalg.norm([_epochs(row_stiffness + noise), _LOG_OF_FALL * stiffness / length], 4))
    serving = workers.count * (message_cost.of(size) - message_cost.latency) / 2 + steps_cost
    n_sampled = min(max(_ROWS_PER_COLUMN * len(columns), _LEAST_SHARE * n_rows), n_rows)
    estimate_cost = n_sampled * shape.row_cost / workers.at_once + shape.factor_cost
    if workers.is_delayed:
        estimate_cost += workers.count * shape.cells * message_cost.per_number / 2
    cost = (epochs + 1) * epoch_cost / workers.at_once + 2 * estimate_cost
    cost += epochs * messages * (serving + message_cost.of(size))
    choice = HeadChoice(HeadPlan(columns, n_sampled), length, messages, row_stiffness)
    return _Option(cost, choice)


def _floors(problem: Problem, columns: Indices) -> Floats:
    """For each column, the inverse of the longest step that an epoch may take in any direction.

    Related columns leave directions that few rows tell apart, in which Newton's step times the epoch's length
    would be all noise. There the head goes no faster than the tail would.
    """
    entry_squares = problem.squares[columns] / np.maximum(problem.densities[columns], TINY)
    floors = output_curvature(problem) * entry_squares / (_ROW_NOISE * problem.n_rows)
    floors = np.maximum(floors, problem.ridge[columns])
    if not problem.loss.couples_outputs:  # this Hessian can then balance the slopes on the free columns
        floors[np.isin(columns, problem.free_columns)] = 0
    return floors


def _has_stiff_numbers(problem: Problem, steps: Floats, columns: Indices) -> bool:
    """Whether one of these columns is stiff by how its stored values vary, as a count is and no level is."""
    spreads = problem.densities[columns] * problem.squares[columns] - problem.means[columns] ** 2
    return bool((output_curvature(problem) * steps[columns] * spreads > _STIFF_NUMBERS).any())


def _are_related(problem: Problem, columns: Indices) -> bool:
    """Whether many of these columns are nearly explained by the others, as a category is by a finer one."""
    if not len(columns):
        return False
    stride = max(problem.n_rows // (_ROWS_PER_COLUMN * _N_PROBED), 1)
    gram = problem.shards.ask(_probe, np.sort(columns), stride)
    lengths = np.sqrt(np.maximum(gram.diagonal(), TINY))
    gram /= np.outer(lengths, lengths)
    np.fill_diagonal(gram, 1 + 1e-6)
    unexplained = np.linalg.cholesky(gram).diagonal() ** 2
    return bool(np.mean(unexplained < 0.25) > _RELATED_SHARE)


@on_stored_columns
def _probe(shard: Shard, columns: Indices, stride: int) -> Floats:
    rows = shard.rows[::stride].copy()
    return column_gram(shard, rows, shard.weights[rows], columns)
