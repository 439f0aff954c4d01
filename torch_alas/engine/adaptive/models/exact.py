"""The exact Hessian as a quadratic model: whole and averaged over steps, or within a subspace."""

import math

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.engine.adaptive.models.interface import LocalModel, Setting
from torch_alas.engine.adaptive.models.newton import DampedNewton, NewtonState, Quadratic
from torch_alas.engine.curvature.hessian.dense import DenseCurvature
from torch_alas.engine.curvature.hessian.krylov import KrylovCurvature
from torch_alas.engine.curvature.interface import require_finite
from torch_alas.engine.objective.evaluation import Point

# On new batches the Hessian is reused, since it changes less between steps than a batch's noise.
_WARM_UP = 20  # For so many steps the Hessian still changes fast, and each gets a fresh one.
_REFRESH_EVERY = 5  # Steps, by which the Hessian has become a small part of their cost.
# The old average's share in the new. Averaging makes up for the few rows behind each Hessian.
_KEPT_OF_SAMPLE = 0.35  # With a hessian_closure, whose Hessian is fresh at every step.
_MOST_KEPT = 0.9  # On new batches the share rises to this, as the steps shrink to nothing.
_KEPT_OF_DIAGONAL = 0.9  # It falls slowly, or a parameter runs away where its curvature vanishes.
# The Krylov basis starts small, since many cheap steps then beat a few accurate ones.
_FIRST_VECTORS = 8
_MORE_EACH_STEP = 0.7  # So the basis is whole after about thirty steps.
_MOST_VECTORS = 30  # On a repeated batch twice as many pay, as no noise limits the step's accuracy.
# If the parameters' scales differ by more than this, the eigensolver's rounding would drown the
# smaller ones, so it works on the matrix with a unit diagonal.
_WIDEST = 1e6


def exact_model(setting: Setting) -> LocalModel:
    batch = setting.batch
    regime = setting.regime
    steps = setting.memory.steps
    old = setting.memory.state(NewtonState)
    fresh = None
    is_due = steps < _WARM_UP or steps % _REFRESH_EVERY == 0 or regime.is_repeated
    if is_due or regime.is_sampled or batch.fallback or batch.active_set or old.hessian is None:
        curvature = batch.curvature()
        if isinstance(curvature, KrylovCurvature) and len(batch.point.x) > _MOST_VECTORS:
            return _subspace_model(setting, curvature)
        fresh = (curvature if isinstance(curvature, DenseCurvature) else curvature.dense()).matrix
    return _dense_model(setting, old, fresh)


def _dense_model(setting: Setting, old: NewtonState, fresh: Tensor | None) -> LocalModel:
    point = setting.batch.point
    regime = setting.regime
    # A feature that is rare in a sample would go undamped, so only full-batch runs are scaled.
    is_scaled = regime.is_fixed and not regime.is_sampled
    hessian = old.hessian
    absolute = old.absolute
    lowest = None
    if fresh is not None:
        hessian = fresh if hessian is None else fresh.lerp(hessian, _kept_share(setting, old))
        hessian = setting.batch.confine(setting.batch.confine(hessian).T).T
        absolute, lowest = _absolute_value(hessian, point, is_scaled)
    assert hessian is not None and absolute is not None
    diagonal = _diagonal(point, absolute, old.diagonal) if is_scaled else None
    state = old._replace(hessian=hessian, absolute=absolute, diagonal=diagonal)
    weights = None if diagonal is None else diagonal / diagonal.mean()
    return DampedNewton(setting, state, Quadratic(hessian, absolute, weights), lowest)


def _subspace_model(setting: Setting, curvature: KrylovCurvature) -> LocalModel:
    """Give the Hessian within the span of a Krylov basis of the gradient, and the last step."""
    point = setting.batch.point
    memory = setting.memory
    most = _MOST_VECTORS * (2 if setting.regime.is_repeated else 1)
    size = min(_FIRST_VECTORS + int(_MORE_EACH_STEP * memory.steps), most)
    hessian, basis = curvature.subspace(point.gradient, size, memory.step)
    absolute, lowest = _absolute_value(hessian, point, may_rescale=False)
    state = memory.state(NewtonState)._replace(hessian=None, absolute=None)
    return DampedNewton(setting, state, Quadratic(hessian, absolute, None, basis), lowest)


def _kept_share(setting: Setting, old: NewtonState) -> float:
    """Average the more, the noisier the batches are and the shorter the steps."""
    if setting.regime.is_sampled:
        return _KEPT_OF_SAMPLE
    return 0.0 if setting.regime.is_repeated else _MOST_KEPT * math.sqrt(1 - old.scale)


def _diagonal(point: Point, absolute: Tensor, previous: Tensor | None) -> Tensor:
    """Give Marquardt's scales, which make the damping blind to the parameters' units.

    The floor keeps a parameter with a gradient and no curvature from taking a huge step.
    """
    floor = widen(point.gradient).abs() / (1 + widen(point.x).abs())
    diagonal = torch.fmax(absolute.diagonal(), floor)
    diagonal = diagonal + 1e-100 * diagonal.mean()
    return diagonal if previous is None else torch.maximum(diagonal, _KEPT_OF_DIAGONAL * previous)


def _absolute_value(
    hessian: Tensor, point: Point, may_rescale: bool
) -> tuple[Tensor, Tensor | None]:
    """Give |H|, and the lowest curvature if that had to be found.

    A matrix that is semidefinite up to its rounding is its own absolute value, and Cholesky shows
    that at a tenth of the eigensolver's cost.
    """
    sizes = hessian.diagonal().abs()
    padded = hessian + torch.diag(4 * torch.finfo(point.x.dtype).eps * sizes + 1e-150)
    failure = torch.linalg.cholesky_ex(padded).info
    is_indefinite, total = torch.stack([failure.to(hessian), hessian.sum()]).tolist()
    require_finite(total)
    if not is_indefinite:
        return padded, None
    sizes = sizes.sqrt()
    is_lopsided = sizes.max() > _WIDEST * torch.where(sizes > 0, sizes, sizes.max()).min()
    sizes = torch.where(is_lopsided & (sizes > 0) & may_rescale, sizes, 1.0)
    values, vectors = torch.linalg.eigh(hessian / sizes / sizes[:, None])
    lowest = values[0] / (vectors[:, 0] / sizes).square().sum()
    # A parameter that a hook holds fixed has a row of zeros, which must not pick up rounding.
    vectors = vectors * (sizes * hessian.any(1))[:, None]
    absolute = (vectors * values.abs()) @ vectors.T
    return absolute + torch.diag(1e-15 * absolute.diagonal()), lowest
