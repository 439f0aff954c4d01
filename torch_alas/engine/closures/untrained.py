"""Noticing a parameter that the loss depends on, and that the call would leave untrained."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from torch_alas.core.internals import tree_leaves
from torch_alas.engine.closures.nodes import leaves_below
from torch_alas.engine.closures.replay import probing


def refuse_untrained(compute: Callable[[], Any], trained: Collection[Tensor]) -> None:
    """Refuse tensors from ``compute`` that rest on a parameter beside the ``trained`` ones.

    A plain tensor counts if it is one number that no module is fed, since a PINN's points require
    a gradient too.
    """
    fed: list[Any] = []
    with (
        probing(next(iter(trained)).device),
        torch.enable_grad(),
        register_module_forward_pre_hook(lambda _, inputs: fed.extend(tree_leaves(inputs))),
    ):
        others = _leaves(tree_leaves(compute())) - set(trained)
    inputs = _leaves(fed)
    shapes = sorted(
        tuple(each.shape)
        for each in others
        if isinstance(each, nn.Parameter) or (each.numel() == 1 and each not in inputs)
    )
    if shapes:
        raise ValueError(
            f"The loss depends on {len(shapes)} parameter(s) that the model does not list, with "
            f"the shapes {', '.join(map(str, shapes[:5]))}. To train them, pass params=[*model."
            "parameters(), *others]. To leave them as they are, pass params=model.parameters()."
        )


def _leaves(values: Iterable[Any]) -> set[Tensor]:
    found: set[Tensor] = set()
    for value in values:
        if isinstance(value, Tensor) and value.requires_grad:
            found |= {value} if value.is_leaf else leaves_below(value.grad_fn)
    return found
