"""A PINN problem, in the form that both a plain loop and `solve` can take."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from scripts.harness.problems import mlp

Reference = Callable[[], tuple[Tensor, Tensor]]


class Equation(NamedTuple):
    """It is posed on the ``box``, which has an interval for each input.

    Attributes:
        points: The inside points of a plain loop, drawn once or at every step.
        reference: Points away from those, and the solution's first outputs there.
        solution: From the net and the points, if conditions are multiplied in.
    """

    title: str
    widths: tuple[int, ...]
    points: int
    box: Sequence[tuple[float, float]]
    residuals: Callable[[nn.Module, Tensor], list[Tensor]]
    conditions: Callable[[nn.Module], list[Tensor]]
    reference: Reference
    solution: Callable[[nn.Module, Tensor], Tensor] = lambda model, x: model(x)
    is_resampled: bool = False
    has_coefficient: bool = False
    device: torch.device | None = None

    @property
    def name(self) -> str:
        return f"{self.title} {'-'.join(map(str, self.widths))}"

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        model = mlp(self.widths, squash_output=False)
        for parameter in model.parameters():  # Glorot's, as is usual for PINNs.
            (nn.init.xavier_normal_ if parameter.dim() > 1 else nn.init.zeros_)(parameter)
        if self.has_coefficient:
            model.coefficient = nn.Parameter(torch.ones(()))
        return model.double().to(self.device)

    def draw(self, count: int) -> Tensor:
        low, high = torch.tensor(self.box, dtype=torch.float64).T
        return torch.lerp(low, high, torch.rand(count, len(low), dtype=torch.float64)).to(
            self.device
        )

    def loss(self, model: nn.Module, points: Tensor) -> Tensor:
        inside = self.residuals(model, points.detach().requires_grad_())
        return torch.stack([r.square().mean() for r in inside + self.conditions(model)]).sum()

    def error(self, model: nn.Module) -> float:
        """The relative L2 error."""
        x, u = self.reference()
        with torch.no_grad():
            found = self.solution(model, x)[:, : u.shape[1]]
        return ((found - u).norm() / u.norm()).nan_to_num(1e30).item()


def line(points: int, low: float = 0.0, high: float = 1.0) -> Tensor:
    return torch.linspace(low, high, points, dtype=torch.float64)


def edge(box: Sequence[tuple[float, float]], points: int) -> Tensor:
    """``points`` on each side of a rectangle."""
    across, up = box
    sides = (line(points, *across), line(2, *up)), (line(2, *across), line(points, *up))
    return torch.cat([torch.cartesian_prod(*side) for side in sides])


def gradient(u: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def laplacian(first: Tensor, x: Tensor) -> Tensor:
    """In two dimensions, from the ``first`` derivatives."""
    return gradient(first[:, 0], x)[:, 0] + gradient(first[:, 1], x)[:, 1]


def on_grid(box: Sequence[tuple[float, float]], solution: Callable[[Tensor], Tensor]) -> Reference:
    axes = [line(n, *side) for n, side in zip((257, 51), box, strict=False)]
    points = torch.cartesian_prod(*axes).view(-1, len(box))
    return cache(lambda: (points, solution(points).reshape(len(points), -1)))
