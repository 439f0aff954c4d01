"""Each rule of the plan, and the trend that some of them read."""

import pytest
import torch
from helpers import mlp

from torch_alas import ALAS
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.adaptive import plan
from torch_alas.engine.adaptive.plan import (
    EXACT,
    GAUSS_NEWTON,
    KRONECKER,
    SECANT,
    Event,
    Plan,
    Situation,
)
from torch_alas.engine.adaptive.trend import Trend
from torch_alas.engine.curvature.structure import Structure


def parameters(*widths, hooked=False):
    model = mlp(*widths)
    if hooked:
        model[0].weight.register_hook(torch.clone)
    return FlatParameters([{"params": list(model.parameters()), "weight_decay": 0}])


LINE, SMALL, LARGE = parameters(3, 1), parameters(3, 4, 1), parameters(3, 40, 40, 1)
HOOKED = parameters(3, 40, 40, 1, hooked=True)
OTHER = Structure(has_layers=True)
SQUARES, RELU = OTHER._replace(is_squares=True), OTHER._replace(has_kinks=True)
PINN, HINGE = SQUARES._replace(has_derivatives=True), RELU._replace(is_piecewise_linear=True)


@pytest.mark.parametrize(
    "structure, now, method",
    [
        (PINN, Situation(SMALL), GAUSS_NEWTON),
        (PINN, Situation(LARGE), GAUSS_NEWTON),
        (PINN, Situation(LARGE, is_sampled=True), EXACT),
        (PINN, Situation(HOOKED), EXACT),
        (PINN, Situation(LINE), EXACT),
        (SQUARES, Situation(LARGE), KRONECKER),
        (OTHER._replace(has_derivatives=True), Situation(LARGE), KRONECKER),
        (Structure(), Situation(LARGE), EXACT),
        (SQUARES, Situation(SMALL, rows=499), EXACT),
        (SQUARES, Situation(SMALL, rows=500), GAUSS_NEWTON),
        (SQUARES, Situation(LARGE, rows=500), KRONECKER),
    ],
)
def test_the_first_method(structure, now, method):
    assert plan.first_plan("auto", structure, now).method == method


STEP, FAILED, REFUSED = Event
# The method, the structure, the event, the situation, and the next method or None.
TRANSITIONS = [
    (KRONECKER, OTHER, STEP, Situation(HOOKED), EXACT),
    (KRONECKER, OTHER, STEP, Situation(LARGE), None),
    (EXACT, HINGE, STEP, Situation(LINE, True), SECANT),
    (EXACT, HINGE, STEP, Situation(LINE), None),
    (KRONECKER, HINGE, STEP, Situation(LARGE, True), None),
    (EXACT, RELU, STEP, Situation(SMALL, True), None),
    (SECANT, HINGE, STEP, Situation(LINE), EXACT),
    (SECANT, HINGE, STEP, Situation(LINE, True), None),
    (KRONECKER, SQUARES, STEP, Situation(LARGE, remaining=0.02), GAUSS_NEWTON),
    (KRONECKER, SQUARES, STEP, Situation(LARGE, remaining=0.04), None),
    (KRONECKER, OTHER, STEP, Situation(LARGE, remaining=0.02), None),
    (EXACT, SQUARES, STEP, Situation(SMALL, is_sampled=True, remaining=0.02), None),
    (EXACT, SQUARES, STEP, Situation(LINE, remaining=0.02), None),
    (GAUSS_NEWTON, SQUARES, STEP, Situation(SMALL, recent_gain=1e-4), EXACT),
    (GAUSS_NEWTON, SQUARES, STEP, Situation(LARGE, recent_gain=1e-4), None),
    (GAUSS_NEWTON, SQUARES, STEP, Situation(SMALL, rows=600, rows_with_gradient=2), KRONECKER),
    (GAUSS_NEWTON, SQUARES, STEP, Situation(SMALL, True, rows=600, rows_with_gradient=2), None),
    (GAUSS_NEWTON, PINN, STEP, Situation(SMALL, rows=600, rows_with_gradient=2), None),
    (EXACT, OTHER, STEP, Situation(SMALL, rows=600, rows_with_gradient=2), KRONECKER),
    (EXACT, OTHER, STEP, Situation(SMALL, rows=600, rows_with_gradient=200), None),
    (SECANT, HINGE, FAILED, Situation(LINE, True), SECANT),
    (SECANT, HINGE, FAILED, Situation(LINE, True, has_settled=True), None),
    (GAUSS_NEWTON, PINN, FAILED, Situation(SMALL, True), EXACT),
    (GAUSS_NEWTON, SQUARES, FAILED, Situation(LARGE, True), KRONECKER),
    (GAUSS_NEWTON, PINN, FAILED, Situation(LARGE, True), None),
    (GAUSS_NEWTON, SQUARES, FAILED, Situation(SMALL), None),
    (EXACT, RELU, FAILED, Situation(SMALL, True), SECANT),
    (EXACT, OTHER, FAILED, Situation(SMALL, True), None),
    (GAUSS_NEWTON, SQUARES, REFUSED, Situation(LARGE), KRONECKER),
    (GAUSS_NEWTON, PINN, REFUSED, Situation(LARGE), EXACT),
    (KRONECKER, OTHER, REFUSED, Situation(LARGE), EXACT),
]


@pytest.mark.parametrize("method, structure, event, now, expected", TRANSITIONS)
def test_a_transition(method, structure, event, now, expected):
    found = plan.next_plan(Plan(method, "", structure), event, now)
    assert (found and found.method) == expected
    if method in (GAUSS_NEWTON, KRONECKER):
        assert plan.next_plan(plan.first_plan(method, structure, now), event, now) is None


def test_every_rule_is_tested():
    found = (plan.next_plan(Plan(m, "", s), event, now) for m, s, event, now, _ in TRANSITIONS)
    tested = {each.reason for each in found if each} | {plan.Reason.SAME_BATCH}  # That is below.
    assert tested == {rule.reason for rule in plan._TRANSITIONS}


@pytest.mark.parametrize("is_squashed", [True, False])
def test_a_saturating_net_takes_kronecker_steps_only_while_its_batches_are_fresh(is_squashed):
    layers = [torch.nn.Linear(40, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1), torch.nn.Tanh()]
    model, methods = torch.nn.Sequential(*layers[: 3 + is_squashed]), []
    optimizer = ALAS(model.parameters(), variant="adaptive")
    for step in range(65):
        if step < 60:
            y = torch.randn(600, 1).sign()
            x = torch.randn(600, 40) + 0.35 * y
        optimizer.step(lambda x=x, y=y: torch.nn.functional.mse_loss(model(x), y))
        methods.append(optimizer.last_step.hessian)
    assert (methods[59] == KRONECKER) == is_squashed and methods[-1] != KRONECKER


def test_gauss_newton_has_one_turn():
    now = Situation(SMALL, True, remaining=0.0)
    left = plan.next_plan(Plan(GAUSS_NEWTON, "", SQUARES), FAILED, now)
    assert left.method == EXACT and plan.next_plan(left, STEP, now) is None


def test_the_trend_averages_over_windows_that_lengthen():
    trend, ends = Trend(), []
    for step, loss in enumerate([8.0] + [3.0, 5.0] * 5 + [2.0] * 10 + [1.0] * 100):
        trend = trend.after(loss, step)
        ends += [step] * (trend.length == 0)
        if step in (9, 10, 20):
            expected = {9: (1, 1), 10: (0.5, 1), 20: (0.25, 1)}[step]
            assert (trend.remaining, trend.recent_gain) == expected
    assert ends == [0, 10, 20, 30, 40, 50, 60, 71, 85, 101]
    assert (trend.remaining, trend.recent_gain) == (1 / 8, 0)
