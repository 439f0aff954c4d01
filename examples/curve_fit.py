"""A decay curve for each pixel of a made-up scan, and a map of the fitted parameters."""

import argparse
import time
from pathlib import Path

import torch
from matplotlib import pyplot
from torch import Tensor

from torch_alas import curve_fit
from torch_alas.plots import plot_fit


def decay(t: Tensor, amplitude: Tensor, lifetime: Tensor, floor: Tensor) -> Tensor:
    return amplitude * torch.exp(-t / lifetime) + floor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=300, help="of the image, in pixels")
    parser.add_argument("--output", type=Path, default=Path("output"), help="for the plots")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    u, v = torch.meshgrid([torch.linspace(-1, 1, arguments.side)] * 2, indexing="ij")
    amplitude = 40 + 60 * torch.exp(-2 * (u**2 + v**2))
    lifetime = 1.5 + torch.sin(3 * torch.atan2(u, v) + 9 * torch.hypot(u, v)).mul(3).tanh() / 2
    t = torch.linspace(0, 8, 32)
    scan = decay(t, amplitude[..., None], lifetime[..., None], torch.tensor(5.0))
    scan += 2 * torch.randn_like(scan)  # Its shape is (side, side, times).

    start = time.perf_counter()
    result = curve_fit(decay, t, scan, p0=[scan[..., 0], 1, 1], bounds=(0, None))
    seconds, fitted, errors = time.perf_counter() - start, result.params, result.errors
    covered = ((fitted[..., 1] - lifetime).abs() < 2 * errors[..., 1]).float().mean()
    print(f"{int(result.converged.sum()):,} of {u.numel():,} fits converged in {seconds:.1f} s.")
    print(f"The share of true lifetimes within two standard errors: {covered:.3f}")

    maps = {"amplitude": fitted[..., 0], "lifetime": fitted[..., 1], "its error": errors[..., 1]}
    figure, axes = pyplot.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
    for ax, (name, values) in zip(axes, maps.items(), strict=True):
        figure.colorbar(ax.imshow(values.numpy()))
        ax.set(title=name, xticks=[], yticks=[])
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "curve_fit.png", dpi=80)
    plot_fit(result, (0, 0)).savefig(arguments.output / "one_pixel.png", dpi=80)


if __name__ == "__main__":
    main()
