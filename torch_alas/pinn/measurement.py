"""The terms after a step, from one call of the user's functions and one read of the device."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.pinn.equations import PinnProblem, mean_losses


class Measurement(NamedTuple):
    """The terms' losses after a step, without their weights.

    Attributes:
        held_out, on_pool: Each term's loss on those points. Both end with the conditions'.
        table: Each equation's losses at the held-out points.
        by_point, usable: The weighted loss at each of the ``pool``'s, and how many are finite.
        totals: For each call of the step's closure, the weighted loss and the user's own.
    """

    held_out: tuple[float, ...]
    on_pool: tuple[float, ...]
    table: Tensor
    pool: Tensor
    by_point: Tensor
    usable: int
    totals: list[tuple[float, ...]]

    @staticmethod
    def of(
        problem: PinnProblem,
        held_out: Tensor,
        pool: Tensor,
        weights: Sequence[float],
        totals: Sequence[Tensor],
    ) -> "Measurement":
        inside, outside = problem.by_point(torch.cat([held_out, pool]))
        table, on_pool = inside.split([len(held_out), len(pool)], 1)
        rows = [*map(torch.mul, on_pool, weights), *on_pool[len(weights) :]]
        by_point = sum(rows[1:], rows[0])
        usable = by_point.isfinite().sum().to(inside)[None]
        parts = table.mean(1), mean_losses(on_pool), outside, usable, *totals
        numbers = iter(torch.cat(parts).tolist())
        held, pooled, conditions, (count,), *calls = (tuple(islice(numbers, len(p))) for p in parts)
        return Measurement(
            held + conditions, pooled + conditions, table, pool, by_point, int(count), calls
        )

    def excess(self, weights: Sequence[float], trained: float) -> float:
        """Divide the equations' loss on the pool by that on points whose total is ``trained``."""
        pairs = zip(self.on_pool, [*weights, *[1.0] * len(self.on_pool)], strict=False)
        terms = [loss * weight for loss, weight in pairs]
        count = len(self.table)
        pooled = sum(terms[:count])
        inside = trained - sum(terms[count:])
        if pooled == 0:  # No new point has anything to teach.
            return 0.0
        return pooled / inside if inside > 0 else float("inf")
