"""How a run of ADSAGA is laid out: its head and its tail, and the messages that carry them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from adsaga._data.problem import Problem
from adsaga._engine import costs, policy
from adsaga._solvers.stochastic.head import HeadPlan
from adsaga._solvers.stochastic.head_choice import LENGTH_UNDER_WAY, HeadChoice, Workers, choose_head
from adsaga._solvers.stochastic.sharing import RUN_LENGTH, Sharing, plan_sharing
from adsaga._solvers.stochastic.step_limits import StepLimits
from adsaga._solvers.stochastic.tail import (
    FOR_RARE_CLASSES,
    Tail,
    capped_steps,
    has_rare_classes,
    is_capped,
    may_deflate,
    output_curvature,
    unsettled_factor,
)
from adsaga._types import Floats, Indices

#: With fewer messages in a pass, workers hear too little of each other and of the server.
MIN_MESSAGES = 4
#: Without a tail, up to this many are sent while they are cheap. They bear a metric that is too soft.
_CHEAP_MESSAGES = 48
#: Without a tail, the steps under way add up to at most this share of Newton's. No tail damps their noise.
_WHOLE_UNDER_WAY = 0.5
#: Without a tail, the first epoch's steps add up to this, which leaves 1% of the error that it began with.
_FIRST_LENGTH = 4.5
#: A later epoch gains no more than a factor of 20, since its table lags. Longer steps would only add noise.
_LATER_LENGTH = 3.0
#: There, a row's step is at most this over the count of coefficients, by which its noise outweighs it.
_ROW_NOISE = 0.2
#: The rows under way may correct an error in the tail this many times over before they hear of each other.
#: The limit is pi / 2. A head corrects the same errors, so beside one they may do less.
_OVERCORRECTION, _OVERCORRECTION_BESIDE_HEAD = 0.8, 0.5
#: Related columns act together, as about so many equal ones would.
_RELATED_GROUP = 2.5
#: The pull must stay slower than the capped columns' own steps, or the two would oscillate together.
_MOST_PULL_RATE = 4.0
#: In passes. On sorted shards, a worker that is further ahead draws the head's long steps to its own rows.
_LEAD_WITH_HEAD = 0.3
#: In shared memory the mean row is deflated to this stiffness, which is still enough for the pull to keep up.
_SOFT_MEAN = 30.0


@dataclass(frozen=True)
class Layout:
    head: HeadPlan | None
    tail: Tail | None
    messages: float  # in a worker's pass
    at_once: int  # the most messages under way
    length: float  # of the head's steps in an epoch, where Newton's has length 1
    later_length: float  # the same after the first epoch
    run_length: int = 1  # neighbouring rows that are visited together
    head_steps: float = math.inf  # that an epoch needs; any more messages are pooled
    renumbers: bool = False  # whether workers keep their sums in the order of the tail's list
    sharing: Sharing | None = None
    rates: Floats | None = None  # how often in a pass each tier goes round, if the tail goes by messages

    pull_rate: float = 1.0  # how many times in an epoch the tail's anchors would catch up with the model
    lead: float = 2.0  # in passes, that a worker may have over the slowest; implicit steps bear two
    wary_lead: float | None = None  # the same, unless the shards are seen to be alike
    is_noisy: bool = False  # whether the rows are too few for the head's steps to be far below their limit

    @property
    def is_opening(self) -> bool:
        """Whether it is for a part of an epoch, after which another solver takes over."""
        return self.tail is None and self.lead < 1

    @property
    def length_under_way(self) -> float:
        return _WHOLE_UNDER_WAY if self.tail is None else LENGTH_UNDER_WAY

    def periods(self, messages: float) -> Indices:
        """In how many messages each tier goes round, if a pass has so many."""
        if self.rates is None:
            return np.zeros(0, np.intp)
        return np.maximum(messages // self.rates, 1).astype(np.intp)


def without_tail(
    problem: Problem, workers: Workers, limits: StepLimits, epochs: float, at_once: int
) -> Layout:
    """For whole epochs, or for an opening of this share of one."""
    shape = costs.Shape.of(problem)
    is_cheap = policy.is_cheap_hessian(shape.hessian_cost(shape.sample_size), costs.of_pass(problem))
    shape = replace(shape, coupled=shape.coupled and shape.fits and (is_cheap or limits.effort > 1))
    n_sampled = min(shape.sample_size, 100 * costs.ROWS_PER_COLUMN * shape.n_columns) * 2.0**limits.n_setbacks
    head = HeadPlan(np.arange(problem.shape[0]), n_sampled, shape.coupled)
    longest = _ROW_NOISE * problem.n_rows / max(shape.n_columns * shape.width, 1)
    length = min(_FIRST_LENGTH / epochs, longest)
    # An opening is too short to recover from an overshoot.
    under_way = _WHOLE_UNDER_WAY / (2 if epochs < 1 and at_once > 1 else 1)
    needed = math.ceil(length / under_way * at_once / workers.count)
    load = problem.size + shape.cells / 10  # as so many numbers sent
    epoch_cost = costs.STEP_OVER_PASS * costs.of_pass(problem)
    cheap = policy.affordable_messages(workers.message_cost, load, epoch_cost, workers.count)
    messages = max(needed, min(cheap, _CHEAP_MESSAGES / epochs), MIN_MESSAGES / epochs)
    # Even if the rows of a run are all alike, their noise stays within the limit.
    run_length = int(min(longest / length, RUN_LENGTH))
    is_noisy = 10 * _FIRST_LENGTH / epochs > longest
    later_length = min(length, _LATER_LENGTH)
    return Layout(
        head, None, messages, at_once, length, later_length, run_length, lead=epochs, is_noisy=is_noisy
    )


def with_tail(problem: Problem, workers: Workers, limits: StepLimits, padded: Floats) -> Layout:
    steps = capped_steps(problem, padded, limits.cap)
    choice = choose_head(problem, steps, workers, limits.effort)
    is_shared = workers.shares_memory and workers.at_once > 1
    renumbers = choice.plan is not None or (
        _is_large_and_sparse(problem) and (is_shared or _is_skewed(problem))
    )
    if workers.is_delayed:
        return _on_ranks(problem, choice, workers, limits, padded, renumbers)
    is_listed = problem.squares > 0
    if workers.shares_memory and not renumbers:
        is_listed &= is_capped(problem, steps)
    tail = _tiered(problem, steps, choice, is_listed)
    # One worker gains only that it may visit rows in runs, which is not worth a lag of rare classes.
    is_plain = choice.plan is None and not has_rare_classes(problem)
    if renumbers and may_deflate(problem) and (is_shared or is_plain):
        level = _SOFT_MEAN * (FOR_RARE_CLASSES if has_rare_classes(problem) else 1)
        tail = tail.deflated(max(level, choice.length), least_share=0.01)
    if workers.shares_memory:
        return _on_threads(tail, choice, workers, limits, renumbers)
    messages = choice.messages if choice.plan else MIN_MESSAGES
    rates = np.full(len(tail.stiffness), float(MIN_MESSAGES))
    return _joined(tail, choice, messages, 1, renumbers, rates=rates)


def _tiered(problem: Problem, steps: Floats, choice: HeadChoice, is_listed: np.ndarray) -> Tail:
    head = np.zeros(0, np.intp) if choice.plan is None else choice.plan.columns
    return Tail.tiered(problem, steps, head, is_listed)


def _on_ranks(
    problem: Problem,
    choice: HeadChoice,
    workers: Workers,
    limits: StepLimits,
    padded: Floats,
    renumbers: bool,
) -> Layout:
    """Soften the tail for the delay: each column by a cap, and the mean row by deflation or more caps."""
    # The curvature may never settle, so allow for all of it. But a stiff row's implicit step answers less.
    overcorrection = limits.share * (_OVERCORRECTION_BESIDE_HEAD if choice.plan else _OVERCORRECTION)
    delay = (1 - 1 / workers.count) * unsettled_factor(problem) / overcorrection
    delay /= 1 + min(choice.row_stiffness, 1)
    group = _RELATED_GROUP if choice.plan else 1
    level = choice.messages / delay
    cap = max(limits.cap, group * output_curvature(problem) / level)
    is_deflated = renumbers and may_deflate(problem)
    while True:
        steps = capped_steps(problem, padded, cap)
        if not is_deflated:  # no cap shortens the intercept's step, and it must leave the columns some room
            steps[-1] = min(steps[-1], level / output_curvature(problem) / 2)
        tail = _tiered(problem, steps, choice, problem.squares > 0)
        if is_deflated:
            tail = tail.deflated(level, least_share=0.0)
            break
        if not (along_mean := tail.mean_stiffness()) > 1.1 * level:
            break
        cap *= along_mean / level
    # Along the mean row the tiers add up, so each may take only half of what the delay allows.
    rates = np.maximum(delay * (2 * (tail.stiffness - tail.of_column) + group * tail.of_column), 1)
    # The pull makes up for what the delay has taken off the steps, though not for what the rows' noise has.
    pull_rate = min(cap / limits.cap, max(_MOST_PULL_RATE * limits.share, 1)) if choice.plan else 1.0
    rates[: tail.n_pulled_tiers] = np.maximum(rates[: tail.n_pulled_tiers], MIN_MESSAGES * pull_rate)
    layout = _joined(tail, choice, choice.messages, workers.count, renumbers, rates=rates)
    return replace(layout, wary_lead=_LEAD_WITH_HEAD, pull_rate=pull_rate) if choice.plan else layout


def _on_threads(
    tail: Tail, choice: HeadChoice, workers: Workers, limits: StepLimits, renumbers: bool
) -> Layout:
    """Threads step together where they can afford to be only a few rows behind each other."""
    is_large = _is_large_and_sparse(tail.problem)
    sharing = plan_sharing(tail, workers.count, workers.at_once, limits.share) if is_large else None
    if sharing:
        messages, at_once = sharing.messages, sharing.at_once
    else:  # shards may be sorted, so workers that take turns take short ones
        messages = tail.problem.n_rows / workers.count / RUN_LENGTH if workers.count > 1 else MIN_MESSAGES
        at_once = 1
    if choice.plan is not None:  # every message carries the head
        messages = float(np.clip(messages, choice.messages, 4 * choice.messages))
    return _joined(tail, choice, messages, at_once, renumbers, sharing=sharing)


def _joined(
    tail: Tail,
    choice: HeadChoice,
    messages: float,
    at_once: int,
    renumbers: bool,
    sharing: Sharing | None = None,
    rates: Floats | None = None,
) -> Layout:
    problem, length = tail.problem, choice.length
    may_run = _is_large_and_sparse(problem) and problem.penalty.is_smooth
    # Rows that always follow each other pass on their errors along a stiff mean row. The intercept's step is
    # too short for that, unless the columns are stiff too.
    is_soft = tail.deflation or has_rare_classes(problem)
    is_soft = is_soft or tail.mean_stiffness(with_intercept=False) < 5 * _SOFT_MEAN
    run_length = RUN_LENGTH if may_run and is_soft else 1
    head_steps = choice.messages * min(at_once, 2)
    return Layout(
        choice.plan,
        tail,
        messages,
        at_once,
        length,
        length,
        run_length,
        head_steps,
        renumbers,
        sharing,
        rates,
    )


def _is_large_and_sparse(problem: Problem) -> bool:
    return problem.n_sparse_entries > problem.n_dense_entries and costs.of_pass(problem) > costs.NEGLIGIBLE


def _is_skewed(problem: Problem) -> bool:
    """Whether most entries are in a few of the columns, so that a renumbered copy of their indices pays."""
    densities = problem.densities[:-1]
    return bool(densities @ densities * len(densities) > 10 * densities.sum() ** 2)
