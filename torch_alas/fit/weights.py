"""Sample weights for any loss, applied where it sums over the rows."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torch_alas.fit.targets import LossFunction

_REDUCTIONS = {torch.mean, torch.sum, Tensor.mean, Tensor.sum}


def weighted_loss(loss_fn: LossFunction, output: Any, target: Tensor, weights: Tensor) -> Tensor:
    with _Weighing(weights, tree_leaves([output, target])):
        return loss_fn(output, target)


def check_weighing(loss_fn: LossFunction, output: Any, target: Tensor, is_summed: bool) -> None:
    """Whole weights must give what repeating the rows gives."""
    counts = torch.arange(len(target), device=target.device) % 3 + 1
    repeated = torch.utils._pytree.tree_map_only(
        Tensor, lambda tensor: tensor.repeat_interleave(counts, 0), (output, target)
    )
    expected = loss_fn(*repeated)
    weights = counts.to(expected.dtype)
    found = weighted_loss(
        loss_fn, output, target, weights if is_summed else weights / weights.mean()
    )
    if not torch.isclose(found, expected, rtol=torch.finfo(found.dtype).eps ** 0.5, atol=0):
        raise ValueError(
            "sample_weight needs a loss that takes each row's value and ends in .mean() or .sum() "
            "over the rows, as the built-in ones do, but this one combines them in another way."
        )


class _Weighing(TorchFunctionMode):
    def __init__(self, weights: Tensor, sources: Sequence[Any]) -> None:
        super().__init__()
        self._weights = weights
        self._by_row = {id(each): each for each in sources}  # Kept, so that no id is used again.

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if not any(id(each) in self._by_row for each in tree_leaves([args, kwargs])):
            return func(*args, **kwargs)
        if kwargs.get("reduction") in ("mean", "sum", "batchmean"):
            return self._built_in(func, args, kwargs)
        if func in _REDUCTIONS and args[0].shape[:1] == self._weights.shape:
            dims = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("axis"))
            if dims is None or any(dim % args[0].dim() == 0 for dim in tree_leaves(dims)):
                return func(self._weighed(args[0]), *args[1:], **kwargs)
        result = func(*args, **kwargs)
        self._by_row.update(
            (id(each), each) for each in tree_leaves(result) if isinstance(each, Tensor)
        )
        return result

    def _weighed(self, values: Tensor) -> Tensor:
        return values * self._weights.view(-1, *[1] * (values.dim() - 1))

    def _built_in(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
        each = {**kwargs, "reduction": "none"}
        values = self._weighed(func(*args, **each))
        if kwargs["reduction"] != "mean":
            return values.sum() / (len(values) if kwargs["reduction"] == "batchmean" else 1)
        if (
            func in (functional.cross_entropy, functional.nll_loss)
            and not args[1].is_floating_point()
        ):
            # Their mean is over the class weights of the rows that are not ignored.
            options = {name: kwargs[name] for name in ("weight", "ignore_index")}
            shares = functional.nll_loss(
                -torch.ones_like(args[0]), args[1], reduction="none", **options
            )
            return values.sum() / self._weighed(shares).sum().clamp(
                min=torch.finfo(values.dtype).tiny
            )
        return values.mean()
