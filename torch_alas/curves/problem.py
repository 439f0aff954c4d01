"""`curve_fit`'s arguments, checked. Large ones are neither copied nor broadcast in memory."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.arrays import as_tensor, require_aligned, require_precision, shape_of
from torch_alas.core.box import refuse_pairs
from torch_alas.core.devices import has_float64, widen, work_size
from torch_alas.core.limits import HOST, MAX_FITS, require_count, require_memory
from torch_alas.core.options import is_number
from torch_alas.curves.fits import Fits
from torch_alas.curves.function import Function
from torch_alas.curves.losses import LOSSES, POISSON
from torch_alas.engine.closures.trials import error_of

Shape = tuple[int, ...]
# A chunk of fits has at most so many values, so that its Jacobian stays in the cache.
_VALUES = 2**17
_OTHER_RESULTS = 3  # Numbers for each fit, beside its parameters and their covariance.
_JACOBIANS = 3  # A step holds f's graph, the Jacobian and its factor.
_MOST_VARIABLES = 1000  # An x with more rows than this is taken to have one for each fit.


class Spread(NamedTuple):
    """A tensor whose first ``axes`` broadcast to the fits' shape."""

    values: Tensor
    axes: int = 0

    def at(self, places: Tensor, batch: Shape) -> Tensor:
        """Give the values for the fits at these flat ``places``.

        A shared one gets a first axis of size 1.
        """
        if not self.axes:
            return self.values[None]
        whole = self.values.expand(*batch, *self.values.shape[self.axes :])
        places = places.to(whole.device)
        strides = [math.prod(batch[i + 1 :]) for i in range(len(batch))]
        return whole[tuple(places // stride % n for stride, n in zip(strides, batch, strict=True))]


class Problem(NamedTuple):
    """The checked arguments of one call.

    ``batch`` is the shape of the fits, which is () for one.
    """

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
    def device(self) -> torch.device:
        """Give the results' device, which is y's unless only x is on an accelerator."""
        return _device(self.x.values, self.y.values)

    @property
    def size(self) -> int:
        return math.prod(self.batch)

    @property
    def dtype(self) -> torch.dtype:
        """Give the results' dtype. A centre in Unix time needs float64, whatever y's dtype is."""
        return torch.float64 if has_float64(self.device) else torch.float32

    def start(self, places: Tensor) -> Tensor:
        return self._wide(self.p0, places).expand(len(places), -1)

    def fits(self, places: Tensor, function: Function) -> Fits:
        y = self._wide(self.y, places)
        x = self.x.at(places, self.batch)
        is_missing = y.isnan() if math.isnan(y.sum()) else None
        if self.loss == POISSON and (y < 0).any():
            raise ValueError(
                f'loss="poisson" needs counts, but y has {y[y < 0][0].item():g}. Fit the raw '
                "counts, and add any background in f."
            )
        weights = self.sigma and _weights(self._wide(self.sigma, places), is_missing)
        low, high = (
            (self._wide(end, places) for end in self.bounds) if self.bounds else (None, None)
        )
        x = x.to(function.dtype).to(self.device)
        return Fits(function, self.loss, self.f_scale, x, y, is_missing, weights, low, high)

    def require_precision(self, dtype: torch.dtype) -> None:
        """Refuse an x that f would get in too coarse a ``dtype``."""
        x = self.x.values[(0,) * self.x.axes]
        is_by_row = x.dim() == 2 and x.shape[-1] == self.y.values.shape[-1]
        require_precision("x", x.T if is_by_row else x, dtype)

    def _wide(self, spread: Spread, places: Tensor) -> Tensor:
        found = spread.at(places, self.batch)
        device = self.device
        return widen(found.to(device) if has_float64(device) else found.cpu())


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
    variables = {f"x[{i}]": each for i, each in enumerate(x)} if _is_variables(x) else {"x": x}
    require_aligned({"y": y, **variables, "sigma": sigma}, axes=2)
    require_aligned({"y": y, "p0": p0})
    require_count("y", math.prod(shape_of(y)[:-1]), "fits", MAX_FITS, "Fit a part at a time.")
    y = _read("y", y)
    if not (y.dim() and y.numel()):
        raise ValueError(f"y has the shape {tuple(y.shape)}. Give it a last axis of points.")
    if loss == POISSON and sigma is not None:
        raise ValueError('With loss="poisson", the counts have their own noise. Leave sigma out.')
    batch = tuple(y.shape[:-1])
    points = y.shape[-1]
    if batch and points == 1 < y.numel():
        raise ValueError(
            f"y has the shape {tuple(y.shape)}, so each fit would have one point. The points go "
            "along the last axis: pass y[..., 0], and likewise for x."
        )
    _require_room(batch, points, 1, y.device)
    inputs = read_x(x, batch, points)
    device = _device(inputs.values, y)
    start, ends = _read_parameters(f, p0, bounds, batch)
    count = start.values.shape[-1]
    _require_room(batch, points, count, device)
    if ends:
        count -= int((ends[0].values == ends[1].values).sum(-1).min())
    given = points if batch else points - int(y.isnan().sum())
    if given < count:
        raise ValueError(
            f"There are {given} points for {count} parameters. Give more points, or fix some "
            "parameters with equal bounds. The points go along y's last axis."
        )
    errors = None if sigma is None else _read_sigma(_read("sigma", sigma), y)
    problem = Problem(
        f, batch, inputs, Spread(y, len(batch)), start, errors, ends, loss, float(f_scale)
    )
    if not _is_variables(x):
        _refuse_table(problem)
    return problem


def _device(x: Tensor, y: Tensor) -> torch.device:
    return x.device if y.is_cpu else y.device


def _is_variables(x: Any) -> bool:
    return isinstance(x, tuple) and any(map(shape_of, x))


def read_x(x: Any, batch: Shape, points: int | None = None, is_table: bool = False) -> Spread:
    """A tuple is of several variables. What does not broadcast to y is every fit's, as it is.

    So is an x that ``is_table``, as the fitted one was.
    """
    if _is_variables(x):
        parts = [_read("x", each) for each in x]
        device = next((each.device for each in parts if not each.is_cpu), parts[0].device)
        shape = _common("x's variables", [each.shape for each in parts])
        dtype = torch.float64 if has_float64(device) else torch.float32
        require_memory("x's variables", 8 * len(parts) * math.prod(shape), device, "Pass fewer.")
        for each in parts:
            require_precision("x", _first_curve(each), dtype)
        columns = [each.to(dtype).to(device).expand(shape) for each in parts]
        stacked = torch.stack(columns, -2 if batch else 0)
        return _spread("x", stacked, batch, 2) if batch else Spread(stacked)
    values = _with_axis(_read("x", x))
    if batch and not is_table and _broadcasts(values.shape, (*batch, points or values.shape[-1])):
        return _spread("x", values, batch, 1)
    if batch and not is_table and values.shape[:-1] == batch and points not in values.shape:
        return _spread("x", values, batch, 1)  # Each fit's x has a length of its own.
    if points and values.dim() > 2 and batch:
        raise ValueError(
            f"x has the shape {tuple(values.shape)}, which does not broadcast to y's, "
            f"{(*batch, points)}. The points go along the last axis. Pass several variables "
            "as a tuple."
        )
    return Spread(values)


def _read(name: str, data: Any) -> Tensor:
    tensor = as_tensor(name, data)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex. Join its real and imaginary parts, as further points.")
    return tensor.to_dense()


def _require_room(batch: Shape, points: int, count: int, device: torch.device) -> None:
    """Refuse a job whose results, or one fit's Jacobian, would not fit in memory."""
    results = 8 * math.prod(batch) * (count**2 + count + _OTHER_RESULTS)
    require_memory("The results", results, device, "Fit a part of the curves at a time.")
    jacobian = 8 * points * (count + 1) * _JACOBIANS
    require_memory("One fit's Jacobians", jacobian, device, "Average neighbouring points first.")


def _refuse_table(problem: Problem) -> None:
    """Refuse an x with a row for each fit, if f can only be reading those as variables."""
    x = problem.x.values
    points = problem.y.values.shape[-1]
    if not (problem.x.axes and x.dim() == 2 and len(x) <= _MOST_VARIABLES):
        return
    params = problem.start(torch.zeros(1, dtype=torch.long, device="cpu"))[0]

    def gives_curve(x: Tensor) -> bool:
        sizes: list[int] = []
        error_of(lambda: sizes.append(problem.f(widen(x).clone(), *params.clone()).numel()))
        return sizes == [points]

    if not gives_curve(x[0]) and gives_curve(x):
        raise ValueError(
            f"x has {len(x)} rows, and there are {len(x)} fits. If they are variables that all the "
            "fits share, pass tuple(x). If each is one fit's own x, have f give a value for each "
            "point of one row."
        )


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
    refuse_pairs(bounds, is_usual=not (isinstance(bounds, list) and isinstance(bounds[0], tuple)))
    low, high = (
        _by_parameter("bounds", _filled(end, side), batch, count)
        for end, side in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if not (low.values <= high.values).all():
        raise ValueError("A low bound is above its high one, or is NaN. Pass (lows, highs).")
    if not is_given:  # As in SciPy, the start is the middle, or 1 inside a single bound.
        guesses = (low.values + high.values) / 2, low.values + 1, high.values - 1
        values = start.values
        for guess in reversed(guesses):
            values = guess.where(guess.isfinite(), values)
        start = _spread("p0", values, batch, 1)
    outside = ((start.values < low.values) | (start.values > high.values)).nonzero()
    if len(outside):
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
        if batch == (len(data),) != (1,) and all(shape_of(each) == batch for each in data):
            raise ValueError(
                f"{name} lists {len(data)} arrays, and there are as many fits as parameters. If "
                "each array is a fit's, pass numpy.stack(arrays). If each is a parameter's, pass "
                "numpy.stack(arrays, -1)."
            )
        parts = [_read(name, each).cpu().double() for each in data]
        shape = _common(name, [each.shape for each in parts])
        values = torch.stack([each.expand(shape) for each in parts], -1)
    else:
        require_memory(name, 8 * math.prod(shape_of(data)), HOST, "Give one that all fits share.")
        values = _with_axis(_read(name, data)).cpu().double()
    if count is not None and values.shape[-1] not in (1, count):
        raise ValueError(f"{name} has {values.shape[-1]} entries, but p0 has {count} parameters.")
    return _spread(name, values.expand(*values.shape[:-1], count) if count else values, batch, 1)


def _read_sigma(sigma: Tensor, y: Tensor) -> Spread:
    batch = tuple(y.shape[:-1])
    points = y.shape[-1]
    if not batch and sigma.shape == (points, points) != (1, 1):
        require_memory("sigma's factors", 8 * _JACOBIANS * points**2, y.device, "Use fewer points.")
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
    if sigma.shape == batch and sigma.numel() > 1:
        raise ValueError(
            f"sigma has the shape {tuple(sigma.shape)}, and y has as many fits as points. For one "
            "number for each point, pass sigma[None]. For one for each fit, pass sigma[..., None]."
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


def _first_curve(values: Tensor) -> Tensor:
    return _with_axis(values)[(0,) * (values.dim() - 1)]


def _with_axis(values: Tensor) -> Tensor:
    """Do as ``torch.atleast_1d`` does, without the overhead that shows in one small fit."""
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
