"""Which local model runs, and why. `whitening` says when none does.

`_FIRST` picks a method at the first step, and `_TRANSITIONS` says when it gives way to another.
In each table, the first rule that applies is taken. docs/methods.md explains them to the user.
"""

import math
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from torch_alas.core.options import Options
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.curvature.hessian.selection import is_small
from torch_alas.engine.curvature.structure import Structure

# The exact Hessian is dense or matrix-free, as `curvature.hessian.selection` finds cheaper.
EXACT = "exact"
GAUSS_NEWTON = "gauss-newton"
KRONECKER = "kronecker"
SECANT = "secant"
# BFGS holds a dense matrix of the parameters, and needs as many steps as they are to fill it.
_MAX_SECANT = 1000
# Gauss-Newton leaves out a term in proportion to the residuals, so it is the better model once the
# loss is below this share of its first value.
NEAR_ZERO = 0.03
# From this many rows on, arithmetic outweighs overhead, and JᵀJ takes less of it than the Hessian.
_MANY_ROWS = 500
# With fewer rows that have a gradient than both shares, a whole matrix only fits a few errors.
_FEW_PER_PARAMETER = 0.25
_FEW_PER_ROW = 0.1
_SLOW = 1e-3  # The share of the loss that a window of steps gains, once convergence is linear.


class Event(Enum):
    """A moment at which the method may change."""

    STEP = "a step begins"
    FAILED = "the search has failed"
    REFUSED = "the closure breaks a premise of the method"


class Reason(str, Enum):
    """Why a method runs. Checkpoints hold the sentence, so the first three must stay."""

    UNEXAMINED = ""  # A checkpoint of version 2 names only the method.
    LOADED = "a checkpoint's"
    NAMED = "the user named it"
    PINN = "a net's sum of squares with derivatives of the net"
    MANY_ROWS = "a small net's sum of squares, on many rows"
    LARGE = "too many parameters for a dense Hessian, in Linear layers"
    PLAIN = "a small model, or one with no structure to use"
    HOOK = "only its steps obey a gradient hook"
    KINKS = "the loss has kinks and no curvature"
    NEW_BATCH = "the batch has changed"
    SMALL_RESIDUALS = "a net's residuals have become small"
    LARGE_RESIDUALS = "residuals remain, so Newton's method ends sooner"
    RESTART = "a fresh start may gain"
    NO_STEP = "Gauss-Newton found no step"
    AT_KINK = "a search has failed at a kink"
    NO_JACOBIAN = "its Jacobian cannot be had cheaply"
    FEW_GRADIENTS = "a saturating output leaves few rows of each batch with a gradient"
    SAME_BATCH = "the batch is repeated"
    VANISHING = "whitened steps have left small residuals, which still fall"
    NO_LAYER = "no Linear layer is trained"

    @classmethod
    def _missing_(cls, value: object) -> "Reason":
        return cls.LOADED


class Plan(NamedTuple):
    """The method that runs. It goes into checkpoints.

    Attributes:
        reason: The rule that chose ``method``.
        structure: What the first step's graph showed.
        has_left_gauss_newton: It has had its turn, and gets no other.
    """

    method: str
    reason: Reason
    structure: Structure
    has_left_gauss_newton: bool = False

    @property
    def is_named(self) -> bool:
        return self.reason is Reason.NAMED


class Situation(NamedTuple):
    """What the rules may ask about a step.

    Attributes:
        is_repeated: The batch is the last step's.
        is_sampled: There is a ``hessian_closure``, which asks for the exact Hessian of a sample.
        remaining: The share of the first loss that is left.
        recent_gain: The share of the loss that the last window of steps gained, on a fixed batch.
        has_settled: Two secant searches in a row have failed at the same loss.
        rows_with_gradient: Those of a fresh batch, if they have been counted.
    """

    parameters: FlatParameters
    is_repeated: bool = False
    is_sampled: bool = False
    remaining: float = 1.0
    recent_gain: float = 1.0
    has_settled: bool = False
    rows: int = 0
    rows_with_gradient: float = math.inf

    @property
    def is_small(self) -> bool:
        return is_small(self.parameters, "adaptive")


class _Rule(NamedTuple):
    """A change from one of the ``sources`` to another method, at an ``event``."""

    event: Event
    sources: tuple[str, ...]
    applies: Callable[[Plan, Situation], bool]
    method: str | None  # None stands for what `_FIRST` gives, short of Gauss-Newton.
    reason: Reason


def _always(plan: Plan, now: Situation) -> bool:
    return True


def _has_hooks(plan: Plan, now: Situation) -> bool:
    return now.parameters.has_hooks


def _fits_secant(plan: Plan, now: Situation) -> bool:
    is_possible = now.is_repeated and now.parameters.size <= _MAX_SECANT
    return is_possible and plan.structure.has_kinks


def _is_piecewise_linear(plan: Plan, now: Situation) -> bool:
    return _fits_secant(plan, now) and plan.structure.is_piecewise_linear


def _is_nets_squares(plan: Plan, now: Situation) -> bool:
    is_open = not (plan.has_left_gauss_newton or now.is_sampled or now.parameters.has_hooks)
    return is_open and plan.structure.is_squares and now.parameters.is_net


def _is_pinn(plan: Plan, now: Situation) -> bool:
    return _is_nets_squares(plan, now) and plan.structure.has_derivatives


def _has_many_rows(plan: Plan, now: Situation) -> bool:
    return _is_nets_squares(plan, now) and now.is_small and now.rows >= _MANY_ROWS


def is_near_zero(plan: Plan, now: Situation) -> bool:
    """Say whether Gauss-Newton is due."""
    return _is_nets_squares(plan, now) and now.remaining < NEAR_ZERO


def _is_large(plan: Plan, now: Situation) -> bool:
    is_open = not (now.is_small or now.is_sampled or now.parameters.has_hooks)
    is_pinn = plan.structure.has_derivatives and plan.structure.is_squares and now.parameters.is_net
    return is_open and plan.structure.has_layers and not is_pinn


def _has_other(plan: Plan, now: Situation) -> bool:
    """Nothing else is worth trying on a large PINN."""
    return now.is_repeated and (now.is_small or _is_large(plan, now))


def may_saturate(plan: Plan, now: Situation) -> bool:
    """Say whether the `rows_with_gradient` could change the plan."""
    is_open = not (now.is_repeated or now.is_sampled or now.parameters.has_hooks)
    is_plain_net = now.parameters.is_net and not plan.structure.has_derivatives
    return is_open and is_plain_net and now.is_small and plan.method in (EXACT, GAUSS_NEWTON)


def _has_few_gradients(plan: Plan, now: Situation) -> bool:
    few = min(_FEW_PER_PARAMETER * now.parameters.size, _FEW_PER_ROW * now.rows)
    return may_saturate(plan, now) and now.rows_with_gradient < few


def _no_longer_fresh(plan: Plan, now: Situation) -> bool:
    return plan.reason is Reason.FEW_GRADIENTS and now.is_repeated


def _was_not_whitened(plan: Plan, now: Situation) -> bool:
    return plan.reason is not Reason.VANISHING


def _is_slow(plan: Plan, now: Situation) -> bool:
    return now.is_small and now.recent_gain < _SLOW


# Each row has a condition, the first method if it holds, and the reason.
_FIRST = (
    (_is_pinn, GAUSS_NEWTON, Reason.PINN),
    (_has_many_rows, GAUSS_NEWTON, Reason.MANY_ROWS),
    (_is_large, KRONECKER, Reason.LARGE),
    (_always, EXACT, Reason.PLAIN),
)
_SMOOTH = EXACT, KRONECKER
_STEP, _FAILED, _REFUSED = Event
# fmt: off
_TRANSITIONS = tuple(_Rule(*row) for row in (
    (_STEP, (GAUSS_NEWTON, KRONECKER), _has_hooks, EXACT, Reason.HOOK),
    (_STEP, _SMOOTH, _is_piecewise_linear, SECANT, Reason.KINKS),
    (_STEP, (SECANT,), lambda _, now: not now.is_repeated, None, Reason.NEW_BATCH),
    (_STEP, (GAUSS_NEWTON, EXACT), _has_few_gradients, KRONECKER, Reason.FEW_GRADIENTS),
    (_STEP, (KRONECKER,), _no_longer_fresh, EXACT, Reason.SAME_BATCH),
    (_STEP, _SMOOTH, is_near_zero, GAUSS_NEWTON, Reason.SMALL_RESIDUALS),
    (_STEP, (GAUSS_NEWTON,), _is_slow, EXACT, Reason.LARGE_RESIDUALS),
    (_FAILED, (SECANT,), lambda _, now: not now.has_settled, SECANT, Reason.RESTART),
    (_FAILED, (GAUSS_NEWTON,), _has_other, None, Reason.NO_STEP),
    (_FAILED, _SMOOTH, _fits_secant, SECANT, Reason.AT_KINK),
    (_REFUSED, (GAUSS_NEWTON,), _was_not_whitened, None, Reason.NO_JACOBIAN),
    (_REFUSED, (KRONECKER,), _always, EXACT, Reason.NO_LAYER),
))
# fmt: on


def first_plan(hessian: str, structure: Structure, now: Situation) -> Plan:
    """Choose the first method. ``hessian`` is the user's option."""
    if hessian != "auto":
        return Plan(
            hessian if hessian in (GAUSS_NEWTON, KRONECKER) else EXACT, Reason.NAMED, structure
        )
    return _from_first(Plan(EXACT, Reason.PLAIN, structure), now)


def next_plan(plan: Plan, event: Event, now: Situation) -> Plan | None:
    """Give the next plan, or None if no rule applies, as none does to a named method."""
    for rule in () if plan.is_named else _TRANSITIONS:
        if rule.event is event and plan.method in rule.sources and rule.applies(plan, now):
            has_left = plan.has_left_gauss_newton or plan.method == GAUSS_NEWTON
            plan = plan._replace(has_left_gauss_newton=has_left)
            method = rule.method or _from_first(plan, now).method
            return plan._replace(method=method, reason=rule.reason)
    return None


def expected_method(hessian: str, parameters: FlatParameters) -> str:
    """Give the likely first method, for a caller that must choose a batch with no graph."""
    return first_plan(hessian, Structure(has_layers=True), Situation(parameters)).method


def head_obstacle(options: Options, parameters: FlatParameters, is_curved: bool) -> str | None:
    """Say why `fit` would not give a linear model to its solver for heads, if it would not.

    ``is_curved`` says that the loss has curvature in the logits, which Newton's method needs.
    """
    if (options.variant, options.hessian, options.lr) != ("adaptive", "auto", 1):
        return "the call sets variant, hessian or lr"
    if parameters.has_hooks:
        return "a parameter has a gradient hook"
    return None if is_curved else "the loss shows no curvature in the model's output"


def _from_first(plan: Plan, now: Situation) -> Plan:
    _, method, reason = next(rule for rule in _FIRST if rule[0](plan, now))
    return plan._replace(method=method, reason=reason)
