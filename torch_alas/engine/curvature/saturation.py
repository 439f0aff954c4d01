"""Activations that are saturated, and so hide from the gradient what the loss wants of them.

At an entry on a flat part of its activation, the loss presses either further out, which is as far
as it can go, or back inwards. In that case a lower loss may lie beyond the plateau.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core import internals
from torch_alas.core.internals import is_a
from torch_alas.engine.closures.graph import Graph, pull_back
from torch_alas.engine.closures.nodes import first_nodes, leaves_below
from torch_alas.engine.curvature.kronecker.seeds import output_layers
from torch_alas.engine.objective.evaluation import Objective, Point

# An activation counts as flat where it passes on under this share of the gradient. It is the share
# of the loss that the test of stationarity takes for nothing.
_FLAT = 1e-3
_NAMES = sorted(internals.BOUNDED | internals.FLOORED | internals.CAPPED)


class Saturation(NamedTuple):
    """What the graph shows at one point.

    Attributes:
        is_upstream: For each entry of the parameters, whether it feeds an activation with a flat
            entry that the loss presses inwards. None if there is no such entry.
        blocker: The name of an activation that passes no gradient on any row, if there is one.
    """

    is_upstream: Tensor | None
    blocker: str | None


def rows_with_gradient(objective: Objective, point: Point) -> float:
    """Count the rows that in effect carry the gradient behind a saturating output.

    Without one, give inf.

    It is (Σ‖δ‖)² / Σ‖δ‖² over the rows' adjoints δ at the last layer, which counts equal ones.
    """

    def measure(graph: Graph) -> Sequence[Tensor]:
        saturating = internals.SQUASHING | internals.SATURATING
        layers = output_layers(graph)
        ends = first_nodes(graph.loss, lambda node: is_a(node, saturating) or node in layers)
        if len(layers) != 1 or not all(is_a(node, saturating) for node in ends):
            return [point.x.new_zeros(3)]
        (adjoint,) = pull_back(graph.loss, [GradientEdge(layers[0], 0)], None)
        assert adjoint is not None
        sizes = adjoint.reshape(len(adjoint), -1).norm(dim=1).to(point.x)
        return [torch.stack([sizes.sum(), sizes.square().sum(), sizes.new_full((), len(sizes))])]

    total, squares, rows = objective.ranks.agree(objective.total(True, measure, (3,))[0]).tolist()
    return point.rows * total * total / (squares * rows) if squares > 0 else math.inf


def find_saturation(objective: Objective, point: Point) -> Saturation:
    flat = objective.parameters

    def measure(graph: Graph) -> Sequence[Tensor]:
        nodes = [n for n in graph.nodes if internals.name_of(n) in _NAMES]
        adjoints = pull_back(graph.loss, [GradientEdge(n, 0) for n in nodes], None) if nodes else ()
        upstream = set[Tensor]()
        blockers = set[str]()
        for node, adjoint in zip(nodes, adjoints, strict=True):
            if adjoint is not None and not adjoint.is_complex():
                has_flat, is_blocked = _examine(node, adjoint, graph.loss.detach())
                below = leaves_below(node) & flat.offsets.keys() if has_flat else set()
                # No scaling of its input wakes a ReLU.
                upstream |= set() if is_a(node, internals.RELU) else below
                blockers |= {internals.name_of(node)} if is_blocked and below else set()
        flags = [p in upstream for p in flat.tensors] + [n not in blockers for n in _NAMES]
        return [point.x.new_tensor(flags)]

    count = len(flat.tensors)
    flags = objective.total(True, measure, (count + len(_NAMES),))[0].tolist()
    masks = [flat.zeros(size) + flag > 0 for size, flag in zip(flat.sizes, flags, strict=False)]
    blocked = (name for name, is_open in zip(_NAMES, flags[count:], strict=True) if not is_open)
    return Saturation(torch.cat(masks) if any(flags[:count]) else None, next(blocked, None))


@torch.no_grad()
def _examine(node: Any, adjoint: Tensor, loss: Tensor) -> list[bool]:
    """Say whether the loss presses some flat entry inwards, and whether all are flat."""
    passed = node(adjoint)
    passed = passed[0] if isinstance(passed, tuple) else passed
    side: Any = -1 if is_a(node, internals.FLOORED) else 1
    if is_a(node, internals.BOUNDED):
        side = internals.off_centre(node)
    if passed is None or side is None:
        return [False, False]
    pressure = adjoint.abs() * (adjoint * side > 0)
    passed = passed.abs()
    # A tiny exponential times a huge amplitude passes little of its adjoint, but much of the loss.
    is_blocked = passed.sum() < _FLAT * torch.minimum(pressure.sum(), loss.abs())
    return torch.stack([(passed < _FLAT * pressure).any(), is_blocked]).tolist()
