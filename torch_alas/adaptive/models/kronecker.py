"""The Kronecker model: the best step in the plane of the preconditioned gradient and the last."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.adaptive.memory import Memory
from torch_alas.adaptive.models.interface import GOOD, POOR, Setting, Step, noise_scale, whole_ratio
from torch_alas.adaptive.models.preconditioner import Factors, precondition, refreshed
from torch_alas.batch import Trial
from torch_alas.curvature.interface import NonFiniteCurvature
from torch_alas.curvature.kronecker.plane import curvature_between
from torch_alas.parameters import widen

NAME, _FACTORS = "kronecker", "kronecker factors"
_FIRST_DAMPING = 1e-4  # Of the trace.
_RELAX, _TIGHTEN, _AT_REJECTION = 0.8, 1.15, 1.5
# On new batches, the damping leaves only this many directions free for each row. A net's factors
# overstate its freedom, while a single layer's do not.
_FREEDOM_PER_ROW, _LINEAR_FREEDOM = 2.0, 0.5
_NOISE_FLOOR = 0.1
# The noise scale alone would freeze a net. It stays above √(rows / this), while the loss improves.
_QUIET_ROWS = 500
_PARALLEL = 1e-5  # Two vectors span no plane if the sine of their angle, squared, is below this.
_MAX_RETREATS, _MIXTURES = 60, 3

_Symmetric = tuple[float, float, float]  # A 2 × 2 matrix's entries 00, 01 and 11.


class _Carried(NamedTuple):
    damping: float | None = None
    scale: float = 1.0


class KroneckerModel:
    """A `LocalModel`. The factors give a direction; the batch's own curvature gives its length."""

    min_eigenvalue: float | None = None

    def __init__(self, setting: Setting) -> None:
        batch, memory, is_repeated = setting.batch, setting.memory, setting.regime.is_repeated
        point, old = batch.point, _Carried(**memory.carried.get(NAME, {}))
        factors = refreshed(Factors(**memory.carried.get(_FACTORS, {})), batch)
        self._setting = setting._replace(memory=memory.carrying(_FACTORS, factors))
        is_net = len(batch.sizes) > 2
        freedom = point.rows * (_FREEDOM_PER_ROW if is_net else _LINEAR_FREEDOM)
        least = factors.damping_for(math.inf if is_repeated else freedom)
        least = max(least, _NOISE_FLOOR * setting.smallness * factors.trace)
        self._damping = max(old.damping or _FIRST_DAMPING * factors.trace, least) or point.grad_norm
        direction = precondition(factors, point.gradient, batch.sizes, self._damping)
        self._factors, self._mixture = factors, (point.gradient, direction)
        self._rejected: Tensor | None = None
        last = [] if memory.step is None else [memory.step]
        self._vectors = torch.stack([direction, *last])

        matrix, wide = widen(batch.measure(curvature_between, self._vectors)), widen(self._vectors)
        table = torch.cat([matrix, wide @ wide.T, (wide @ widen(point.gradient))[None]])
        numbers = batch.agree(table).tolist()
        if not math.isfinite(sum(map(sum, numbers))):
            raise NonFiniteCurvature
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
        self._slope = u * first + v * second
        self._bend = curvature[0] * u * u + 2 * curvature[1] * u * v + curvature[2] * v * v

        self._scale = 1.0
        if not is_repeated:
            scale = noise_scale(old.scale, -second, -self._slope * metric[2])
            self._scale = max(
                scale, is_net * memory.trend.pace * min(1.0, math.sqrt(point.rows / _QUIET_ROWS))
            )
        self._length = setting.lr * self._scale

    def propose(self) -> Step:
        first, second = (self._length * weight for weight in self._weights)
        vector = first * self._vectors[0]
        vector = vector + second * self._vectors[1] if second else vector
        predicted = -self._length * (self._slope + self._length * self._bend / 2)
        return Step(vector, self._length, -self._length * self._slope, predicted)

    def retreat(self, backtracks: int) -> Step | None:
        if backtracks >= _MAX_RETREATS:
            return None
        if self._setting.regime.is_repeated and self._rejected is not None:
            return self._around_kinks(backtracks)
        self._length /= 2 ** min(1 + backtracks, 4)
        self._damping *= _AT_REJECTION
        return self.propose()

    def attempt(self, step: Step) -> Trial:
        trial = self._setting.try_out(step)
        self._rejected = trial.x if math.isfinite(trial.loss) else None  # If it is asked for.
        return trial

    def _around_kinks(self, backtracks: int) -> Step:
        """Mix in the gradient from where the last trial failed, as a bundle method does.

        A ReLU net's steps end on kinks, where the gradient holds for one side alone, and no
        shorter step would do. The shortest mixture of the two sides' gradients descends on both.
        """
        batch = self._setting.batch
        assert self._rejected is not None
        gradient, direction = self._mixture
        other = batch.gradient_at(self._rejected)
        turned = precondition(self._factors, other, batch.sizes, self._damping)
        pairs = (gradient, direction), (other, direction), (other, turned)
        old, both, new = batch.read(*(widen(a).dot(widen(b)) for a, b in pairs))
        spread = old - 2 * both + new
        share = max(0.0, min(1.0, (old - both) / spread)) if 0 < spread < math.inf else 0.0
        if share:
            self._mixture = gradient.lerp(other, share), direction.lerp(turned, share)
            old += share * (2 * (both - old) + share * spread)
        if not share or backtracks % _MIXTURES == _MIXTURES - 1:
            self._length /= 2
        length = self._length * abs(self._weights[0])
        return Step(-length * self._mixture[1], self._length, length * old, length * old / 2)

    def after_success(self, ratio: float, backtracks: int) -> Memory:
        whole = POOR if backtracks else whole_ratio(ratio, self._length)
        factor = _RELAX if whole > GOOD else _TIGHTEN if whole < POOR else 1.0
        return self._setting.memory.carrying(NAME, _Carried(self._damping * factor, self._scale))

    def after_failure(self, hit_rounding: bool) -> Memory:
        return self._setting.memory


def _minimiser(metric: _Symmetric, first: float, second: float) -> tuple[float, float]:
    a, b, c = metric
    determinant = a * c - b * b
    if determinant > _PARALLEL * a * c:
        return (b * second - c * first) / determinant, (b * first - a * second) / determinant
    return -first / a if a else 0.0, 0.0
