"""The user's function of one curve, on many: its values, and its derivatives by the parameters."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_alas.closures.nodes import count_edges
from torch_alas.core.devices import widen
from torch_alas.core.internals import ELEMENTWISE, leaf_of, name_of, tree_leaves

_ROUNDINGS = 4  # A value of f takes a few operations, and each of them rounds.
_TO_NUMBERS = {Tensor.__float__, Tensor.item, Tensor.numpy, Tensor.__array__, Tensor.tolist}
_NOT_TORCH = (
    "curve_fit differentiates f with autograd, so f must be written in torch, but {fault}. Write "
    "torch.exp for np.exp or math.exp, torch.where for np.where, torch.special for scipy.special, "
    "and torch.stack for a list of parameters."
)


class Way(Enum):
    """How f is called, from the fastest way to the one that always works."""

    BY_POINT = "with a copy of the parameters for each point"
    MAPPED = "through torch.vmap"
    LOOPED = "once for each fit"


class Function(NamedTuple):
    """``f`` gives a value for each of the ``points``, if their number is known."""

    f: Callable[..., Any]
    points: int | None
    dtype: torch.dtype
    way: Way = Way.BY_POINT

    @property
    def is_by_point(self) -> bool:
        return self.way is Way.BY_POINT

    @property
    def rounding(self) -> float:
        """The share by which a value may be off."""
        return _ROUNDINGS * torch.finfo(self.dtype).eps

    def for_any_points(self) -> "Function":
        """Only `linearised` shows that a call by point is right, so this makes none."""
        return self._replace(points=None, way=Way.LOOPED if self.way is Way.LOOPED else Way.MAPPED)

    def slopes(self, x: Tensor, params: Tensor) -> Sequence[Tensor]:
        """The derivatives, with differences for those that are NaN, as of (x / k)ⁿ at x = 0."""
        columns = self.linearised(x, params)[1]
        if all(each.isfinite().all() for each in columns):
            return columns
        pairs = zip(columns, self.differences(x, params).unbind(1), strict=True)
        return [widen(own).where(widen(own).isfinite(), other) for own, other in pairs]

    def differences(self, x: Tensor, params: Tensor, high: Tensor | None = None) -> Tensor:
        """The Jacobian by finite differences, with no step above ``high``."""
        steps = params.abs().where(params != 0, 1) * torch.finfo(self.dtype).eps ** 0.5
        steps = steps if high is None else steps.where(params + steps <= high, -steps)
        points = params, *(params + each for each in steps.diag_embed().unbind(1))
        values = widen(torch.stack([self.values(x, each).detach() for each in points], 1))
        return (values[:, 1:] - values[:, :1]) / steps[:, :, None]

    def values(self, x: Tensor, params: Tensor) -> Tensor:
        return self._called(x, params.to(self.dtype).to(x.device).unbind(1))

    def linearised(self, x: Tensor, params: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """The values, and their derivatives by each parameter. Autograd must be on.

        A call by point on one fit is `proved`.
        """
        params = params.to(self.dtype).to(x.device)
        if self.is_by_point:  # One backward pass then gives the whole Jacobian.
            params = params[:, :, None].expand(-1, -1, self.points or -1)
        if self.is_by_point and params.shape[0] == 1:
            values, columns = self.proved(x[0], params[0])
            return values[None], [each[None] for each in columns]
        leaves = [each.requires_grad_() for each in params.unbind(1)]
        values = self._called(x, leaves)
        if self.is_by_point:
            return values.detach(), _pulled(values, leaves, torch.ones_like(values))
        # Jᵀu is linear in u, and its derivative by u is J.
        adjoint = torch.ones_like(values, requires_grad=True)
        sums = _pulled(values, leaves, adjoint, create_graph=True)
        columns = [_pulled(each, [adjoint], torch.ones_like(each), True)[0] for each in sums]
        return values.detach(), [each.detach() for each in columns]

    def proved(self, x: Tensor, params: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """For one fit by point. It raises unless the graph shows that no points are mixed."""
        leaves = [each.requires_grad_() for each in params.unbind()]
        values = self._one(x, *leaves)
        names = {name_of(node) for node in count_edges(values) if leaf_of(node) is None}
        if not (values.requires_grad and names <= ELEMENTWISE):
            raise ValueError(f"It may mix the points, in {sorted(names - ELEMENTWISE)}.")
        return values.detach(), _pulled(values, leaves, torch.ones_like(values))

    def _called(self, x: Tensor, columns: Sequence[Tensor]) -> Tensor:
        count = len(columns[0])
        if count == 1 or self.way is Way.LOOPED:
            rows = [self._one(x[i % len(x)], *(c[i] for c in columns)) for i in range(count)]
            return rows[0][None] if count == 1 else torch.stack(rows)
        axes = None if len(x) == 1 else 0, *[0] * len(columns)
        return torch.vmap(self._one, axes)(x[0] if len(x) == 1 else x, *columns)

    def _one(self, x: Tensor, *params: Tensor) -> Tensor:
        if self.is_by_point:
            values = self.f(x.clone(), *params)
        else:
            with _InTorch():
                values = self.f(x.clone(), *(each.clone() for each in params))
        if not isinstance(values, Tensor):
            raise TypeError(_NOT_TORCH.format(fault=f"it gave a {type(values).__name__}"))
        if (values.dtype, self.dtype) == (torch.float32, torch.float64):
            raise TypeError("f gave float32, and its rounding would be mistaken for a slope.")
        points = self.points or (x.shape[-1] if values.numel() == 1 == x.dim() else values.numel())
        if values.shape == (points,) and values.is_floating_point():
            return values
        if values.numel() != 1 or not values.is_floating_point():
            raise ValueError(
                f"f gave {values.dtype} of shape {tuple(values.shape)}, for an x of shape "
                f"{tuple(x.shape)}. It must give a real number for each of the {points} points."
            )
        return values.reshape(1).expand(points)


def _pulled(
    values: Tensor, leaves: Sequence[Tensor], adjoint: Tensor, create_graph: bool = False
) -> Sequence[Tensor]:
    if not values.requires_grad:
        return [torch.zeros_like(each) for each in leaves]
    return torch.autograd.grad(
        values, leaves, adjoint, create_graph=create_graph, materialize_grads=True
    )


class _InTorch(TorchFunctionMode):
    """Refuses a parameter's conversion to a plain number, which would lose its derivative."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        is_copy = func is torch.tensor or (func is torch.as_tensor and not torch.is_tensor(args[0]))
        if (is_copy or func in _TO_NUMBERS) and any(
            getattr(each, "requires_grad", False) for each in tree_leaves(args)
        ):
            raise TypeError(
                _NOT_TORCH.format(fault="it turns a parameter into an array or a number")
            )
        try:
            return func(*args, **(kwargs or {}))
        except TypeError as error:
            if func in _TO_NUMBERS:  # On a device, even x cannot be given to NumPy.
                raise TypeError(_NOT_TORCH.format(fault="it gives a tensor to NumPy")) from error
            raise
