"""Uses of parameters beyond plain layers: a scale for each unit, and a weight that is computed.

A weight from weight normalisation or from factors is still one layer's. Its Jacobian is taken as
usual, and a `Chain` carries that to each parameter.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core import internals
from torch_alas.core.internals import is_a
from torch_alas.engine.closures.graph import Graph
from torch_alas.engine.closures.nodes import untransposed
from torch_alas.engine.curvature.jacobian.chain import Chain, find_chain
from torch_alas.engine.curvature.uses import Use, find_uses, use_of


class Uses(NamedTuple):
    """The operations that read each parameter, and the parameters with no fast path.

    Attributes:
        links: For each ``parameter`` that stands for a computed weight, the real one and its chain.
    """

    uses: list[Use]
    loose: list[Tensor]
    links: dict[Tensor, tuple[Tensor, Chain]]

    def owner(self, use: Use) -> tuple[Tensor, Chain | None]:
        return self.links.get(use.parameter, (use.parameter, None))


def find_all_uses(graph: Graph) -> Uses:
    """Find how each parameter is used.

    One for which nothing better is found stays as `find_uses` has it.
    """
    uses, loose = find_uses(graph)
    # A single number's column takes one pass, whatever its uses.
    wanted = [p for p in loose if p.numel() > 1 and not p.is_complex()]
    wanted += [use.parameter for use in uses if _multiplies_weights(use, graph)]
    if not wanted:
        return Uses(uses, loose, {})
    sources = _sources(graph)
    readers = defaultdict(list)
    for node in graph.nodes:
        for slot, (child, number) in enumerate(() if sources[node] else node.next_functions):
            for parameter in sources.get(child, ()):
                readers[parameter].append(_Reader(node, slot, number, *untransposed(child)))
    links: dict[Tensor, tuple[Tensor, Chain]] = {}
    for parameter in dict.fromkeys(wanted):
        if found := _uses_of(parameter, readers[parameter]):
            own, chain = found
            uses = [use for use in uses if use.parameter is not parameter] + own
            loose = [each for each in loose if each is not parameter]
            links |= {own[0].parameter: (parameter, chain)} if chain else {}
    return Uses(uses, loose, links)


class _Reader(NamedTuple):
    """An operation on rows, whose input ``slot`` is result ``number`` of a ``weight``'s node."""

    node: Any
    slot: int
    number: int
    weight: Any
    is_flipped: bool


def _multiplies_weights(use: Use, graph: Graph) -> bool:
    """Say whether what it takes for rows of data is another factor of the same weight."""
    node: Any = use.output.node
    sides = [untransposed(each)[0] for each, _ in node.next_functions[-2:]]
    is_factor = (graph.is_parameter(n) or is_a(n, internals.DIAGONAL) for n in sides)
    return use.data is not None and all(is_factor)


def _sources(graph: Graph) -> dict[Any, frozenset[Tensor]]:
    """For each node that no row of data has reached, give the parameters behind it."""
    found: dict[Any, frozenset[Tensor]] = {}
    for node in sorted(graph.nodes, key=lambda n: (bool(n.next_functions), internals.moment_of(n))):
        leaf = internals.leaf_of(node)
        inputs = [n for n, _ in node.next_functions]
        live = [found.get(each, frozenset()) for each in inputs if each is not None]
        found[node] = frozenset([leaf] if leaf in graph.parameters.offsets else [])
        if live and all(live) and is_a(node, internals.OF_WEIGHTS):
            # A constant may be a mask or a number, but data makes the result larger.
            size = max(internals.shape_of(each).numel() for each in inputs if each is not None)
            is_small = internals.shape_of(node).numel() <= size and not is_a(node, internals.LAYERS)
            found[node] = frozenset().union(*live) if is_small or all(inputs) else frozenset()
    return found


def _uses_of(parameter: Tensor, readers: list[_Reader]) -> tuple[list[Use], Chain | None] | None:
    weights = list(dict.fromkeys(reader.weight for reader in readers))
    shapes = {internals.shape_of(each) for each in weights}
    if len(shapes) != 1 or any(reader.number for reader in readers):
        return None
    (shape,) = shapes
    is_direct = all(internals.leaf_of(each) is parameter for each in weights)
    if len(shape) not in (1, 2):
        return None
    like = parameter if is_direct else parameter.new_empty(shape)
    found = [
        _scaling(each, like) or use_of(each.node, each.slot, like, each.is_flipped)
        for each in readers
    ]
    uses = [use for use in found if use]
    if len(uses) < len(found) or len({use.data is None for use in uses}) > 1:
        return None
    chain = (
        None if is_direct else find_chain([GradientEdge(w, 0) for w in weights], like, parameter)
    )
    return (uses, chain) if chain or is_direct else None


def _scaling(reader: _Reader, weight: Tensor) -> Use | None:
    """Recognise a product with a number for each column."""
    if reader.is_flipped or not is_a(reader.node, internals.MUL):
        return None
    shape = internals.shape_of(reader.node)
    other = internals.saved_input(reader.node, 1 - reader.slot)
    if other is None or not (len(shape) > 1 and shape[-1] == weight.numel() == weight.shape[-1]):
        return None
    factor = torch.broadcast_to(other.detach(), shape).reshape(-1, shape[-1])
    return Use(weight, GradientEdge(reader.node, 0), None, factor=factor)
