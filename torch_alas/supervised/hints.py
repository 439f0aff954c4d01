"""What a few rows suggest about the model. It steers the batches, and cannot change the answer."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core import internals
from torch_alas.core.internals import is_a
from torch_alas.core.messages import LOG
from torch_alas.core.records import saved
from torch_alas.engine.closures.nodes import inputs_of
from torch_alas.engine.closures.replay import probing
from torch_alas.engine.curvature.structure import is_curved
from torch_alas.supervised.data.task import Task


@saved
class Hints(NamedTuple):
    """What a few rows suggest about the model. The defaults are the safe guesses.

    Attributes:
        is_linear: The model is linear in its parameters, up to a final softmax or sigmoid.
        has_gauss_newton: The loss, and not the model's last activation, supplies the curvature.
    """

    is_linear: bool = False
    has_gauss_newton: bool = False


def is_one_layer(trained: Sequence[Tensor]) -> bool:
    return len(trained) <= 2 and sum(p.dim() == 2 for p in trained) == 1


def find_hints(task: Task, trained: Sequence[Tensor]) -> Hints:
    rows = task.all_rows if task.probe is None else task.probe
    with torch.enable_grad(), probing(task.y.device):
        output = task.output(rows)
        is_by_row = isinstance(output, Tensor) and output.shape[:1] == task.y[rows].shape[:1]
        if not (is_by_row and output.requires_grad):
            return Hints()
        if ends_in_link(output):
            return Hints(is_linear=is_one_layer(trained))
        try:
            is_linear = not is_curved(output, trained, torch.ones_like(output))
            # Unscaled features can saturate the loss at the start, so try smaller outputs too.
            points = output.detach(), output.detach() / (1 + output.detach().abs().max())
            leaves = (each.requires_grad_() for each in points)
            return Hints(is_linear, any(is_curved(task.loss(z.clone(), rows), [z]) for z in leaves))
        except Exception as error:  # The first step will explain what cannot be differentiated.
            LOG.info("A probe of the curvature failed. %s: %s", type(error).__name__, error)
            return Hints()


def ends_in_link(output: Tensor) -> bool:
    """Say whether the output is a probability or its log, whose curvature Gauss-Newton drops."""
    node = output.grad_fn
    while is_a(node, internals.VIEWS):
        node = inputs_of(node)[0]
    return is_a(node, internals.LINKS)
