"""The user's function of one curve, on many: its values, and its derivatives by the parameters."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from enum import Enum
from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_alas.core.box import Box
from torch_alas.core.devices import widen
from torch_alas.core.internals import ELEMENTWISE, leaf_of, name_of, tree_leaves
from torch_alas.engine.closures.nodes import count_edges

_ROUNDINGS = 4  # A value of f takes a few operations, and each of them rounds.
# A difference's step is rescaled by at most this at once, or an idle parameter's would run off.
_MOST_RESCALING = 1e4
_LEAVING = {"__float__", "item", "numpy", "__array__", "tolist", "detach", "tensor", "data"}


class LeavesGraph(TypeError):
    """Autograd would miss a part of f's derivative."""


class Way(Enum):
    """How f is called, from the fastest way to the slowest."""

    BY_POINT = "with a copy of the parameters for each point"
    MAPPED = "through torch.vmap"
    LOOPED = "once for each fit"
    BROADCAST = "on NumPy's arrays, with a column for each parameter"
    ON_ARRAYS = "on NumPy's arrays, once for each fit"
    ON_TENSORS = "on tensors with no graph, once for each fit"

    @property
    def has_autograd(self) -> bool:
        """Say whether autograd gives the derivatives. Otherwise they are by differences."""
        return self in (Way.BY_POINT, Way.MAPPED, Way.LOOPED)


class Function(NamedTuple):
    """The user's function, and the way in which it is called.

    ``f`` gives a value for each of the ``points``, if their number is known.
    """

    f: Callable[..., Any]
    points: int | None
    dtype: torch.dtype
    way: Way = Way.BY_POINT

    @property
    def is_by_point(self) -> bool:
        return self.way is Way.BY_POINT

    @property
    def rounding(self) -> float:
        """Give the share by which a value may be off."""
        return _ROUNDINGS * torch.finfo(self.dtype).eps

    @property
    def precision(self) -> float:
        """Give the share by which a derivative may be off."""
        return torch.finfo(self.dtype).eps ** (1 if self.way.has_autograd else 2 / 3)

    def for_any_points(self) -> "Function":
        """The two fastest ways are proved only for the fitted points, so this takes the next."""
        slower = {Way.BY_POINT: Way.MAPPED, Way.BROADCAST: Way.ON_ARRAYS}
        return self._replace(points=None, way=slower.get(self.way, self.way))

    def prove(self, x: Tensor, params: Tensor) -> None:
        """Raise unless this way is right, as shown by the first fit."""
        if self.way is Way.BROADCAST:
            count = 2 if self.points == 3 else 3
            rows = torch.arange(count, device="cpu")
            some = params[:1] * (1 + rows[:, None].to(params) / 1000)
            x = x[rows.to(x.device) % len(x)] if len(x) > 1 else x
            expected = self._replace(way=Way.ON_ARRAYS).values(x, some)
            if not torch.allclose(self.values(x, some), expected, 1e-12, 0, equal_nan=True):
                raise ValueError("It mixes the fits.")
        elif self.way.has_autograd:
            own = params[0].to(self.dtype).to(x.device)
            own = own[:, None].expand(-1, self.points or -1) if self.is_by_point else own
            with _InGraph():
                values = self._one(x[0], *(each.requires_grad_() for each in own.clone().unbind()))
            names = {name_of(node) for node in count_edges(values) if leaf_of(node) is None}
            if self.is_by_point and not (values.requires_grad and names <= ELEMENTWISE):
                raise ValueError(f"It may mix the points, in {sorted(names - ELEMENTWISE)}.")

    def values(self, x: Tensor, params: Tensor) -> Tensor:
        return self._called(x, params.to(self.dtype).to(x.device).unbind(1))

    def linearised(
        self, x: Tensor, params: Tensor, box: Box | None = None
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """Give the values, and their derivatives by each parameter. Autograd must be on."""
        if not self.way.has_autograd:
            values = self.values(x, params)
            return values, self.differences(x, params, values, box)
        params = params.detach().to(self.dtype).to(x.device)
        if self.is_by_point:  # One backward pass then gives the whole Jacobian.
            params = params[:, :, None].expand(-1, -1, self.points or -1)
        leaves = [each.requires_grad_() for each in params.unbind(1)]
        values = self._called(x, leaves)
        if self.is_by_point:
            return values.detach(), _pulled(values, leaves, torch.ones_like(values))
        # Jᵀu is linear in u, and its derivative by u is J.
        adjoint = torch.ones_like(values, requires_grad=True)
        sums = _pulled(values, leaves, adjoint, create_graph=True)
        columns = [_pulled(each, [adjoint], torch.ones_like(each), True)[0] for each in sums]
        return values.detach(), [each.detach() for each in columns]

    def repaired(
        self, x: Tensor, params: Tensor, box: Box | None = None
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """Replace autograd's NaN derivatives by differences, as for (x / k)ⁿ at x = 0."""
        values, columns = self.linearised(x, params, box)
        if not self.way.has_autograd:
            return values, columns
        pairs = zip(map(widen, columns), self.differences(x, params, values, box), strict=True)
        return values, [own.where(own.isfinite(), other) for own, other in pairs]

    def differences(
        self, x: Tensor, params: Tensor, values: Tensor, box: Box | None
    ) -> list[Tensor]:
        """Give central differences within the ``box``, each on a step that suits its effect on f.

        A parameter's own size is a poor guide, as for an offset near 0, or a centre in Unix time.
        """
        eps = torch.finfo(self.dtype).eps
        values = widen(values)
        size = values.abs().nan_to_num(0, 0, 0).amax(1)
        columns = []

        def at(place: int, step: Tensor) -> tuple[Tensor, Tensor]:
            is_moved = torch.arange(params.shape[1], device=params.device) == place
            moved = (params + step[:, None]).where(is_moved, params)
            moved = widen((box.clip(moved) if box else moved).to(self.dtype))
            return moved[:, place, None], widen(self.values(x, moved).detach())

        for place, own in enumerate(params.abs().unbind(1)):
            step = own.where(own > 0, 1) * eps**0.5
            inward = (
                step
                if box is None
                else step.where(params[:, place] + step <= box.high[:, place], -step)
            )
            change = (at(place, inward)[1] - values).abs().nan_to_num(0, 0, 0).amax(1)
            factor = (eps ** (1 / 3) * size / change).nan_to_num(1, _MOST_RESCALING**2)
            step = step * factor.clamp(1 / _MOST_RESCALING, _MOST_RESCALING**2)
            (high, above), (low, below) = at(place, step), at(place, -step)
            # Where f is not defined on one side, the other serves.
            here = params[:, place, None]
            high = high.where(above.isfinite(), here)
            above = above.where(above.isfinite(), values)
            low = low.where(below.isfinite(), here)
            below = below.where(below.isfinite(), values)
            columns.append((above - below) / (high - low).clamp(min=1e-300))
        return columns

    def _called(self, x: Tensor, columns: Sequence[Tensor]) -> Tensor:
        count = len(columns[0])
        if self.way is Way.BROADCAST:
            own = x[0] if len(x) == 1 else x.movedim(0, -2)
            found = self._on_arrays(own, *(each[:, None] for each in columns))
            return found.expand(count, self.points or -1).to(x.device)
        if count == 1 or self.way not in (Way.BY_POINT, Way.MAPPED):
            with _InGraph() if self.way is Way.LOOPED else nullcontext():
                rows = [self._one(x[i % len(x)], *(c[i] for c in columns)) for i in range(count)]
            return (rows[0][None] if count == 1 else torch.stack(rows)).to(x.device)
        axes = None if len(x) == 1 else 0, *[0] * len(columns)
        return torch.vmap(self._one, axes)(x[0] if len(x) == 1 else x, *columns)

    def _on_arrays(self, *tensors: Tensor) -> Tensor:
        with numpy.errstate(all="ignore"):  # A trial may overflow.
            found = numpy.array(self.f(*(each.numpy(force=True).copy()[()] for each in tensors)))
        return self._checked(
            torch.from_numpy(found.astype(float) if found.dtype.kind in "biu" else found)
        )

    def _checked(self, values: Tensor) -> Tensor:
        if (values.dtype, self.dtype) == (torch.float32, torch.float64):
            raise TypeError("f gave float32, and its rounding would be mistaken for a slope.")
        if not values.is_floating_point():
            raise ValueError(f"f gave {values.dtype}. It must give real numbers.")
        return values

    def _one(self, x: Tensor, *params: Tensor) -> Tensor:
        if self.way is Way.ON_ARRAYS:
            values = self._on_arrays(x, *params)
        else:
            values = self.f(x.clone(), *(params if self.is_by_point else map(torch.clone, params)))
            if not isinstance(values, Tensor) and self.way.has_autograd:
                raise LeavesGraph(f"f gave a {type(values).__name__}, and no tensor.")
            values = self._checked(torch.as_tensor(values))
        points = self.points or (x.shape[-1] if values.numel() == 1 == x.dim() else values.numel())
        if values.shape == (points,):
            return values
        if values.numel() != 1:
            raise ValueError(
                f"f gave the shape {tuple(values.shape)}, for an x of shape {tuple(x.shape)}. It "
                f"must give a vector, with a number for each of y's {points} points. Those go "
                "along y's last axis, and several variables go in a tuple."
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


class _InGraph(TorchFunctionMode):
    """A mode that refuses to let a parameter leave the graph, which would lose its derivative."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(getattr(func, "__self__", func), "__name__", "")  # That of a property too.
        is_copy = func is torch.as_tensor and not torch.is_tensor(args[0])
        may_leave = is_copy or name in _LEAVING or not torch.is_grad_enabled()
        if may_leave and any(getattr(each, "requires_grad", False) for each in tree_leaves(args)):
            raise LeavesGraph("f takes a parameter out of torch's graph, as for NumPy or math.")
        return func(*args, **(kwargs or {}))
