"""The covariance matrix of fitted parameters, from their residuals or their likelihood."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_alas.closures.graph import DISCONNECTED, Graph, Trace
from torch_alas.closures.interception import scalar
from torch_alas.closures.kernels import plain_kernels
from torch_alas.closures.nodes import coarsest_precision, is_connected
from torch_alas.closures.replay import probing
from torch_alas.curvature.hessian.capacity import dense_fits
from torch_alas.curvature.jacobian.linearisation import linearise
from torch_alas.curvature.residuals import Term
from torch_alas.messages import warn
from torch_alas.parameters import FlatParameters, widen

_ROUNDINGS = 20  # Derivatives are good to about this many roundings.
_OFF_MINIMUM = 0.1  # Standard errors from the minimum, beyond which it is worth a warning.
_LEFTOVER = 10  # A margin on the curvature that a leftover gradient causes, for unlike sizes.
_NAMED = 10  # The most parameters that a warning lists.


class _Spectrum(NamedTuple):
    """The information matrix is diag(``scales``) V diag(``values``) Vᵀ diag(``scales``).

    Attributes:
        is_lost: The values that rounding hides, or that are negative.
        offset: The distance to the minimum, squared, in that matrix's metric.
        variance: What its inverse is multiplied by.
    """

    scales: Tensor
    vectors: Tensor
    values: Tensor
    is_lost: Tensor
    offset: float
    variance: float
    precision: float


def covariance(
    params: ParamsT | Tensor,
    *,
    residuals: Callable[[], Tensor | Sequence[Tensor]] | None = None,
    nll: Callable[[], Tensor] | None = None,
    absolute_sigma: bool = False,
) -> Tensor:
    """The covariance matrix of fitted parameters, in float64 and in their flat order.

    Give one of the two closures, since a scalar loss cannot show which it is::

        errors = covariance([p], residuals=lambda: model(p, t) - y).diagonal().sqrt()

    Parameters that the data cannot tell apart get infinite variances, with a warning. It also warns
    away from a minimum. The parameters and their ``.grad`` are left as they were.

    Args:
        params: Parameters, named parameters or groups. Frozen ones are left out.
        residuals: Gives a tensor of residuals, or a list of them. The result is s²(JᵀJ)⁻¹, with
            s² = ‖r‖² / (rows − parameters), as for SciPy's ``curve_fit``.
        nll: Gives the negative log-likelihood, summed over the rows and not averaged. The result
            is the inverse of its Hessian.
        absolute_sigma: The residuals have been divided by their true standard deviations, so s = 1.
    """
    if (residuals is None) == (nll is None):
        raise TypeError("covariance needs exactly one of residuals and nll, as a function.")
    closure = nll if residuals is None else residuals
    if not callable(closure):
        raise TypeError(
            f"covariance runs the computation itself, so it needs a function and not a "
            f"{type(closure).__name__}. Write residuals=lambda: … or nll=lambda: …."
        )
    names = _named(params)
    parameters = FlatParameters([{"params": list(names), "weight_decay": 0}])
    if not dense_fits(parameters.size, parameters.device):
        raise ValueError(
            f"The covariance of {parameters.size:,} parameters would not fit in memory with its "
            "factors. Pass only those of interest, which treats the others as known."
        )
    device = parameters.device
    with plain_kernels(device) as call, probing(device), torch.enable_grad():
        if residuals is None:
            spectrum = _of_likelihood(call(closure), parameters)
        else:
            spectrum = _of_residuals(call(closure), parameters, absolute_sigma)
    return _inverse(spectrum, parameters, names)


def _named(params: Any) -> dict[Tensor, str]:
    entries: list[Any] = []
    for each in [params] if isinstance(params, Tensor) else params:
        members = each["params"] if isinstance(each, dict) else [each]
        entries += [members] if isinstance(members, Tensor) else members
    pairs = (e if isinstance(e, tuple) else (f"params[{i}]", e) for i, e in enumerate(entries))
    return {parameter: name for name, parameter in pairs}


def _graph(loss: Tensor, parameters: FlatParameters) -> Graph:
    if not is_connected(loss, parameters):
        raise ValueError(DISCONNECTED)
    return Graph(loss, parameters, Trace([], []))


def _require_finite(*tensors: Tensor) -> None:
    if not all(each.isfinite().all() for each in tensors):
        raise ValueError(
            "The closure or its derivatives are not finite at these parameters. Check the data for "
            "NaN, and the model for log, sqrt or division at zero."
        )


def _of_residuals(found: Any, parameters: FlatParameters, is_absolute: bool) -> _Spectrum:
    """By QR, since the normal equations would square the condition number."""
    tensors = [found] if isinstance(found, Tensor) else list(found)
    tensors = [torch.view_as_real(t) if t.is_complex() else t for t in tensors if t.numel()]
    rows, size = sum(each.numel() for each in tensors), parameters.size
    if rows < size + (not is_absolute):
        raise ValueError(
            f"{rows} residuals are too few rows for the errors of {size} parameters. Return each "
            "row's residual, and not their summed loss; or fit fewer parameters."
        )
    loss = torch.stack([each.square().sum().to(parameters.dtype) for each in tensors]).sum()
    terms = [Term(each, torch.ones_like(each)) for each in tensors]
    linear = linearise(_graph(loss, parameters), terms, max_passes=rows + size, may_guess=False)
    r, start = linear.arrange(tensors), 0
    triangle = r.new_zeros(size + 1, size + 1)
    for dense in linear.jacobian.converted(widen, None).dense_rows():
        block = torch.cat([dense, r[start : (start := start + len(dense)), None]], 1)
        _require_finite(block)
        triangle = torch.linalg.qr(torch.cat([triangle, block]), mode="r").R
    factor, precision = triangle[:-1, :-1], coarsest_precision(loss)
    scales = _nonzero(factor.abs().amax(0))
    left, singular, right = torch.linalg.svd(factor / scales)
    is_lost = singular <= _ROUNDINGS * precision * singular[0]
    offset = (triangle[:-1, -1] @ left)[~is_lost].square().sum().item()
    variance = 1.0 if is_absolute else r.square().sum().item() / (rows - int((~is_lost).sum()))
    return _Spectrum(scales, right.T, singular.square(), is_lost, offset, variance, precision)


def _of_likelihood(found: Tensor, parameters: FlatParameters) -> _Spectrum:
    graph, places = _graph(scalar(found), parameters), torch.arange(parameters.size)
    gradient, places = widen(graph.gradient(second_order=True)), places.to(parameters.device)
    units = ((places == index).to(parameters.dtype) for index in range(parameters.size))
    hessian = widen(torch.stack([graph.multiply(unit) for unit in units]))
    _require_finite(found, gradient, hessian)
    scales, precision = _nonzero(hessian.diagonal().abs().sqrt()), coarsest_precision(found)
    values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2 / scales / scales[:, None])
    rounding = _ROUNDINGS * precision * values.abs().max()
    # Along a curved valley of equal fits, what is left of the gradient shows as a little curvature.
    leftover = (gradient / scales).norm() / (scales * widen(parameters.read())).norm()
    rounding = rounding + (_LEFTOVER * leftover).nan_to_num(0).clamp(max=precision**0.25)
    is_lost = values <= rounding
    offset = ((gradient / scales @ vectors).square() / values)[~is_lost].sum().item()
    offset = math.inf if values[0] < -rounding else offset
    return _Spectrum(scales, vectors, values, is_lost, offset, 1.0, precision)


def _nonzero(scales: Tensor) -> Tensor:
    return torch.where(scales > 0, scales, 1.0)


def _inverse(found: _Spectrum, parameters: FlatParameters, names: dict[Tensor, str]) -> Tensor:
    half = found.vectors[:, ~found.is_lost] * found.values[~found.is_lost].rsqrt()
    half = half * math.sqrt(found.variance) / found.scales[:, None]
    # At an exact fit, what is left of the residuals is the parameters' own rounding.
    size = (found.scales * widen(parameters.read())).norm().item()
    rounding = found.values.max().item() * (_ROUNDINGS * found.precision * size) ** 2
    if found.offset > max(_OFF_MINIMUM**2 * found.variance, rounding):
        warn(
            "ALAS's covariance was asked for away from a minimum, so it may be wrong. Fit until "
            "convergence first, on the same loss with no weight decay. Leave out of params any "
            "that rest on a bound."
        )
    is_unknown = found.vectors[:, found.is_lost].norm(dim=1) > math.sqrt(found.precision)
    if is_unknown.any():
        labels = [label for p in parameters.tensors for label in _labels(names[p], p)]
        listed = [labels[index] for index in is_unknown.nonzero()[:, 0].tolist()]
        more = f" and {len(listed) - _NAMED} more" if len(listed) > _NAMED else ""
        warn(
            f"The data cannot determine {', '.join(listed[:_NAMED])}{more}, so their variances are "
            "infinite. They have no effect, or can stand in for each other. Fix or remove some."
        )
    matrix = (half @ half.T).masked_fill(is_unknown | is_unknown[:, None], math.nan)
    return matrix.masked_fill(torch.diag(is_unknown), math.inf)


def _labels(name: str, parameter: Tensor) -> list[str]:
    shape = *parameter.shape, *[2] * parameter.is_complex()
    return [name + (str(list(index)) if index else "") for index in product(*map(range, shape))]
