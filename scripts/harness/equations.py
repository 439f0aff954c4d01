"""The PINN race's equations, each with a reference solution away from its training points."""

from collections.abc import Callable
from functools import cache
from math import pi
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from scripts.harness.problems import mlp

VISCOSITY = 0.01 / pi


class Equation(NamedTuple):
    """``loss`` takes the model and the points that ``draw`` gives, once or at every step."""

    name: str
    widths: tuple[int, ...]
    draw: Callable[[], Tensor]
    loss: Callable[[nn.Module, Tensor], Tensor]
    reference: Callable[[], tuple[Tensor, Tensor]]
    is_resampled: bool = False
    has_coefficient: bool = False

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        model = mlp(self.widths, squash_output=False)
        for weight in list(model.parameters())[::2]:  # Glorot's, as is usual for PINNs.
            nn.init.xavier_normal_(weight)
        if self.has_coefficient:
            model.coefficient = nn.Parameter(torch.ones(()))
        return model.double()

    def error(self, model: nn.Module) -> float:
        """The relative L2 error."""
        x, u = self.reference()
        with torch.no_grad():
            return ((model(x)[:, 0] - u).norm() / u.norm()).nan_to_num(1e30).item()


def _uniform(rows: int, columns: int) -> Tensor:
    return torch.rand(rows, columns, dtype=torch.float64)


def _line(points: int, low: float = 0.0, high: float = 1.0) -> Tensor:
    return torch.linspace(low, high, points, dtype=torch.float64)


def _slope(u: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def _wave(x: Tensor) -> Tensor:
    return torch.sin(pi * x) + 0.2 * torch.sin(4 * pi * x)


def _poisson_1d(model: nn.Module, points: Tensor) -> Tensor:
    x = points.detach().requires_grad_()
    source = pi**2 * (torch.sin(pi * points) + 3.2 * torch.sin(4 * pi * points))
    residual = _slope(_slope(model(x), x), x) + source
    return residual.square().mean() + model(_line(2, -1)[:, None]).square().mean()


def _bumps(x: Tensor) -> Tensor:
    return torch.sin(pi * x[:, 0]) * torch.sin(4 * pi * x[:, 1])


@cache
def _square_edge() -> Tensor:
    line, ends = _line(40), _line(2)
    return torch.cat([torch.cartesian_prod(line, ends), torch.cartesian_prod(ends, line)])


def _poisson_2d(model: nn.Module, points: Tensor) -> Tensor:
    x = points.detach().requires_grad_()
    slopes = _slope(model(x), x)
    laplacian = _slope(slopes[:, 0], x)[:, 0] + _slope(slopes[:, 1], x)[:, 1]
    residual = laplacian + 17 * pi**2 * _bumps(points)
    return residual.square().mean() + 100 * model(_square_edge()).square().mean()


@cache
def _burgers_edge() -> Tensor:
    start = torch.cartesian_prod(_line(100, -1), _line(1))
    return torch.cat([start, torch.cartesian_prod(_line(2, -1), _line(25))])


def _burgers(model: nn.Module, points: Tensor) -> Tensor:
    x, edge = points.detach().requires_grad_(), _burgers_edge()
    u = model(x)[:, 0]
    slopes = _slope(u, x)
    residual = slopes[:, 1] + u * slopes[:, 0] - VISCOSITY * _slope(slopes[:, 0], x)[:, 0]
    return residual.square().mean() + (model(edge)[:, 0] + (pi * edge[:, 0]).sin()).square().mean()


def burgers_solution(points: Tensor) -> Tensor:
    """The Cole-Hopf solution, by Gauss-Hermite quadrature."""
    nodes, weights = map(torch.tensor, np.polynomial.hermite.hermgauss(200))
    angles = pi * (points[:, :1] - (4 * VISCOSITY * points[:, 1:]).sqrt() * nodes)
    shares = torch.softmax(weights.log() - angles.cos() / (2 * pi * VISCOSITY), 1)
    return -(shares * angles.sin()).sum(1)


def _cooling(x: Tensor) -> Tensor:
    """The heat equation's solution, at a diffusivity of 0.1."""
    modes = ((1, 1.0), (3, 0.5))
    return sum(
        c * (k * pi * x[:, 0]).sin() * (-0.1 * (k * pi) ** 2 * x[:, 1]).exp() for k, c in modes
    )  # type: ignore[return-value]


def _inverse_heat(model: nn.Module, points: Tensor) -> Tensor:
    x = points.detach().requires_grad_()
    known = torch.cat([_square_edge()[:80:2], _square_edge()[80:], points[:20]])
    slopes = _slope(model(x), x)
    residual = slopes[:, 1] - model.get_parameter("coefficient") * _slope(slopes[:, 0], x)[:, 0]
    return residual.square().mean() + nn.functional.mse_loss(model(known)[:, 0], _cooling(known))


def _on(
    points: Tensor, solution: Callable[[Tensor], Tensor]
) -> Callable[[], tuple[Tensor, Tensor]]:
    return cache(lambda: (points, solution(points).reshape(-1)))


def _space_and_time(rows: int) -> Tensor:
    points = _uniform(rows, 2)
    return torch.stack([2 * points[:, 0] - 1, points[:, 1]], 1)


_GRID = torch.cartesian_prod(_line(71), _line(71))
_BURGERS = _on(torch.cartesian_prod(_line(256, -1), _line(50, 0.02)), burgers_solution)
EQUATIONS = {
    "poisson-1d": Equation(
        "Poisson 1-32-32-1",
        (1, 32, 32, 1),
        lambda: _line(256, -1)[:, None],
        _poisson_1d,
        _on(_line(1001, -1)[:, None], _wave),
    ),
    "poisson-2d": Equation(
        "Poisson 2-32-32-1",
        (2, 32, 32, 1),
        lambda: _uniform(1000, 2),
        _poisson_2d,
        _on(_GRID, _bumps),
    ),
    "burgers": Equation(
        "Burgers 2-24-24-24-1",
        (2, 24, 24, 24, 1),
        lambda: _space_and_time(2500),
        _burgers,
        _BURGERS,
    ),
    "burgers-resampled": Equation(
        "Burgers, resampled",
        (2, 24, 24, 24, 1),
        lambda: _space_and_time(500),
        _burgers,
        _BURGERS,
        is_resampled=True,
    ),
    "inverse": Equation(
        "Inverse heat 2-48-48-1",
        (2, 48, 48, 1),
        lambda: _uniform(600, 2),
        _inverse_heat,
        _on(_GRID, _cooling),
        has_coefficient=True,
    ),
}
