"""The Kronecker model: the best step in the plane of the preconditioned gradient and the last."""

import math
from typing import NamedTuple

import torch

from torch_alas.core.devices import widen
from torch_alas.engine.adaptive.models.interface import (
    GOOD,
    POOR,
    Setting,
    Step,
    noise_scale,
    whole_ratio,
)
from torch_alas.engine.adaptive.models.preconditioner import Factors, precondition, refreshed
from torch_alas.engine.adaptive.plan import KRONECKER, Reason
from torch_alas.engine.batch.outcome import Trial
from torch_alas.engine.curvature.interface import require_finite
from torch_alas.engine.curvature.kronecker.plane import curvature_between
from torch_alas.engine.curvature.saturation import rows_with_gradient

_FIRST_DAMPING = 1e-4  # It is a share of the trace.
# The factors are noisy and old, so the damping moves slowly.
_RELAX = 0.8  # This multiplies it after a good step.
_TIGHTEN = 1.15  # This does after a poor step.
_AT_REJECTION = 1.5  # This does at each rejection.
# On new batches, the damping leaves only this many directions free for each row, since a batch
# cannot fix more, and the others would fit its noise.
_FREEDOM_PER_ROW = 2.0
_LINEAR_FREEDOM = 0.5  # A net's factors overstate its freedom, while a single layer's do not.
# A net's steps disagree long before noise limits it, so its scale stays above √(rows / this).
_QUIET_ROWS = 500
_PARALLEL = 1e-5  # Two vectors span no plane if the sine of their angle, squared, is below this.
_MAX_RETREATS = 60  # Only a loss of exactly zero, which hides no gain, gets this far.

_Symmetric = tuple[float, float, float]  # A 2 × 2 matrix's entries 00, 01 and 11.


class KroneckerState(NamedTuple):
    """The damping, the share of the step that the noise allows, and the factors."""

    damping: float | None = None
    scale: float = 1.0
    factors: Factors = Factors()


class KroneckerModel:
    """A `LocalModel`. The factors give a direction; the batch's own curvature gives its length."""

    name: str | None = KRONECKER
    min_eigenvalue: float | None = None

    def __init__(self, setting: Setting) -> None:
        batch = setting.batch
        memory = setting.memory
        is_repeated = setting.regime.is_repeated
        point = batch.point
        old = memory.state(KroneckerState)
        is_net = batch.parameters.is_net
        factors = refreshed(old.factors, batch)
        self._setting = setting
        self._state = old._replace(factors=factors)
        freedom = point.rows * (_FREEDOM_PER_ROW if is_net else _LINEAR_FREEDOM)
        if memory.plan and memory.plan.reason is Reason.FEW_GRADIENTS:
            freedom = min(freedom, _FREEDOM_PER_ROW * batch.measure(rows_with_gradient))
        least = factors.damping_for(math.inf if is_repeated else freedom)
        least = max(least, setting.noise_floor * factors.trace)
        self._damping = max(old.damping or _FIRST_DAMPING * factors.trace, least) or point.grad_norm
        direction = precondition(factors, point.gradient, batch.parameters.sizes, self._damping)
        direction = batch.confine(direction)
        last = [] if memory.step is None else [memory.step]
        self._vectors = torch.stack([direction, *last])

        matrix = widen(batch.measure(curvature_between, self._vectors))
        wide = widen(self._vectors)
        table = torch.cat([matrix, wide @ wide.T, (wide @ widen(point.gradient))[None]])
        numbers = batch.agree(table).tolist()
        require_finite(sum(map(sum, numbers)))
        if not last:
            numbers = [[*row, 0.0] for row in (numbers[0], [0.0], numbers[1], [0.0], numbers[2])]
        (a, b), (_, c), (aa, ab), (_, bb), (first, second) = numbers
        bound = math.sqrt(abs(a * c))  # Where the curvature is a Hessian's, it can be negative.
        curvature = abs(a), max(-bound, min(b, bound)), abs(c)
        metric = (
            abs(a) + self._damping * aa,
            curvature[1] + self._damping * ab,
            abs(c) + self._damping * bb,
        )
        self._weights = u, v = _minimiser(metric, first, second)
        self._derivative = u * first + v * second
        self._curvature = curvature[0] * u * u + 2 * curvature[1] * u * v + curvature[2] * v * v

        self._scale = 1.0
        if not is_repeated:
            scale = noise_scale(old.scale, -second, -self._derivative * metric[2])
            quiet = is_net * min(1.0, math.sqrt(point.rows / _QUIET_ROWS))
            self._scale = max(scale, quiet)
        self._length = setting.lr * self._scale

    def propose(self) -> Step:
        first, second = (self._length * weight for weight in self._weights)
        vector = first * self._vectors[0]
        vector = vector + second * self._vectors[1] if second else vector
        return Step.along(vector, self._length, self._derivative, self._curvature)

    def retreat(self, backtracks: int) -> Step | None:
        if backtracks >= _MAX_RETREATS:
            return None
        self._length /= 2 ** min(1 + backtracks, 4)
        self._damping *= _AT_REJECTION
        return self.propose()

    def attempt(self, step: Step) -> Trial:
        return self._setting.try_out(step)

    def after_success(self, ratio: float, backtracks: int) -> KroneckerState:
        whole = POOR if backtracks else whole_ratio(ratio, self._length)
        factor = _RELAX if whole > GOOD else _TIGHTEN if whole < POOR else 1.0
        return self._state._replace(damping=self._damping * factor, scale=self._scale)

    def after_failure(self, hit_rounding: bool) -> KroneckerState:
        return self._state


def _minimiser(metric: _Symmetric, first: float, second: float) -> tuple[float, float]:
    a, b, c = metric
    determinant = a * c - b * b
    if determinant > _PARALLEL * a * c:
        return (b * second - c * first) / determinant, (b * first - a * second) / determinant
    return -first / a if a else 0.0, 0.0
