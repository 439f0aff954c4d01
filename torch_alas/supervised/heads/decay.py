"""The decays that a search tries on a head."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.core.rows import take
from torch_alas.engine.closures.graph import pull_back
from torch_alas.supervised.heads.design import Design
from torch_alas.supervised.heads.detection import Head
from torch_alas.supervised.heads.solver import HeadState
from torch_alas.supervised.heads.whitening import MAX_SIDE

RATIO = 10  # The decays are this factor apart, and a parabola then finds the best between them.
_MARGIN = 1e-4  # A decay this far below a row's curvature in every feature changes nothing more.
_SAMPLED_ROWS = 4000  # These show any signal that is strong enough to matter.
_SAMPLED_ELEMENTS = 2**23  # It bounds that sample's memory.
_SURE = 2  # Standard errors by which a signal must pass the largest that chance would give.


class Slope(NamedTuple):
    """The loss along its gradient by the logits. A constant added to it changes none of this.

    Attributes:
        curvature: What a feature's variance is multiplied by, to give its weights' curvature.
        scale: What a step along that gradient would gain. For a sum of squares, it is the loss.
    """

    adjoint: Tensor
    curvature: float
    scale: float

    @staticmethod
    def at(head: Head, logits: Tensor) -> "Slope":
        leaf = logits.detach().requires_grad_()
        with torch.enable_grad():
            loss = head.loss(leaf)
            (adjoint,) = pull_back(loss, [leaf], None, create_graph=True)
        assert adjoint is not None
        (moved,) = pull_back(adjoint, [leaf], adjoint.detach()) if adjoint.requires_grad else [None]
        wide = widen(adjoint.detach())
        square = wide.square().sum().item()
        curvature = 0.0 if moved is None else abs((wide * widen(moved)).sum().item())
        # A piecewise linear loss has only its own size to go by.
        scale = square * square / (2 * curvature) if 0 < curvature < math.inf else abs(loss.item())
        curvature = square / (2 * scale) * logits.numel() if square and scale else 1.0
        return Slope(adjoint.detach(), curvature, scale)


class DecayRange(NamedTuple):
    """The decays that are worth trying on a head.

    A decay competes with the curvature that the features' variances give the loss. The search
    starts where it equals one row's, and goes down. It goes up if that gains nothing.

    Attributes:
        curvature: The `Slope`'s at zero weights.
    """

    head: Head
    design: Design
    curvature: float

    @staticmethod
    def of(head: Head, design: Design) -> "DecayRange":
        return DecayRange(
            head, design, Slope.at(head, design.zeros(head.layer.out_features)).curvature
        )

    @property
    def first(self) -> float:
        return self.design.columns.variance.sum().item() * self.curvature / self.head.task.total

    def slope(self, solver: HeadState | None) -> Slope:
        """Measure at the model's weights, which are the ``solver``'s if it took the last step."""
        if solver and solver.softmax and solver.point:  # Bare cross-entropy holds no constant.
            return Slope(solver.point.adjoint, self.curvature, abs(solver.point.loss))
        tensors = [self.head.layer.weight, self.head.layer.bias][: 1 + self.head.has_bias]
        weights = widen(torch.column_stack([each.detach() for each in tensors]))
        return Slope.at(self.head, self.design.logits(weights))

    def after(
        self, decay: float, losses: Mapping[float, float], slope: Slope, level: float
    ) -> float | None:
        """Give the decay to try next, if any.

        Held-out ``losses`` within ``level`` count as equal.
        """
        first = next(iter(losses))
        variances = self.design.columns.variance
        lowest = min(losses.values())
        is_level = losses[decay] - lowest <= level
        # The curvature may grow with the fit, as that of large counts does. The search then began
        # too low, among decays that only the fits' roughness tells apart.
        is_too_low = max(losses) * RATIO < first * slope.curvature / self.curvature
        if decay > first:  # Past all the features' curvature, the weights are about zero.
            most = variances.sum().item() * max(self.curvature, slope.curvature)
            return decay * RATIO if is_too_low or (is_level and decay < most) else None
        least = _MARGIN * variances.min().item() * self.curvature / self.head.task.total
        if (is_level and decay / RATIO >= least) or self._suppresses_signal(decay, slope):
            return decay / RATIO
        return first * RATIO if is_too_low or losses[first] - lowest <= level else None

    def _suppresses_signal(self, decay: float, slope: Slope) -> bool:
        """Say whether features that the decay holds near zero would explain the residuals.

        The held-out loss rises once the features in large units are overfitted, and falls again
        only when the decay lets those in small units in. A score test sees that coming.
        """
        rows, width = self.design.features.shape
        mean, _ = self.design.columns
        count = min(_SAMPLED_ROWS, max(1, _SAMPLED_ELEMENTS // width))
        picks = torch.arange(0, rows, -(-rows // count), device=self.design.matrix.device)
        sample = widen(take(self.design.features, picks)) - mean
        variances = sample.square().mean(0)
        # Rounding leaves a variance of about ε² of the features' own squares, in any direction.
        floor = torch.finfo(self.design.matrix.dtype).eps ** 2 * (variances + mean.square())
        has_basis = width <= min(MAX_SIDE, len(sample))
        if has_basis:
            variances, vectors = torch.linalg.eigh(sample.T @ sample / len(sample))
            floor = floor @ vectors.square() + torch.finfo(sample.dtype).eps * variances[-1]
        is_held = (variances > floor) & (RATIO * variances * self.curvature < decay)
        held = sample @ vectors[:, is_held] if has_basis else sample[:, is_held]
        adjoint = widen(slope.adjoint[:, picks])
        scores = (adjoint @ held / (adjoint.square() @ held.square()).sqrt()).nan_to_num(0).abs()
        return bool(
            scores.numel() and scores.max() > _SURE + math.sqrt(2 * math.log(scores.numel()))
        )


def vertex(losses: Mapping[float, float], best: float) -> float:
    """Give the vertex of a parabola in log decay, through the ``best`` and its neighbours."""
    decays = sorted(losses)
    place = decays.index(best) if best in decays else 0
    if not 0 < place < len(decays) - 1:
        return best
    below, middle, above = (losses[decay] for decay in decays[place - 1 : place + 2])
    curvature = below - 2 * middle + above
    offset = (below - above) / (2 * curvature) if 0 < curvature < math.inf else 0.0
    return best * RATIO**offset
