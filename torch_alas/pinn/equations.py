"""The user's equations, conditions and domain, with the checks of what they give."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.arrays import as_tensor, require_precision
from torch_alas.core.devices import widen
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures.graph import Graph, Trace
from torch_alas.engine.closures.nodes import is_connected
from torch_alas.engine.closures.pairing import PAIRED, Pairing
from torch_alas.engine.closures.plain_layers import PlainLayers
from torch_alas.engine.closures.replay import probing
from torch_alas.engine.curvature.jacobian.computed import find_all_uses
from torch_alas.engine.curvature.residuals import terms_if_any

Residuals = Tensor | Sequence[Tensor]
# This share of a grid's points may fall on a line such as r = 0, but more are a fault.
_SINGULAR = 0.02
_SCALAR_LOSS = (
    "{name} gave a scalar loss in place of residuals. Return the residuals themselves, without "
    "square() or mean(): solve takes their mean squares."
)


class Boundary(NamedTuple):
    """Residuals on points of their own."""

    residuals: Callable[[Tensor], Residuals]
    sampler: Callable[[int], Any]


class PinnProblem(NamedTuple):
    """The user's equations, conditions and domain.

    The loss is the sum of the mean squares of the tensors that the user's functions give. A row of
    points holds an inside point, and then one on each boundary. So they are all drawn, refined and
    held out together.

    Attributes:
        shapes: That of one point inside, and on each boundary, once there has been a first draw.
        counts: The tensors that the equations and each boundary give, once they have been checked.
    """

    equations: Callable[[Tensor], Residuals]
    conditions: Callable[[], Residuals] | None
    sampler: Callable[[int], Any]
    like: Tensor
    boundaries: Sequence[Boundary] = ()
    shapes: Sequence[torch.Size] = ()
    counts: Sequence[int] = ()

    @property
    def samplers(self) -> list[Callable[[int], Any]]:
        return [self.sampler, *(each.sampler for each in self.boundaries)]

    def with_plain_layers(self, points: Tensor) -> "PinnProblem":
        """Rewrite any layers that would take the problem off the fast path."""
        mode = PlainLayers()

        def within(function: Any, *arguments: Tensor) -> Any:
            with mode:
                return function(*arguments)

        conditions = self.conditions and partial(within, self.conditions)
        plain = self._replace(
            equations=partial(within, self.equations),
            conditions=conditions,
            boundaries=[Boundary(partial(within, own), draw) for own, draw in self.boundaries],
        )
        with probing(self.like.device):
            plain.terms(points)
        return plain if mode.was_used else self

    def loose(self, points: Tensor, parameters: FlatParameters) -> list[Tensor]:
        """Give the parameters whose Jacobian takes a backward pass for each of their entries."""
        with probing(self.like.device), torch.enable_grad():
            loss = self.loss(points, [], lambda _: None)
            return find_all_uses(Graph(loss, parameters, Trace([], []))).loose

    def first_draw(self, count: int) -> tuple["PinnProblem", Tensor]:
        """It also shows whether the model's dtype can tell the domain's points apart."""
        parts = self._drawn(count, is_first=True)
        return self._replace(shapes=[part.shape[1:] for part in parts]), _side_by_side(parts)

    def draw(self, count: int) -> Tensor:
        """Give rows of points, in the model's dtype and on its device."""
        return _side_by_side(self._drawn(count))

    def split(self, points: Tensor) -> list[Tensor]:
        """Give the inside points, and then each boundary's."""
        if not self.boundaries:
            return [points]
        parts = points.split([shape.numel() for shape in self.shapes], 1)
        pairs = zip(parts, self.shapes, strict=True)
        return [part.contiguous().view(len(points), *shape) for part, shape in pairs]

    def inside(self, points: Tensor) -> list[Tensor]:
        """Give the equations' residuals, and then the boundaries'."""
        return [residuals for group in self._groups(points) for residuals in group]

    @torch.enable_grad()
    def outside(self) -> list[Tensor]:
        found = [] if self.conditions is None else _listed(self.conditions(), "conditions")
        for index, residuals in enumerate(found):
            if not residuals.numel():
                raise ValueError(
                    f"conditions[{index}] has no points, so nothing would hold the solution there. "
                    "Random inside points never fall on a boundary: build its points yourself."
                )
        return found

    def names(self, terms: int) -> list[str]:
        """Name so many ``terms``, in their order."""
        equations, *boundaries = self.counts
        found = [f"equations[{index}]" for index in range(equations)]
        for place, count in enumerate(boundaries):
            found += [f"boundaries[{place}]" + f"[{index}]" * (count > 1) for index in range(count)]
        return found + [f"conditions[{index}]" for index in range(terms - len(found))]

    def terms(self, points: Tensor) -> list[Tensor]:
        return self.inside(points) + self.outside()

    def means(self, points: Tensor) -> list[Tensor]:
        """Give each term's mean square."""
        return [_squares(each).mean() for each in self.terms(points)]

    def loss(
        self, points: Tensor, weights: Sequence[float], note: Callable[[Tensor], None]
    ) -> Tensor:
        """Sum the terms, with the first ones times the ``weights``.

        ``note`` gets that and the plain sum.
        """
        losses = self.means(points)
        weighted = [*map(torch.mul, losses, weights), *losses[len(weights) :]]
        total = sum(weighted[1:], weighted[0])
        if weights:
            note(widen(torch.stack([total, sum(losses[1:], losses[0])]).detach()))
        return total

    def by_point(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Give the equations' losses by point, and the conditions' losses, in float64."""
        with probing(self.like.device):
            inside = self.inside(points)
            outside = self.outside()
        squares = (_squares(each.detach()).reshape(len(each), -1) for each in inside)
        table = torch.stack([widen(each).mean(1) for each in squares])
        means = torch.cat(
            [table[0, :0], *(widen(_squares(r.detach()).mean())[None] for r in outside)]
        )
        return table, means

    def losses(self, points: Tensor) -> tuple[float, ...]:
        """Give each term's loss, and leave no trace."""
        inside, outside = self.by_point(points)
        return tuple(torch.cat([mean_losses(inside), outside]).tolist())

    def regular(self, points: Tensor) -> Tensor:
        """Keep the ``points`` at which the residuals are finite, or all if there is none."""
        kept = points[self.by_point(points)[0].sum(0).isfinite().to(points.device)]
        return kept if len(kept) > 1 else points

    def checked(self, points: Tensor, parameters: FlatParameters) -> tuple["PinnProblem", int]:
        """Refuse what cannot be trained. Also give the equations' residuals at each point."""
        with probing(self.like.device):
            with Pairing() as pairing:
                groups = self._groups(points)
                outside = self.outside()
            for name, found in (
                *zip(self._group_names, groups, strict=True),
                ("conditions", outside),
            ):
                for index, residuals in enumerate(found):
                    label = f"{name}' tensor {index}" if len(found) > 1 else name
                    _check(label, residuals, parameters, _SINGULAR * (found is not outside))
            # A system may have as many equations as there are points, but not at two counts.
            for place, name in enumerate(self._group_names):
                if pairing.rows_in(*groups[place]) == len(points):
                    with pairing:
                        fewer = self._groups(points[1:])[place]
                    if pairing.rows_in(*fewer) == len(points) - 1:
                        raise ValueError(PAIRED.format(name=name, rows=len(points)))
        if rows := pairing.rows_in(*outside):
            raise ValueError(PAIRED.format(name="A condition", rows=rows))
        per_point = sum(map(Tensor.numel, groups[0])) // len(points)
        return self._replace(counts=list(map(len, groups))), per_point

    @property
    def _group_names(self) -> list[str]:
        return ["equations", *(f"boundaries[{place}]" for place in range(len(self.boundaries)))]

    @torch.enable_grad()
    def _groups(self, points: Tensor) -> list[list[Tensor]]:
        functions = self.equations, *(each.residuals for each in self.boundaries)
        return [
            _by_point(function(own.detach().requires_grad_()), len(own), name)
            for function, own, name in zip(
                functions, self.split(points), self._group_names, strict=True
            )
        ]

    def _drawn(self, count: int, is_first: bool = False) -> list[Tensor]:
        parts = []
        for sampler, group in zip(self.samplers, self._group_names, strict=True):
            name = "draw" if group == "equations" else f"{group}'s draw"
            drawn = as_tensor(f"{name}'s result", sampler(count))
            points = drawn.to(self.like.real.dtype).contiguous()
            if points.shape[:1] != (count,):
                given = f"the shape {tuple(points.shape)}" if points.numel() else "no points"
                raise ValueError(
                    f"{name}({count}) gave {given}. It must give a row "
                    f"for each of the {count} points that it is asked for."
                )
            if not points.isfinite().all():
                raise ValueError(
                    f"{name} gave a point that is masked or not finite. Check the domain."
                )
            if is_first:
                require_precision(f"{name}'s result", drawn, points.dtype)
            parts.append(points.to(self.like.device))
        return parts


def _side_by_side(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat([p.reshape(len(p), -1) for p in parts], 1)


def _by_point(given: object, count: int, name: str) -> list[Tensor]:
    found = _listed(given, name)
    if not found:
        raise ValueError(f"{name} gave no residuals. Return a tensor, or a list of them.")
    for residuals in found:
        if residuals.numel() == 1:
            raise ValueError(_SCALAR_LOSS.format(name=name))
        if len(residuals) != count:
            raise ValueError(
                f"{name} gave residuals of shape {tuple(residuals.shape)} for {count} points. They "
                "need a row for each point: return several equations as a list, and put other "
                "terms in boundaries or conditions."
            )
    return found


def mean_losses(table: Tensor) -> Tensor:
    """Give each row's mean, without the few points at which it may be singular."""
    is_finite = table.isfinite()
    count = is_finite.sum(1)
    means = table.where(is_finite, 0).sum(1) / count
    return means.where(count >= (1 - _SINGULAR) * table.shape[1], torch.nan)


def _listed(found: object, name: str) -> list[Tensor]:
    tensors: list[Any] = list(found) if isinstance(found, list | tuple) else [found]
    for each in tensors:
        if not isinstance(each, Tensor):
            raise TypeError(
                f"{name} must return a tensor of residuals or a list of them, but gave a "
                f"{type(each).__name__}."
            )
    return tensors


def _squares(residuals: Tensor) -> Tensor:
    if residuals.is_complex():
        return residuals.real.square() + residuals.imag.square()
    return residuals.square()


def _check(name: str, residuals: Tensor, parameters: FlatParameters, spared: float) -> None:
    if not is_connected(residuals, parameters):
        raise ValueError(
            f"The residuals of {name} do not depend on the trained parameters. Compute them from "
            "the model on each call, and pass create_graph=True to torch.autograd.grad."
        )
    if (~residuals.isfinite()).sum() > spared * residuals.numel():
        raise ValueError(
            f"The residuals of {name} are not finite at the first weights. Look for log, sqrt or "
            "division at zero, and for NaN among the measurements."
        )
    if residuals.numel() == 1 and not residuals.is_complex() and _is_squares(residuals, parameters):
        raise ValueError(_SCALAR_LOSS.format(name=name))


@torch.enable_grad()
def _is_squares(value: Tensor, parameters: FlatParameters) -> bool:
    """Tell a loss from a condition at one point, which is no bare sum of squares.

    The gradients are compared too, since any inner product may look like weighted squares.
    """
    graph = Graph(value.reshape(()), parameters, Trace([], []))
    if not (terms := terms_if_any(graph)):
        return False
    total = torch.stack([(term.scale * term.values).square().sum() for term in terms]).sum() / 2
    gradient = graph.gradient(False)
    other = Graph(total, parameters, Trace([], [])).gradient(False)
    tolerance = torch.finfo(value.dtype).eps ** 0.5
    has_value = (total - value).abs() <= tolerance * total
    return bool(has_value & ((gradient - other).norm() <= tolerance * gradient.norm()))
