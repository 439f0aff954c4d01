"""Self-scaled Broyden, as a baseline.

The formulas are those of Urbán, Stefanou and Pons, "Unveiling the optimization process of Physics
Informed Neural Networks".
"""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.optim.lbfgs import _strong_wolfe

_TINY = 1e-100


class SSBroyden:
    """An iteration costs two matrix-vector products and one in-place update of rank three."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._parameters = list(parameters)
        self._x = parameters_to_vector(self._parameters).detach()
        self._inverse = torch.eye(len(self._x), dtype=self._x.dtype)
        self._is_fresh = True
        self._last: tuple[Callable[[], Tensor], float, Tensor] | None = None

    def step(self, closure: Callable[[], Tensor]) -> None:
        """Given the same ``closure`` again, it reuses the last loss and gradient."""

        def evaluate(x: Tensor, length: float, direction: Tensor) -> tuple[float, Tensor]:
            vector_to_parameters(x + length * direction, self._parameters)
            loss = closure()
            slopes = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
            return loss.item(), torch.cat([slope.reshape(-1) for slope in slopes])

        if self._last is None or self._last[0] is not closure:
            self._last = closure, *evaluate(self._x, 0.0, self._x)
        _, loss, gradient = self._last
        direction = -(self._inverse @ gradient)
        first = min(1.0, 1 / gradient.norm().item()) if self._is_fresh else 1.0
        slope = gradient.dot(direction)
        new_loss, new_gradient, length, _ = _strong_wolfe(
            evaluate, self._x, first, direction, loss, gradient, slope, tolerance_change=0
        )
        step, change = length * direction, new_gradient - gradient
        self._is_fresh = not (new_loss < loss and step.dot(change) > _TINY)
        if self._is_fresh:
            self._inverse.zero_().diagonal().fill_(1)
        else:
            self._x, self._last = self._x + step, (closure, new_loss, new_gradient)
            self._update(step, change, float(-length * length * slope))
        vector_to_parameters(self._x.clone(), self._parameters)

    def _update(self, step: Tensor, change: Tensor, curvature: float) -> None:
        """``curvature`` is sᵀH⁻¹s."""
        moved = self._inverse @ change
        inner, square = step.dot(change).item(), change.dot(moved).item()
        b, h = curvature / inner, square / inner
        a = max(b * h - 1, 1e-16)
        low = max(min(1.0, h * (1 - math.sqrt(a / (1 + a)))), 1e-16)
        theta = max((low - 1) / a, min(1 / low, (1 - b) / b))
        high, sigma = min(1.0, 1 / b), max(1 + theta * a, 1e-16)
        root = sigma ** (1 / (1 - len(step)))
        tau = min(high * root, sigma) if theta <= 0 else high * min(root, 1 / theta)
        vectors = torch.stack([moved, step / inner - moved / square, step], 1)
        weights = [-1 / (square * tau), (1 - theta) / sigma * square / tau, 1 / inner]
        self._inverse.addmm_(vectors * vectors.new_tensor(weights), vectors.T, beta=1 / tau)
