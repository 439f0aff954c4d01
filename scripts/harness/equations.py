"""The small PINNs, on which Gauss-Newton's steps are exact."""

from math import pi

import numpy as np
import torch
from torch import Tensor, nn

from scripts.harness.equation import Equation, edge, gradient, laplacian, line, on_grid

VISCOSITY = 0.01 / pi
SQUARE, SPACE_AND_TIME = ((0, 1), (0, 1)), ((-1, 1), (0, 1))


def _poisson_1d() -> Equation:
    def residuals(model: nn.Module, x: Tensor) -> list[Tensor]:
        source = pi**2 * (torch.sin(pi * x) + 3.2 * torch.sin(4 * pi * x))
        return [gradient(gradient(model(x), x), x) + source]

    ends, box = line(2, -1)[:, None], [(-1.0, 1.0)]
    reference = on_grid(box, lambda x: torch.sin(pi * x) + 0.2 * torch.sin(4 * pi * x))
    return Equation("Poisson", (1, 32, 32, 1), 256, box, residuals, lambda m: [m(ends)], reference)


def bumps(x: Tensor) -> Tensor:
    return torch.sin(pi * x[:, 0]) * torch.sin(4 * pi * x[:, 1])


def _poisson_2d() -> Equation:
    def residuals(model: nn.Module, x: Tensor) -> list[Tensor]:
        return [laplacian(gradient(model(x), x), x) + 17 * pi**2 * bumps(x)]

    sides, reference = edge(SQUARE, 40), on_grid(SQUARE, bumps)
    return Equation(
        "Poisson", (2, 32, 32, 1), 1000, SQUARE, residuals, lambda m: [10 * m(sides)], reference
    )


def burgers_solution(points: Tensor) -> Tensor:
    """The Cole-Hopf solution, by Gauss-Hermite quadrature."""
    nodes, weights = map(points.new_tensor, np.polynomial.hermite.hermgauss(200))
    angles = pi * (points[:, :1] - (4 * VISCOSITY * points[:, 1:]).sqrt() * nodes)
    shares = torch.softmax(weights.log() - angles.cos() / (2 * pi * VISCOSITY), 1)
    return -(shares * angles.sin()).sum(1)


def burgers() -> Equation:
    def residuals(model: nn.Module, x: Tensor) -> list[Tensor]:
        u = model(x)[:, 0]
        u_x, u_t = gradient(u, x).unbind(1)
        return [u_t + u * u_x - VISCOSITY * gradient(u_x, x)[:, 0]]

    def conditions(model: nn.Module) -> list[Tensor]:
        return [model(start)[:, 0] + (pi * start[:, 0]).sin(), model(ends)]

    start = torch.cartesian_prod(line(160, -1), line(1))
    ends = torch.cartesian_prod(line(2, -1), line(40))
    reference = on_grid(SPACE_AND_TIME, burgers_solution)
    widths = 2, 20, 20, 20, 1
    return Equation("Burgers", widths, 2500, SPACE_AND_TIME, residuals, conditions, reference)


def _inverse_heat() -> Equation:
    def cooling(x: Tensor) -> Tensor:
        """The solution at a diffusivity of 0.1."""
        slow, fast = ((k * x[:, 0]).sin() * (-0.1 * k * k * x[:, 1]).exp() for k in (pi, 3 * pi))
        return slow + fast / 2

    def residuals(model: nn.Module, x: Tensor) -> list[Tensor]:
        u_x, u_t = gradient(model(x), x).unbind(1)
        return [u_t - gradient(u_x, x)[:, 0] * model.coefficient]  # type: ignore[operator]

    sides, sensors = edge(SQUARE, 40), torch.cartesian_prod(line(5, 0.1, 0.9), line(4, 0.2, 0.8))
    known = torch.cat([sides[:80:2], sides[80:], sensors])
    return Equation(
        "Inverse heat",
        (2, 48, 48, 1),
        600,
        SQUARE,
        residuals,
        lambda model: [model(known)[:, 0] - cooling(known)],
        on_grid(SQUARE, cooling),
        has_coefficient=True,
    )


SMALL = {
    "poisson-1d": _poisson_1d(),
    "poisson-2d": _poisson_2d(),
    "burgers": burgers(),
    "burgers-resampled": burgers()._replace(
        title="Resampled Burgers", points=500, is_resampled=True
    ),
    "inverse": _inverse_heat(),
}
