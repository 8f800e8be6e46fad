"""Which solver does the work, and how much it may send. These are pure functions of counts and costs.

They see the problem and the workers, and nothing of the transport or of who is watching.
"""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from adsaga._engine import costs
from adsaga._engine.settings import Settings
from adsaga._types import TINY

#: A Hessian that costs at most this many passes pays for itself from the start.
_CHEAP_HESSIAN_PASSES = 10
#: So few workers lose little by waiting for each other's full steps.
_FEW_WORKERS = 4
#: From a cold start, this share of an epoch gains more than a full step, and needs no gradient first.
_OPENING_EPOCHS = 0.25
#: With fewer rows than this for each coefficient, noise keeps such an opening from its full length.
_OPENING_ROWS_PER_COEFFICIENT = 90
#: A fit of many classes costs about so many epochs, and two more for each unit of its rows' stiffness.
_EPOCHS_OF_CLASSES = 10
#: A solver that should end within this many epochs is left alone.
EASY_EPOCHS = 15
#: Between processes a pass has at least so many messages. With fewer, the delay would call for caps on the
#: tail under which it lags.
LEAST_DELAYED_MESSAGES = 24
#: Local steps hardly ever end a fit in fewer epochs.
_FEWEST_EPOCHS = 7
#: Messages may add this share to a worker's time.
MESSAGE_OVERHEAD = 0.1


class Method(StrEnum):
    FIXED_STEP = "the paper's rule at the given step"
    THEORY_STEP = "the paper's rule at its theorem's step"
    ADAPTIVE_STEP = "the paper's rule at an adaptive step"
    PRECONDITIONED_SGD = "SGD in Newton's metric"
    ALL_HEAD = "ADSAGA with every column in the head"
    HEAD_AND_TAIL = "ADSAGA with a head and a tail"
    NEWTON = "Newton's method"


class Choice(NamedTuple):
    method: Method
    reason: str
    epochs: float = math.inf  # after which the policy wants a check, to choose again


@dataclass(frozen=True)
class Situation:
    n_workers: int
    shares_rows: bool
    shares_memory: bool
    pass_cost: float
    hessian_cost: float  # of a sample on all columns, class by class; infinite if it is too large to hold
    newton_cost: float  # of a whole fit by Newton's method, from here
    newton_epochs: float = 0.0  # that it should be allowed, if far more than other solvers
    is_warm: bool = False
    coupled_cost: float = 0.0  # of a Hessian that relates the classes, if the loss does
    rows_per_coefficient: float = math.inf
    row_stiffness: float = 0.0  # how strongly an average row's local step would act back on it, without caps
    is_one_step: bool = False  # whether a Hessian would be exact and constant, so that one step ends the fit
    has_kernels: bool = True  # whether stochastic steps can take the penalty
    products_cost: float = math.inf  # by the clock, of conjugate gradients between processes, if foreseeable


@dataclass(frozen=True)
class Outlook:
    """What a stochastic solver has to say after a check."""

    epochs: float = 0.0
    epochs_left: float = 0.0  # its own forecast
    n_setbacks: int = 0


def first_choice(settings: Settings, situation: Situation) -> Choice:
    if settings.solver == "newton":
        return Choice(Method.NEWTON, "solver='newton'")
    if not situation.has_kernels:
        if not settings.may_skip_stochastic_steps:
            raise ValueError(
                "stochastic steps cannot take penalty_groups; use solver='auto' or 'newton', and leave "
                "algorithm, step_size, block_size and preconditioner at their defaults"
            )
        return Choice(Method.NEWTON, "stochastic steps cannot take this penalty")
    if not settings.aided:
        method = Method.THEORY_STEP if settings.step_size == "theory" else Method.FIXED_STEP
        return Choice(method, f"step_size={settings.step_size!r}")
    if not settings.preconditioned:
        return Choice(Method.ADAPTIVE_STEP, "preconditioner=None")
    passes = situation.hessian_cost / situation.pass_cost
    price = f"a Hessian costs {passes:.2g} passes" if passes < math.inf else "a Hessian is too large to hold"
    is_cheap = is_cheap_hessian(situation.hessian_cost, situation.pass_cost)
    if not settings.rule.keeps_table:
        return Choice(Method.PRECONDITIONED_SGD if is_cheap else Method.ADAPTIVE_STEP, price)
    is_few = situation.n_workers <= _FEW_WORKERS
    is_local = not is_cheap or (is_few and not is_cheap_hessian(situation.coupled_cost, situation.pass_cost))
    if settings.may_skip_stochastic_steps and (is_few or situation.shares_memory):
        rival = _local_steps_cost(situation) if is_local else 10 * costs.NEGLIGIBLE
        may_finish = settings.max_iter >= situation.newton_epochs
        if may_finish and situation.newton_cost < rival:
            return Choice(Method.NEWTON, f"that should take {costs.in_words(situation.newton_cost)}")
        if may_finish and is_local and _least_cost_by_messages(situation) > situation.products_cost:
            return Choice(Method.NEWTON, "its few rounds should take less time than local steps' messages")
    if is_local and settings.rule.allows_local_steps and not situation.shares_rows:
        return Choice(
            Method.HEAD_AND_TAIL, price if not is_cheap else "a Hessian that relates the classes is costly"
        )
    if passes == math.inf:
        return Choice(Method.ADAPTIVE_STEP, f"{price}, and a tail needs ADSAGA's own rows and table")
    if not _prefers_full_steps(settings, situation):
        return Choice(Method.ALL_HEAD, price)
    if situation.is_one_step:
        return Choice(Method.NEWTON, f"{price}, and one step by it reaches the optimum")
    if situation.is_warm:
        return Choice(Method.NEWTON, f"{price}, and the start is warm")
    # An opening needs a Hessian of its own, which noise does not let it repay.
    is_noisy = situation.rows_per_coefficient < _OPENING_ROWS_PER_COEFFICIENT
    if is_noisy and situation.hessian_cost > 2 * (situation.pass_cost + costs.NEGLIGIBLE):
        return Choice(Method.NEWTON, f"{price}, and rows are too few for a stochastic opening")
    return Choice(Method.ALL_HEAD, f"{price}, and the start is cold", _OPENING_EPOCHS)


def next_choice(method: Method, settings: Settings, situation: Situation, outlook: Outlook) -> Choice | None:
    """The solver that should take over from a stochastic one after a check, if any."""
    if method is Method.ALL_HEAD and settings.may_take_full_steps:
        if _prefers_full_steps(settings, situation):
            return Choice(Method.NEWTON, "so few workers lose little by waiting for each other")
        if outlook.n_setbacks > 1:
            return Choice(Method.NEWTON, "stochastic steps have gone uphill twice")
        if outlook.epochs_left > EASY_EPOCHS:
            return Choice(Method.NEWTON, f"stochastic steps would need {outlook.epochs_left:.0f} more epochs")
    if method is not Method.HEAD_AND_TAIL:
        return None
    # A forecast is trusted for ten times as many epochs as it rests on.
    epochs_left = min(outlook.epochs_left, 10 * outlook.epochs)
    round_cost = costs.SMALL_ROUND if situation.n_workers == 1 else costs.ROUND
    local_cost = epochs_left * (costs.STEP_OVER_PASS * situation.pass_cost + round_cost)
    if outlook.epochs + epochs_left > settings.max_iter and outlook.epochs > EASY_EPOCHS:
        local_cost = max(local_cost, costs.LAST_RESORT)
    reason = f"stochastic steps would need {outlook.epochs_left:.0f} more epochs"
    if settings.may_take_full_steps:
        return Choice(Method.NEWTON, reason) if situation.newton_cost < local_cost else None
    return Choice(Method.ALL_HEAD, reason) if 6 * situation.hessian_cost < local_cost else None


def last_resort(settings: Settings, situation: Situation, reason: str) -> Choice | None:
    """Newton's method, if the user's settings let it take over from steps that can get no further."""
    may_take_over = settings.may_skip_stochastic_steps and situation.newton_cost < 10 * costs.LAST_RESORT
    return Choice(Method.NEWTON, reason) if may_take_over else None


def hessian_budget_of_path(situation: Situation) -> float:
    """What one Hessian of all rows may cost, before a fit for each alpha would be faster.

    Along a path a Hessian serves about two alphas.
    """
    if is_cheap_hessian(situation.hessian_cost, situation.pass_cost):
        return 4 * situation.hessian_cost + 12 * (situation.pass_cost + 2 * costs.ROUND)
    # Without local steps, each fit would take some hundreds of products.
    return (2 if situation.has_kernels else 20) * _local_steps_cost(situation)


def _local_steps_cost(situation: Situation) -> float:
    """Of a fit that is going well. One with many classes takes up to twice as long, if its rows are stiff."""
    epochs = 2.0 * EASY_EPOCHS
    if situation.row_stiffness:
        epochs = min(_EPOCHS_OF_CLASSES + 2 * situation.row_stiffness, 2 * epochs)
    return epochs * (costs.STEP_OVER_PASS * situation.pass_cost + costs.ROUND)


def _least_cost_by_messages(situation: Situation) -> float:
    """By the clock, of local steps between processes. On a short job it is nearly all messages."""
    steps = costs.STEP_OVER_PASS * situation.pass_cost / situation.n_workers
    return _FEWEST_EPOCHS * (steps + LEAST_DELAYED_MESSAGES * costs.BETWEEN_PROCESSES.handling)


def _prefers_full_steps(settings: Settings, situation: Situation) -> bool:
    return settings.may_take_full_steps and situation.n_workers <= _FEW_WORKERS


def is_cheap_hessian(cost: float, pass_cost: float) -> bool:
    return cost < _CHEAP_HESSIAN_PASSES * (pass_cost + costs.ROUND)


def affordable_messages(cost: costs.MessageCost, size: float, pass_cost: float, n_workers: int) -> float:
    """How many messages of `size` numbers a pass can have before they slow a worker or jam the server."""
    own_pass, serving = pass_cost / n_workers, n_workers * (cost.of(size) - cost.latency) / 2
    return min(MESSAGE_OVERHEAD * own_pass / cost.of(size), own_pass / serving)


def looks_ahead(cost: costs.MessageCost, size: float, pass_cost: float, n_workers: int) -> bool:
    """Whether workers should compute while their messages travel.

    Twice the messages under way call for half the step, and so for twice the messages. So this gains nothing
    once waiting far outweighs computing, and it hides neither copying nor a busy server.
    """
    waiting = 8 * cost.latency / (pass_cost / n_workers)  # at the fewest messages that serve
    return cost.latency > n_workers * (cost.of(size) - cost.latency) and MESSAGE_OVERHEAD < waiting < 1


def epochs_left(excess_over_wanted: float, contraction: float) -> float:
    """If each epoch shrinks the excess by this factor. One that does not shrink it counts as very slow."""
    rate = max(-math.log(max(contraction, TINY)), 0.01)
    return math.log(max(excess_over_wanted, 1)) / rate
