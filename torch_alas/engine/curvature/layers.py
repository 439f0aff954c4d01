"""A net's outer layers: the units in which to damp them, and whether the first is saturated."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core import internals
from torch_alas.engine.closures.graph import Graph
from torch_alas.engine.closures.nodes import is_connected
from torch_alas.engine.curvature.uses import Use, find_uses
from torch_alas.engine.objective.evaluation import Objective, Point

_RAW = 2  # An input with a root mean square up to this is taken to be standardised.
_FLAT = 3  # Beyond this, tanh has under 1% of its steepest slope.
_LAST_UNIT = 4  # The output is linear in the last layer, so its steps can be longer too.
_NARROWING = 4  # A layer with this many inputs for each output is taken for a last one.


class OuterLayers(NamedTuple):
    """What the first step found of a net's first and last layers.

    Attributes:
        units: The size of a comparable change in each parameter, or None if all are alike.
        bold_units: The same with a PINN's longer units, which suit a batch that has no noise.
        is_saturated: Most of a first layer's outputs are in the flat parts of tanh or sigmoid.
    """

    units: Tensor | None = None
    bold_units: Tensor | None = None
    is_saturated: bool = False


def find_outer_layers(objective: Objective, point: Point) -> OuterLayers:
    def measure(graph: Graph) -> Sequence[Tensor]:
        uses = find_uses(graph, keeps_shared=True)[0]
        forward = _forward_uses(graph, uses)
        firsts = [use for use, is_first in forward if is_first]
        units = {use.output: _unit(use, is_first) for use, is_first in forward}
        # A layer's bias shares its weight's output, and so its unit.
        scaled = [use for use in uses if use.output in units and objective.uses_derivatives]
        return (
            _by_parameter(graph, firsts, _squares),
            _by_parameter(graph, firsts, lambda use: len(_data(use))),
            _by_parameter(graph, scaled, lambda use: units[use.output]),
            _by_parameter(graph, scaled, lambda use: 1),
            _saturation(graph, firsts),
        )

    shapes = [(len(point.x),)] * 4
    squares, rows, units, count, excess = objective.total(True, measure, *shapes, ())
    sizes = (squares / rows).sqrt().nan_to_num(0, 0, 0)
    plain = 1 / torch.where(sizes > _RAW, sizes, 1.0)
    both = plain, plain * (units / count).nan_to_num(1)
    *spreads, saturation = objective.ranks.read(
        *((u - 1).abs().sum() for u in both), excess.to(plain)
    )
    kept = [objective.ranks.agree(u) if s else None for u, s in zip(both, spreads, strict=True)]
    return OuterLayers(kept[0], kept[1], saturation > 0)


def _data(use: Use) -> Tensor:
    assert use.data is not None
    return use.data.detach().to(torch.promote_types(use.data.dtype, torch.float32))


def _squares(use: Use) -> Tensor:
    sums = _data(use).square().sum(0)
    return sums[:, None] if use.is_transposed else sums


def _by_parameter(graph: Graph, uses: list[Use], value: Callable[[Use], Tensor | float]) -> Tensor:
    """Give the sum of each parameter's uses' values, as a flat vector."""
    flat = graph.parameters
    sums = dict[Tensor, Tensor]()
    for use in uses:
        sums[use.parameter] = sums.get(use.parameter, flat.zeros(*use.parameter.shape)) + value(use)
    return flat.flatten([sums.get(p) for p in flat.tensors])


def _saturation(graph: Graph, firsts: list[Use]) -> Tensor:
    """Count how many more of the first layers' outputs are saturated than are not."""
    can_saturate = any(internals.is_a(node, internals.SQUASHING) for node in graph.nodes)
    outputs = (use.change(use.parameter.detach(), _data(use)) for use in firsts if can_saturate)
    return sum(((each.abs() - _FLAT).sign().sum() for each in outputs), graph.parameters.zeros())


def _unit(use: Use, is_first: bool) -> float:
    outputs, inputs = use.parameter.shape[:: -1 if use.is_transposed else 1]
    # A PINN starts nearly linear, and its first layer has far to go to reach the solution's
    # frequencies. With equal units, the damping would hold it back.
    if is_first:
        return float(max(1.0, outputs / inputs) ** 0.5)
    return _LAST_UNIT if inputs >= _NARROWING * outputs else 1.0


def _forward_uses(graph: Graph, uses: list[Use]) -> list[tuple[Use, bool]]:
    """Give the forward products with a weight matrix, and whether each is with the data.

    A derivative of the net uses the weights too, but later, and from their other side. Its seed
    is constant as the data is, but the same in every row.
    """

    def is_constant(use: Use) -> bool:
        return use.data is not None and not is_connected(use.data, graph.parameters)

    def is_seed(use: Use) -> bool:
        return is_constant(use) and len(rows := _data(use)) > 1 and bool((rows == rows[0]).all())

    uses = [u for u in uses if u.data is not None and u.parameter.dim() == 2 and not is_seed(u)]
    earliest: dict[Tensor, Use] = {}
    for use in sorted(uses, key=lambda use: internals.moment_of(use.output.node)):
        earliest.setdefault(use.parameter, use)
    sides = {p: use.is_transposed for p, use in earliest.items() if is_constant(use)}
    firsts = [u for u in uses if sides.get(u.parameter) == u.is_transposed and is_constant(u)]
    return [(u, True) for u in firsts] + [(u, False) for p, u in earliest.items() if p not in sides]
