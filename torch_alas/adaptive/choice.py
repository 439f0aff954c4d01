"""Which local model a step uses. All of ``hessian="auto"`` for the adaptive variant is here.

docs/scaling.md has the same rules as a table.
"""

from contextlib import suppress
from typing import NamedTuple

from torch_alas.adaptive.contest import NEAR_ZERO, Contest
from torch_alas.adaptive.memory import Memory
from torch_alas.adaptive.models import dense, gauss_newton, kronecker, secant
from torch_alas.adaptive.models.interface import LocalModel, Setting
from torch_alas.adaptive.models.subspace import SUBSPACE, subspace_model
from torch_alas.curvature.hessian.krylov import KrylovCurvature
from torch_alas.curvature.jacobian.least_squares import LeastSquares
from torch_alas.curvature.structure import find_structure
from torch_alas.objective.ranks import NotApplicable

EXACT, GAUSS_NEWTON, KRONECKER, SECANT = "exact", gauss_newton.NAME, kronecker.NAME, secant.NAME
_MANY_ROWS = 500
_MAX_SECANT = 1000  # Parameters
# Backward passes that one term's Jacobian may take: for "auto", on a PINN, and by name.
_AUTO_PASSES, _PINN_PASSES, _NAMED_PASSES = 64, 512, 5000
_SLOW = 1e-3  # A window's gain, as a share of the loss, at which Gauss-Newton gives way.


class _Plan(NamedTuple):
    """The usual method; whether Gauss-Newton may contest it; and whether the loss has kinks."""

    method: str
    is_contested: bool = False
    has_kinks: bool = False
    passes: int = _AUTO_PASSES


def local_model(setting: Setting, method: str) -> LocalModel:
    """``method`` is the ``hessian`` option."""
    if (
        (setting.batch.has_hooks and method == "auto")
        or setting.batch.fallback
        or method not in ("auto", GAUSS_NEWTON, KRONECKER)
    ):
        return _build(setting, EXACT)
    if method != "auto":
        try:
            return _build(setting, method, _NAMED_PASSES)
        except NotApplicable as reason:
            raise ValueError(
                f"hessian={method!r} does not apply here: {reason}. Use hessian='auto', which "
                "falls back by itself."
            ) from None

    plan = _plan_of(setting.memory) or _first_plan(setting)
    if plan.method == GAUSS_NEWTON and _is_finishing(setting):
        plan = plan._replace(method=EXACT)
    setting = setting._replace(memory=setting.memory.carrying("plan", plan))
    if plan.has_kinks and setting.regime.is_repeated:
        return _build(setting, SECANT)
    if plan.is_contested and not setting.regime.is_sampled:
        is_near_zero = setting.memory.trend.remaining < NEAR_ZERO
        contest = Contest(**setting.memory.carried.get("contest", {}))
        contest = contest.after(setting.batch.point, is_near_zero, plan.method == EXACT)
        if contest.is_on and not _is_finishing(setting):
            with suppress(NotApplicable):
                memory = setting.memory.carrying("contest", contest)
                return _build(setting._replace(memory=memory), GAUSS_NEWTON)
        contest = contest.lost() if contest.is_on else contest
        setting = setting._replace(memory=setting.memory.carrying("contest", contest))
    try:
        return _build(setting, plan.method, plan.passes)
    except NotApplicable:
        memory = setting.memory.carrying("plan", plan._replace(method=EXACT))
        return _build(setting._replace(memory=memory), EXACT)


def sharper_choice(setting: Setting, method: str) -> Memory | None:
    """Near a zero loss, Kronecker's short steps meet rounding long before Gauss-Newton's do."""
    memory, plan = setting.memory, _plan_of(setting.memory)
    is_eligible = method == "auto" and plan and plan.is_contested and setting.regime.is_repeated
    if is_eligible and setting.batch.hessian == KRONECKER and memory.trend.remaining < NEAR_ZERO:
        return memory.carrying("plan", _Plan(GAUSS_NEWTON))
    return None


def second_choice(setting: Setting, method: str) -> Memory | None:
    """After a failed search, the memory with which "auto" would try another model, if any."""
    memory, batch, plan = setting.memory, setting.batch, _plan_of(setting.memory)
    if method != "auto" or plan is None or batch.fallback or not setting.regime.is_repeated:
        return None
    if batch.hessian == SECANT:
        return None if secant.has_settled(memory) else memory  # It starts afresh.
    if batch.hessian == GAUSS_NEWTON and batch.is_small:
        return memory.carrying("plan", _Plan(EXACT))
    if batch.hessian == GAUSS_NEWTON and KRONECKER in memory.carried:  # It was the challenger.
        return memory.carrying("plan", _Plan(KRONECKER))
    if (
        not plan.has_kinks
        and len(batch.point.x) <= _MAX_SECANT
        and batch.measure(find_structure).has_kinks
    ):
        return memory.carrying("plan", plan._replace(has_kinks=True))
    return None


def _first_plan(setting: Setting) -> _Plan:
    batch, size = setting.batch, len(setting.batch.point.x)
    found = batch.measure(find_structure)
    is_net = found.layers > 1
    has_kinks = found.is_piecewise_linear and size <= _MAX_SECANT
    if setting.regime.is_sampled:  # A hessian_closure asks for a sample of the exact Hessian.
        return _Plan(EXACT, found.is_squares and is_net and batch.is_small, has_kinks)
    if found.is_squares and is_net and found.has_derivatives:
        return _Plan(GAUSS_NEWTON, passes=_PINN_PASSES)
    if not batch.is_small:
        return _Plan(KRONECKER if found.layers else EXACT, found.is_squares and is_net, has_kinks)
    if found.is_squares and is_net and batch.point.rows >= _MANY_ROWS:
        return _Plan(GAUSS_NEWTON)
    return _Plan(EXACT, found.is_squares and is_net, has_kinks)


def _plan_of(memory: Memory) -> _Plan | None:
    return _Plan(**memory.carried["plan"]) if "plan" in memory.carried else None


def _is_finishing(setting: Setting) -> bool:
    """Where residuals remain, Gauss-Newton converges only linearly, and Newton's method faster."""
    trend = setting.memory.trend
    if not (setting.batch.is_small and setting.regime.is_fixed) or trend.previous is None:
        return False
    assert trend.latest is not None
    return trend.previous - trend.latest < _SLOW * trend.latest


def _build(setting: Setting, method: str, passes: int = _AUTO_PASSES) -> LocalModel:
    batch = setting.batch
    if method == EXACT:
        batch.use_exact()
        if dense.is_due(setting):
            curvature = batch.curvature()
            if isinstance(curvature, KrylovCurvature) and len(batch.point.x) > SUBSPACE:
                return subspace_model(setting, curvature)
        return dense.dense_model(setting)
    batch.hessian = method
    if method == GAUSS_NEWTON:
        return gauss_newton.gauss_newton_model(setting, batch.measure(LeastSquares, passes))
    return (kronecker.KroneckerModel if method == KRONECKER else secant.SecantModel)(setting)
