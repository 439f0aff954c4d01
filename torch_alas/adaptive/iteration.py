"""One adaptive iteration: a search on the chosen model, guarded by the exact Hessian."""

from torch_alas.adaptive.choice import local_model, second_choice, sharper_choice
from torch_alas.adaptive.memory import Memory
from torch_alas.adaptive.model import Setting
from torch_alas.adaptive.regime import regime_of
from torch_alas.adaptive.search import search
from torch_alas.adaptive.settling import has_settled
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
    norm, eps = batch.point.grad_norm, options.eps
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

    regime, memory = regime_of(batch, memory)
    setting = Setting(batch, regime, memory, options.lr)
    while True:
        model = local_model(setting, options.hessian)
        outcome, memory, hit_rounding = search(model, setting, options.max_backtracks)
        if outcome.trial:
            return outcome, memory
        setting = setting._replace(memory=memory)
        if other := sharper_choice(setting, options.hessian):
            setting = setting._replace(memory=other)
            continue
        if not stopping.has_no_negative_curvature(batch, eps):
            if (outcome := _escape(batch, options)).trial:
                return outcome, memory
        elif norm < eps or (hit_rounding and has_settled(batch, eps, memory)):
            return stopping.hold(batch, outcome), memory
        other = second_choice(setting, options.hessian)
        if other is None:
            return outcome, memory
        setting = setting._replace(memory=other)


def _escape(batch: Batch, options: Options) -> Outcome:
    """The published negative-curvature step."""
    direction = negative_curvature_direction(batch.point.gradient, batch.curvature(own=True))
    return backtrack(batch, direction, options)
