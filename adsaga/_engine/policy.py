"""Which solver does the work, and how much it may send. These are pure functions of counts and costs.

They see the problem and the workers, and nothing of the transport or of who is watching.
"""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

from adsaga._engine import costs, tuning
from adsaga._engine.settings import Settings
from adsaga._types import TINY


class Method(StrEnum):
    FIXED_STEP = "the paper's rule at the given step"
    THEORY_STEP = "the paper's rule at its theorem's step"
    ADAPTIVE_STEP = "the paper's rule at an adaptive step"
    PRECONDITIONED_SGD = "SGD in Newton's metric"
    PRECONDITIONED = "stochastic steps in Newton's metric"
    LOCAL_STEPS = "local stochastic steps"
    NEWTON = "proximal Newton"
    EXACT_NEWTON = "proximal Newton with the exact Hessian"
    NEWTON_CG = "Newton with conjugate gradients"
    QUASI_NEWTON = "quasi-Newton steps"


class Choice(NamedTuple):
    method: Method
    reason: str
    epochs: float = math.inf  # after which the policy wants a check, to choose again


@dataclass(frozen=True)
class Situation:
    n_workers: int
    shares_rows: bool
    pass_cost: float
    hessian_cost: float  # of all columns, class by class; infinite if it is too large to hold
    has_working_set: bool  # whether an L1 penalty lets a Hessian leave columns out
    is_quadratic: bool  # whether the objective is, so that Newton's method needs one step
    is_warm: bool
    exact_cost: float = math.inf  # of a whole fit with exact Hessians, which needs all rows in one process
    coupled_cost: float = 0.0  # of a Hessian that relates the classes, if the loss does
    rows_per_coefficient: float = math.inf
    quasi_newton_cost: float = math.inf  # of a whole fit, if it has many classes and an L2 penalty
    row_stiffness: float = 0.0  # how strongly an average row's local step would act back on it, without caps


@dataclass(frozen=True)
class Outlook:
    """What a solver has to say after a check."""

    epochs: float = 0.0
    epochs_left: float = 0.0  # its own forecast
    n_setbacks: int = 0
    hessian_cost: float = 0.0  # of the working set
    n_hessians: int = tuning.NEWTON_ESTIMATES  # that Newton's method would need from here


def choice_for_small_fit(settings: Settings, exact_cost: float) -> Choice | None:
    """What `first_choice` would come to, where weighing the others would be much of the fit."""
    if settings.may_be_exact and exact_cost < costs.NEGLIGIBLE:
        return Choice(Method.EXACT_NEWTON, "the problem is small")
    return None


def first_choice(settings: Settings, situation: Situation) -> Choice:
    passes = situation.hessian_cost / situation.pass_cost
    price = f"a Hessian costs {passes:.2g} passes" if passes < math.inf else "a Hessian is too large to hold"
    is_cheap = is_cheap_hessian(situation.hessian_cost, situation.pass_cost)
    # Exact Newton's passes run on one thread, while the others' long ones are shared out.
    sharers = situation.n_workers if is_cheap and situation.pass_cost > 2 * costs.NEGLIGIBLE else 1
    if settings.may_be_exact and situation.exact_cost < _usual_cost(situation, is_cheap) / sharers:
        return Choice(Method.EXACT_NEWTON, f"that should take {costs.in_words(situation.exact_cost)}")
    if settings.solver == "newton":
        fits = passes < math.inf or situation.has_working_set
        return Choice(Method.NEWTON if fits else Method.NEWTON_CG, f"solver='newton', and {price}")
    if not settings.aided:
        method = Method.THEORY_STEP if settings.step_size == "theory" else Method.FIXED_STEP
        return Choice(method, f"step_size={settings.step_size!r}")
    if not settings.preconditioned:
        return Choice(Method.ADAPTIVE_STEP, "preconditioner=None")
    if not settings.rule.keeps_table:
        return Choice(Method.PRECONDITIONED_SGD if is_cheap else Method.ADAPTIVE_STEP, price)
    if settings.rule.allows_local_steps and not situation.shares_rows:
        if not is_cheap:
            return _without_hessian(settings, situation, price)
        # With a block for each class Newton's method is no faster than they are, while workers are few.
        is_few = situation.n_workers <= tuning.FEW_WORKERS
        if is_few and not is_cheap_hessian(situation.coupled_cost, situation.pass_cost):
            return _without_hessian(settings, situation, "a Hessian that relates the classes is costly")
    if passes == math.inf:
        return Choice(Method.ADAPTIVE_STEP, f"{price}, and local steps need ADSAGA's own rows and table")
    if not _prefers_full_steps(settings, situation):
        return Choice(Method.PRECONDITIONED, price)
    if situation.is_warm:
        return Choice(Method.NEWTON, f"{price}, and the start is warm")
    # An opening needs a Hessian of its own, which noise does not let it repay.
    is_noisy = tuning.OPENING_EPOCHS * situation.rows_per_coefficient * tuning.ROW_NOISE < tuning.EPOCH_LENGTH
    if is_noisy and situation.hessian_cost > 2 * (situation.pass_cost + costs.NEGLIGIBLE):
        return Choice(Method.NEWTON, f"{price}, and rows are too few for a stochastic opening")
    return Choice(Method.PRECONDITIONED, f"{price}, and the start is cold", tuning.OPENING_EPOCHS)


def _without_hessian(settings: Settings, situation: Situation, reason: str) -> Choice:
    is_affordable = situation.quasi_newton_cost < 2 * _usual_cost(situation, has_cheap_hessian=False)
    is_stiff = situation.row_stiffness > tuning.ORDER * tuning.ROW_STIFFNESS / 2
    if is_stiff and is_affordable and settings.may_be_exact and _prefers_full_steps(settings, situation):
        return Choice(Method.QUASI_NEWTON, f"{reason}, and the penalty is too weak for local steps")
    return Choice(Method.LOCAL_STEPS, reason)


def next_choice(method: Method, settings: Settings, situation: Situation, outlook: Outlook) -> Choice | None:
    """The solver that should take over from this one after a check, if any."""
    if method in (Method.NEWTON, Method.EXACT_NEWTON) and outlook.hessian_cost == math.inf:
        if method is Method.EXACT_NEWTON and not outlook.epochs:
            return first_choice(settings, replace(situation, exact_cost=math.inf))
        if method is Method.NEWTON and _may_resort_to_exact(settings, situation):
            return Choice(Method.EXACT_NEWTON, "there are more coefficients in use than rows")
        return Choice(Method.NEWTON_CG, "the working set's Hessian has grown too large to hold")
    is_inexact = method in (Method.NEWTON, Method.NEWTON_CG, Method.PRECONDITIONED)
    if is_inexact and _may_resort_to_exact(settings, situation):
        spent = outlook.epochs * (situation.pass_cost + costs.ROUND)
        if outlook.epochs > 2 * tuning.EASY_EPOCHS and spent * tuning.ORDER > situation.exact_cost:
            return Choice(Method.EXACT_NEWTON, "inexact steps have been slow")
        if situation.has_working_set and situation.exact_cost < outlook.n_hessians * outlook.hessian_cost:
            return Choice(Method.EXACT_NEWTON, "the working set has grown too costly to estimate")
    if method is Method.QUASI_NEWTON:
        return _after_quasi_newton(settings, situation, outlook)
    if method is Method.PRECONDITIONED and settings.may_take_full_steps:
        if _prefers_full_steps(settings, situation):
            return Choice(Method.NEWTON, "so few workers lose little by waiting for each other")
        if outlook.n_setbacks > 1:
            return Choice(Method.NEWTON, "stochastic steps have gone uphill twice")
        if outlook.epochs_left > tuning.EASY_EPOCHS:
            return Choice(Method.NEWTON, f"stochastic steps would need {outlook.epochs_left:.0f} more epochs")
    return _after_local_steps(settings, situation, outlook) if method is Method.LOCAL_STEPS else None


def last_resort(method: Method, settings: Settings, situation: Situation) -> Choice | None:
    """The solver that may get further, when this one can do no better and has not certified the fit."""
    if method is not Method.EXACT_NEWTON and _may_resort_to_exact(settings, situation):
        return Choice(Method.EXACT_NEWTON, "rounding has stopped the inexact steps")
    return None


def _after_local_steps(settings: Settings, situation: Situation, outlook: Outlook) -> Choice | None:
    # A forecast is trusted for ten times as many epochs as it rests on.
    epochs_left = min(outlook.epochs_left, tuning.ORDER * outlook.epochs)
    local_cost = epochs_left * (costs.STEP_OVER_PASS * situation.pass_cost + costs.ROUND)
    newton_cost = outlook.n_hessians * (outlook.hessian_cost + 2 * situation.pass_cost)
    is_running_out = outlook.epochs + epochs_left > settings.max_iter and outlook.epochs > tuning.EASY_EPOCHS
    reason = f"local steps would need {outlook.epochs_left:.0f} more epochs"
    least_other_cost = min(local_cost, newton_cost, situation.exact_cost)
    if _prefers_full_steps(settings, situation) and situation.quasi_newton_cost < least_other_cost:
        return Choice(Method.QUASI_NEWTON, f"{reason}, and the classes are too many for a Hessian")
    if settings.may_be_exact and situation.exact_cost < min(local_cost, 2 * newton_cost):
        return Choice(Method.EXACT_NEWTON, f"{reason}, which is longer than that takes")
    if is_running_out and _may_resort_to_exact(settings, situation) and newton_cost == math.inf:
        return Choice(Method.EXACT_NEWTON, reason)
    if newton_cost < local_cost or (is_running_out and newton_cost < math.inf):
        method = Method.NEWTON if _prefers_full_steps(settings, situation) else Method.PRECONDITIONED
        return Choice(method, f"{reason}, which is longer than {outlook.n_hessians} Hessians take")
    is_stuck = epochs_left > tuning.ORDER * tuning.EASY_EPOCHS and situation.is_quadratic
    return Choice(Method.NEWTON_CG, reason) if is_stuck and settings.may_take_full_steps else None


def _after_quasi_newton(settings: Settings, situation: Situation, outlook: Outlook) -> Choice | None:
    """Its pace is hard to forecast, so it gives way once it has cost as much as Hessians would."""
    spent, reason = outlook.epochs * (situation.pass_cost + costs.ROUND), "quasi-Newton steps have been slow"
    is_running_out = 2 * outlook.epochs > settings.max_iter
    if _may_resort_to_exact(settings, situation) and (situation.exact_cost < spent or is_running_out):
        return Choice(Method.EXACT_NEWTON, reason)
    newton_cost = tuning.ORDER * tuning.NEWTON_ESTIMATES * situation.hessian_cost
    return Choice(Method.NEWTON, reason) if newton_cost < (math.inf if is_running_out else spent) else None


def hessian_budget_of_path(situation: Situation) -> float:
    """What one exact Hessian may cost, before a fit for each penalty would be faster; 0 if any is too costly.

    Along a path a Hessian serves about two penalties.
    """
    budget = 2 * _usual_cost(situation, is_cheap_hessian(situation.hessian_cost, situation.pass_cost))
    return budget * (situation.has_working_set or situation.exact_cost < tuning.NEWTON_ESTIMATES * budget)


def walks_on_moments(shape: costs.Shape, n_alphas: int) -> bool:
    """Whether one Gram matrix of all columns should stand for the rows, under a squared error."""
    stand_in = costs.Shape(2 * shape.n_columns, shape.n_columns, shape.n_columns)
    saved = n_alphas * 2 * (shape.step_cost - stand_in.step_cost)
    return shape.cells <= tuning.MAX_HESSIAN_CELLS and shape.gram_cost + stand_in.gram_cost < saved


def _may_resort_to_exact(settings: Settings, situation: Situation) -> bool:
    return settings.may_be_exact and situation.exact_cost < tuning.NEWTON_ESTIMATES * costs.LAST_RESORT


def _usual_cost(situation: Situation, has_cheap_hessian: bool) -> float:
    """Of a fit that is going well."""
    if has_cheap_hessian:
        n_hessians = 1 if situation.is_quadratic else 2
        return n_hessians * situation.hessian_cost + tuning.NEWTON_ESTIMATES * (
            situation.pass_cost + 2 * costs.ROUND
        )
    return 2 * tuning.EASY_EPOCHS * (costs.STEP_OVER_PASS * situation.pass_cost + costs.ROUND)


def _prefers_full_steps(settings: Settings, situation: Situation) -> bool:
    return settings.may_take_full_steps and situation.n_workers <= tuning.FEW_WORKERS


def is_cheap_hessian(cost: float, pass_cost: float) -> bool:
    return cost < tuning.CHEAP_HESSIAN_PASSES * (pass_cost + costs.ROUND)


def renews_hessian(contraction: float, excess_over_wanted: float, spent_over_cost: float) -> bool:
    """Whether a new estimate should save more than it costs, given what the last step did to the excess."""
    is_about_to_pass = excess_over_wanted < 2 or excess_over_wanted * contraction < 1 / tuning.ORDER
    is_slow = contraction > tuning.GOOD_CONTRACTION
    return spent_over_cost > (0.5 if is_slow else 2) and not is_about_to_pass


def renews_exact_hessian(contraction: float, excess_over_wanted: float, cost_in_steps: float) -> bool:
    """Whether the steps that are left at this contraction would cost more than a new Hessian and one step."""
    return (
        contraction > tuning.SUFFICIENT_GAIN
        or epochs_left(excess_over_wanted, contraction) > 1 + cost_in_steps
    )


def affordable_messages(cost: costs.MessageCost, size: float, pass_cost: float, n_workers: int) -> float:
    """How many messages of `size` numbers a pass can have before they slow a worker or jam the server."""
    own_pass, serving = pass_cost / n_workers, n_workers * (cost.of(size) - cost.latency) / 2
    return min(tuning.MESSAGE_OVERHEAD * own_pass / cost.of(size), own_pass / serving)


def threads_at_once(n_threads: int, top_rate: float, overhead: float, chunk_share: float) -> int:
    """How many threads may take local steps together. The others wait their turn.

    For each other thread, a row calls for `top_rate` exchanges of the stiffest chunk, and for exchanges that
    take `overhead` of a row's time in all. One exchange takes `chunk_share` of a row's time.
    """

    def gain(count: int) -> float:
        return count / (1 + (count - 1) * overhead)

    def pays(count: int) -> bool:
        rate, added = (count - 1) * top_rate, gain(count) - gain(count - 1)
        # A row's step is the shortest wait, and all threads must get their turn at the stiffest chunk.
        return rate <= 1 and gain(count) * rate * chunk_share <= 0.5 and added > 1 / tuning.ORDER

    return max(filter(pays, range(2, n_threads + 1)), default=1)


def looks_ahead(cost: costs.MessageCost, size: float, pass_cost: float, n_workers: int) -> bool:
    """Whether workers should compute while their messages travel.

    Twice the messages under way call for half the step, and so for twice the messages. So this gains nothing
    once waiting far outweighs computing, and it hides neither copying nor a busy server.
    """
    waiting = 2 * tuning.MIN_MESSAGES * cost.latency / (pass_cost / n_workers)
    return cost.latency > n_workers * (cost.of(size) - cost.latency) and tuning.MESSAGE_OVERHEAD < waiting < 1


def epochs_left(excess_over_wanted: float, contraction: float) -> float:
    """If each epoch shrinks the excess by this factor. One that does not shrink it counts as very slow."""
    rate = max(-math.log(max(contraction, TINY)), tuning.ORDER**-2)
    return math.log(max(excess_over_wanted, 1)) / rate
