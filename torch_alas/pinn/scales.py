"""What a term's residuals can be compared with, whatever their units."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.overrides import TorchFunctionMode

from torch_alas.core import internals
from torch_alas.core.devices import narrow, widen
from torch_alas.core.internals import is_a, tree_leaves
from torch_alas.core.noise import random_signs
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures.graph import pull_back
from torch_alas.engine.closures.interception import is_traceable
from torch_alas.engine.closures.nodes import is_connected, reaches, untransposed
from torch_alas.engine.closures.replay import probing
from torch_alas.pinn.equations import PinnProblem

_Values = dict[tuple[Any, int], Tensor]
_PROBES = 8  # They give a Jacobian's norm to about a quarter.
_CANCELS = 10  # Summands this many times their sum show a term's own scale.
# Those summands may still be negligible, as in a Gaussian's tail. They count as at least this share
# of the solution's size. A constant solution counts as varying by the same share of itself.
_NEGLIGIBLE = 0.01


class _Sizes(NamedTuple):
    """Root mean squares: of a term, of its largest summand, and of the most that one varies.

    Attributes:
        offset: The most by which a summand that meets a constant differs from the term in size.
    """

    residual: float
    summand: float
    spread: float
    offset: float

    @property
    def has_own_scale(self) -> bool:
        """Say whether summands cancel in it, or it has a target that is not zero."""
        return self.summand > _CANCELS * self.residual or _CANCELS * self.offset > self.residual


def gains(problem: PinnProblem, points: Tensor, parameters: FlatParameters) -> tuple[float, ...]:
    """Give each term's mean squared norm of its Jacobian's rows. It has the term's units.

    A term that the net meets by construction has only rounding there, and gets the largest gain.
    """

    def gain(term: Tensor, values: _Values) -> Tensor:
        total = widen(parameters.zeros())
        for seed in range(_PROBES if is_connected(term, parameters) else 0):
            found = pull_back(term, parameters.tensors, _signs(term, seed))
            pulled = parameters.flatten([p if p is None else p.to_dense() for p in found])
            total = total + widen(pulled).square().sum() / (_PROBES * term.numel())
        summand = _measure(term, values, parameters)[1]
        return total * (total.sqrt() > torch.finfo(term.dtype).eps ** 0.6 * summand)

    with probing(parameters.device):
        with _Operands() as operands:
            terms = problem.terms(points)
        found = torch.stack([gain(term, operands.values) for term in terms]).tolist()
    usable = [each for each in found if 0 < each < math.inf]
    return tuple(each if each in usable else max(usable, default=1.0) for each in found)


def scales(
    problem: PinnProblem,
    points: Tensor,
    parameters: FlatParameters,
    gains: Sequence[float],
    is_strict: bool = False,
) -> list[float]:
    """Give each term's scale, which is the size of the summands that cancel in it.

    A term such as u = 0 has none. It gets the size that it would have for a function as large as
    the solution, which the other terms show, and which the ``gains`` convert to its units.

    If it ``is_strict``, a small equation keeps its own size, since time may amplify it.
    """
    with probing(parameters.device):
        with _Operands() as operands:
            terms = problem.terms(points)
        rows = torch.stack([_measure(term, operands.values, parameters) for term in terms])
    found = [_Sizes(*row) for row in rows.tolist()]
    pairs = list(zip(found, map(math.sqrt, gains), strict=True))
    size = max((each.spread + _NEGLIGIBLE * each.summand) / unit for each, unit in pairs)
    floors = [_NEGLIGIBLE if each.has_own_scale else 1 for each in found]
    if is_strict:
        least = torch.finfo(problem.like.dtype).eps ** 0.5
        floors[: problem.counts[0]] = [least] * problem.counts[0]
    return [
        max(each.summand, size * unit * f) for (each, unit), f in zip(pairs, floors, strict=True)
    ]


class _Operands(TorchFunctionMode):
    """A mode that keeps the operands' values, since the graph saves none for a sum."""

    def __init__(self) -> None:
        super().__init__()
        self.values: _Values = {}

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        for each in filter(is_traceable, tree_leaves([args, kwargs])):
            if (each.grad_fn, each.output_nr) not in self.values:
                self.values[each.grad_fn, each.output_nr] = each.detach().clone()
        return func(*args, **(kwargs or {}))


def _measure(term: Tensor, values: _Values, parameters: FlatParameters) -> Tensor:
    """Give the `_Sizes`. A summand's adjoint holds the factors that the term gives it."""
    summands = _summands(term, parameters)
    places = [place for place in summands if place in values]
    edges = [GradientEdge(*place) for place in places]
    adjoints = pull_back(term, edges, _signs(term, 0)) if edges else ()
    pairs = zip(places, adjoints, strict=True)
    parts = {place: values[place] * each.abs() for place, each in pairs if each is not None}
    rows = [torch.atleast_1d(t).nan_to_num(0, 0, 0) for t in (term.detach(), *parts.values())]
    norms = torch.stack([widen(each.abs()).norm() for each in rows])
    spreads = torch.stack([widen((each - each.mean(0)).abs()).norm() for each in rows])
    beside = [norm for place, norm in zip(parts, norms[1:], strict=True) if summands[place]]
    offsets = (torch.stack([norms[0], *beside]) - norms[0]).abs()
    sizes = norms[0], norms.max(), spreads.max(), offsets.max()
    return torch.stack(sizes) / math.sqrt(term.numel())


def _summands(term: Tensor, parameters: FlatParameters) -> dict[tuple[Any, int], bool]:
    """Give the results that the term adds up, and whether each is added to a constant.

    It looks through a factor of the whole, but not through a summand's, as a difference quotient's
    parts are far larger than itself. Nor does it look into a layer of the net.
    """
    found: dict[tuple[Any, int], bool] = {}
    pending: list[tuple[Any, bool]] = [(term.grad_fn, False)] if term.grad_fn else []
    while pending:
        node, is_added = pending.pop()
        live = [each for each in node.next_functions if each[0] and reaches(each[0], parameters)]
        is_factor = is_a(node, internals.PRODUCTS | internals.DIV) and len(live) == 1
        is_layer = any(internals.leaf_of(untransposed(n)[0]) is not None for n, _ in live)
        if (is_a(node, internals.LINEAR) or (is_factor and not is_added)) and not is_layer:
            is_added = is_added or is_a(node, internals.SUMS | internals.SUM)
            pending += [(each[0], is_added) for each in live if each not in found]
            found |= dict.fromkeys(live, len(live) == 1 and is_a(node, internals.SUMS))
    return found


def _signs(term: Tensor, seed: int) -> Tensor:
    return narrow(random_signs(term.real, (term.shape, seed))[0], term)
