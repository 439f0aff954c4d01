"""What `curve_fit` gives: the parameters, their uncertainty, and the curves."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.core.limits import require_memory
from torch_alas.core.options import is_number
from torch_alas.curves.function import Function
from torch_alas.curves.losses import POISSON
from torch_alas.curves.problem import Problem, Spread, chunk_size, read_x
from torch_alas.curves.student import half_widths
from torch_alas.engine.closures.precision import full_precision


@dataclass(frozen=True, eq=False)
class CurveFit:
    """`curve_fit`'s result. Its tensors begin with the shape of the fits, which is () for one.

    Example::

        result: CurveFit = curve_fit(lambda t, a: a * t, [1, 2, 3], [2.1, 3.9, 6.0], p0=[1])
        params, covariance = result
        low, high = result.band([1.5, 2.5])

    Attributes:
        cost: Half the sum of the weighted squares, or of the robust loss, as SciPy's.
        converged: Whether each fit is at a minimum.
    """

    __module__ = "torch_alas"

    params: Tensor
    covariance: Tensor
    cost: Tensor
    converged: Tensor
    _dof: Tensor = field(repr=False)
    _problem: Problem = field(repr=False)
    _function: Function = field(repr=False)
    # Where a covariance has too few digits for a band: those fits' flat places, and its roots.
    _roots: tuple[Tensor, Tensor] | None = field(default=None, repr=False)

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.params, self.covariance))

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    @property
    def errors(self) -> Tensor:
        """Give the standard errors: 0 on a bound, and infinite where the data determine nothing."""
        return self.covariance.diagonal(0, -2, -1).sqrt()

    def predict(self, x: Any) -> Tensor:
        """Evaluate each fitted curve at ``x``."""
        return self._along(x, lambda f, x, params, *_: f.values(x, params).detach())

    def band(self, x: Any, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Give the low and high ends of each curve's confidence interval, at each ``x`` alone."""
        if not (is_number(level) and 0 < level < 1):
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")

        def errors(
            f: Function, x: Tensor, params: Tensor, covariance: Tensor, places: Tensor
        ) -> Tensor:
            slopes = widen(torch.stack(list(f.linearised(x, params)[1]), 1))
            if not slopes.isfinite().all():
                slopes = widen(torch.stack(list(f.repaired(x, params)[1]), 1))
            is_unknown = ~covariance.diagonal(0, 1, 2).isfinite()[:, :, None] & (slopes != 0)
            variances = (slopes * (covariance.nan_to_num(0, 0, 0) @ slopes)).sum(1).clamp(min=0)
            rows, roots = self._roots_among(places)
            variances[rows] = (widen(roots).mT @ slopes[rows]).square().sum(1)
            return variances.sqrt().masked_fill(is_unknown.any(1), math.inf)

        centre, widths = (
            self.predict(x),
            self._along(x, errors) * half_widths(level, self._dof)[..., None],
        )
        if self._problem.loss == POISSON:  # A count's root has a steady variance, and no sign.
            roots = centre.clamp(min=0).sqrt()
            halves = torch.minimum(widths / (2 * roots), widths.sqrt()).nan_to_num(0, math.inf)
            return (roots - halves).clamp(min=0).square(), (roots + halves).square()
        return centre - widths, centre + widths

    def one(self, index: Any = ()) -> "CurveFit":
        """Give the fit at this ``index`` among many."""
        problem = self._problem
        place = torch.arange(problem.size, device="cpu").view(problem.batch)[index]
        if place.dim():
            raise ValueError(
                f"The fits have the shape {problem.batch}. Give an index for each axis."
            )
        x, y = (Spread(each.at(place[None], problem.batch)[0]) for each in (problem.x, problem.y))
        own = (
            t[index] for t in (self.params, self.covariance, self.cost, self.converged, self._dof)
        )
        alone = problem._replace(batch=(), x=x, y=y)
        roots = self._roots_among(place[None])
        return CurveFit(*own, alone, self._function, roots)  # type: ignore[call-arg, arg-type]

    @property
    def data(self) -> tuple[Tensor, Tensor]:
        """Give x and y, as they were read."""
        return self._problem.x.values, self._problem.y.values

    def _roots_among(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """Give those of the consecutive ``places`` that have a root, counted from the first."""
        empty = places[:0], self.covariance.reshape(-1, *self.covariance.shape[-2:])[:0]
        known, roots = self._roots or empty
        low, high = torch.searchsorted(known, torch.stack([places[0], places[-1] + 1])).tolist()
        return known[low:high] - places[0], roots[low:high]

    def _along(self, x: Any, measure: Callable[..., Tensor]) -> Tensor:
        problem = self._problem
        like = self.params
        count = self.params.shape[-1]
        inputs = read_x(x, problem.batch, is_table=problem.x.values.dim() - problem.x.axes > 1)
        curves = 8 * problem.size * inputs.values.shape[-1]
        require_memory("The curves", curves, like.device, "Pass fewer points, or use one(index).")
        params = like.reshape(-1, count)
        covariance = self.covariance.reshape(-1, count, count)
        parts = []
        function = self._function.for_any_points()
        size = chunk_size(inputs.values.shape[inputs.axes :].numel(), like.device)
        with torch.inference_mode(False), torch.enable_grad(), full_precision():
            for places in torch.arange(problem.size, device="cpu").split(size):
                own = inputs.at(places, problem.batch).to(function.dtype).to(like.device)
                fitted = (widen(each[places.to(like.device)]) for each in (params, covariance))
                parts.append(narrow(measure(function, own, *fitted, places), like))
        return torch.cat(parts).reshape(*problem.batch, *parts[0].shape[1:])
