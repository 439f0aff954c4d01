"""Small stand-ins for what cannot be compared whole: the user's functions, and random data."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.box import box_of
from torch_alas.core.devices import widen
from torch_alas.core.noise import random_vector, stored_signs
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.records import saved
from torch_alas.engine.closures.nodes import coarsest_precision
from torch_alas.engine.closures.replay import probing, without_noise
from torch_alas.engine.closures.trials import error_of
from torch_alas.engine.step.take import Groups

Losses = Callable[[], Sequence[Tensor]]
SAMPLE_ROWS = 256  # Enough for a rare class to show, at about the cost of a step.
_PROJECTIONS = 4  # Four projections of a gradient or a row hardly miss a difference.
_NUDGE = 16  # Roundings by which the weights are moved, which is more than any machine's differ.
# Two draws of 256 points are this far apart, by Kolmogorov and Smirnov, once in millions.
_OTHER_DISTRIBUTION = 0.25
_OTHER_ROWS = 3  # Times the distance between two draws of the same rows.
_ROUNDING = 1e-5  # The share by which another machine's transforms may move a row.


@saved
class Reading(NamedTuple):
    """Each term's loss, and projections of its gradient by each parameter, with tolerances."""

    values: list[float]
    tolerances: list[float]

    @staticmethod
    def of(losses: Losses, groups: Groups) -> "Reading":
        """Read the ``losses`` at the present weights. It is empty if they raise."""
        parameters = FlatParameters(groups)
        values, tolerances = _read(losses, parameters)
        x = parameters.read()
        box = box_of(groups, parameters)
        nudged = x + x * random_vector(x, seed=0) * (_NUDGE * torch.finfo(x.dtype).eps)
        try:
            parameters.write(nudged if box is None else box.clip(nudged))
            others = _read(losses, parameters)[0]
        finally:
            parameters.write(x)
        if others.shape == values.shape:  # Near a perfect fit, rounding is all that is left.
            changes = (others - values).abs()
            tolerances += changes.amax(-1, keepdim=True) * _PROJECTIONS
        return Reading(values.flatten().tolist(), tolerances.flatten().tolist())

    def holds(self, losses: Losses, groups: Groups) -> bool:
        """Say whether the ``losses`` give the same at the present weights, up to rounding."""
        found = _read(losses, FlatParameters(groups))[0].flatten().tolist()
        return len(found) == len(self.values) and all(
            abs(new - old) <= tolerance or not (math.isfinite(new) or math.isfinite(old))
            for new, old, tolerance in zip(found, *self, strict=True)
        )


def _read(losses: Losses, parameters: FlatParameters) -> tuple[Tensor, Tensor]:
    """Give a row of `_PROJECTIONS` numbers for each loss and gradient, and what each may be off."""
    values: list[Tensor] = []
    tolerances: list[Tensor] = []
    # They are drawn first, since no draw is random within `without_noise`.
    like = parameters.zeros()
    longest = max(parameters.sizes)
    signs = torch.stack([stored_signs(like, longest, seed) for seed in range(_PROJECTIONS)])

    def read() -> None:
        for loss in losses():
            eps = coarsest_precision(loss)
            values.append(widen(loss.detach()).reshape(1).expand(_PROJECTIONS))
            tolerances.append(eps**0.5 * values[-1].abs())
            if not loss.requires_grad:
                continue
            parts = torch.autograd.grad(loss, parameters.tensors, None, True, allow_unused=True)
            for part in parameters.flatten(parts).split_with_sizes(parameters.sizes):
                values.append(widen(signs[:, : len(part)] @ part))
                # Rounding may flip a unit at a kink, which moves a gradient far more than a loss.
                tolerances.append(eps**0.25 * widen(part).norm().expand(_PROJECTIONS))

    with probing(parameters.device), without_noise(), torch.enable_grad():
        if error_of(read, "a checkpoint's reading of the loss"):
            return torch.zeros(0, 1, device="cpu"), torch.zeros(0, 1, device="cpu")
    return torch.stack(values).cpu(), torch.stack(tolerances).cpu()


def draws_of(batches: Callable[[], Iterable[Any]]) -> Tensor:
    """Give projections of x and y on the first rows of two passes over the ``batches``.

    The axes are the pass, x or y, the row, and the projection.
    """

    def projected(table: Tensor) -> Tensor:
        rows = (torch.view_as_real(table) if table.is_complex() else table).double()
        rows = rows.reshape(len(rows), -1)
        signs = [stored_signs(rows, rows.shape[1], seed) for seed in range(_PROJECTIONS)]
        return rows @ torch.stack(signs, 1)

    def first_rows() -> Tensor:
        pairs: Any = (
            torch.stack([sum(map(projected, part.tables)) for part in (batch.x, batch.y)], 1)  # type: ignore[misc]
            for batch in batches()
        )
        return torch.stack(list(islice(chain.from_iterable(pairs), SAMPLE_ROWS)), 1)

    with torch.random.fork_rng([]):
        passes = first_rows(), first_rows()
    count = min(each.shape[1] for each in passes)
    return torch.stack([each[:, :count] for each in passes])


def are_same_rows(draws: Tensor, others: Tensor) -> bool:
    """Say whether two `draws_of` may be of the same data, in any order or transformed."""
    count = min(draws.shape[2], others.shape[2])
    draws = draws.cpu()[:, :, :count]
    others = others.cpu()[:, :, :count]

    def distance(first: Tensor, second: Tensor) -> Tensor:
        return (first - second).abs().mean((1, 2))

    own = distance(*draws) + distance(*others) + _ROUNDING * draws[0].abs().mean((1, 2))
    if (distance(draws[0], others[0]) > _OTHER_ROWS * own).any():
        return False
    # Rows in a random order match only as distributions. Products show how y goes with x.
    centre = draws.mean((0, 2), keepdim=True)[0]
    tables = [torch.cat([x, y, x * y], 1) for x, y in torch.cat([draws, others]) - centre]
    chance = _OTHER_DISTRIBUTION * math.sqrt(SAMPLE_ROWS / count)
    own_gap = max(_gap(tables[0], tables[1]), _gap(tables[2], tables[3]))
    is_in_order = bool((own < distance(draws[0], draws[0].roll(1, 1)) / _OTHER_ROWS).all())
    return is_in_order or _gap(tables[0], tables[2]) <= chance + own_gap


def are_same_domain(points: Tensor, others: Tensor | None) -> bool:
    """Say whether each column may have the same distribution in both. A draw need not be seeded."""
    if others is None or points.shape != others.shape:
        return False
    return _gap(points, others) <= _OTHER_DISTRIBUTION


def _gap(rows: Tensor, others: Tensor) -> float:
    """Give the largest Kolmogorov-Smirnov distance between two tables' columns."""
    columns = (each.cpu().reshape(len(each), -1).T.contiguous() for each in (rows, others))
    first, second = (each.sort()[0] for each in columns)
    both = torch.cat([first, second], 1)
    below = (torch.searchsorted(each, both, right=True) for each in (first, second))
    return torch.sub(*below).abs().max().item() / len(rows)
