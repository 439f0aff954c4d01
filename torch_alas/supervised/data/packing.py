"""Several targets for each row, packed as one table of bytes, so that they are split as one."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_alas.supervised.data.inputs import Inputs
from torch_alas.supervised.data.weights import LossFunction


@dataclass(frozen=True)
class UnpackingLoss:
    """The user's ``loss_fn`` on packed targets. The ``layout``'s tables have no rows."""

    loss_fn: LossFunction
    layout: Inputs

    def __call__(self, output: Any, packed: Tensor, /) -> Tensor:
        return self.loss_fn(output, self.unpacked(packed))

    def unpacked(self, packed: Tensor) -> Any:
        likes = self.layout.tables
        widths = [like.shape[1:].numel() * like.element_size() for like in likes]
        tables = [
            part.flatten().clone().view(like.dtype).view(len(packed), *like.shape[1:])
            for part, like in zip(packed.split(widths, 1), likes, strict=True)
        ]
        return self.layout._replace(tables=tuple(tables)).contained()


def packed(loss_fn: LossFunction, y: Inputs) -> tuple[UnpackingLoss, Tensor]:
    """Give the loss on the packed targets, and those targets."""
    tables = y.tables
    columns = [each.flatten().contiguous().view(torch.uint8).view(len(each), -1) for each in tables]
    layout = y._replace(tables=tuple(each[:0].clone() for each in tables))
    return UnpackingLoss(users_loss(loss_fn), layout), torch.cat(columns, 1)


def users_loss(loss_fn: LossFunction) -> LossFunction:
    return loss_fn.loss_fn if isinstance(loss_fn, UnpackingLoss) else loss_fn


def users_targets(loss_fn: LossFunction, y: Tensor) -> Any:
    return loss_fn.unpacked(y) if isinstance(loss_fn, UnpackingLoss) else y
