"""`fit`'s steps for a linear model: L-BFGS on top of Kronecker factors.

The logits are linear in the step. So an iteration multiplies by X twice, once for the direction
and once for the gradient, and its search does not touch X.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.closures.trials import TrialErrors
from torch_alas.curvature.products import times_transpose
from torch_alas.fit.head import Head
from torch_alas.fit.inputs import SparseRows
from torch_alas.fit.pairs import Pairs
from torch_alas.fit.whitening import MAX_SIDE, describe, whitening
from torch_alas.parameters import FlatParameters, narrow, widen
from torch_alas.report import StepKind, StepRecord, StepStatus

_ARMIJO = 1e-4  # The usual share of the first-order gain that a step must achieve.
_FLAT_ENOUGH = 0.3  # With more of the derivative left than this, a secant step is worth a trial.
_MAX_TRIALS = 30  # They span nine orders of magnitude.
_REFRESH_GROWTH = 3  # The factors are measured again after the steps have grown so many times.
_EXACT_EVERY = 25  # Steps between recomputing the logits, whose rounding builds up.
_SETTLED = 1e-5  # The share of the loss left to gain, below which a failed search is the end.
_CLEAR_OF_ROUNDING = 100


class _Point(NamedTuple):
    """``weights`` has the bias as its last column, and ``adjoint`` is the loss's at the logits."""

    weights: Tensor
    logits: Tensor
    loss: float
    adjoint: Tensor


class LinearSteps:
    """Takes the steps, on all the rows."""

    def __init__(self, head: Head, parameters: FlatParameters) -> None:
        self._head, self._parameters, self.size = head, parameters, head.task.size
        layer, features = head.layer, head.features
        self._x = features.matrix() if isinstance(features, SparseRows) else features
        self._tensors = [p for p in (layer.weight, layer.bias) if p in parameters.offsets]
        decays = dict(zip(parameters.tensors, parameters.decays, strict=True))
        widths = zip(self._tensors, (layer.in_features, 1), strict=False)
        self._decay = torch.cat([widen(parameters.zeros(n)) + decays[p] for p, n in widths])
        self._columns = describe(features, has_bias=len(self._tensors) > 1)
        self._pairs, self.errors = Pairs(), TrialErrors()
        self._steps = self._next_refresh = self._calls = 0
        self._point: _Point | None = None
        self._precision = torch.finfo(parameters.dtype).eps

    def step(self) -> StepRecord | None:
        """None if it has stopped without knowing the point to be optimal."""
        self.errors, self._calls, weights = TrialErrors(), 0, self._read()
        if self._point is None or not torch.equal(weights, self._point.weights):
            self._restart(weights)
        elif self._steps % _EXACT_EVERY == 0:
            self._point = self._exact(weights)
        start, norm = self._point, self._gradient.norm().item()
        assert start is not None
        is_convex = self._head.is_convex
        if not self._steps:  # Zero weights are a better start than random ones, and show the scale.
            zero = self._exact(torch.zeros_like(weights))
            self._scale = abs(zero.loss) if math.isfinite(zero.loss) else 1.0
            # Any loss leaves a start from which an exponential has overflowed, or nearly.
            is_far = not abs(start.loss + norm) < self._scale / self._precision
            if (is_convex or is_far) and zero.loss < math.inf and not start.loss <= zero.loss:
                self._move(zero, keeps_pair=False)
                if not math.isfinite(start.loss + norm):
                    start, weights, norm = zero, zero.weights, self._gradient.norm().item()
        if not math.isfinite(start.loss + norm):
            return None
        length, trials, gain = self._search()
        if not length and self._steps:  # The loss itself may have changed, in a callback.
            self._restart(weights)
            start = self._point or start
            length, trials, gain = self._search()
        end, status = self._point, StepStatus.ACCEPTED
        assert end is not None
        if not (end.loss < start.loss and (length or not torch.equal(end.weights, weights))):
            least = max(_SETTLED * abs(end.loss), _CLEAR_OF_ROUNDING * self._resolution(end))
            if not (is_convex and gain <= least):
                return None
            status, end, length = StepStatus.STATIONARY, start, 0.0
        self._steps += 1
        kind = StepKind.REGULARIZED_NEWTON
        return StepRecord(
            kind, status, start.loss, end.loss, norm, None, length, trials, self._calls, "kronecker"
        )

    def extreme_rows(self) -> Tensor:
        """The places of the rows with the largest and the smallest logit, and a few others."""
        assert self._point is not None
        logits = self._point.logits
        others = torch.arange(0, self.size, 1 + self.size // 8, device=logits.device)
        return torch.cat([torch.stack([logits.argmax(), logits.argmin()]) % self.size, others])

    def _search(self) -> tuple[float, int, float]:
        """Move if it can. Gives the step's length, its backtracks, and the direction's gain."""
        start, direction = self._point, self._direction()
        assert start is not None
        gain = -direction.mul(self._gradient).sum().item()
        if not self._resolution(start) < gain < math.inf:
            return 0.0, 0, gain
        # Rounded as the weights will be, so that the logits stay theirs.
        direction = widen(narrow(start.weights + direction, start.logits)) - start.weights
        change, length = self._times(direction), 1.0
        for trials in range(_MAX_TRIALS):
            trial = self._along(start, direction, change, length)
            if -math.inf < trial.loss < start.loss - _ARMIJO * length * gain:
                break
            excess = trial.loss - start.loss + length * gain
            length *= max(0.1, min(0.5, length * gain / (2 * excess))) if excess > 0 else 0.1
            if length * gain < self._resolution(start) or trials == _MAX_TRIALS - 1:
                return 0.0, trials, gain
        along = widen(trial.adjoint.reshape(-1).dot(change.reshape(-1)))
        derivative = (along + (self._decay * trial.weights * direction).sum()).item()
        if (
            abs(derivative) > _FLAT_ENOUGH * gain and not trials
        ):  # A secant costs less than a product.
            better = min(4.0, gain / (gain + derivative)) if gain + derivative > 0 else 4.0
            other = self._along(start, direction, change, better)
            if -math.inf < other.loss < trial.loss:
                trial, length = other, better
        self._move(trial, keeps_pair=True)
        return length, trials, gain

    def _direction(self) -> Tensor:
        if self._steps >= self._next_refresh:
            self._refresh()
        return -self._pairs.solve(self._gradient, self._whitening.apply)

    def _refresh(self) -> None:
        assert self._point is not None
        roots = self._head.roots(self._point.logits, self._steps)
        self._whitening = whitening(
            self._head.features, self._columns, roots, self._decay, self._steps
        )
        # Operations for this, over those for a step, which memory's speed bounds on a narrow head.
        outputs, width = self._head.layer.weight.shape
        cost = (
            min(width, MAX_SIDE)
            * (5000 + 10 * min(width, MAX_SIDE))
            / (self.size * max(outputs, 20))
        )
        self._next_refresh = max(_REFRESH_GROWTH * self._steps, self._steps + 2 + int(cost / 2))

    def _restart(self, weights: Tensor) -> None:
        self._pairs = Pairs()
        self._next_refresh, self._point = 0, self._exact(weights)
        self._gradient = self._gradient_at(self._point)

    def _move(self, point: _Point, keeps_pair: bool) -> None:
        assert self._point is not None
        gradient = self._gradient_at(point)
        if keeps_pair:
            self._pairs.add(point.weights - self._point.weights, gradient - self._gradient)
        self._point, self._gradient = point, gradient
        columns = narrow(point.weights, point.logits).split(self._head.layer.in_features, 1)
        pieces = dict(zip(self._tensors, columns, strict=True))
        vector = self._parameters.flatten([pieces[p] for p in self._parameters.tensors])
        try:
            self._parameters.write(vector)
        except BaseException:  # Ctrl-C must not leave the weight moved and the bias not.
            self._parameters.write(vector)
            raise

    def _read(self) -> Tensor:
        outputs = self._head.layer.out_features
        return widen(torch.cat([p.detach().reshape(outputs, -1) for p in self._tensors], 1))

    def _resolution(self, point: _Point) -> float:
        return self._precision * (abs(point.loss) + self._precision * self._scale)

    def _times(self, weights: Tensor) -> Tensor:
        weight, *bias = narrow(weights, self._head.layer.weight).split(self._x.shape[1], 1)
        product = times_transpose(weight, self._x)
        return product.add_(bias[0]) if bias else product

    def _exact(self, weights: Tensor) -> _Point:
        layer, logits = self._head.layer, self._times(weights) if weights.any() else None
        logits = layer.weight.new_zeros(len(weights), self.size) if logits is None else logits
        is_frozen = layer.bias is not None and len(self._tensors) == 1
        return self._evaluated(
            weights, logits + layer.bias.detach()[:, None] if is_frozen else logits
        )

    def _along(self, start: _Point, direction: Tensor, change: Tensor, length: float) -> _Point:
        weights = widen(narrow(start.weights + length * direction, change))
        return self._evaluated(weights, start.logits.add(change, alpha=length))

    def _evaluated(self, weights: Tensor, logits: Tensor) -> _Point:
        self._calls += 1
        start, evaluate = self._point, partial(self._head.loss, logits)
        if start is None:
            found: tuple[Tensor, Tensor] | None = evaluate()
        else:
            found = self.errors.attempt(evaluate, partial(self._head.loss, start.logits))
        if found is None:
            return _Point(weights, logits, math.nan, logits)
        loss, adjoint = found
        return _Point(
            weights, logits, (loss + (self._decay * weights.square()).sum() / 2).item(), adjoint
        )

    def _gradient_at(self, point: _Point) -> Tensor:
        # A confident row's adjoints underflow, and subnormal numbers slow a CPU's products.
        adjoint = torch.nn.functional.hardshrink(
            point.adjoint, torch.finfo(point.adjoint.dtype).tiny ** 0.7
        )
        parts = [times_transpose(adjoint, self._x.t())]
        parts += [adjoint.sum(1, keepdim=True)] * (len(self._tensors) - 1)
        return (widen(torch.cat(parts, 1)) + self._decay * point.weights).contiguous()
