"""What kind of problem a closure is, as far as the choice of a method goes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core import internals
from torch_alas.core.internals import is_a
from torch_alas.core.noise import random_vector
from torch_alas.engine.closures.graph import Graph, pull_back
from torch_alas.engine.curvature.kronecker.seeds import output_layers
from torch_alas.engine.curvature.residuals import find_squares, summands
from torch_alas.engine.curvature.uses import find_uses
from torch_alas.engine.objective.evaluation import Objective, Point
from torch_alas.engine.objective.ranks import NotApplicable


class Structure(NamedTuple):
    """The properties of a loss's graph that choose a method. Each holds for the whole batch.

    Attributes:
        has_layers: Some weight multiplies rows of data.
        is_squares: The loss is a sum of squares.
        has_derivatives: It holds derivatives of the model.
        has_kinks: Some operation in it is not smooth.
        is_piecewise_linear: It has kinks, and no curvature in the model's output.
    """

    has_layers: bool = False
    is_squares: bool = False
    has_derivatives: bool = False
    has_kinks: bool = False
    is_piecewise_linear: bool = False


def find_structure(objective: Objective, point: Point) -> Structure:
    def measure(graph: Graph) -> Sequence[Tensor]:
        has_layers = any(use.data is not None for use in find_uses(graph, keeps_shared=True)[0])
        kinks = internals.PIECEWISE_LINEAR | internals.NORM
        has_kinks = any(is_a(node, kinks) for node in graph.nodes)
        is_smooth = not (has_kinks and _is_flat(graph))
        flags = has_layers, not _is_squares(graph), objective.uses_derivatives, has_kinks, is_smooth
        return [torch.tensor(flags, dtype=point.x.dtype, device=point.x.device)]

    (sums,) = objective.total(True, measure, (len(Structure._fields),))
    has_layers, is_other, has_derivatives, has_kinks, is_smooth = (sums > 0).tolist()
    return Structure(has_layers, not is_other, has_derivatives, has_kinks, not is_smooth)


def _is_squares(graph: Graph) -> bool:
    try:
        return bool(find_squares(graph))
    except NotApplicable:
        return False


def _is_flat(graph: Graph) -> bool:
    if any(is_a(node, internals.SATURATING) for node in graph.nodes):
        return False
    # Penalties on the parameters themselves do not count.
    nodes = [node for node in summands(graph) if not graph.reads_parameter(node)]
    if nodes and all(is_a(node, internals.PIECEWISE_LINEAR) for node in nodes):
        return True
    edges = [GradientEdge(node, 0) for node in output_layers(graph)]
    flat = graph.parameters
    if not edges:
        return not graph.multiply(random_vector(flat.zeros(flat.size), seed=0)).any()
    return not is_curved(graph.loss, edges)


def is_curved(value: Tensor, inputs: Sequence[Any], seed: Tensor | None = None) -> bool:
    """Say whether ``value``'s derivatives vary with ``inputs``, along a random direction."""
    first = pull_back(value, inputs, seed, create_graph=True)
    varying = [each for each in first if each is not None and each.requires_grad]
    seeds = [random_vector(each, seed=0) for each in varying]
    second = pull_back(varying, inputs, seeds) if varying else ()
    return any(each is not None and bool(each.any()) for each in second)
