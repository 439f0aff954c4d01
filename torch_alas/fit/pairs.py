"""L-BFGS's memory, with its two loops written as triangular solves."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_alas.curvature.hessian.dense import triangular

_PAIRS = 20


class Pairs:
    """The latest steps and their changes of gradient, in a ring.

    Attributes:
        count: How many have been added.
    """

    def __init__(self) -> None:
        self.count = 0

    def add(self, step: Tensor, change: Tensor) -> None:
        """A pair that shows no positive curvature is left out."""
        step, change = step.reshape(-1), change.reshape(-1)
        if not step.dot(change) > 0:
            return
        if not self.count:
            self._steps, self._changes = step.new_empty(2, _PAIRS, len(step))
            self._products = step.new_zeros(_PAIRS, _PAIRS)
        self._last, self.count = self.count % _PAIRS, self.count + 1
        self._steps[self._last], self._changes[self._last] = step, change
        self._products[: self.count, self._last] = self._steps[: self.count] @ change

    def solve(self, gradient: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
        """The inverse Hessian's estimate times ``gradient``, from the ``initial`` one, rescaled."""
        if not self.count:
            return initial(gradient)
        steps, changes = self._steps[: self.count], self._changes[: self.count]
        order = torch.arange(len(steps), device=steps.device).roll(-self._last - 1)  # Oldest first.
        products, back = self._products[order][:, order], order.argsort()
        along = (steps @ gradient.view(-1))[order]
        first = triangular(products, along, upper=True)
        latest = changes[self._last].view_as(gradient)
        scale = products[-1, -1] / (latest * initial(latest)).sum()
        inner = scale * initial(gradient - (first[back] @ changes).view_as(gradient))
        along = products.diagonal() * first - (changes @ inner.reshape(-1))[order]
        second = triangular(products.T, along, upper=False)
        return inner + (second[back] @ steps).view_as(gradient)
