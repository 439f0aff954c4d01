"""Which layers are the head, whose length is searched apart from the body's."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.records import saved
from torch_alas.engine.whitened.blocks import matrix_form

_CORNER = 128, 1024  # So much of a matrix shows whether its rows are correlated.
_SURE = 5  # Standard deviations of that correlation, beyond what chance gives.


@saved
class Roles(NamedTuple):
    """A flag for each parameter that is in the head, and whether the body is pretrained."""

    is_head: list[bool]
    is_pretrained: bool


@torch.no_grad()
def roles_of(values: Sequence[Tensor], depths: Sequence[float]) -> Roles:
    """The head is the last matrix and all after it, or all that follows a pretrained body.

    ``depths`` orders the ``values`` by their use in the forward pass.
    """
    order = sorted(range(len(values)), key=depths.__getitem__)
    matrices = {i: values[i].reshape(form) for i in order if (form := matrix_form(values[i].shape))}
    if not matrices:
        return Roles([False] * len(values), False)
    flags = torch.stack([_is_trained(matrix) for matrix in matrices.values()]).tolist()
    trained = [place for place, flag in zip(matrices, flags, strict=True) if flag]
    share = sum(values[place].numel() for place in trained) / sum(
        map(torch.numel, matrices.values())
    )
    is_pretrained = len(matrices) > 1 and share > 0.5
    places = list(matrices)
    head = places[places.index(trained[-1]) + 1 :] if is_pretrained else places[-1:]
    inside = set(order[order.index(head[0]) :] if head else ())
    return Roles([place in inside for place in range(len(values))], is_pretrained)


def _is_trained(matrix: Tensor) -> Tensor:
    """First weights are independent or orthogonal, while trained ones have correlated rows."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    corner = wide[: _CORNER[0], : _CORNER[1]].float()
    squares = corner.square()
    chance = (squares @ squares.T).triu(1).sum()
    return (corner @ corner.T).square().triu(1).sum() > chance * (1 + 2 * _SURE / len(corner))
