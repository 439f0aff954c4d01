"""PINNs of the sizes that people run, on which Gauss-Newton goes through a sketch."""

from functools import cache
from math import pi, sqrt

import numpy as np
import torch
from scipy import sparse
from scipy.integrate import solve_ivp
from torch import Tensor, nn

from scripts.harness.equation import Equation, edge, gradient, laplacian, line, on_grid
from scripts.harness.equations import SPACE_AND_TIME, SQUARE, bumps

_WIDTHS = 2, 50, 50, 50, 1


def _allen_cahn() -> Equation:
    diffusivity = 1e-3

    def solution(model: nn.Module, points: Tensor) -> Tensor:
        x, t = points[:, :1], points[:, 1:]
        return x * x * (pi * x).cos() + t * (1 - x * x) * model(points)

    def residuals(model: nn.Module, x: Tensor) -> list[Tensor]:
        u = solution(model, x)[:, 0]
        u_x, u_t = gradient(u, x).unbind(1)
        return [u_t - diffusivity * gradient(u_x, x)[:, 0] + 5 * u * (u * u - 1)]

    def by_differences(cells: int) -> Tensor:
        x = np.linspace(-1, 1, cells + 1)[1:-1]
        spread = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (len(x), len(x)), "csc")
        spread *= diffusivity * (cells / 2) ** 2  # It acts on u + 1, which is 0 at both ends.
        run = solve_ivp(
            lambda _, u: spread @ (u + 1) - 5 * u * (u * u - 1),
            (0, 1),
            x * x * np.cos(pi * x),
            "Radau",
            np.linspace(0, 1, 21),
            jac=lambda _, u: spread + sparse.diags(5 - 15 * u * u),
            rtol=1e-10,
            atol=1e-12,
        )
        return torch.tensor(run.y[cells // 200 - 1 :: cells // 200]).reshape(-1, 1)

    @cache
    def reference() -> tuple[Tensor, Tensor]:
        """Richardson's extrapolation from two grids."""
        points = torch.cartesian_prod(line(201, -1)[1:-1], line(21))
        return points, (4 * by_differences(8000) - by_differences(4000)) / 3

    widths = 2, 20, 20, 20, 1
    return Equation(
        "Allen-Cahn", widths, 8000, SPACE_AND_TIME, residuals, lambda _: [], reference, solution
    )


def _kovasznay() -> Equation:
    reynolds, box = 20, ((-0.5, 1.0), (-0.5, 1.5))
    rate = reynolds / 2 - sqrt(reynolds**2 / 4 + 4 * pi**2)

    def flow(x: Tensor) -> Tensor:
        decay, angle = (rate * x[:, 0]).exp(), 2 * pi * x[:, 1]
        u, v = 1 - decay * angle.cos(), rate / (2 * pi) * decay * angle.sin()
        return torch.stack([u, v, (1 - decay**2) / 2], 1)

    def residuals(model: nn.Module, x: Tensor) -> list[Tensor]:
        fields = model(x)
        *velocity, pressure = (gradient(field, x) for field in fields.unbind(1))
        momentum = [
            (fields[:, :2] * first).sum(1) + pressure[:, axis] - laplacian(first, x) / reynolds
            for axis, first in enumerate(velocity)
        ]
        return [*momentum, velocity[0][:, 0] + velocity[1][:, 1]]

    def conditions(model: nn.Module) -> list[Tensor]:
        u, v, p = (model(sides) - flow(sides)).unbind(1)
        return [u, v, p[-100:]]  # The pressure is given at the outlet alone.

    sides, reference = edge(box, 100), on_grid(box, lambda x: flow(x)[:, :2])
    return Equation("Kovasznay", (2, *[50] * 4, 3), 2600, box, residuals, conditions, reference)


def _wave() -> Equation:
    def string(x: Tensor) -> Tensor:
        slow, fast = ((k * x[:, 0]).sin() * (2 * k * x[:, 1]).cos() for k in (pi, 3 * pi))
        return slow + fast / 2

    def residuals(model: nn.Module, x: Tensor) -> list[Tensor]:
        u_x, u_t = gradient(model(x), x).unbind(1)
        return [gradient(u_t, x)[:, 1] - 4 * gradient(u_x, x)[:, 0]]

    def conditions(model: nn.Module) -> list[Tensor]:
        start = torch.cartesian_prod(line(257), line(1)).requires_grad_()
        u, ends = model(start)[:, 0], torch.cartesian_prod(line(2), line(101))
        return [u - string(start), gradient(u, start)[:, 1], model(ends)]

    return Equation("Wave", _WIDTHS, 10_000, SQUARE, residuals, conditions, on_grid(SQUARE, string))


def _convection() -> Equation:
    speed, box = 30, ((0.0, 2 * pi), (0.0, 1.0))

    def residuals(model: nn.Module, x: Tensor) -> list[Tensor]:
        u_x, u_t = gradient(model(x), x).unbind(1)
        return [u_t + speed * u_x]

    def conditions(model: nn.Module) -> list[Tensor]:
        left, right = model(ends).chunk(2)
        return [model(start)[:, 0] - start[:, 0].sin(), left - right]

    start = torch.cartesian_prod(line(257, *box[0]), line(1))
    ends = torch.cartesian_prod(line(2, *box[0]), line(101))
    reference = on_grid(box, lambda x: (x[:, 0] - speed * x[:, 1]).sin())
    return Equation("Convection", _WIDTHS, 10_000, box, residuals, conditions, reference)


def _helmholtz() -> Equation:
    def residuals(model: nn.Module, x: Tensor) -> list[Tensor]:
        u = model(x)[:, 0]
        return [laplacian(gradient(u, x), x) + u + (17 * pi**2 - 1) * bumps(x)]

    box, widths = ((-1.0, 1.0), (-1.0, 1.0)), (2, 128, 128, 128, 1)
    sides, reference = edge(box, 100), on_grid(box, bumps)
    return Equation("Helmholtz", widths, 4000, box, residuals, lambda m: [m(sides)], reference)


def _black_scholes() -> Equation:
    """A call's price, from a share price in raw units and the time to run."""
    strike, volatility, interest, box = 50, 0.2, 0.05, ((0.0, 150.0), (0.0, 1.0))

    def price(x: Tensor) -> Tensor:
        share, time = x[:, 0], x[:, 1] + 0.05  # So that the payoff's kink is smoothed.
        spread, owed = volatility * time.sqrt(), strike * (-interest * time).exp()
        upper = (share / owed).log() / spread + spread / 2
        return share * torch.special.ndtr(upper) - owed * torch.special.ndtr(upper - spread)

    def residuals(model: nn.Module, x: Tensor) -> list[Tensor]:
        value, share = model(x)[:, 0], x[:, 0]
        delta, theta = gradient(value, x).unbind(1)
        diffusion = (volatility * share) ** 2 / 2 * gradient(delta, x)[:, 0]
        return [theta - diffusion + interest * (value - share * delta)]

    def conditions(model: nn.Module) -> list[Tensor]:
        return [model(x)[:, 0] - price(x) for x in (start, ends)]

    start = torch.cartesian_prod(line(200, *box[0]), line(1))
    ends, widths = torch.cartesian_prod(line(2, *box[0]), line(100)), (2, *[28] * 4, 1)
    return Equation("Black-Scholes", widths, 2000, box, residuals, conditions, on_grid(box, price))


LARGE = {
    "allen-cahn": _allen_cahn(),
    "kovasznay": _kovasznay(),
    "wave": _wave(),
    "convection": _convection(),
    "helmholtz": _helmholtz(),
    "black-scholes": _black_scholes(),
}
