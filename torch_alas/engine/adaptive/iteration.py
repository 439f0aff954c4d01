"""One adaptive iteration: a search on the planned model, guarded by the exact Hessian."""

import math

from torch_alas.core import advice
from torch_alas.core.messages import LOG
from torch_alas.core.options import Options
from torch_alas.engine.adaptive import models
from torch_alas.engine.adaptive.memory import Memory
from torch_alas.engine.adaptive.models.interface import LocalModel, Setting
from torch_alas.engine.adaptive.models.secant import SecantState
from torch_alas.engine.adaptive.plan import (
    EXACT,
    GAUSS_NEWTON,
    KRONECKER,
    SECANT,
    Event,
    Plan,
    Reason,
    Situation,
    first_plan,
    may_saturate,
    next_plan,
)
from torch_alas.engine.adaptive.plateaus import look_again
from torch_alas.engine.adaptive.regime import regime_of
from torch_alas.engine.adaptive.search import search
from torch_alas.engine.adaptive.stationarity import Stationarity
from torch_alas.engine.batch.outcome import Outcome
from torch_alas.engine.batch.sampled import Batch
from torch_alas.engine.curvature.layers import find_outer_layers
from torch_alas.engine.curvature.saturation import rows_with_gradient
from torch_alas.engine.curvature.structure import Structure, find_structure
from torch_alas.engine.objective.ranks import NotApplicable
from torch_alas.engine.published import stopping
from torch_alas.engine.published.directions import negative_curvature_direction
from torch_alas.engine.published.line_search import backtrack
from torch_alas.report import StepKind, StepStatus

_SADDLE_CHECK_EVERY = 10  # Tests for a saddle are so many steps apart, as each costs several steps.
# The rows with a gradient are counted once in so many steps, as a count makes a device wait.
_COUNT_EVERY = 10
# A run that stalls below this share of its first loss may only have met float32's rounding.
_FAR_FROM_ZERO = 1e-5
# With bounds, a model is built at most this often in a step, each time with a larger active set.
_REBUILDS = 4
_STATIONARY = Outcome(StepKind.ZERO, StepStatus.STATIONARY)


def adaptive_iteration(batch: Batch, options: Options, memory: Memory) -> tuple[Outcome, Memory]:
    point = batch.point
    memory = memory.beside(point.x).seeing(point.loss)
    if memory.layers is None and batch.parameters.is_net:
        memory = memory._replace(layers=batch.measure(find_outer_layers))
    if memory.trend.has_just_stalled:
        # A badly scaled input can give tiny accepted steps for ever, with no failure to report it.
        batch.has_unused_input()
    regime, memory = regime_of(batch, memory)
    outcome, memory = _decide(Setting(batch, regime, memory, options.lr), options)
    if outcome.trial is None and not batch.is_solving:
        outcome = look_again(Setting(batch, regime, memory, options.lr), outcome)
        memory = memory._replace(model=None) if outcome.trial else memory
    if _began_badly(memory, is_stopped=outcome.trial is None):
        batch.warn("saturated", advice.SATURATED)
    if outcome.status is StepStatus.STATIONARY and batch.has_unused_input():
        outcome = outcome._replace(status=StepStatus.NO_DECREASE)
    if outcome.trial is not None and batch.active_set is not None:
        inside = outcome.trial._replace(x=batch.trial_point(outcome.trial.x))
        outcome = outcome._replace(trial=inside)
    memory = memory._replace(steps=memory.steps + 1, loss=point.loss, gradient=None)
    if outcome.trial is not None:
        # A step along negative curvature gives no pair for the secant model.
        gradient = None if outcome.kind is StepKind.NEGATIVE_CURVATURE else point.gradient
        step = outcome.trial.x - point.x
        memory = memory._replace(loss=outcome.trial.loss, step=step, gradient=gradient)
    return outcome, memory


def _began_badly(memory: Memory, is_stopped: bool) -> bool:
    """Say whether a sum of squares with a saturated first layer has stalled far from zero."""
    if not (memory.layers and memory.layers.is_saturated and memory.plan):
        return False
    is_fitting = memory.plan.structure.has_derivatives or memory.plan.method == GAUSS_NEWTON
    is_stalled = is_stopped or memory.trend.has_just_stalled
    return is_fitting and is_stalled and memory.trend.remaining > _FAR_FROM_ZERO


def _decide(setting: Setting, options: Options) -> tuple[Outcome, Memory]:
    """Search on the planned model. If that fails, ask the exact Hessian, and try other models."""
    batch = setting.batch
    memory = setting.memory
    if options.eps is not None:
        early, memory = _test_small_gradient(batch, options, memory)
        if early is not None:
            return early, memory
        setting = setting._replace(memory=memory)
    if batch.point.grad_norm == 0:
        return Stationarity(setting).escape() or stopping.hold(batch, _STATIONARY), memory
    plan = _plan(setting, options.hessian)
    exact = None
    while True:
        model, setting = _build_inside(setting, plan, options.hessian)
        outcome, memory, hit_rounding = search(model, setting, options.max_backtracks)
        assert memory.plan is not None
        plan = memory.plan
        setting = setting._replace(memory=memory)
        # After a failure, `solve` draws new points, which costs less than the exact Hessian.
        if outcome.trial or batch.is_solving:
            return outcome, memory
        batch.hold_at_bounds()
        if exact is None:
            exact = Stationarity(setting)
            if escape := exact.escape():
                return escape, memory
        is_smooth = plan.method != SECANT
        if exact.is_at_rounding or _meets_tolerance(batch, options, hit_rounding and is_smooth):
            return stopping.hold(batch, outcome), memory
        other = None if batch.fallback else next_plan(plan, Event.FAILED, _situation(setting))
        if other is None:
            break
        plan = other
    if is_smooth and hit_rounding and (newton := exact.newton_step()):
        return newton, memory
    has_settled = (
        hit_rounding and exact.has_settled() if is_smooth else _situation(setting).has_settled
    )
    return stopping.hold(batch, outcome) if has_settled else outcome, memory


def _situation(setting: Setting) -> Situation:
    regime = setting.regime
    memory = setting.memory
    return Situation(
        setting.batch.parameters,
        regime.is_repeated,
        regime.is_sampled,
        memory.trend.remaining,
        memory.trend.recent_gain if regime.is_fixed else 1.0,
        memory.state(SecantState).has_settled,
        setting.batch.point.rows,
    )


def _plan(setting: Setting, hessian: str) -> Plan:
    plan = setting.memory.plan
    now = _situation(setting)
    if hessian != "auto":
        return first_plan(hessian, Structure(), now)
    if plan is None or plan.is_named:
        plan = first_plan(hessian, setting.batch.measure(find_structure), now)
    elif plan.reason is Reason.UNEXAMINED:
        plan = Plan(plan.method, Reason.LOADED, setting.batch.measure(find_structure))
    if setting.memory.steps % _COUNT_EVERY == _COUNT_EVERY - 1 and may_saturate(plan, now):
        now = now._replace(rows_with_gradient=setting.batch.measure(rows_with_gradient))
    return next_plan(plan, Event.STEP, now) or plan


def _build_inside(setting: Setting, plan: Plan, hessian: str) -> tuple[LocalModel, Setting]:
    """Build the plan's model, with an active set that its step respects.

    A coordinate on its bound that the step would push outside joins the active set, and the model
    is built again. Clipping the step instead would spoil it, as the others count on that move.
    """
    batch = setting.batch
    memory = setting.memory
    for _ in range(_REBUILDS):
        if batch.active_set is not None and memory.step is not None:
            setting = setting._replace(memory=memory._replace(step=batch.confine(memory.step)))
        model, built = _build(setting, plan, hessian)
        # A Kronecker step is too rough to show what is active.
        if batch.active_set is None or plan.method == KRONECKER:
            break
        blocked = batch.active_set.blocked(batch.point.x, batch.agree(model.propose().vector))
        pressed = batch.point.gradient * ~blocked
        if not batch.read(blocked.sum() * pressed.count_nonzero())[0]:
            break
        batch.hold_at_bounds(blocked)
    return model, built


def _build(setting: Setting, plan: Plan, hessian: str) -> tuple[LocalModel, Setting]:
    """Build the plan's model, or the next that applies, and give the setting that records which."""
    while True:
        setting = setting._replace(memory=setting.memory._replace(plan=plan))
        # Only the exact model has a stand-in for curvature that is not finite.
        build = models.BUILDERS[EXACT if setting.batch.fallback else plan.method]
        try:
            return build(setting), setting
        except NotApplicable as reason:
            LOG.info("The %s model is refused: %s.", plan.method, reason)
            other = next_plan(plan, Event.REFUSED, _situation(setting))
            if other is None:
                raise NotApplicable(
                    f"hessian={hessian!r} does not apply here: {reason}. Use hessian='auto', which "
                    "falls back by itself."
                ) from None
            plan = other


def _meets_tolerance(batch: Batch, options: Options, hit_rounding: bool) -> bool:
    """Apply the published test, with √ε for ε if rounding has hidden the last decreases."""
    if (eps := options.eps) is None:
        return False
    tolerance = max(eps, math.sqrt(eps)) if hit_rounding else eps
    return batch.point.grad_norm < tolerance and stopping.has_no_negative_curvature(batch, eps)


def _test_small_gradient(
    batch: Batch, options: Options, memory: Memory
) -> tuple[Outcome | None, Memory]:
    """Apply the published test, for a user who gave ``eps``. With no outcome, the step goes on."""
    norm = batch.point.grad_norm
    eps = options.tolerance
    must_stop = norm == 0 or options.patience is not None
    if not (norm < eps and (must_stop or memory.steps >= memory.next_saddle_check)):
        return None, memory
    # Other models' steps are cheap beside the eigenvalue, so for them the waits double.
    is_exact = memory.plan is None or memory.plan.method == EXACT
    wait = max(_SADDLE_CHECK_EVERY, 0 if is_exact else memory.steps)
    memory = memory._replace(next_saddle_check=memory.steps + wait)
    if stopping.is_stationary(batch, norm, eps):
        return stopping.hold(batch, _STATIONARY) if must_stop else None, memory
    direction = negative_curvature_direction(batch.point.gradient, batch.curvature(own=True))
    escape = backtrack(batch, direction, options)
    return escape if escape.trial or norm == 0 else None, memory
