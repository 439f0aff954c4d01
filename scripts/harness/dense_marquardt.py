"""Plain Levenberg-Marquardt for a PINN, on the whole Jacobian, as a baseline.

The packages take one model call for each row, which cannot express a periodic condition.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, func, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from scripts.harness.equation import Equation

_FIRST_DAMPING = 1e-3  # Of the Gram matrix's largest diagonal entry, as Nielsen advises.
_MAX_TRIALS = 20


class _Calling(nn.Module):
    """Lets ``functional_call`` run any function of the model."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[[nn.Module], list[Tensor]]) -> list[Tensor]:
        return function(self.model)


def linearised(equation: Equation, model: nn.Module, points: Tensor) -> tuple[Tensor, Tensor]:
    """J and r, scaled so that ‖r‖² is the loss. The inside rows cost one pass for each point."""
    calling = _Calling(model)
    values = {name: p.detach() for name, p in calling.named_parameters()}

    def at_point(values: Any, x: Tensor) -> tuple[Tensor, Tensor]:
        terms = func.functional_call(calling, values, lambda m: equation.residuals(m, x[None]))
        r = torch.cat([term.reshape(-1) for term in terms]) / len(points) ** 0.5
        return r, r

    (blocks, _), r = func.vmap(func.jacrev(at_point, (0, 1), has_aux=True), (None, 0))(
        values, points
    )
    jacobians = [torch.cat([block.reshape(r.numel(), -1) for block in blocks.values()], 1)]
    residuals, parameters = [r.reshape(-1)], list(model.parameters())
    for term in equation.conditions(model):
        r = term.reshape(-1) / term.numel() ** 0.5
        pull = partial(torch.autograd.grad, r, parameters, retain_graph=True, allow_unused=True)
        for seeds in torch.eye(len(r), dtype=r.dtype).split(32):  # Few enough to stay in cache.
            found = zip(pull(seeds, is_grads_batched=True), parameters, strict=True)
            rows = [p.new_zeros(len(seeds), p.numel()) if b is None else b for b, p in found]
            jacobians.append(torch.cat([block.reshape(len(seeds), -1) for block in rows], 1))
        residuals.append(r)
    return torch.cat(jacobians).detach(), torch.cat(residuals).detach()


class DenseMarquardt:
    """With Nielsen's damping. It solves over the rows or the parameters, whichever are fewer."""

    def __init__(self, equation: Equation, model: nn.Module) -> None:
        self._equation, self._model, self._damping = equation, model, 0.0

    def step(self, points: Tensor) -> None:
        jacobian, r = linearised(self._equation, self._model, points)
        is_dual, parameters = len(r) < jacobian.shape[1], list(self._model.parameters())
        gram = jacobian @ jacobian.T if is_dual else jacobian.T @ jacobian
        start, diagonal = parameters_to_vector(parameters).detach(), gram.diagonal().clone()
        self._damping = self._damping or _FIRST_DAMPING * diagonal.max().item()
        right = (r if is_dual else r @ jacobian)[:, None]
        for trial in range(1, _MAX_TRIALS + 1):
            gram.diagonal().copy_(diagonal + self._damping)
            solved = torch.cholesky_solve(right, torch.linalg.cholesky_ex(gram).L)[:, 0]
            step = -(solved @ jacobian if is_dual else solved)
            vector_to_parameters(start + step, parameters)
            decrease = r.dot(r) - self._equation.loss(self._model, points).detach()
            if decrease > 0:
                ratio = (decrease / (r.dot(r) - (r + jacobian @ step).square().sum())).item()
                self._damping *= max(1 / 3, 1 - (2 * min(max(ratio, 0), 1) - 1) ** 3)
                return
            self._damping *= 2**trial
        vector_to_parameters(start, parameters)
        self._damping = 0.0
