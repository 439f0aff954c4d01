"""The covariance matrix of fitted parameters, from their residuals or their likelihood."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_alas.core.active_set import ActiveSet
from torch_alas.core.box import box_of
from torch_alas.core.devices import widen
from torch_alas.core.limits import MAX_ROWS, require_count
from torch_alas.core.messages import warn
from torch_alas.core.parameters import FlatParameters
from torch_alas.curves.uncertainty.likelihood import of_likelihood
from torch_alas.curves.uncertainty.residuals import of_residuals, require_rows
from torch_alas.curves.uncertainty.spectrum import Spectrum
from torch_alas.engine.closures.graph import DISCONNECTED, Graph, Trace
from torch_alas.engine.closures.interception import Interceptor, scalar
from torch_alas.engine.closures.kernels import plain_kernels
from torch_alas.engine.closures.nodes import is_connected
from torch_alas.engine.closures.pairing import PAIRED, Pairing
from torch_alas.engine.closures.parts import Parts
from torch_alas.engine.closures.replay import probing
from torch_alas.engine.curvature.hessian.capacity import dense_fits

_NAMED = 10  # A warning lists at most so many parameters.
_OFF_MINIMUM = (
    "ALAS's covariance was asked for away from a minimum, {verdict}. Fit until convergence first, "
    "on the same loss with no weight decay. If the fit had bounds, pass its groups, as in "
    "covariance(optimizer.param_groups, …)."
)
_UNKNOWN = (
    "The data cannot determine {names}, so their variances are infinite. They have no effect, or "
    "can stand in for each other. Fix or remove some."
)
_IN_SINGLE = " Or the closure's precision hides them: centre the inputs, or compute it in float64."


def covariance(
    params: ParamsT | Tensor,
    *,
    residuals: Callable[[], Tensor | Sequence[Tensor]] | None = None,
    nll: Callable[[], Tensor] | None = None,
    absolute_sigma: bool = False,
) -> Tensor:
    """Estimate the covariance matrix of fitted parameters, in float64 and in their flat order.

    Give one of the two closures, since a scalar loss cannot show which it is::

        errors = covariance([p], residuals=lambda: model(p, t) - y).diagonal().sqrt()

    Parameters that the data cannot tell apart get infinite variances, with a warning. Far from a
    minimum it raises. The parameters and their ``.grad`` are left as they were.

    Args:
        params: Parameters, named parameters or groups. Frozen ones are left out, and count as
            known. So do entries that their group's ``bounds`` hold, whose variances are 0.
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
    groups, names = _read(params)
    parameters = FlatParameters(groups)
    if not dense_fits(parameters.size, parameters.device):
        raise ValueError(
            f"The covariance of {parameters.size:,} parameters would not fit in memory with its "
            "factors. Pass only those of interest, which treats the others as known."
        )
    with plain_kernels(parameters.device) as call, torch.enable_grad():

        def run() -> Any:
            watcher = Interceptor(parameters, Parts(parameters, False), keeps_values=False)
            with probing(parameters.device):
                return call(lambda: watcher.watch(closure))

        with Pairing() as pairing:
            found = run()
        tensors = [found] if isinstance(found, Tensor) else _listed(found)
        count = sum(map(Tensor.numel, tensors))
        require_count("covariance's closure", count, "residuals", MAX_ROWS, "Pass a part of them.")
        if rows := pairing.rows_in(*tensors):
            raise ValueError(PAIRED.format(name="covariance's closure", rows=rows))
        if residuals is not None:
            tensors = [torch.view_as_real(t) if t.is_complex() else t for t in tensors if t.numel()]
            found = sum(each.square().sum() for each in tensors) + parameters.zeros()
        graph = _graph(found, parameters)
        free = _free_entries(graph, groups)
        matrix = widen(parameters.zeros(parameters.size, parameters.size))
        if not len(free):
            return matrix
        if residuals is None:
            spectrum = of_likelihood(graph, lambda: _graph(run(), parameters), free)
        else:
            require_rows(sum(map(Tensor.numel, tensors)), len(free), absolute_sigma)
            spectrum = of_residuals(graph, tensors, free, absolute_sigma)
    _warn_of_doubts(spectrum, parameters, names, free)
    return matrix.index_put_((free[:, None], free), spectrum.inverse())


def _read(params: Any) -> tuple[list[dict[str, Any]], dict[Tensor, str]]:
    """Give groups as the optimizer has them, and a name for each parameter."""
    groups = []
    names = dict[Tensor, str]()
    for each in [params] if isinstance(params, Tensor) else params:
        group = each if isinstance(each, dict) else {"params": [each]}
        members = [group["params"]] if isinstance(group["params"], Tensor) else group["params"]
        tensors = []
        for member in members:
            name, tensor = member if isinstance(member, tuple) else (None, member)
            if not tensor.is_leaf:
                raise ValueError(
                    "covariance takes the parameters' own tensors, and not a slice or a result of "
                    "one. To hold some entries, give their group bounds with equal ends."
                )
            names.setdefault(tensor, name or f"params[{len(names)}]")
            tensors.append(tensor)
        options = dict(weight_decay=0, variant="adaptive", bounds=group.get("bounds"))
        groups.append({"params": tensors, **options})
    return groups, names


def _listed(found: Any) -> list[Tensor]:
    tensors = list(found) if isinstance(found, Iterable) else [found]
    if not all(isinstance(each, Tensor) for each in tensors):
        raise TypeError(f"covariance's closure must give tensors, not a {type(found).__name__}.")
    return tensors


def _graph(loss: Tensor, parameters: FlatParameters) -> Graph:
    loss = scalar(loss)
    if not is_connected(loss, parameters):
        raise ValueError(DISCONNECTED)
    return Graph(loss, parameters, Trace([], []))


def _free_entries(graph: Graph, groups: Sequence[dict[str, Any]]) -> Tensor:
    """Give the places of the entries that no bound holds."""
    x = graph.parameters.read()
    if (box := box_of(groups, graph.parameters)) is None:
        return torch.arange(len(x), device=widen(x).device)
    rounding = torch.finfo(x.dtype).eps * abs(graph.loss.item())
    return widen(ActiveSet.at(box, x, graph.gradient(False), rounding).is_free).nonzero()[:, 0]


def _warn_of_doubts(
    spectrum: Spectrum, parameters: FlatParameters, names: dict[Tensor, str], free: Tensor
) -> None:
    if spectrum.is_off_minimum(widen(parameters.read())[free]):
        if spectrum.factored.offset > spectrum.reach:
            raise ValueError(_OFF_MINIMUM.format(verdict="and too far for its errors to hold"))
        warn(_OFF_MINIMUM.format(verdict="so it holds only roughly for the best fit"))
    if unknown := free[spectrum.factored.is_unknown].tolist():
        labels = [label for p in parameters.tensors for label in _labels(names[p], p)]
        listed = ", ".join(labels[index] for index in unknown[:_NAMED])
        more = f" and {len(unknown) - _NAMED} more" if len(unknown) > _NAMED else ""
        is_single = spectrum.factored.precision > torch.finfo(torch.float64).eps
        warn(_UNKNOWN.format(names=listed + more) + _IN_SINGLE * is_single)


def _labels(name: str, parameter: Tensor) -> list[str]:
    shape = *parameter.shape, *[2] * parameter.is_complex()
    return [name + (str(list(index)) if index else "") for index in product(*map(range, shape))]
