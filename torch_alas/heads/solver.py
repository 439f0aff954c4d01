"""The steps on a linear model.

The logits are linear in the step. So a step multiplies by all the features twice, once for its
direction and once for the gradient, and its search does not touch them.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.closures.trials import TrialErrors
from torch_alas.core.active_set import ActiveSet
from torch_alas.core.box import Box
from torch_alas.core.options import Options
from torch_alas.core.parameters import narrow, widen
from torch_alas.heads.design import Design, Loss
from torch_alas.heads.newton import DENSE, NewtonDirections
from torch_alas.heads.separation import Separation
from torch_alas.heads.softmax import Softmax, find_softmax
from torch_alas.report import StepKind, StepRecord, StepStatus

_ARMIJO = 1e-4  # The usual share of the first-order gain that a step must achieve.
_FLAT_ENOUGH = 0.2  # With more of the derivative left than this, a secant step is worth a trial.
_LONGEST = 4  # A secant step goes at most this many times as far as the last trial.
_SECANTS = 2  # Each costs a loss and its gradient, and a third seldom gains.
# Secants fall short on a classifier's exponential tail. So an undamped step is at least doubled if
# that would gain this share of the loss to first order. Well-split classes save a step or two.
_STEEP = 0.5
_MAX_TRIALS = 30  # They span nine orders of magnitude.
_EXACT_EVERY = 25  # Steps between recomputing the logits, whose rounding builds up.
_SETTLED = 1e-5  # The share of the loss left to gain, below which a failed search is the end.
_CLEAR_OF_ROUNDING = 100  # A loss near zero is rounded by up to this many resolutions.


class _Point(NamedTuple):
    """``loss`` includes the decay, and ``adjoint`` is its gradient by the logits."""

    weights: Tensor
    logits: Tensor
    loss: float
    adjoint: Tensor
    derivative: float = math.nan  # Along the search that found it.


class HeadSolver:
    """Minimises ``loss`` of the logits, plus a decay for each column of the weights.

    Attributes:
        is_separated: It stopped because the rows are separated, so that no minimiser exists.
        box: Any bounds, shaped as the weights are.
        newton_gain: How much of the last step's decrease came from Newton's direction.
    """

    box: Box | None = None

    def __init__(
        self, design: Design, loss: Loss, is_convex: bool, options: Options, is_warm: bool
    ) -> None:
        self._is_warm, self.newton_gain = is_warm, math.inf
        self._design, self._loss, self._is_convex, self._options = design, loss, is_convex, options
        self._directions = NewtonDirections(design)
        self._softmax: Softmax | None = None
        self.errors, self.is_separated = TrialErrors(), False
        self._steps = self._calls = 0
        self._exact_loss = math.inf  # When the logits were last recomputed, under this decay.
        self._precision = torch.finfo(design.matrix.dtype).eps
        self._point: _Point
        self._last_optimum: _Point | None = None
        self._decays: Sequence[float] = ()
        self._decay: Tensor  # For each column.

    @property
    def logits(self) -> Tensor:
        return self._point.logits

    def step(self, weights: Tensor, decays: Sequence[float]) -> tuple[StepRecord, Tensor] | None:
        """The record and the new weights, or None if it is stuck short of a known optimum.

        ``decays`` has the weight's, and then any bias's.
        """
        self.errors, self._calls, self.newton_gain = TrialErrors(), 0, math.inf
        if decays != self._decays:
            self._exact_loss = math.inf
        start = self._begin(weights, decays)
        norm = self._differentiate().norm().item()
        if not math.isfinite(start.loss + norm):
            return None
        if not self._steps % _EXACT_EVERY:
            if not start.loss < self._exact_loss:  # The steps have only fitted the rounding.
                return None
            self._exact_loss = start.loss
        eps, is_free = self._options.eps, not (decays[0] or self.box)
        self.is_separated = is_free and self._separation.is_reached(self.logits, self._point.loss)
        length, trials, gain = 0.0, 0, 0.0
        if not (self.is_separated or (eps and norm < eps)):
            length, trials, gain = self._search()
            if not length and self._steps:  # A callback may have changed the loss or the features.
                start = self._point = self._exact(weights)
                self._differentiate()
                length, trials, gain = self._search()
        end, status = self._point, StepStatus.ACCEPTED
        if not (end.loss < start.loss and (length or not torch.equal(end.weights, weights))):
            least = max(_SETTLED * abs(end.loss), _CLEAR_OF_ROUNDING * self._resolution(end))
            # With bounds, a search can fail at a corner, so the general steps have the last word.
            if not (self.is_separated or (self._is_convex and gain <= least and not self.box)):
                return None
            status, end, length = StepStatus.STATIONARY, start, 0.0
        self._steps += 1
        kind = StepKind.REGULARIZED_NEWTON if self._separation.damping else StepKind.NEWTON
        numbers = start.loss, end.loss, norm, None, length, trials, self._calls
        return StepRecord(kind, status, *numbers, self._directions.method), end.weights

    def loss_at(self, weights: Tensor) -> float:
        return self._exact(weights).loss

    def _begin(self, weights: Tensor, decays: Sequence[float]) -> _Point:
        """The point at ``weights``. The search may start from zero instead."""
        is_same, is_stale = self._compare(weights) if self._steps else (False, False)
        if is_same and self._steps % _EXACT_EVERY and not is_stale:
            return self._point if decays == self._decays else self._follow_path(decays)
        if is_stale or (self._is_convex and not self._steps):
            self._softmax = find_softmax(self._loss, self._design.zeros(len(weights)))
            self._exact_loss = math.inf
        self._decays, self._decay = decays, self._design.by_column(decays)
        start = self._point = self._exact(self._clipped(weights))
        if self._steps:
            return start
        # Zero weights are a better start than random ones, and show the loss's scale.
        zero = self._exact(self._clipped(torch.zeros_like(weights))) if weights.any() else start
        self._scale = abs(zero.loss) if math.isfinite(zero.loss) else 1.0
        # Any loss leaves a start from which an exponential has overflowed, or nearly.
        is_far = not abs(start.loss) < self._scale / self._precision
        is_better = zero.loss < math.inf and not start.loss <= zero.loss
        self._point = zero if (self._is_convex or is_far) and is_better else start
        self._separation = Separation(self._loss, zero.loss)
        if not self._is_warm:
            self._separation.damp(self._design, len(weights), decays[0], self._softmax is not None)
        return start if math.isfinite(start.loss) else self._point

    def _compare(self, weights: Tensor) -> tuple[bool, bool]:
        """Whether the weights are still ours, and whether the loss has left its closed form.

        A callback can change either.
        """
        ours, logits, known, *_ = self._point
        if self._softmax is None:
            return torch.equal(weights, ours), False
        loss = widen(self._loss(logits).detach()) + self._penalty(ours)
        changed, real = torch.stack([(weights - ours).abs().max(), loss]).tolist()
        is_close = abs(real - known) <= _CLEAR_OF_ROUNDING * self._resolution(self._point)
        return not changed, not is_close

    def _follow_path(self, decays: Sequence[float]) -> _Point:
        """The present point under a new ``decay``. The step starts further along the optima's path.

        That path is nearly straight in the decay's logarithm, and its logits are already known.
        """
        start, earlier, decay = self._point, self._last_optimum, self._design.by_column(decays)
        penalty = ((decay - self._decay) * start.weights.square()).sum().item() / 2
        start = self._point = self._last_optimum = start._replace(loss=start.loss + penalty)
        self._decays, self._decay = decays, decay
        if earlier is not None:
            direction, change = start.weights - earlier.weights, start.logits - earlier.logits
            if (gain := -self._derivative(start, direction, change).item()) > self._resolution(
                start
            ):
                self._line_search(direction, change, gain)
        return start

    def _search(self) -> tuple[float, int, float]:
        """Move if it can. Gives the step's length, its backtracks, and the direction's gain."""
        start, damping = self._point, self._separation.damping
        shifts = self._decay + damping
        if self._design.has_bias:
            shifts = torch.cat([shifts[:-1], self._decay[-1:]])
        gradient, sure_gain = self._gradient, self._sure_gain(start)
        loss, confine = self._softmax or self._loss, self._face.confine if self._face else None
        direction, change = self._directions.find(
            loss, start.logits, start.adjoint, gradient, shifts, confine, sure_gain
        )
        if self._softmax is not None and self._directions.method == DENSE:
            # It leaves out what the classes' weights share, on which the decay alone acts.
            direction = direction - start.weights.mean(0) * (self._decay > 0)
        if self.box is not None:  # The parts that would leave the box at once can only spoil it.
            is_blocked = self._clipped(start.weights + direction) == start.weights
            direction, change = direction.masked_fill(is_blocked, 0), None
        gain = -direction.mul(gradient).sum().item()
        length, trials = 0.0, 0
        if self._resolution(start) < gain < math.inf:
            change = self._design.logits(direction) if change is None else change
            length, trials = self._line_search(direction, change, gain)
        self.newton_gain = start.loss - self._point.loss if length else math.inf
        self._separation.after_step(start.loss, self._point.loss)
        self._directions.after_step(start.loss, self._point.loss)
        return self._search() if damping and not length else (length, trials, gain)

    def _line_search(self, direction: Tensor, change: Tensor, gain: float) -> tuple[float, int]:
        start, length, cap = self._point, 1.0, self._options.max_backtracks

        def along(length: float) -> _Point:
            weights = widen(narrow(start.weights + length * direction, change))
            if self.box is not None:
                return self._exact(self._clipped(weights))
            logits = start.logits.add(change, alpha=length)
            return self._evaluated(weights, logits, (direction, change))

        for trials in range(_MAX_TRIALS):
            trial = along(length)
            if -math.inf < trial.loss < start.loss - _ARMIJO * length * gain:
                break
            excess = trial.loss - start.loss + length * gain
            length *= max(0.1, min(0.5, length * gain / (2 * excess))) if excess > 0 else 0.1
            if length * gain < self._resolution(start) or trials in (cap, _MAX_TRIALS - 1):
                return 0.0, trials
        before, slope, is_undamped = 0.0, -gain, not self._separation.damping
        for _ in range(0 if self.box else _SECANTS):  # A trial costs less than a product.
            derivative = trial.derivative
            is_steep = is_undamped and -derivative * length > _STEEP * trial.loss > 0
            if not (is_steep or abs(derivative) > _FLAT_ENOUGH * gain):
                break
            curvature = (derivative - slope) / (length - before)
            best = length - derivative / curvature if curvature > 0 else math.inf
            better = min(max(best, 2 * length * is_steep), _LONGEST * length)
            other = along(better)
            if not (better > 0 and better != length and -math.inf < other.loss < trial.loss):
                break
            trial, before, slope, length = other, length, derivative, better
        self._point = trial
        return length, trials

    def _derivative(self, point: _Point, direction: Tensor, change: Tensor) -> Tensor:
        """Along ``direction``, which moves the logits by ``change``."""
        inner = widen(point.adjoint.reshape(-1).dot(change.reshape(-1)))
        return inner + (self._decay * point.weights * direction).sum()

    def _sure_gain(self, point: _Point) -> Callable[[Tensor, Tensor], Tensor]:
        """A direction's first-order decrease, less what its logits' rounding could account for."""
        mean, variance = self._design.columns

        @cache
        def sizes() -> tuple[Tensor, Tensor]:
            return variance + mean.square(), widen(point.adjoint.abs().sum(1))

        def gain(direction: Tensor, change: Tensor) -> Tensor:
            squares, totals = sizes()
            doubt = (direction[:, : len(mean)].square() @ squares).sqrt().dot(totals)
            return -self._derivative(point, direction, change) - self._precision * doubt

        return gain

    def _differentiate(self) -> Tensor:
        """Find the present point's gradient, and the weights that it holds at a bound."""
        weights, _, loss, adjoint, _ = self._point
        if self._softmax is not None and len(weights) == 2:
            gradient = self._design.pulled_apart((adjoint[:1] - adjoint[1:]).div_(2))
        else:
            gradient = self._design.pulled(adjoint)
        gradient = gradient.addcmul_(self._decay, weights)
        self._face = self.box and ActiveSet.at(
            self.box, weights, gradient, self._precision * abs(loss)
        )
        self._gradient = self._face.confine(gradient) if self._face else gradient
        return self._gradient

    def _clipped(self, weights: Tensor) -> Tensor:
        return weights if self.box is None else self.box.clip(weights)

    def _resolution(self, point: _Point) -> float:
        return self._precision * (abs(point.loss) + self._precision * self._scale)

    def _exact(self, weights: Tensor) -> _Point:
        logits = self._design.logits(weights) if weights.any() else self._design.zeros(len(weights))
        return self._evaluated(weights, logits)

    def _evaluated(self, weights: Tensor, logits: Tensor, along: Sequence[Tensor] = ()) -> _Point:
        """Given a direction and its logits to be ``along``, it reads that derivative too."""
        self._calls += 1

        def evaluate(logits: Tensor) -> tuple[Tensor, Tensor]:
            leaf = logits.detach().requires_grad_()
            with torch.enable_grad():
                loss = self._loss(leaf)
            return widen(loss.detach()), torch.autograd.grad(loss, leaf)[0]

        found: tuple[Tensor, Tensor] | None
        if self._softmax is not None:
            found = self._softmax.evaluate(logits)
        elif hasattr(self, "_point"):
            found = self.errors.attempt(partial(evaluate, logits), partial(evaluate, self.logits))
        else:
            found = evaluate(logits)
        if found is None:
            return _Point(weights, logits, math.nan, logits)
        point, loss = _Point(weights, logits, math.nan, found[1]), found[0] + self._penalty(weights)
        if not along:
            return point._replace(loss=loss.item())
        value, derivative = torch.stack([loss, self._derivative(point, *along)]).tolist()
        return point._replace(loss=value, derivative=derivative)

    def _penalty(self, weights: Tensor) -> Tensor:
        return (self._decay * weights.square()).sum() / 2
