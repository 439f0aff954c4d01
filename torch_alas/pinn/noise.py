"""Conditions that are noisy measurements: telling them from a failure, and not fitting their noise.

Such a term is a likelihood. So the equations are held far more tightly than it, and the weights get
the decay of MacKay's "A practical Bayesian framework for backpropagation networks".
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_alas.core.records import saved
from torch_alas.engine.curvature.jacobian.sketched import SketchSize
from torch_alas.pinn.calls import Sampled, sampled
from torch_alas.pinn.equations import PinnProblem

# Fewer show nothing, and more would only take longer.
_FEWEST_ROWS = 20
_MOST_ROWS = 2000
# In noise, neighbours correlate by less than this margin, or this multiple of the scatter.
_WHITE = 0.3, 2.0
_SPIKY = 10  # A higher kurtosis is a misfit at a few places, such as corners.
_TIGHT = 3e-3  # A residual of this share of an exact term's scale costs as much as one measurement.
_RATE = 0.3  # The decay's logarithm moves this share of the way at a step.
# An unknown field can absorb noise with hardly any change of the weights, so the decay must be this
# many times MacKay's. From 10 to 150 it serves equally, and at 1 the error keeps rising. But it
# would bias a coefficient by over a standard error.
_FOR_FIELDS = 20


@saved
class Noise(NamedTuple):
    """How the noisy terms are fitted.

    Attributes:
        rows: Each term's number of measurements, or 0 if it is exact.
        first: Each term's loss when the noise was noticed.
        weights, decay: Those of the terms, and of the net.
    """

    rows: tuple[int, ...]
    first: tuple[float, ...]
    weights: tuple[float, ...]
    decay: float = 0.0

    @staticmethod
    def of(
        rows: Sequence[int], losses: Sequence[float], scales: Sequence[float], own: Sequence[float]
    ) -> "Noise":
        """The first noisy term keeps its ``own`` weight, to which the damping is suited."""
        place = next(place for place, count in enumerate(rows) if count)
        # This is one measurement's part of the loss.
        unit = own[place] * losses[place] / rows[place]
        weights = [
            unit * count / loss if count else max(weight, unit / (_TIGHT * scale or 1) ** 2)
            for count, loss, scale, weight in zip(rows, losses, scales, own, strict=True)
        ]
        return Noise(tuple(rows), tuple(losses), tuple(weights))

    def holds(self, losses: Sequence[float]) -> bool:
        """Noise cannot be fitted much further, so a loss that has been was something else."""
        terms = zip(self.rows, losses, self.first, strict=True)
        return all(loss > first / 4 for count, loss, first in terms if count)

    def after(
        self, losses: Sequence[float], sketch: SketchSize, square: float, has_coefficient: bool
    ) -> "Noise":
        """Follow the directions that each term fixes, and the net's squared norm."""
        fixed = dict(zip(sketch.rows, sketch.dimensions, strict=False))  # It has its own order.
        terms = zip(self.rows, self.weights, losses, strict=True)
        penalty = sum(2 * w * loss * fixed.get(n, 0) / n for n, w, loss in terms if n)
        aim = (1 if has_coefficient else _FOR_FIELDS) * penalty / square if square else 0.0
        is_moving = self.decay > 0 and aim > 0
        return self._replace(decay=self.decay * (aim / self.decay) ** _RATE if is_moving else aim)


def noisy_rows(problem: PinnProblem, model: nn.Module) -> list[int]:
    """Give each condition's number of residuals if those are white noise, and otherwise 0."""
    nets = [model] if type(model).forward is not nn.Module.forward else list(model.children())
    terms = sampled(problem.outside, nets, problem.like)
    return [calls[0].values.numel() if calls and _is_white(calls[0]) else 0 for calls in terms]


def _is_white(term: Sampled) -> bool:
    """A misfit is alike at neighbouring points, and noise is not."""
    stride = -(-len(term.points) // _MOST_ROWS)
    points = term.points[::stride].cpu().double()
    values = term.values[::stride].cpu().double()
    if len(points) < _FEWEST_ROWS:
        return False
    points = (points - points.mean(0)) / points.std(0).clamp(min=1e-300)
    nearest = torch.cdist(points, points).fill_diagonal_(torch.inf).argmin(1)
    square = values.square().mean()
    correlation: Tensor = (values * values[nearest]).mean() / square
    is_white = correlation.abs() < max(_WHITE[0], _WHITE[1] / len(points) ** 0.5)
    return bool(is_white & (values.pow(4).mean() < _SPIKY * square**2))
