"""The policy's pure functions: the first choice, and each switch."""

import math
from dataclasses import replace

import pytest

from adsaga._engine import costs, policy
from adsaga._engine.policy import Method, Outlook, Situation
from adsaga._engine.settings import Settings

PASS = 1e8
NARROW = Situation(1, False, True, PASS, 2 * PASS, newton_cost=20 * PASS)
COSTLY = replace(NARROW, hessian_cost=500 * PASS, newton_cost=150 * PASS)
WIDE = replace(COSTLY, hessian_cost=math.inf)
MANY = replace(NARROW, n_workers=16)
CLASSES = replace(COSTLY, newton_cost=80 * PASS, row_stiffness=100)
SHORT = Situation(2, False, False, 1e6, math.inf, newton_cost=2e8, products_cost=2e7)


@pytest.mark.parametrize(
    ("settings", "situation", "method"),
    [
        ({}, NARROW, Method.ALL_HEAD),
        ({}, replace(NARROW, is_warm=True), Method.NEWTON),
        ({}, replace(NARROW, hessian_cost=5 * PASS, rows_per_coefficient=20), Method.NEWTON),
        ({}, replace(NARROW, hessian_cost=5 * PASS, rows_per_coefficient=200), Method.ALL_HEAD),
        ({}, replace(NARROW, rows_per_coefficient=20), Method.ALL_HEAD),
        ({}, replace(MANY, hessian_cost=5 * PASS, rows_per_coefficient=20), Method.ALL_HEAD),
        ({}, replace(MANY, is_warm=True), Method.ALL_HEAD),
        ({}, replace(MANY, newton_cost=1e6), Method.NEWTON),
        ({}, replace(MANY, newton_cost=1e6, shares_memory=False), Method.ALL_HEAD),
        ({}, replace(WIDE, newton_cost=20 * PASS, shares_memory=False), Method.NEWTON),
        ({"solver": "stochastic"}, replace(NARROW, newton_cost=1e6), Method.ALL_HEAD),
        ({"block_size": 8}, replace(NARROW, newton_cost=1e6), Method.ALL_HEAD),
        ({}, SHORT, Method.NEWTON),
        ({}, replace(SHORT, products_cost=2e8), Method.HEAD_AND_TAIL),
        ({}, replace(SHORT, n_workers=16), Method.HEAD_AND_TAIL),
        ({"solver": "stochastic"}, SHORT, Method.HEAD_AND_TAIL),
        ({}, COSTLY, Method.HEAD_AND_TAIL),
        ({}, WIDE, Method.HEAD_AND_TAIL),
        ({}, replace(NARROW, coupled_cost=50 * PASS, newton_cost=200 * PASS), Method.HEAD_AND_TAIL),
        ({}, replace(MANY, coupled_cost=50 * PASS), Method.ALL_HEAD),
        ({}, CLASSES, Method.NEWTON),
        ({}, replace(CLASSES, row_stiffness=2), Method.HEAD_AND_TAIL),
        ({}, replace(CLASSES, newton_cost=500 * PASS), Method.HEAD_AND_TAIL),
        ({}, replace(CLASSES, n_workers=16, shares_memory=False), Method.HEAD_AND_TAIL),
        ({"solver": "stochastic"}, CLASSES, Method.HEAD_AND_TAIL),
        ({"block_size": 8}, CLASSES, Method.HEAD_AND_TAIL),
        ({"algorithm": "minibatch_saga"}, CLASSES, Method.HEAD_AND_TAIL),
        ({}, replace(COSTLY, shares_rows=True), Method.ALL_HEAD),
        ({"solver": "stochastic"}, replace(NARROW, is_warm=True), Method.ALL_HEAD),
        ({"solver": "stochastic"}, WIDE, Method.HEAD_AND_TAIL),
        ({"solver": "newton"}, MANY, Method.NEWTON),
        ({"solver": "newton"}, WIDE, Method.NEWTON),
        ({}, replace(WIDE, has_kernels=False), Method.NEWTON),
        ({"step_size": 0.1}, NARROW, Method.FIXED_STEP),
        ({"step_size": "theory"}, WIDE, Method.THEORY_STEP),
        ({"preconditioner": None}, NARROW, Method.ADAPTIVE_STEP),
        ({"algorithm": "sgd"}, NARROW, Method.PRECONDITIONED_SGD),
        ({"algorithm": "sgd"}, WIDE, Method.ADAPTIVE_STEP),
        ({"algorithm": "iag"}, COSTLY, Method.ALL_HEAD),
        ({"algorithm": "iag"}, WIDE, Method.ADAPTIVE_STEP),
    ],
)
def test_the_first_choice(settings, situation, method):
    choice = policy.first_choice(Settings(**settings), situation)
    assert choice.method is method
    assert policy.first_choice(Settings(**settings, reports_every_epoch=True), situation) == choice


def test_only_an_opening_for_full_steps_is_cut_short():
    assert policy.first_choice(Settings(), NARROW).epochs < 1
    assert policy.first_choice(Settings(), MANY).epochs == math.inf
    assert policy.first_choice(Settings(solver="stochastic"), NARROW).epochs == math.inf


ON_COURSE, STUCK = Outlook(epochs=10, epochs_left=20), Outlook(epochs=200, epochs_left=2000)
SWITCHES = [
    (Method.ALL_HEAD, NARROW, Outlook(), Method.NEWTON),
    (Method.ALL_HEAD, MANY, Outlook(epochs_left=3, n_setbacks=1), None),
    (Method.ALL_HEAD, MANY, Outlook(n_setbacks=2), Method.NEWTON),
    (Method.ALL_HEAD, MANY, Outlook(epochs_left=50), Method.NEWTON),
    (Method.HEAD_AND_TAIL, WIDE, ON_COURSE, None),
    (Method.HEAD_AND_TAIL, replace(WIDE, newton_cost=10 * PASS), ON_COURSE, Method.NEWTON),
    (Method.HEAD_AND_TAIL, WIDE, Outlook(epochs=1, epochs_left=1e6), None),
    (Method.HEAD_AND_TAIL, WIDE, STUCK, Method.NEWTON),
    (Method.HEAD_AND_TAIL, replace(WIDE, newton_cost=1e6 * PASS), STUCK, None),
    (Method.FIXED_STEP, NARROW, STUCK, None),
]


@pytest.mark.parametrize(("method", "situation", "outlook", "successor"), SWITCHES)
def test_each_switch(method, situation, outlook, successor):
    choice = policy.next_choice(method, Settings(), situation, outlook)
    assert (choice and choice.method) is successor


@pytest.mark.parametrize("settings", [Settings(solver="stochastic"), Settings(ends_by_updates=True)])
def test_no_switch_leads_from_stochastic_steps_to_full_ones_where_they_are_barred(settings):
    for method, situation, outlook, _ in SWITCHES:
        choice = policy.next_choice(method, settings, situation, outlook)
        assert choice is None or choice.method is Method.ALL_HEAD


def test_newton_is_the_last_resort_if_it_takes_under_two_minutes():
    near, far = (replace(NARROW, newton_cost=cost) for cost in (1e10, 1e12))
    assert policy.last_resort(Settings(), near, "").method is Method.NEWTON
    assert policy.last_resort(Settings(), far, "") is None
    assert policy.last_resort(Settings(solver="stochastic"), near, "") is None


def test_stochastic_steps_refuse_a_penalty_that_their_kernels_do_not_know():
    with pytest.raises(ValueError, match="cannot take penalty_groups"):
        policy.first_choice(Settings(solver="stochastic"), replace(NARROW, has_kernels=False))


def test_forecasts_of_epochs():
    assert policy.epochs_left(1e6, 0.1) == pytest.approx(6)
    assert policy.epochs_left(0.5, 0.1) == 0
    assert 1000 < policy.epochs_left(1e6, 3.0) < math.inf


def test_messages_are_rarer_when_they_cost_more_or_the_server_is_shared():
    near, far = costs.BETWEEN_PROCESSES, replace(costs.BETWEEN_PROCESSES, latency=5e6)
    count = policy.affordable_messages(near, 100, PASS, 2)
    assert count * near.of(100) == pytest.approx(policy.MESSAGE_OVERHEAD * PASS / 2)
    assert policy.affordable_messages(far, 100, PASS, 2) < count / 10
    assert policy.affordable_messages(near, 100, 100 * PASS, 200) < count / 5
    assert [policy.looks_ahead(cost, 100, PASS, 2) for cost in (near, far)] == [False, True]
    assert not policy.looks_ahead(replace(far, latency=1e9), 100, PASS, 2)
