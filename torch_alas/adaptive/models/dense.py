"""The dense model: the whole Hessian, averaged over steps as far as the noise calls for."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.adaptive.models.interface import LocalModel, Setting
from torch_alas.adaptive.models.newton import DampedNewton
from torch_alas.adaptive.models.quadratic import Quadratic, absolute_value
from torch_alas.curvature.hessian.dense import DenseCurvature
from torch_alas.objective.evaluation import Point
from torch_alas.parameters import widen

_WARM_UP = 20  # Steps with a fresh Hessian each, before reuse begins.
_REFRESH_EVERY = 5
_KEPT_OF_SAMPLE, _MOST_KEPT = 0.35, 0.9  # The old average's share in the new.
_KEPT_OF_DIAGONAL = 0.9
_MAX_PAIRS = 10


class _Carried(NamedTuple):
    """The averaged Hessian H̄, |H̄|, each parameter's recent largest curvature, and secant pairs."""

    hessian: Tensor | None = None
    absolute: Tensor | None = None
    diagonal: Tensor | None = None
    pairs: Tensor | None = None


def is_due(setting: Setting) -> bool:
    """Whether this step needs fresh curvature, or can do with the average."""
    steps, regime = setting.memory.steps, setting.regime
    return (
        _carried(setting).hessian is None
        or bool(setting.batch.fallback)
        or setting.batch.hessian is None
        or steps < _WARM_UP
        or steps % _REFRESH_EVERY == 0
        or regime.is_repeated
        or regime.is_sampled
    )


def dense_model(setting: Setting) -> LocalModel:
    point, regime, old = setting.batch.point, setting.regime, _carried(setting)
    hessian, absolute, lowest = old.hessian, old.absolute, None
    is_scaled = regime.is_fixed and not regime.is_sampled
    if hessian is None or absolute is None or is_due(setting):
        curvature = setting.batch.curvature()
        fresh = (curvature if isinstance(curvature, DenseCurvature) else curvature.dense()).matrix
        hessian = fresh if hessian is None else fresh.lerp(hessian, _kept_share(setting))
        absolute, lowest = absolute_value(hessian, torch.finfo(point.x.dtype).eps, is_scaled)

    diagonal = _diagonal(point, absolute, old.diagonal) if is_scaled else None
    weights = torch.ones_like(hessian[0]) if diagonal is None else diagonal / diagonal.mean()
    pairs = _pairs(setting, old.pairs) if regime.is_repeated and regime.is_sampled else None
    memory = setting.memory.carrying("dense", _Carried(hessian, absolute, diagonal, pairs))
    quadratic = Quadratic(hessian, absolute, weights, None, pairs)
    return DampedNewton(setting._replace(memory=memory), quadratic, lowest, is_scaled)


def _carried(setting: Setting) -> _Carried:
    return _Carried(**setting.memory.carried.get("dense", {}))


def _kept_share(setting: Setting) -> float:
    """Average the more, the noisier the batches are and the shorter the steps."""
    if setting.regime.is_sampled:
        return _KEPT_OF_SAMPLE
    return 0.0 if setting.regime.is_repeated else _MOST_KEPT * math.sqrt(1 - setting.memory.scale)


def _diagonal(point: Point, absolute: Tensor, previous: Tensor | None) -> Tensor:
    """Scales that make the damping blind to the parameters' units.

    They are for purely full-batch runs: a feature that is rare in a sample, or that one has
    pushed into saturation, would go undamped. The floor and the slow decay keep a parameter from
    running away where its curvature vanishes.
    """
    floor = widen(point.gradient).abs() / (1 + widen(point.x).abs())
    diagonal = torch.fmax(absolute.diagonal(), floor)
    diagonal = diagonal + 1e-100 * diagonal.mean()
    return diagonal if previous is None else torch.maximum(diagonal, _KEPT_OF_DIAGONAL * previous)


def _pairs(setting: Setting, pairs: Tensor | None) -> Tensor | None:
    """On a repeated batch, its gradients tell of curvature that the smaller sample misses."""
    memory = setting.memory
    if memory.step is None or memory.gradient is None:
        return None
    pair = widen(torch.stack([memory.step, setting.batch.point.gradient - memory.gradient]))
    if not pair[0].dot(pair[1]) > 0:
        return pairs
    if pairs is None:
        return pair[:, None]
    return torch.cat([pairs[:, 1 - _MAX_PAIRS :], pair[:, None]], dim=1)
