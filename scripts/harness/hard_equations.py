"""Equations on which PINNs are known to fail: long times, chaos, stiffness and small scales.

They have plain units and no weights. Time is the last input.
"""

from collections.abc import Callable, Sequence
from functools import cache
from math import pi
from typing import Any, NamedTuple

import torch
from scipy.integrate import solve_ivp
from torch import Tensor, nn

from scripts.harness.equation import Equation, gradient, line, on_grid
from scripts.harness.large_equations import LARGE

Field = Callable[[Tensor], Tensor]


class Hard(NamedTuple):
    """An equation, its budget, and what its statement says about its inputs."""

    equation: Equation
    seconds: float
    has_time: bool = True
    periodic: tuple[int, ...] = ()


def _initial_value(
    title: str, rate: Callable[..., Any], first: list[float], end: float
) -> Equation:
    def residuals(model: nn.Module, t: Tensor) -> list[Tensor]:
        state = model(t).unbind(1)
        return [gradient(u, t)[:, 0] - f for u, f in zip(state, rate(*state), strict=True)]

    def conditions(model: nn.Module) -> list[Tensor]:
        return [model(line(1)[:, None]) - line(1).new_tensor(first)]

    @cache
    def reference() -> tuple[Tensor, Tensor]:
        times, options = line(1001, 0, end), {"rtol": 1e-13, "atol": 1e-13}
        run = solve_ivp(
            lambda _, u: rate(*torch.tensor(u)), (0, end), first, "DOP853", times, **options
        )
        return times[:, None], torch.tensor(run.y).T

    return Equation(title, (1, len(first)), 0, [(0.0, end)], residuals, conditions, reference)


def _on_a_ring(
    title: str,
    box: Sequence[tuple[float, float]],
    first: Field,
    linear: Sequence[float],
    advection: float = 0.0,
    reaction: Field = torch.zeros_like,
    grid: tuple[int, int] = (512, 20_000),
) -> Equation:
    """uₜ + ``advection`` · u uₓ = Σₙ ``linear``[n − 1] · ∂ₓⁿu + ``reaction``(u).

    The reference is spectral, by Runge-Kutta's steps on a ``grid`` of points and times.
    """

    def residuals(model: nn.Module, points: Tensor) -> list[Tensor]:
        u = model(points)[:, 0]
        u_x, u_t = gradient(u, points).unbind(1)
        total, derivative = u_t + advection * u * u_x - reaction(u), u_x
        for order, factor in enumerate(linear):
            derivative = gradient(derivative, points)[:, 0] if order else derivative
            total = total - factor * derivative if factor else total
        return [total]

    @cache
    def reference() -> tuple[Tensor, Tensor]:
        (left, right), (_, end), (count, steps) = *box, grid
        x, dt = line(count + 1, left, right)[:-1], end / steps
        wave = 2j * pi * torch.fft.rfftfreq(count, (right - left) / count, dtype=x.dtype)
        symbol = torch.stack([a * wave ** (n + 1) for n, a in enumerate(linear)]).sum(0)
        half = (symbol * dt / 2).exp()  # The linear part is integrated exactly.

        def change(modes: Tensor) -> Tensor:
            u = torch.fft.irfft(modes)
            return dt * (torch.fft.rfft(reaction(u)) - advection / 2 * wave * torch.fft.rfft(u * u))

        modes, frames = torch.fft.rfft(first(x)), [first(x)]
        for step in range(1, steps + 1):
            middle, k1 = half * modes, half * change(modes)
            k2 = change(middle + k1 / 2)
            k3 = change(middle + k2 / 2)
            modes = half * (middle + (k1 + 2 * k2 + 2 * k3) / 6) + change(half * (middle + k3)) / 6
            frames += [] if step % (steps // 20) else [torch.fft.irfft(modes)]
        return torch.cartesian_prod(x, line(21, 0, end)), torch.stack(frames, 1).view(-1, 1)

    start = torch.cartesian_prod(line(256, *box[0]), line(1))
    return Equation(
        title, (2, 1), 0, box, residuals, lambda m: [m(start)[:, 0] - first(start[:, 0])], reference
    )


def _with_soft_ends(equation: Equation) -> Equation:
    """A first-order equation's ring, closed by a condition and not by the net."""
    ends = torch.cartesian_prod(line(2, *equation.box[0]), line(101, *equation.box[1]))
    return equation._replace(
        conditions=lambda model: [*equation.conditions(model), torch.sub(*model(ends).chunk(2))]
    )


def _fine_heat() -> Equation:
    diffusivity, box = (20 * pi) ** -2, ((0.0, 1.0), (0.0, 2.0))

    def exact(points: Tensor) -> Tensor:
        x, t = points.T[:, :, None]
        waves = x.new_tensor([pi, 20 * pi])
        return ((waves * x).sin() * (-diffusivity * waves**2 * t).exp()).sum(1)

    def residuals(model: nn.Module, points: Tensor) -> list[Tensor]:
        u_x, u_t = gradient(model(points), points).unbind(1)
        return [u_t - diffusivity * gradient(u_x, points)[:, 0]]

    def conditions(model: nn.Module) -> list[Tensor]:
        return [model(start)[:, 0] - exact(start), model(ends)]

    start = torch.cartesian_prod(line(400), line(1))
    ends = torch.cartesian_prod(line(2), line(100, 0, 2))
    return Equation("Fine heat", (2, 1), 0, box, residuals, conditions, on_grid(box, exact))


def _boundary_layer() -> Equation:
    def residuals(model: nn.Module, x: Tensor) -> list[Tensor]:
        slope = gradient(model(x), x)
        return [slope - gradient(slope, x) / 1000 - 1]

    def reference() -> tuple[Tensor, Tensor]:
        return x, x - (1000 * (x - 1)).exp()

    x, box = line(5001)[:, None], [(0.0, 1.0)]
    return Equation(
        "Boundary layer", (1, 1), 0, box, residuals, lambda m: [m(x[[0, -1]])], reference
    )


_RING, _UNIT_RING = ((0.0, 2 * pi), (0.0, 1.0)), ((-1.0, 1.0), (0.0, 1.0))
_PENDULUM = _initial_value("Pendulum", lambda a, w: (w, -9.81 * a.sin()), [1.5, 0.0], 20.0)
_LORENZ = _initial_value(
    "Lorenz",
    lambda x, y, z: (10 * (y - x), 28 * x - x * z - y, x * y - 8 * z / 3),
    [-8.0, 7.0, 27.0],
    5.0,
)
_CONVECTION = _on_a_ring("Fast convection", _RING, torch.sin, [-80], grid=(256, 20))
_KDV = _on_a_ring("Korteweg-de Vries", _UNIT_RING, lambda x: (pi * x).cos(), [0, 0, -(0.022**2)], 1)
_ALLEN_CAHN = _on_a_ring(
    "Sharp Allen-Cahn",
    _UNIT_RING,
    lambda x: x * x * (pi * x).cos(),
    [0, 1e-4],
    reaction=lambda u: 5 * u * (1 - u * u),
    grid=(4096, 1000),
)
_KURAMOTO = _on_a_ring(
    "Kuramoto-Sivashinsky",
    (_RING[0], (0.0, 0.4)),
    lambda x: x.cos() * (1 + x.sin()),
    [0, -100 / 16**2, 0, -100 / 16**4],
    100 / 16,
    grid=(256, 20_000),
)
HARD = {
    "pendulum": Hard(_PENDULUM, 30),
    "lorenz": Hard(_LORENZ, 30),
    "convection": Hard(_with_soft_ends(_CONVECTION), 30),
    "convection-periodic": Hard(_CONVECTION._replace(title="The same, periodic"), 30, True, (0,)),
    "heat": Hard(_fine_heat(), 30),
    "wave": Hard(LARGE["wave"], 30),
    "helmholtz": Hard(LARGE["helmholtz"], 30, has_time=False),
    "kdv": Hard(_KDV, 120, periodic=(0,)),
    "allen-cahn": Hard(_ALLEN_CAHN, 120, periodic=(0,)),
    "boundary-layer": Hard(_boundary_layer(), 120, has_time=False),
    "kuramoto": Hard(_KURAMOTO, 600, periodic=(0,)),
}
