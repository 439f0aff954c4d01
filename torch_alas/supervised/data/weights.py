"""Sample weights for any loss, applied where it sums over the rows."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_alas.core.internals import tree_leaves, tree_map_only
from torch_alas.engine.closures.trials import error_of

LossFunction = Callable[[Any, Tensor], Tensor]
CLASS_LOSSES = {functional.cross_entropy, functional.nll_loss}
_REDUCTIONS = {torch.mean, torch.sum, Tensor.mean, Tensor.sum}
_UNFIT = (
    "sample_weight needs a loss that takes each row's value and ends in .mean() or .sum() over all "
    "the rows, as the built-in ones do, but this one selects, reshapes or combines them in another "
    "way. Rewrite it so, or pass the weights as a column of y and apply them in the loss."
)


def weighted_loss(loss_fn: LossFunction, output: Any, target: Tensor, weights: Tensor) -> Tensor:
    with _Weighing(weights, tree_leaves([output, target])):
        return loss_fn(output, target)


def matching_reductions(
    loss_fn: LossFunction, output: Any, target: Tensor, options: Sequence[bool]
) -> list[bool]:
    """Whole weights must give the loss and the gradient that repeating the rows gives.

    Each option is True for a sum, and False for a mean, whose weights are scaled to average 1.
    Those that pass come back, and if there are none the weights are refused.
    """
    counts = torch.arange(len(target), device=target.device) % 3 + 1
    output, leaves = as_leaves(output)
    passed = []

    def measured(loss: Tensor) -> list[Tensor]:
        has_graph = leaves and loss.requires_grad
        parts = torch.autograd.grad(loss, leaves, materialize_grads=True) if has_graph else []
        return [each.detach().nan_to_num(0, 0, 0) for each in (loss, *parts)]

    @torch.enable_grad()
    def compare() -> None:
        repeated = tree_map_only(Tensor, lambda t: t.repeat_interleave(counts, 0), (output, target))
        expected = measured(loss_fn(*repeated))
        weights = counts.to(expected[0].dtype)
        for is_summed in options:
            copy = tree_map_only(Tensor, Tensor.clone, output)
            scaled = weights if is_summed else weights / weights.mean()
            found = measured(weighted_loss(loss_fn, copy, target.clone(), scaled))
            if all(map(_is_close, found, expected)):
                passed.append(is_summed)

    error = error_of(compare)
    if not passed:
        raise ValueError(_UNFIT) from error
    return passed


def as_leaves(output: Any) -> tuple[Any, list[Tensor]]:
    """Give a model's output, cut off from its graph, and the tensors in it that take a gradient."""
    own = tree_map_only(Tensor, lambda t: t.detach().requires_grad_(t.is_floating_point()), output)
    return own, [each for each in tree_leaves(own) if getattr(each, "requires_grad", False)]


def _is_close(found: Tensor, right: Tensor) -> bool:
    tolerance = torch.finfo(found.dtype).eps ** 0.5 * right.abs().max()
    return bool((found - right).abs().max() <= tolerance)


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
        if func in _REDUCTIONS:
            dims = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("axis"))
            is_first = dims is None or any(d % args[0].dim() == 0 for d in tree_leaves(dims))
            if is_first and self._fits(args[0]):
                return func(self._weighed(args[0]), *args[1:], **kwargs)
            if dims is None and args[0].dim():  # Rows have been selected, perhaps only by now.
                raise ValueError(_UNFIT)
        result = func(*args, **kwargs)
        self._by_row |= {id(each): each for each in tree_leaves(result) if isinstance(each, Tensor)}
        return result

    def _fits(self, values: Tensor) -> bool:
        """Say whether each row has equally many entries on the first axis, as its tokens do."""
        return values.dim() > 0 and len(values) > 0 and len(values) % len(self._weights) == 0

    def _weighed(self, values: Tensor) -> Tensor:
        if not self._fits(values):
            raise ValueError(_UNFIT)
        weights = self._weights[:, None].expand(-1, len(values) // len(self._weights))
        return values * weights.reshape(-1, *[1] * (values.dim() - 1))

    def _built_in(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
        each = {**kwargs, "reduction": "none"}
        values = self._weighed(func(*args, **each))
        if kwargs["reduction"] != "mean":
            return values.sum() / (len(values) if kwargs["reduction"] == "batchmean" else 1)
        if func not in CLASS_LOSSES or args[1].is_floating_point():
            return values.mean()
        # Their mean is over the class weights of the rows that are not ignored.
        options = {name: each[name] for name in ("weight", "ignore_index", "reduction")}
        shares = functional.nll_loss(-torch.ones_like(args[0]), args[1], **options)
        return values.sum() / self._weighed(shares).sum().clamp(min=torch.finfo(values.dtype).tiny)
