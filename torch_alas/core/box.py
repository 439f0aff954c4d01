"""Bounds on the parameters: what the user may write, and the box that it gives."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.messages import warn
from torch_alas.core.parameters import FlatParameters

End = float | Tensor | None
_FORM = (
    "bounds must be None or a pair (low, high), in which each end is None, a number, or a tensor "
    "that broadcasts to the parameter"
)
_INSTEAD_OF_PAIRS = "For a pair for each entry, as SciPy's minimize takes, write (lows, highs)."


class Box(NamedTuple):
    """Flat vectors, with infinities where there is no bound."""

    low: Tensor
    high: Tensor

    def clip(self, x: Tensor) -> Tensor:
        return torch.clamp(x, self.low, self.high)


def read_bounds(group: Mapping[str, Any]) -> tuple[End, End] | None:
    """A group's bounds, checked, and in the types that a checkpoint can hold."""
    bounds = group.get("bounds")
    if bounds is None:
        return None
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise ValueError(f"{_FORM}, but is {bounds!r}. {_INSTEAD_OF_PAIRS}")
    ends = _read_end(bounds[0]), _read_end(bounds[1])
    if all(end is None for end in ends):
        return None
    if _looks_like_pairs(bounds, ends):
        warn(
            f"ALAS reads bounds={bounds!r} as the lows {bounds[0]!r} and the highs {bounds[1]!r}. "
            f"{_INSTEAD_OF_PAIRS} Give the two ends as tensors, and this warning goes."
        )
    if group["variant"] != "adaptive":
        raise ValueError(
            f"variant={group['variant']!r} is the published algorithm, which has no bounds. Pass "
            "variant='adaptive' with them."
        )
    for parameter in group.get("params", ()):
        if not torch.nn.parameter.is_lazy(parameter):
            _checked(ends, parameter)
    return ends


def box_of(groups: Sequence[Mapping[str, Any]], parameters: FlatParameters) -> Box | None:
    pairs = ((group, read_bounds(group)) for group in groups)
    ends = {p: bounds for group, bounds in pairs if bounds for p in group["params"]}
    if ends.keys().isdisjoint(parameters.tensors):
        return None
    likes = (p.real.expand(2, *p.shape) if p.is_complex() else p for p in parameters.tensors)
    sides = [_expanded(ends.get(like, (None, None)), like) for like in likes]
    both = torch.cat([each.to(parameters.dtype) for each in sides], 1)
    return Box(both[0], both[1])


@contextmanager
def moved_into_box(groups: Sequence[Mapping[str, Any]]) -> Iterator[None]:
    """For checks that run the model before any step. If they fail, the weights are put back."""
    parameters = FlatParameters(groups)
    box, start = box_of(groups, parameters), parameters.read()
    try:
        if box is not None:
            parameters.write(box.clip(start))
        yield
    except BaseException:
        if box is not None:
            parameters.write(start)
        raise


def _looks_like_pairs(bounds: Sequence[Any], ends: tuple[End, End]) -> bool:
    """With two entries, [(low, high), (low, high)] is also a valid (lows, highs)."""
    if not all(isinstance(each, tuple | list) and len(each) == 2 for each in bounds):
        return False
    first, second = (torch.as_tensor(end, device="cpu") for end in ends)
    if not (first.dim() == second.dim() == 1 and first[0] < first[1] and second[0] < second[1]):
        return False
    # A tuple of two lists is how SciPy's curve_fit has its lows and highs.
    is_usual = isinstance(bounds, tuple) and isinstance(bounds[0], list)
    return not is_usual or bool((first == second).any())


def _read_end(end: Any) -> End:
    if end is None or isinstance(end, Tensor):
        return end if end is None else end.detach()
    try:
        tensor = torch.as_tensor(end, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{_FORM}, but one end is {end!r}. {_INSTEAD_OF_PAIRS}") from None
    return tensor if tensor.dim() else tensor.item()


def _expanded(ends: tuple[End, End], parameter: Tensor) -> Tensor:
    """The two ends as rows, in the parameter's own precision, so that it can land on them."""
    (low, high), like = ends, parameter.detach()
    sides = -math.inf if low is None else low, math.inf if high is None else high
    tensors = (s.to(like) if isinstance(s, Tensor) else like.new_tensor(s) for s in sides)
    return torch.stack([each.expand(like.shape).reshape(-1) for each in tensors])


def _checked(ends: tuple[End, End], parameter: Tensor) -> None:
    if parameter.is_complex():
        raise ValueError(
            "Complex numbers have no order, so bounds cannot apply. Use a real tensor."
        )
    try:
        both = _expanded(ends, parameter)
    except RuntimeError:
        shapes = [tuple(end.shape) for end in ends if isinstance(end, Tensor)]
        raise ValueError(
            f"bounds of shape {' and '.join(map(str, shapes))} do not broadcast to a parameter of "
            f"shape {tuple(parameter.shape)}. Give that parameter a group and bounds of its own."
        ) from None
    low, high = both[0], both[1]
    if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        if both.isnan().any():
            raise ValueError("bounds holds NaN. For no bound, pass None or an infinity.")
        raise ValueError(
            "bounds leaves no room: the low end is above the high one. Pass (low, high)."
        )
