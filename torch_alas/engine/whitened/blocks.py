"""The parameters as stacks of matrices, so that launches grow only with the number of shapes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core import foreach


class Block(NamedTuple):
    """Weights of one shape, or else vectors that are laid end to end as one column.

    Attributes:
        places: Those of its tensors among the trained ones.
        form: The stack's shape: its matrices, their rows and their columns.
        is_head: Its length is the head's.
    """

    places: list[int]
    shapes: list[torch.Size]
    form: tuple[int, int, int]
    is_head: bool
    is_vectors: bool

    def stacked(self, tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
        """Join its own among all the ``tensors``. The result may be a view of one."""
        own = [tensors[place] for place in self.places]
        if len(own) == 1:
            joined = own[0]
        else:
            joined = foreach.joined(own) if self.is_vectors else torch.stack(own)
        return joined.reshape(self.form).to(dtype)

    def split(self, stack: Tensor) -> Sequence[Tensor]:
        """Undo `stacked`, with views."""
        if len(self.shapes) == 1:
            return [stack.view(self.shapes[0])]
        if not self.is_vectors:
            return stack.view(-1, *self.shapes[0]).unbind()
        parts = stack.view(-1).split_with_sizes([shape.numel() for shape in self.shapes])
        pairs = zip(parts, self.shapes, strict=True)
        return [part if len(shape) == 1 else part.view(shape) for part, shape in pairs]


def blocks_of(tensors: Sequence[Tensor], heads: Sequence[bool]) -> list[Block]:
    forms = [matrix_form(tensor.shape) for tensor in tensors]
    groups = defaultdict(list)
    for place, (tensor, form) in enumerate(zip(tensors, forms, strict=True)):
        groups[heads[place], tensor.shape if form else None].append(place)
    blocks = []
    for (is_head, shape), places in groups.items():
        shapes = [tensors[place].shape for place in places]
        matrix = forms[places[0]]
        stack = (len(places), *matrix) if matrix else (1, sum(map(math.prod, shapes)), 1)
        blocks.append(Block(places, shapes, stack, is_head, shape is None))
    return blocks


def matrix_form(shape: Sequence[int]) -> tuple[int, int] | None:
    """Give a weight's outputs and inputs, or None for a vector or a scalar."""
    if len(shape) == 3 and shape[0] == 1:  # Such as learnt positions, with an axis for the batch.
        shape = shape[1:]
    if len(shape) < 2 or not math.prod(shape):
        return None
    return shape[0], math.prod(shape[1:])
