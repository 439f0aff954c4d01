"""Bounds on the parameters: what the user may write, and the box that it gives."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor

from torch_alas.core.arrays import as_tensor
from torch_alas.core.options import PUBLISHED
from torch_alas.core.parameters import FlatParameters

End = float | Tensor | None
_FORM = (
    "bounds must be None or a pair (low, high), in which each end is None, a number, or a tensor "
    "that broadcasts to the parameter"
)
_INSTEAD_OF_PAIRS = "For a pair for each entry, as SciPy's minimize takes, write (lows, highs)."


class Box(NamedTuple):
    """The bounds as flat vectors, with infinities where there is none."""

    low: Tensor
    high: Tensor

    def clip(self, x: Tensor) -> Tensor:
        return torch.clamp(x, self.low, self.high)


def read_bounds(group: Mapping[str, Any]) -> tuple[End, End] | None:
    """Give a group's bounds, checked, and in the types that a checkpoint can hold."""
    bounds = group.get("bounds")
    if bounds is None:
        return None
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise ValueError(f"{_FORM}, but is {bounds!r}. {_INSTEAD_OF_PAIRS}")
    refuse_pairs(bounds, is_usual=isinstance(bounds, tuple) and isinstance(bounds[0], list))
    ends = _read_end(bounds[0]), _read_end(bounds[1])
    if all(end is None for end in ends):
        return None
    if group["variant"] in PUBLISHED:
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
    """Move the weights into their bounds, for checks that run the model.

    A failed check puts them back.
    """
    parameters = FlatParameters(groups)
    box = box_of(groups, parameters)
    start = parameters.read()
    try:
        if box is not None:
            parameters.write(box.clip(start))
        yield
    except BaseException:
        if box is not None:
            parameters.write(start)
        raise


def refuse_pairs(bounds: Sequence[Any], is_usual: bool) -> None:
    """Refuse [(low, high), (low, high)] for two entries, if it is also a valid (lows, highs).

    A spelling that ``is_usual`` for lows and highs passes, unless it would fix an entry.
    """
    if not all(isinstance(each, tuple | list) and len(each) == 2 for each in bounds):
        return
    (a, b), (c, d) = bounds
    if not all(each is None or isinstance(each, Real) for each in (a, b, c, d)):
        return
    pairs = [(_or(a, -math.inf), _or(b, math.inf)), (_or(c, -math.inf), _or(d, math.inf))]
    ends = [(_or(a, -math.inf), _or(c, math.inf)), (_or(b, -math.inf), _or(d, math.inf))]
    if not (all(low < high for low, high in pairs) and all(low <= high for low, high in ends)):
        return
    if not is_usual or any(low == high for low, high in ends):
        spellings = (numpy.array(each, dtype=float).T.tolist() for each in (pairs, ends))
        by_entry, as_given = (f"(numpy.array({lo}), numpy.array({hi}))" for lo, hi in spellings)
        raise ValueError(
            f"bounds={bounds!r} can be read in two ways. {_INSTEAD_OF_PAIRS} That is {by_entry}. "
            f"If they already are the lows and the highs, write {as_given}."
        )


def _or(end: Any, default: float) -> float:
    return default if end is None else end


def _read_end(end: Any) -> End:
    if end is None:
        return None
    if isinstance(end, tuple | list) and any(each is None for each in end):
        raise ValueError(f"{_FORM}, but one end is {end!r}. {_INSTEAD_OF_PAIRS}")
    try:
        tensor = as_tensor("it", end)
    except TypeError as error:
        raise ValueError(f"{_FORM}, but for one end, {error}") from None
    if isinstance(end, Tensor):
        return tensor
    return tensor.to(torch.float64, copy=True) if tensor.dim() else float(tensor)


def _expanded(ends: tuple[End, End], parameter: Tensor) -> Tensor:
    """Give the two ends as rows, in the parameter's own precision, so that it can land on them."""
    low, high = ends
    like = parameter.detach()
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
    low = both[0]
    high = both[1]
    if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        if both.isnan().any():
            raise ValueError("bounds holds NaN. For no bound, pass None or an infinity.")
        raise ValueError(
            "bounds leaves no room: the low end is above the high one. Pass (low, high)."
        )
