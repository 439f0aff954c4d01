"""L-BFGS directions, for a head whose features are well conditioned.

There a step on the gradients alone gains as much as a product of conjugate gradients, costs the
same, and also brings the curvature up to date. Without it, wide heads of ten classes or more take
20 to 30% longer.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

from torch import Tensor

Visited = tuple[Tensor, Tensor]  # Weights, and the loss's gradient there without the decay's.


def direction(
    path: Sequence[Visited],
    shifts: Tensor,
    precondition: Callable[[Tensor], Tensor],
    gradient: Tensor,
) -> Tensor:
    """Run the two-loop recursion, for the Hessian plus ``shifts``."""
    pairs = []
    vector = -gradient
    for (before, old), (after, new) in reversed(list(pairwise(path))):
        step = after - before
        change = (new - old).addcmul_(step, shifts)
        curvature = _dot(step, change)
        inverse = (1 / curvature).where(curvature > 0, 0)
        share = inverse * _dot(step, vector)
        vector = vector - share * change
        pairs.append((step, change, inverse, share))
    vector = precondition(vector)
    for _, change, inverse, _ in pairs[:1]:
        vector = vector / (inverse * _dot(change, precondition(change))).where(inverse > 0, 1)
    for step, change, inverse, share in reversed(pairs):
        vector = vector + (share - inverse * _dot(change, vector)) * step
    return vector


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return first.flatten().dot(second.flatten())
