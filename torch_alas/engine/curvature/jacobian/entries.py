"""A Jacobian written out by plain autograd, which assumes nothing about the model."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Any

import torch
from torch import Tensor

from torch_alas.core import internals
from torch_alas.core.internals import is_a
from torch_alas.engine.closures.graph import pull_back
from torch_alas.engine.closures.nodes import count_edges
from torch_alas.engine.curvature.residuals import SquaredTerm


def by_rows(term: SquaredTerm, parameters: Sequence[Tensor]) -> Tensor:
    """Compute the Jacobian with a backward pass for each residual."""
    seeds = (unit.view_as(term.scale) * term.scale for unit in _units(term.scale.flatten()))
    return torch.stack([_pulled(term.values, parameters, seed) for seed in seeds])


def by_columns(term: SquaredTerm, parameters: Sequence[Tensor]) -> Tensor:
    """Compute the Jacobian with a pass for each column.

    Jᵀu is linear in u, so its derivative is J.
    """
    dummy = torch.zeros_like(term.values, requires_grad=True)
    joins = (node for node in count_edges(term.values) if is_a(node, internals.JOINS))
    hooks = [node.register_hook(partial(_split_once, node)) for node in joins]
    try:
        with torch.enable_grad():
            linear = _pulled(term.values, parameters, dummy, create_graph=True)
    finally:
        for hook in hooks:
            hook.remove()
    columns = term.scale.new_zeros(len(linear), dummy.numel())
    for index, unit in enumerate(_units(linear.detach()) if linear.requires_grad else ()):
        if (column := pull_back(linear, [dummy], unit)[0]) is not None:
            columns[index] = (term.scale * column).reshape(-1)
    return columns.T


def _split_once(node: Any, pieces: Sequence[Tensor | None], seeds: Sequence[Tensor | None]) -> Any:
    """Give the same ``pieces`` of a join's adjoint, by one operation.

    Autograd slices each out alone. The derivative of each slice is as long as the whole, so many
    of them would cost the square of the rows.
    """
    (whole,) = seeds
    axis = internals.saved_axis(node)
    if whole is None or not whole.requires_grad or whole.is_complex() or not whole.numel():
        return None
    if is_a(node, internals.STACK):
        pairs = zip(pieces, whole.unbind(axis), strict=True)
        return tuple(None if old is None else new.to(old) for old, new in pairs)
    spans = {
        place: (start, start + piece.shape[axis])
        for place, piece in enumerate(pieces)
        if piece is not None
        and piece.numel()
        and (start := internals.slice_start(piece)) is not None
    }
    marks = sorted({0, whole.shape[axis], *chain(*spans.values())})
    parts = whole.split([stop - start for start, stop in pairwise(marks)], axis)
    by_span = dict(zip(pairwise(marks), parts, strict=True))
    return tuple(by_span[spans[i]] if i in spans else old for i, old in enumerate(pieces))


def _pulled(
    values: Tensor, parameters: Sequence[Tensor], seed: Tensor, create_graph: bool = False
) -> Tensor:
    pairs = zip(parameters, pull_back(values, parameters, seed, create_graph), strict=True)
    pieces = (torch.zeros_like(p) if each is None else each.to_dense() for p, each in pairs)
    return torch.cat([piece.reshape(-1) for piece in pieces])


def _units(like: Tensor) -> Iterator[Tensor]:
    positions = torch.arange(len(like), device=like.device)
    return ((positions == index).to(like.dtype) for index in range(len(like)))
