"""A physics-informed net for the 1-D Poisson equation −u″ = f on [−1, 1], with u(±1) = 0."""

import argparse
from math import pi
from pathlib import Path

import torch
from matplotlib import pyplot
from torch import Tensor, nn
from tqdm import trange

from torch_alas import ALAS


def exact(x: Tensor) -> Tensor:
    return torch.sin(pi * x) + 0.2 * torch.sin(4 * pi * x)


def source(x: Tensor) -> Tensor:
    return pi**2 * (torch.sin(pi * x) + 3.2 * torch.sin(4 * pi * x))


class Poisson(nn.Module):
    """Maps x to −u″(x), for a u that meets the boundary conditions by construction."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
        ).double()  # Second derivatives leave too few of float32's digits.

    def solution(self, x: Tensor) -> Tensor:
        return (1 - x**2) * self.net(x)

    @torch.enable_grad()
    def forward(self, x: Tensor) -> Tensor:
        x = x.detach().requires_grad_()
        (slope,) = torch.autograd.grad(self.solution(x).sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return -bend


def grid(points: int) -> Tensor:
    return torch.linspace(-1, 1, points, dtype=torch.float64)[:, None]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--output", type=Path, default=Path("output"), help="for the plot")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    model, x = Poisson().to(arguments.device), grid(256).to(arguments.device)
    optimizer = ALAS(model.parameters(), variant="adaptive")
    for _ in (bar := trange(arguments.steps, disable=None)):
        loss = optimizer.step(lambda: (model(x) - source(x)).square().mean())
        bar.set_postfix_str(f"residual={loss:.3e}", refresh=False)
    between = grid(1001)
    found = model.solution(between.to(arguments.device)).detach().cpu()
    error = (found - exact(between)).abs()

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.plot(between, exact(between), lw=4, alpha=0.3, label="exact")
    left.plot(between, found, label="net")
    left.set(xlabel="x", ylabel="u")
    left.legend()
    right.semilogy(between[1:-1], error[1:-1])
    right.set(xlabel="x", ylabel="error")
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "pinn.png", dpi=90)
    print(f"Saved {arguments.output / 'pinn.png'}")
    print(f"Largest error against the exact solution: {error.max():.2e}")


if __name__ == "__main__":
    main()
