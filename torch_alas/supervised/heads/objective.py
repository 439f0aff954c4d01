"""A head's loss plus its decay, as a function of the weights, for the length of one step."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.active_set import ActiveSet
from torch_alas.core.box import Box
from torch_alas.core.decay import Decay
from torch_alas.core.devices import narrow, widen
from torch_alas.core.options import Options
from torch_alas.core.records import saved
from torch_alas.engine.closures.trials import TrialErrors
from torch_alas.supervised.heads.design import Design, Loss
from torch_alas.supervised.heads.softmax import Softmax
from torch_alas.supervised.heads.stream import Passes


class HeadProblem(NamedTuple):
    """What stays the same from step to step. Any ``box`` is shaped as the weights are.

    With a ``stream``, the ``design`` and the ``loss`` are those of a sample of the ``rows``.
    """

    design: Design
    loss: Loss
    is_convex: bool
    options: Options
    box: Box | None
    rows: int
    stream: Passes | None


@saved
class HeadPoint(NamedTuple):
    """Weights, with what is known there.

    Attributes:
        loss, adjoint: The objective, and its gradient by the logits.
        derivative: The objective's along the search that found this point.
        gradient: From a stream, the loss's by the weights. The logits are then the sample's.
    """

    weights: Tensor
    logits: Tensor
    loss: float
    adjoint: Tensor
    derivative: float = math.nan
    gradient: Tensor | None = None


class HeadObjective:
    """A head's loss with its decay, for the length of a step.

    ``rates`` has the decay of each column of the weights.

    Attributes:
        softmax: The loss's closed form, if it has one.
        scale: The size of the loss at zero weights.
        safe_logits: Some at which the loss is known to run. An error elsewhere is a trial's own.
        calls: The evaluations of the loss so far.
    """

    def __init__(
        self, problem: HeadProblem, rates: Tensor, softmax: Softmax | None, scale: float
    ) -> None:
        self.problem = problem
        self.rates = rates
        self.softmax = softmax
        self.scale = scale
        self.decay = Decay(self.rates)
        self.precision = torch.finfo(problem.design.matrix.dtype).eps
        self.safe_logits: Tensor | None = None
        self.errors = TrialErrors()
        self.calls = 0

    def at(self, weights: Tensor) -> HeadPoint:
        """Evaluate at the nearest point in the box, with the logits computed afresh."""
        design = self.problem.design
        weights = self.clipped(weights)
        logits = design.logits(weights) if weights.any() else design.zeros(len(weights))
        return self._evaluated(weights, logits)

    def along(
        self, start: HeadPoint, direction: Tensor, change: Tensor, length: float
    ) -> HeadPoint:
        """``direction`` moves the logits by ``change``, so the features are not needed."""
        weights = widen(narrow(start.weights + length * direction, change))
        if self.problem.box is not None:
            return self.at(weights)
        return self._evaluated(weights, start.logits.add(change, alpha=length), direction, change)

    def clipped(self, weights: Tensor) -> Tensor:
        return weights if self.problem.box is None else self.problem.box.clip(weights)

    def resolution(self, point: HeadPoint) -> float:
        """Give the least decrease that rounding would not hide."""
        return self.precision * (abs(point.loss) + self.precision * self.scale)

    def gradient(self, point: HeadPoint) -> tuple[Tensor, ActiveSet | None]:
        """Give the gradient, with zeros for the weights that it presses against a bound."""
        design = self.problem.design
        box = self.problem.box
        adjoint = point.adjoint
        if point.gradient is not None:
            gradient = point.gradient
        elif self.softmax is not None and len(adjoint) == 2:
            gradient = design.pulled_apart((adjoint[:1] - adjoint[1:]).div_(2))
        else:
            gradient = design.pulled(adjoint)
        gradient = self.decay.added(gradient, point.weights)
        if box is None:
            return gradient, None
        active = ActiveSet.at(box, point.weights, gradient, self.precision * abs(point.loss))
        return active.confine(gradient), active

    def derivative(self, point: HeadPoint, direction: Tensor, change: Tensor) -> Tensor:
        pair = (point.adjoint, change) if point.gradient is None else (point.gradient, direction)
        inner = widen(pair[0].reshape(-1).dot(pair[1].reshape(-1)))
        return inner + self.decay.slope(point.weights, direction)

    def sure_gain(self, point: HeadPoint) -> Callable[[Tensor, Tensor], Tensor]:
        """Give a direction's first-order decrease, less what rounding could account for."""
        mean, variance = self.problem.design.columns

        @cache
        def sizes() -> tuple[Tensor, Tensor]:
            return variance + mean.square(), widen(point.adjoint.abs().sum(1))

        def gain(direction: Tensor, change: Tensor) -> Tensor:
            squares, totals = sizes()
            doubt = (direction[:, : len(mean)].square() @ squares).sqrt().dot(totals)
            return -self.derivative(point, direction, change) - self.precision * doubt

        return gain

    def _evaluated(self, weights: Tensor, logits: Tensor, *along: Tensor) -> HeadPoint:
        """Given a direction and its change of the logits, it reads that derivative too."""
        self.calls += 1
        found: tuple[Tensor, Tensor] | None
        if self.softmax is not None:
            found = self.softmax.evaluate(logits)
        elif self.safe_logits is None:
            found = self._by_autograd(logits)
        else:
            trial, start = (partial(self._by_autograd, z) for z in (logits, self.safe_logits))
            found = self.errors.attempt(trial, start)
        if found is None:
            return HeadPoint(weights, logits, math.nan, logits)
        stream = self.problem.stream
        loss, gradient = (found[0], None) if stream is None else stream.evaluate(weights)
        point = HeadPoint(weights, logits, math.nan, found[1], gradient=gradient)
        loss = self.decay.penalised(loss, weights)
        if not along:
            return point._replace(loss=loss.item())
        value, slope = torch.stack([loss, self.derivative(point, *along)]).tolist()
        return point._replace(loss=value, derivative=slope)

    def _by_autograd(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        leaf = logits.detach().requires_grad_()
        with torch.enable_grad():
            loss = self.problem.loss(leaf)
        return loss.detach(), torch.autograd.grad(loss, leaf)[0]
