"""How far rounding alone can move a loss, worked out from the computation behind it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.core.noise import random_vector
from torch_alas.engine.closures.graph import Graph, pull_back
from torch_alas.engine.objective.evaluation import Objective, Point

MARGIN = 16  # Times the typical error, which leaves out the steps inside each kernel.


def rounding_error(objective: Objective, point: Point) -> float:
    """Estimate the loss's rounding error generously, for the cost of one more call.

    Each intermediate result v is off by about ε·v, which moves the loss by ε·v·∂loss/∂v. These
    errors are independent, so their squares add. At a perfect fit they all vanish, and what is
    left is the second-order effect of such errors in the parameters.
    """
    nudge = point.x * random_vector(point.x, seed=0) * (MARGIN * point.precision)

    def measure(graph: Graph) -> Sequence[Tensor]:
        traced = graph.trace.values
        squares = [widen(nudge.new_zeros(()))]
        adjoints = pull_back(graph.loss, [edge for edge, _ in traced], None) if traced else []
        for (_, value), adjoint in zip(traced, adjoints, strict=True):
            if adjoint is not None and adjoint.shape == value.shape:
                errors = widen(adjoint * value).nan_to_num(0, 0, 0) * torch.finfo(value.dtype).eps
                in_a_sum = errors.numel() * errors.sum().square()  # Added one by one, in any order.
                squares.append((MARGIN**2 * errors.square().sum() + in_a_sum).to(squares[0]))
        second = widen(nudge * graph.multiply(nudge)).nan_to_num(0, 0, 0).abs().sum()
        return torch.stack(squares).sum(), second

    square, second = objective.total(True, measure, (), (), keeps_values=True)
    square, second = torch.stack([square, second]).tolist()
    return MARGIN * point.precision * abs(point.loss) + math.sqrt(square) + second
