"""The derivative of a computed weight by one of the parameters that it is computed from."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core.noise import random_vector
from torch_alas.engine.closures.graph import pull_back

_MOST_ENTRIES = 2**24  # In the blocks, which is a layer of 256 by 256.


class Chain(NamedTuple):
    """The Jacobian of a computed weight by its parameter.

    Each of the weight's units depends on one slice of the parameter, so it has a block for each.

    Attributes:
        blocks: Units, by the weight's entries in a unit, by the parameter's.
        is_by_column, reads_columns: Whether the units are the weight's columns, and the slices the
            parameter's. Otherwise they are rows.
    """

    blocks: Tensor
    is_by_column: bool
    reads_columns: bool

    def push(self, change: Tensor) -> Tensor:
        """Give the weight's change for the parameter's. Both are flat."""
        return _times(change[None], self.blocks.mT, self.reads_columns, self.is_by_column)[0]

    def pull(self, rows: Tensor) -> Tensor:
        """Turn rows of derivatives by the weight into those by the parameter."""
        return _times(rows, self.blocks, self.is_by_column, self.reads_columns)


def find_chain(edges: Sequence[GradientEdge], like: Tensor, parameter: Tensor) -> Chain | None:
    """Find a chain that autograd confirms for all the ``edges``, for weights like ``like``."""

    def pulled(edge: GradientEdge, seed: Tensor) -> Tensor:
        (found,) = pull_back(edge, [parameter], seed.reshape(like.shape))
        return torch.zeros_like(parameter) if found is None else found

    probe = random_vector(like, seed=0)
    expected = torch.stack([pulled(edge, probe).flatten() for edge in edges])
    precision = torch.finfo(like.dtype).eps  # A derivative that cancels to zero is all rounding.
    tolerance = precision**0.5 * expected.norm() + precision**0.75 * probe.norm()
    matrix = like.reshape(-1, 1) if like.numel() == like.shape[-1] else like
    for axis, (units, width) in enumerate((matrix.shape, matrix.shape[::-1])):
        sides = [is_last for is_last in (False, True) if parameter.shape[-is_last] == units]
        if not sides or width * parameter.numel() > _MOST_ENTRIES:
            continue
        # A seed that picks one entry of every unit gives that entry's row of every block.
        seeds = torch.eye(width, dtype=like.dtype, device=like.device)[:, None].expand(
            -1, units, -1
        )
        rows = torch.stack([pulled(edges[0], seed.T if axis else seed) for seed in seeds])
        for is_last in sides:
            blocks = rows.movedim(-1 if is_last else 1, 0).reshape(units, width, -1)
            chain = Chain(blocks.to(like.dtype), bool(axis), is_last)
            if (chain.pull(probe.reshape(1, -1)) - expected).norm() <= tolerance:
                return chain
    return None


def _times(rows: Tensor, blocks: Tensor, is_by_column: bool, gives_columns: bool) -> Tensor:
    units, width = blocks.shape[:2]
    by_unit = rows.reshape(-1, width, units).mT if is_by_column else rows.reshape(-1, units, width)
    found = torch.bmm(by_unit.transpose(0, 1), blocks.to(rows.dtype)).transpose(0, 1)
    return (found.mT if gives_columns else found).flatten(1)
