"""Inputs such as timestamps, whose offset is so large that their precision hides their spread."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core import internals
from torch_alas.core.devices import widen
from torch_alas.engine.closures.graph import Graph, pull_back
from torch_alas.engine.objective.evaluation import Objective

_MIN_ROWS = 4  # Fewer have no spread to speak of.
_FAR = 100  # An input whose mean is beyond this saturates a layer at ordinary weights.
_FAR_SPREADS = 10  # With a mean of this many spreads, it does so for every row.
_SATURATED = 0.8  # The share of a saturated layer's gradients that are exactly 0.
_CHANCE = 4  # A correlation of this over √rows does not arise by chance.


def has_unused_input(objective: Objective) -> bool:
    """Say whether a column with such an offset would still explain part of the loss."""

    def measure(graph: Graph) -> Sequence[Tensor]:
        found = any(_is_unused(data, graph, n) for n in graph.nodes for data in _data_operands(n))
        return [graph.parameters.zeros() + found]

    return bool(objective.total(True, measure, ())[0])


def _data_operands(node: torch.autograd.graph.Node) -> list[Tensor | None]:
    """Give what may be data, in an operation that multiplies data by parameters."""
    if internals.is_a(node, internals.MUL):
        return [internals.saved_input(node, 0), internals.saved_input(node, 1)]
    return [internals.saved_input(node, -2)] if internals.is_a(node, internals.LAYERS) else []


def _is_unused(data: Tensor | None, graph: Graph, node: torch.autograd.graph.Node) -> bool:
    if data is None or data.requires_grad or data.layout != torch.strided:
        return False
    if not data.is_floating_point() or data.dim() not in (1, 2) or len(data) < _MIN_ROWS:
        return False
    eps = torch.finfo(data.dtype).eps
    rows = len(data)
    spread, mean = torch.std_mean(data.reshape(rows, -1), 0)
    # The Hessian's condition number is (mean / spread)². A spread of a few ε is itself rounding.
    is_hidden = (spread < 3 * math.sqrt(eps) * mean.abs()) & (spread > eps * mean.abs())
    is_far = mean.abs() > torch.clamp(_FAR_SPREADS * spread, min=_FAR)
    if not (is_hidden | is_far).any() or not graph.loss:
        return False
    (adjoint,) = pull_back(graph.loss, [GradientEdge(node, 0)], None)
    if adjoint is None or adjoint.shape[:1] != (rows,):
        return False
    columns = widen(data.reshape(rows, -1) * is_hidden)
    adjoints = widen(adjoint.reshape(rows, -1))
    columns = columns - columns.mean(0)
    cosines = (columns.T @ adjoints) / torch.outer(columns.norm(dim=0), adjoints.norm(dim=0))
    is_saturated = (is_far & (spread > 0)).any() & ((adjoints == 0).double().mean() > _SATURATED)
    return bool(is_saturated | (cosines.abs() > min(0.7, _CHANCE / math.sqrt(rows))).any())
