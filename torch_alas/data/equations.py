"""The user's equations, conditions and domain, with the checks of what they give."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.closures.graph import Graph, Trace
from torch_alas.closures.nodes import is_connected
from torch_alas.closures.pairing import PAIRED, Pairing
from torch_alas.closures.plain_layers import PlainLayers
from torch_alas.closures.replay import probing
from torch_alas.core.arrays import as_tensor, require_precision
from torch_alas.core.devices import widen
from torch_alas.core.parameters import FlatParameters
from torch_alas.curvature.jacobian.computed import find_all_uses
from torch_alas.curvature.residuals import terms_if_any
from torch_alas.objective.team import ALONE, Team

Residuals = Tensor | Sequence[Tensor]
_SINGULAR = 0.02  # Of the points. A grid's may fall on a line such as r = 0, but more are a fault.
_SCALAR_LOSS = (
    "{name} gave a scalar loss in place of residuals. Return the residuals themselves, without "
    "square() or mean(): solve takes their mean squares."
)


class Problem(NamedTuple):
    """The loss is the sum of the mean squares of the equations' and the conditions' tensors.

    Every rank of the ``team`` holds all the points, and so takes the same decisions. But each draws
    and evaluates only its own, which are dealt out in turn.
    """

    equations: Callable[[Tensor], Residuals]
    conditions: Callable[[], Residuals] | None
    sampler: Callable[[int], Any]
    like: Tensor
    team: Team = ALONE

    def with_plain_layers(self, points: Tensor) -> "Problem":
        """The same, with any layers rewritten that would take it off the fast path."""
        mode = PlainLayers()

        def within(function: Any, *arguments: Tensor) -> Any:
            with mode:
                return function(*arguments)

        conditions = self.conditions and partial(within, self.conditions)
        plain = self._replace(equations=partial(within, self.equations), conditions=conditions)
        with probing(self.like.device):
            plain.terms(points)
        return plain if mode.was_used else self

    def loose(self, points: Tensor, parameters: FlatParameters) -> list[Tensor]:
        """The parameters whose Jacobian takes a backward pass for each of their entries."""
        with probing(self.like.device), torch.enable_grad():
            loss = self.loss(points, [], lambda _: None)
            return find_all_uses(Graph(loss, parameters, Trace([], []))).loose

    def draw(self, count: int, is_first: bool = False) -> Tensor:
        """Inside points, in the model's dtype and on its device.

        The first draw shows whether that dtype can tell the domain's points apart.
        """
        drawn = as_tensor("draw's result", self.sampler(count))
        points = drawn.to(self.like.real.dtype).contiguous()
        if points.shape[:1] != (count,):
            raise ValueError(
                f"draw({count}) gave the shape {tuple(points.shape)}. It must give a row for each "
                f"of the {count} points that it is asked for."
            )
        if not points.isfinite().all():
            raise ValueError("draw gave a point that is masked or not finite. Check the domain.")
        if is_first:
            require_precision("draw's result", drawn, points.dtype)
        # Ranks that were seeded alike draw the same points, and still keep different ones.
        return _dealt(self.team.gather(self.own(points))).to(self.like.device)

    def own(self, points: Tensor) -> Tensor:
        team = self.team
        return points if team.size == 1 else points[team.rank :: team.size].contiguous()

    @torch.enable_grad()
    def inside(self, points: Tensor) -> list[Tensor]:
        found = _listed(self.equations(points.detach().requires_grad_()), "equations")
        if not found:
            raise ValueError("equations gave no residuals. Return a tensor, or a list of them.")
        for residuals in found:
            if residuals.numel() == 1:
                raise ValueError(_SCALAR_LOSS.format(name="equations"))
            if len(residuals) != len(points):
                raise ValueError(
                    f"equations gave residuals of shape {tuple(residuals.shape)} for {len(points)} "
                    "points. They need a row for each point: return several equations as a list, "
                    "and put boundary terms in conditions."
                )
        return found

    def outside(self) -> list[Tensor]:
        return [residuals for residuals in self._conditions() if residuals.numel()]

    def terms(self, points: Tensor) -> list[Tensor]:
        return self.inside(points) + self.outside()

    def means(self, points: Tensor) -> list[Tensor]:
        """Each term's mean square."""
        return [_squares(each).mean() for each in self.terms(points)]

    def condition_places(self) -> list[int]:
        """Those of the tensors that are not empty, among all that ``conditions`` gives."""
        with probing(self.like.device):
            return [place for place, each in enumerate(self._conditions()) if each.numel()]

    def loss(
        self, points: Tensor, weights: Sequence[float], note: Callable[[Tensor], None]
    ) -> Tensor:
        """With the first terms times the ``weights``. ``note`` gets that and the plain sum."""
        losses = self.means(points)
        weighted = [*map(torch.mul, losses, weights), *losses[len(weights) :]]
        total = sum(weighted[1:], weighted[0])
        if weights:
            note(widen(torch.stack([total, sum(losses[1:], losses[0])]).detach()))
        return total

    def by_point(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """In float64: a row of each equation's losses at the ``points``, and each condition's."""
        with probing(self.like.device):
            inside, outside = self.inside(self.own(points)), self.outside()
        squares = (_squares(each.detach()).reshape(len(each), -1) for each in inside)
        table = torch.stack([widen(each).mean(1) for each in squares])
        means = torch.cat(
            [table[0, :0], *(widen(_squares(r.detach()).mean())[None] for r in outside)]
        )
        if self.team.size == 1:
            return table, means
        tables, others = zip(*self.team.gather((table.T, means)), strict=True)
        if len({(t.shape[1], len(m)) for t, m in zip(tables, others, strict=True)}) > 1:
            raise ValueError(
                "The ranks' equations or conditions give different numbers of tensors. Give each "
                "rank every term, with at least one point."
            )
        return _dealt(tables).T, torch.stack(others).mean(0)

    def losses(self, points: Tensor) -> tuple[float, ...]:
        """Each term's, leaving no trace."""
        inside, outside = self.by_point(points)
        return self.team.first(tuple(torch.cat([mean_losses(inside), outside]).tolist()))

    def regular(self, points: Tensor) -> Tensor:
        """Those of the ``points`` at which the residuals are finite, or all if there is none."""
        kept = points[self.by_point(points)[0].sum(0).isfinite().to(points.device)]
        return kept if len(kept) > 1 else points

    def check(self, points: Tensor, parameters: FlatParameters) -> int:
        """Refuse what cannot be trained. Gives the number of residuals at each point."""
        with probing(self.like.device):
            with Pairing() as pairing:
                inside, outside = self.inside(points), self.outside()
            for name, found in ("equations", inside), ("conditions", outside):
                for index, residuals in enumerate(found):
                    label = f"{name}' tensor {index}" if len(found) > 1 else name
                    _check(label, residuals, parameters, _SINGULAR * (found is inside))
            # A system may have as many equations as there are points, but not at two counts.
            if pairing.rows_in(*inside) == len(points):
                with pairing:
                    fewer = self.inside(points[1:])
                if pairing.rows_in(*fewer) == len(points) - 1:
                    raise ValueError(PAIRED.format(name="equations", rows=len(points)))
        if rows := pairing.rows_in(*outside):
            raise ValueError(PAIRED.format(name="A condition", rows=rows))
        return sum(each.numel() for each in inside) // len(points)

    @torch.enable_grad()
    def _conditions(self) -> list[Tensor]:
        return [] if self.conditions is None else _listed(self.conditions(), "conditions")


def mean_losses(table: Tensor) -> Tensor:
    """Each row's mean, without the few points at which it may be singular."""
    is_finite = table.isfinite()
    count = is_finite.sum(1)
    means = table.where(is_finite, 0).sum(1) / count
    return means.where(count >= (1 - _SINGULAR) * table.shape[1], torch.nan)


def _dealt(parts: Sequence[Tensor]) -> Tensor:
    """Undo `Problem.own`."""
    if len(parts) == 1:
        return parts[0]
    whole = parts[0].new_empty(sum(map(len, parts)), *parts[0].shape[1:])
    for rank, part in enumerate(parts):
        whole[rank :: len(parts)] = part
    return whole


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
