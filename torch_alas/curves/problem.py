"""`curve_fit`'s arguments, checked. Large ones are neither copied nor broadcast in memory."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import has_float64, widen, work_size
from torch_alas.core.options import is_number
from torch_alas.curves.fits import Fits
from torch_alas.curves.function import Function
from torch_alas.curves.losses import LOSSES
from torch_alas.data.mapped import read_rows

Shape = tuple[int, ...]
_VALUES = 2**17  # In a chunk of fits, at most. Its Jacobian then stays in the cache.


class Spread(NamedTuple):
    """A tensor whose first ``axes`` broadcast to the fits' shape."""

    values: Tensor
    axes: int = 0

    def at(self, places: Tensor, batch: Shape) -> Tensor:
        """For the fits at these flat ``places``. A shared one gets a first axis of size 1."""
        if not self.axes:
            return self.values[None]
        whole = self.values.expand(*batch, *self.values.shape[self.axes :])
        places, strides = (
            places.to(whole.device),
            [math.prod(batch[i + 1 :]) for i in range(len(batch))],
        )
        return whole[tuple(places // stride % n for stride, n in zip(strides, batch, strict=True))]


class Problem(NamedTuple):
    """``batch`` is the shape of the fits, which is () for one."""

    f: Callable[..., Any]
    batch: Shape
    x: Spread
    y: Spread
    p0: Spread
    sigma: Spread | None
    bounds: tuple[Spread, Spread] | None
    loss: str
    f_scale: float

    @property
    def size(self) -> int:
        return math.prod(self.batch)

    @property
    def dtype(self) -> torch.dtype:
        """That of the results."""
        y = self.y.values
        is_single = y.is_floating_point() and y.dtype != torch.float64
        return torch.float32 if is_single or not has_float64(y.device) else torch.float64

    def start(self, places: Tensor) -> Tensor:
        return self._wide(self.p0, places).expand(len(places), -1)

    def fits(self, places: Tensor, function: Function) -> Fits:
        y, x = self._wide(self.y, places), self.x.at(places, self.batch)
        is_missing = y.isnan() if math.isnan(y.sum()) else None
        weights = self.sigma and _weights(self._wide(self.sigma, places), is_missing)
        low, high = (
            (self._wide(end, places) for end in self.bounds) if self.bounds else (None, None)
        )
        x = x.to(function.dtype).to(self.y.values.device)
        return Fits(function, LOSSES[self.loss], self.f_scale, x, y, is_missing, weights, low, high)

    def _wide(self, spread: Spread, places: Tensor) -> Tensor:
        found, device = spread.at(places, self.batch), self.y.values.device
        return widen(found.to(device) if has_float64(device) else found)


def chunk_size(points: int, device: torch.device) -> int:
    return max(1, work_size(_VALUES, device) // points)


def read_problem(
    f: Any, x: Any, y: Any, p0: Any, sigma: Any, bounds: Any, loss: Any, f_scale: Any
) -> Problem:
    if not callable(f):
        raise TypeError(f"f must be a function, as in lambda x, a, b: a * x + b, not {f!r}.")
    if not (isinstance(loss, str) and loss in LOSSES):
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, not {loss!r}.")
    if not (is_number(f_scale) and f_scale > 0):
        raise ValueError(f"f_scale must be a finite number above 0, not {f_scale!r}.")
    y = as_tensor("y", y)
    if not (y.dim() and y.numel()):
        raise ValueError(f"y has the shape {tuple(y.shape)}. Give it a last axis of points.")
    batch, points = tuple(y.shape[:-1]), y.shape[-1]
    inputs = read_x(x, batch, points)
    y = y.to(inputs.values.device) if y.is_cpu else y
    start, ends = _read_parameters(f, p0, bounds, batch)
    count = start.values.shape[-1]
    if ends:
        count -= int((ends[0].values == ends[1].values).sum(-1).min())
    if (given := points if batch else points - int(y.isnan().sum())) < count:
        raise ValueError(
            f"There are {given} points for {count} parameters. Give more points, or fix some "
            "parameters with equal bounds. The points go along y's last axis."
        )
    errors = None if sigma is None else _read_sigma(as_tensor("sigma", sigma), y)
    return Problem(
        f, batch, inputs, Spread(y, len(batch)), start, errors, ends, loss, float(f_scale)
    )


def read_x(x: Any, batch: Shape, points: int | None = None) -> Spread:
    """A tuple is of several variables. What does not broadcast to y is every fit's, as it is."""
    if isinstance(x, tuple) and x and not all(map(is_number, x)):
        parts = [as_tensor("x", each) for each in x]
        device = next((each.device for each in parts if not each.is_cpu), parts[0].device)
        shape = _common("x's variables", [each.shape for each in parts])
        stacked = torch.stack([each.to(device).expand(shape) for each in parts], -2 if batch else 0)
        return _spread("x", stacked, batch, 2) if batch else Spread(stacked)
    values = _with_axis(as_tensor("x", x))
    if batch and _broadcasts(values.shape, (*batch, points or values.shape[-1])):
        return _spread("x", values, batch, 1)
    if points and (
        points not in values.shape and (batch or values.dim() == 1) or values.dim() > 2 and batch
    ):
        raise ValueError(
            f"x has the shape {tuple(values.shape)}, which does not broadcast to y's, "
            f"{(*batch, points)}. The points go along the last axis. Pass several variables "
            "as a tuple."
        )
    return Spread(values)


def as_tensor(name: str, data: Any) -> Tensor:
    if isinstance(data, Tensor):
        tensor = data.detach().clone() if data.is_inference() else data.detach()
    elif isinstance(data, list | tuple) and any(isinstance(each, Tensor) for each in data):
        tensor = torch.stack([widen(as_tensor(name, each)).cpu() for each in data])
    else:
        import numpy

        try:
            if hasattr(data, "iloc"):
                data = data.to_numpy(
                    None if "float32" in str(data.dtypes) else float, na_value=math.nan
                )
            elif isinstance(data, numpy.ma.MaskedArray):
                data = numpy.ma.filled(data.astype(float), math.nan)
            array = numpy.asarray(data)
            array = array if array.dtype.kind in "biufc" else array.astype(float)
            array = array.astype("int32") if array.dtype == "uint16" else array  # A camera's
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be numbers, in an array of one shape ({error})."
            ) from None
        tensor = read_rows(array[None], slice(None))[0]
    if tensor.is_complex():
        raise TypeError(f"{name} is complex. Join its real and imaginary parts, as further points.")
    return tensor.int() if tensor.dtype == torch.uint16 else tensor


def _read_parameters(
    f: Any, p0: Any, bounds: Any, batch: Shape
) -> tuple[Spread, tuple[Spread, Spread] | None]:
    is_given = p0 is not None
    start = _by_parameter("p0", p0 if is_given else [1.0] * _arity(f), batch, None)
    count = start.values.shape[-1]
    # A start of one fit's own may be NaN, which fails that fit alone.
    if not (count and (start.axes or all(map(math.isfinite, start.values.tolist())))):
        raise ValueError("p0 must have a finite number for each of f's parameters.")
    if bounds is None:
        return start, None
    bounds = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not (hasattr(bounds, "__len__") and len(bounds) == 2):
        raise ValueError(
            f"bounds must be a pair (lows, highs), as for SciPy's curve_fit, not {bounds!r}."
        )
    low, high = (
        _by_parameter("bounds", _filled(end, side), batch, count)
        for end, side in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if not (low.values <= high.values).all():
        raise ValueError("A low bound is above its high one, or is NaN. Pass (lows, highs).")
    if not is_given:  # As in SciPy: the middle, or 1 inside a single bound.
        guesses = (low.values + high.values) / 2, low.values + 1, high.values - 1
        values = start.values
        for guess in reversed(guesses):
            values = guess.where(guess.isfinite(), values)
        start = _spread("p0", values, batch, 1)
    if len(outside := ((start.values < low.values) | (start.values > high.values)).nonzero()):
        *fit, place = outside[0].tolist()
        where = f"parameter {place} of fit {tuple(fit)}" if fit else f"parameter {place}"
        raise ValueError(
            f"p0 is outside the bounds, for {where}, counting from 0. Start within them. The "
            "bounds are (lows, highs)."
        )
    is_bounded = low.values.isfinite().any() or high.values.isfinite().any()
    return start, (low, high) if is_bounded else None


def _filled(end: Any, side: float) -> Any:
    if isinstance(end, list | tuple):
        return [side if each is None else each for each in end]
    return side if end is None else end


def _by_parameter(name: str, data: Any, batch: Shape, count: int | None) -> Spread:
    """The last axis is the parameters', unless a list has an array of the fits' shape for some."""
    if (
        batch
        and isinstance(data, list | tuple)
        and any(getattr(p, "shape", ()) == batch for p in data)
    ):
        parts = [as_tensor(name, each).cpu().double() for each in data]
        shape = _common(name, [each.shape for each in parts])
        values = torch.stack([each.expand(shape) for each in parts], -1)
    else:
        values = _with_axis(as_tensor(name, data)).cpu().double()
    if count is not None and values.shape[-1] not in (1, count):
        raise ValueError(f"{name} has {values.shape[-1]} entries, but p0 has {count} parameters.")
    return _spread(name, values.expand(*values.shape[:-1], count) if count else values, batch, 1)


def _read_sigma(sigma: Tensor, y: Tensor) -> Spread:
    batch, points = tuple(y.shape[:-1]), y.shape[-1]
    if not batch and sigma.shape == (points, points) != (1, 1):
        is_given = ~y.isnan().to(sigma.device)
        matrix = widen(sigma[is_given][:, is_given])
        if torch.linalg.cholesky_ex(matrix).info or not torch.allclose(
            matrix, matrix.T, 1e-5, 1e-7 * float(matrix.abs().max())
        ):
            raise ValueError(
                "A square sigma is a covariance matrix, and must be positive definite."
            )
        return Spread(sigma)
    if not _broadcasts(sigma.shape, y.shape):
        raise ValueError(
            f"sigma has the shape {tuple(sigma.shape)}, which does not broadcast to y's, "
            f"{tuple(y.shape)}. Give a standard deviation for each point."
        )
    if not sigma.min() > 0 and (~(sigma > 0).to(y.device) & ~y.isnan()).any():
        raise ValueError("sigma must be above 0 at every point. To leave one out, make its y NaN.")
    return _spread("sigma", _with_axis(sigma), batch, 1)


def _weights(sigma: Tensor, is_missing: Tensor | None) -> Tensor:
    if sigma.dim() == 2:
        return sigma.reciprocal().nan_to_num_(0, 0, 0)
    identity = torch.eye(sigma.shape[1], dtype=sigma.dtype, device=sigma.device)
    if is_missing is not None:
        sigma = identity.where(is_missing[:, None] | is_missing[:, :, None], sigma)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(sigma).mT, identity, upper=True)


def _spread(name: str, values: Tensor, batch: Shape, own_axes: int) -> Spread:
    first = values.shape[:-own_axes]
    if not _broadcasts(first, batch):
        raise ValueError(
            f"{name} is for fits of the shape {tuple(first)}, which does not broadcast to y's "
            f"fits, {batch}. Its last axis must be that of the points or of the parameters."
        )
    if first.numel() > 1:
        return Spread(values, len(first))
    return Spread(values[(0,) * len(first)] if first else values)


def _with_axis(values: Tensor) -> Tensor:
    """As ``torch.atleast_1d``, whose overhead shows in one small fit."""
    return values if values.dim() else values[None]


def _broadcasts(shape: Shape, to: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(size in (1, other) for size, other in pairs)


def _common(name: str, shapes: list[torch.Size]) -> Shape:
    try:
        return tuple(
            torch.broadcast_tensors(*(torch.empty(s, device="meta") for s in shapes))[0].shape
        )
    except RuntimeError:
        raise ValueError(
            f"{name}: the shapes {list(map(tuple, shapes))} do not broadcast."
        ) from None


def _arity(f: Any) -> int:
    kinds = [each.kind for each in inspect.signature(f).parameters.values()]
    if inspect.Parameter.VAR_POSITIONAL in kinds:
        raise ValueError("f's signature does not show how many parameters it has. Pass p0.")
    return sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
