"""One adaptive iteration: a search on the chosen model, guarded by the exact Hessian."""

import math

from torch_alas.adaptive.choice import local_model, second_choice, sharper_choice
from torch_alas.adaptive.memory import Memory
from torch_alas.adaptive.models import secant
from torch_alas.adaptive.models.interface import Setting
from torch_alas.adaptive.regime import regime_of
from torch_alas.adaptive.search import search
from torch_alas.adaptive.stationarity import Stationarity
from torch_alas.batch import Batch, Outcome
from torch_alas.options import INEXACT, Options
from torch_alas.published import stopping
from torch_alas.published.directions import negative_curvature_direction
from torch_alas.published.line_search import backtrack
from torch_alas.report import StepKind, StepStatus

SADDLE_CHECK_EVERY = 10


def adaptive_iteration(batch: Batch, options: Options, memory: Memory) -> tuple[Outcome, Memory]:
    point = batch.point
    memory = memory.beside(point.x).seeing(point.loss, point.grad_norm)
    outcome, memory = _decide(batch, options, memory)
    if outcome.status is StepStatus.STATIONARY and batch.has_unused_input():
        outcome = outcome._replace(status=StepStatus.NO_DECREASE)
    if outcome.trial is None or outcome.kind is StepKind.NEGATIVE_CURVATURE:
        memory = memory._replace(gradient=None, good_run=0)  # No pair comes of such a step.
    else:
        memory = memory._replace(gradient=point.gradient)
    if outcome.trial is None:
        return outcome, memory._replace(steps=memory.steps + 1, loss=point.loss)
    step, loss = outcome.trial.x - point.x, outcome.trial.loss
    return outcome, memory._replace(steps=memory.steps + 1, loss=loss, step=step)


def _decide(batch: Batch, options: Options, memory: Memory) -> tuple[Outcome, Memory]:
    if options.eps is not None:
        early, memory = _test_small_gradient(batch, options, memory)
        if early is not None:
            return early, memory
    regime, memory = regime_of(batch, memory)
    setting = Setting(batch, regime, memory, options.lr)
    if batch.point.grad_norm == 0:
        still = Outcome(StepKind.ZERO, StepStatus.STATIONARY)
        return Stationarity(setting).escape() or stopping.hold(batch, still), memory
    exact = None
    while True:
        model = local_model(setting, options.hessian)
        outcome, memory, hit_rounding = search(model, setting, options.max_backtracks)
        if outcome.trial:
            return outcome, memory
        setting = setting._replace(memory=memory)
        if other := sharper_choice(setting, options.hessian):
            setting = setting._replace(memory=other)
            continue
        if exact is None:
            exact = Stationarity(setting)
            if escape := exact.escape():
                return escape, memory
        if exact.is_at_rounding or _meets_tolerance(batch, options.eps, hit_rounding):
            return stopping.hold(batch, outcome), memory
        if other := second_choice(setting, options.hessian):
            setting = setting._replace(memory=other)
            continue
        if batch.hessian == secant.NAME:
            return stopping.hold(batch, outcome) if secant.has_settled(memory) else outcome, memory
        if not hit_rounding:
            return outcome, memory
        if newton := exact.newton_step():
            return newton, memory
        return stopping.hold(batch, outcome) if exact.has_settled() else outcome, memory


def _meets_tolerance(batch: Batch, eps: float | None, hit_rounding: bool) -> bool:
    """Rounding can hide the last decreases before ‖g‖ reaches ε, and then √ε is enough."""
    if eps is None:
        return False
    is_smooth = batch.hessian != secant.NAME
    tolerance = max(eps, math.sqrt(eps)) if hit_rounding and is_smooth else eps
    return batch.point.grad_norm < tolerance and stopping.has_no_negative_curvature(batch, eps)


def _test_small_gradient(
    batch: Batch, options: Options, memory: Memory
) -> tuple[Outcome | None, Memory]:
    """The published test, for a user who gave ``eps``. With no outcome, the step goes on."""
    norm, eps = batch.point.grad_norm, options.tolerance
    must_stop = norm == 0 or options.patience is not None
    if norm < eps and (must_stop or memory.steps >= memory.next_saddle_check):
        # Beside a structured step, the exact eigenvalue is dear.
        wait = max(SADDLE_CHECK_EVERY, memory.steps if batch.hessian in INEXACT else 0)
        memory = memory._replace(next_saddle_check=memory.steps + wait)
        if stopping.is_stationary(batch, norm, eps):
            if must_stop:
                return stopping.hold(batch, Outcome(StepKind.ZERO, StepStatus.STATIONARY)), memory
        elif (escape := _escape(batch, options)).trial or norm == 0:
            return escape, memory
    return None, memory


def _escape(batch: Batch, options: Options) -> Outcome:
    """The published negative-curvature step."""
    direction = negative_curvature_direction(batch.point.gradient, batch.curvature(own=True))
    return backtrack(batch, direction, options)
