"""Nine problems of "PINNacle", by Hao et al. Four use its finite-element solutions."""

import sys
from collections.abc import Callable, Sequence
from math import pi
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scripts.harness.corpora import existing
from scripts.harness.equation import gradient
from torch_alas import SineNet

Draw = Callable[[int], Tensor]
Corner = Sequence[float]
Discs = Sequence[tuple[float, float, float]]
_TEST_POINTS = 20_000


class Posed(NamedTuple):
    """``solution`` holds the net's ``outputs`` at the ``points``. Time is the last input."""

    net: SineNet
    equations: Callable[[Tensor], Tensor | list[Tensor]]
    draw: Draw
    conditions: Callable[[], list[Tensor]]
    points: Tensor
    solution: Tensor
    has_time: bool = False
    outputs: slice = slice(None)

    def error(self) -> float:
        with torch.no_grad():
            found = self.net(self.points)[:, self.outputs].reshape(self.solution.shape)
        return float((found - self.solution).norm() / self.solution.norm())


def _reference(data: Path, name: str) -> tuple[Tensor, Tensor]:
    table = np.loadtxt(existing(data / "pinnacle" / name), comments="%", encoding="latin1")
    return torch.tensor(table[:, :2]), torch.tensor(table[:, 2:])


def _divergence(field: Tensor, points: Tensor, axes: Sequence[int] = (0, 1)) -> Tensor:
    return torch.stack([gradient(field[:, axis], points)[:, axis] for axis in axes]).sum(0)


def _uniform(low: Corner, high: Corner) -> Draw:
    """Draw from a box, which may be flat in some inputs."""
    corners = torch.tensor([low, high], dtype=torch.float64)
    return lambda count: corners[0].lerp(corners[1], torch.rand(count, len(low)).double())


def _where(draw: Draw, is_kept: Callable[[Tensor], Tensor]) -> Draw:
    def kept(count: int) -> Tensor:
        points = draw(4 * count + 100)
        return points[is_kept(points)][:count]

    return kept


def _sides(low: Corner, high: Corner, count: int, axes: Sequence[int] = (0, 1)) -> Tensor:
    parts = _uniform(low, high)(count).chunk(2 * len(axes))
    for place, part in enumerate(parts):
        axis = axes[place // 2]
        part[:, axis] = (low, high)[place % 2][axis]
    return torch.cat(parts)


def _path(*corners: Corner, per_unit: int) -> Tensor:
    ends, parts = torch.tensor(corners, dtype=torch.float64), []
    for first, last in zip(ends, ends[1:], strict=False):
        shares = torch.linspace(0, 1, round(per_unit * float((last - first).norm())))
        parts.append(first.lerp(last, shares.double()[:, None]))
    return torch.cat(parts)


def _perforated(half: float, discs: Discs) -> tuple[SineNet, Draw, Tensor, Tensor]:
    """Give a square's net, its inside without the ``discs``, its walls, and the discs' rims."""
    low, high, table = [-half] * 2, [half] * 2, torch.tensor(discs, dtype=torch.float64)
    centres, radii = table[:, :2], table[:, 2]
    angles = torch.arange(100).double() * (2 * pi / 100)
    rims = centres + radii[:, None] * torch.stack([angles.cos(), angles.sin()], 1)[:, None]
    inside = _where(_uniform(low, high), lambda p: (torch.cdist(p, centres) > radii).all(1))
    return SineNet(low, high), inside, _sides(low, high, 400), rims.flatten(0, 1)


def _navier_stokes(net: SineNet, points: Tensor) -> list[Tensor]:
    """The steady equations, at a Reynolds number of 100."""
    values = net(points)
    slopes = [gradient(each, points) for each in values.unbind(1)]
    momentum = [
        (values[:, :2] * slope).sum(1) + slopes[2][:, axis] - _divergence(slope, points) / 100
        for axis, slope in enumerate(slopes[:2])
    ]
    return [*momentum, slopes[0][:, 0] + slopes[1][:, 1]]


def poisson_c(data: Path) -> Posed:
    discs = [(x, y, 0.1) for x in (-0.3, 0.3) for y in (-0.3, 0.3)]
    net, inside, walls, rims = _perforated(0.5, discs)
    return Posed(
        net,
        lambda p: _divergence(gradient(net(p), p), p),
        inside,
        lambda: [net(walls) - 1, net(rims)],
        *_reference(data, "poisson1_cg_data.dat"),
    )


def poisson_cg(data: Path) -> Posed:
    discs = [(0.5, 0.5, 0.2), (0.4, -0.4, 0.4), (-0.2, -0.7, 0.1), (-0.6, 0.5, 0.3)]
    net, inside, walls, rims = _perforated(1, discs)

    def equations(p: Tensor) -> Tensor:
        u = net(p)[:, 0]
        source = 10 * (17 + p.square().sum(1)) * (pi * p[:, 0]).sin() * (4 * pi * p[:, 1]).sin()
        return 64 * u - _divergence(gradient(u, p), p) - source

    reference = _reference(data, "poisson_boltzmann2d.dat")
    return Posed(net, equations, inside, lambda: [net(walls) - 0.2, net(rims) - 1], *reference)


def wave(data: Path) -> Posed:
    net, inside = SineNet([0, 0], [1, 1]), _uniform([0, 0], [1, 1])
    start, ends = _path([0, 0], [1, 0], per_unit=100), _sides([0, 0], [1, 1], 200, [0])

    def exact(p: Tensor) -> Tensor:
        x, t = (pi * p).unbind(1)
        return x.sin() * (2 * t).cos() + (4 * x).sin() * (8 * t).cos() / 2

    def equations(p: Tensor) -> Tensor:
        slopes = gradient(net(p), p)
        return _divergence(slopes, p, [1]) - 4 * _divergence(slopes, p, [0])

    def conditions() -> list[Tensor]:
        p = start.clone().requires_grad_()
        u = net(p)[:, 0]
        return [u - exact(start), gradient(u, p)[:, 1], net(ends)]

    test = inside(_TEST_POINTS)
    return Posed(net, equations, inside, conditions, test, exact(test), has_time=True)


def cavity(data: Path) -> Posed:
    net, lid = SineNet([0, 0], [1, 1], 3), _path([0, 1], [1, 1], per_unit=100)
    walls = _path([0, 1], [0, 0], [1, 0], [1, 1], per_unit=100)

    def conditions() -> list[Tensor]:
        u, v, _ = net(lid).unbind(1)
        pressure = net(torch.zeros(1, 2))[:, 2]
        return [u - 4 * lid[:, 0] * (1 - lid[:, 0]), v, net(walls)[:, :2], pressure]

    inside, reference = _uniform([0, 0], [1, 1]), _reference(data, "lid_driven_a4.dat")
    return Posed(net, lambda p: _navier_stokes(net, p), inside, conditions, *reference)


def backstep(data: Path) -> Posed:
    net = SineNet([0, 0], [4, 2], 3)
    inlet, outlet = _path([0, 0], [0, 1], per_unit=60), _path([4, 0], [4, 2], per_unit=30)
    top = _path([0, 1], [2, 1], [2, 2], [4, 2], per_unit=40)
    walls = torch.cat([_path([0, 0], [4, 0], per_unit=40), top])

    def conditions() -> list[Tensor]:
        u, v, _ = net(inlet).unbind(1)
        return [u - 4 * inlet[:, 1] * (1 - inlet[:, 1]), v, net(outlet)[:, 2], net(walls)[:, :2]]

    inside = _where(_uniform([0, 0], [4, 2]), lambda p: (p[:, 0] > 2) | (p[:, 1] < 1))
    reference = _reference(data, "ns_0_obstacle.dat")
    return Posed(net, lambda p: _navier_stokes(net, p), inside, conditions, *reference)


def backstep_fem(data: Path) -> Posed:
    """The reference's outlet is not the stated one, so this solves the stated problem anew."""
    from scripts.harness.backstep import solution

    posed = backstep(data)
    own = torch.tensor(solution(posed.points.numpy()))
    gap = (own - posed.solution).norm() / posed.solution.norm()
    print(f"The finite elements differ from backstep's reference by {gap:.1e}.", file=sys.stderr)
    return posed._replace(solution=own)


def heat_ms(data: Path) -> Posed:
    low, high = [0, 0, 0], [1, 1, 5]
    net, inside = SineNet(low, high), _uniform(low, high)
    start, walls = _uniform(low, [1, 1, 0])(2000), _sides(low, high, 1000)

    def exact(p: Tensor) -> Tensor:
        x, y, t = p.unbind(1)
        return (20 * pi * x).sin() * (pi * y).sin() * (-(1 + 1 / 625) * t).exp()

    def equations(p: Tensor) -> Tensor:
        slopes = gradient(net(p), p)
        spread = _divergence(slopes, p, [0]) / 500**2 + _divergence(slopes, p, [1])
        return slopes[:, 2] - spread / pi**2

    def conditions() -> list[Tensor]:
        return [net(start)[:, 0] - exact(start), net(walls)]

    test = inside(_TEST_POINTS)
    return Posed(net, equations, inside, conditions, test, exact(test), has_time=True)


def heat_nd(data: Path) -> Posed:
    """The domain is the unit ball in five dimensions."""
    net = SineNet([-1] * 5 + [0], [1] * 6)

    def on_sphere(count: int) -> Tensor:
        directions = torch.nn.functional.normalize(torch.randn(count, 5).double())
        return torch.cat([directions, torch.rand(count, 1)], 1)

    def inside(count: int) -> Tensor:
        points = on_sphere(count)
        points[:, :5] *= torch.rand(count, 1) ** (1 / 5)
        return points

    def exact(p: Tensor) -> Tensor:
        return (p[:, :5].square().sum(1) / 2 + p[:, 5]).exp()

    def equations(p: Tensor) -> Tensor:
        slopes, source = gradient(net(p), p), p[:, :5].square().sum(1) * exact(p)
        return (_divergence(slopes, p, range(5)) - source) / 5 - slopes[:, 5]

    def conditions() -> list[Tensor]:
        p = sphere.clone().requires_grad_()
        flux = (gradient(net(p), p) * sphere)[:, :5].sum(1)
        return [flux - exact(sphere), net(start)[:, 0] - exact(start)]

    sphere, start, test = on_sphere(1000), inside(1000), inside(_TEST_POINTS)
    start[:, 5] = 0
    return Posed(net, equations, inside, conditions, test, exact(test), has_time=True)


def gray_scott(data: Path) -> Posed:
    """The reference is a spectral solution on 256² points."""
    low, high = [-1, -1, 0], [1, 1, 200]
    net, start = SineNet(low, high, 2), _uniform(low, [1, 1, 0])(2048)
    diffusion = torch.tensor([1e-5, 5e-6], dtype=torch.float64)

    def first(p: Tensor) -> Tensor:
        centres = p.new_tensor([[-0.05, -0.02], [0.05, 0.02]])
        bumps = (-80 * (p[:, :2] - centres[:, None]).square().sum(2)).exp()
        return torch.stack([1 - bumps[0], bumps[1]])

    def reaction(w: Tensor) -> Tensor:
        rate = w[0] * w[1] ** 2
        return torch.stack([0.04 * (1 - w[0]) - rate, rate - 0.1 * w[1]])

    def equations(p: Tensor) -> list[Tensor]:
        w = net(p).T
        parts = zip((gradient(each, p) for each in w), diffusion, reaction(w), strict=True)
        return [slopes[:, 2] - d * _divergence(slopes, p) - rate for slopes, d, rate in parts]

    line, step = torch.arange(256).double() / 128 - 1, 0.25
    squares = (2 * pi * torch.fft.fftfreq(256, 1 / 128).double()) ** 2
    decay = (-step * diffusion[:, None, None] * (squares[:, None] + squares[:129])).exp()
    w, frames = first(torch.cartesian_prod(line, line)).reshape(2, 256, 256), []
    for _ in range(21):
        frames.append(w[:, ::4, ::4].flatten(1).T)
        for _ in range(40):
            w = w + step * reaction(w + step / 2 * reaction(w))
            w = torch.fft.irfft2(decay * torch.fft.rfft2(w))
    test = torch.cartesian_prod(10 * torch.arange(21).double(), line[::4], line[::4]).roll(-1, 1)

    def conditions() -> list[Tensor]:
        return list(net(start).T - first(start))

    inside = _uniform(low, high)
    return Posed(net, equations, inside, conditions, test, torch.cat(frames), has_time=True)


def poisson_inv(data: Path) -> Posed:
    """Find the conductivity from 2,500 readings with a noise of 0.1. The error is its own."""
    net, walls = SineNet([0, 0], [1, 1], 2), _sides([0, 0], [1, 1], 400)
    line = torch.linspace(0, 1, 50).double()
    grid = torch.cartesian_prod(line, line)

    def temperature(p: Tensor) -> Tensor:
        return (pi * p).sin().prod(1)

    def conductivity(p: Tensor) -> Tensor:
        return 1 / (1 + (p.square() + (p - 1).square()).sum(1))

    def equations(p: Tensor) -> Tensor:
        u, a = net(p).unbind(1)
        slopes, known = pi * (pi * p).cos() * (pi * p).sin().flip(1), conductivity(p)
        source = 2 * pi**2 * temperature(p) * known + ((4 * p - 2) * slopes).sum(1) * known**2
        return _divergence(a[:, None] * gradient(u, p), p) + source

    def conditions() -> list[Tensor]:
        return [net(grid)[:, 0] - readings, net(walls)[:, 1] - conductivity(walls)]

    readings, inside = temperature(grid) + 0.1 * torch.randn(len(grid)), _uniform([0, 0], [1, 1])
    return Posed(net, equations, inside, conditions, grid, conductivity(grid), outputs=slice(1, 2))


PROBLEMS = {
    each.__name__: each
    for each in (
        poisson_c, poisson_cg, wave, cavity, backstep, backstep_fem, heat_ms, heat_nd, gray_scott,
        poisson_inv,
    )
}  # fmt: skip
