"""Fit a damped oscillation to noisy measurements, with bounds and standard errors."""

import sys
from pathlib import Path

import torch
from matplotlib import pyplot
from torch import Tensor, nn

from torch_alas import covariance, fit
from torch_alas.plots import plot_history


class Oscillation(nn.Module):
    def __init__(self, amplitude: float, decay: float, frequency: float) -> None:
        super().__init__()
        self.values = nn.Parameter(torch.tensor([amplitude, decay, frequency]).double())

    def forward(self, t: Tensor) -> Tensor:
        amplitude, decay, frequency = self.values
        return amplitude * torch.exp(-decay * t) * torch.cos(frequency * t)


def main() -> None:
    torch.manual_seed(0)
    t = torch.linspace(0, 6, 200, dtype=torch.float64)
    measured = Oscillation(250, 0.4, 3)(t).detach() + 2 * torch.randn_like(t)

    model = Oscillation(1, 1, 2.5)
    history = fit(  # None of the three can be negative.
        model, nn.functional.mse_loss, t, measured, bounds=(0, None), progress=sys.stderr.isatty()
    )
    errors = covariance(model.parameters(), residuals=lambda: model(t) - measured).diagonal().sqrt()

    print(f"{len(history)} steps, ending {history.reason}. The truth is 250, 0.4 and 3.")
    for name, value, error in zip(
        ("amplitude", "decay", "frequency"), model.values, errors, strict=True
    ):
        print(f"{name:>9} = {value:.4f} ± {error:.4f}")
    figure, ax = pyplot.subplots(figsize=(7, 3.5), layout="constrained")
    ax.plot(t, measured, ".", label="measured")
    ax.plot(t, model(t).detach(), label="fitted")
    ax.set(xlabel="t", ylabel="y")
    ax.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/curve.png", dpi=80)
    plot_history(history).savefig("output/curve_fit.png", dpi=80)
    print("Saved the fit in output/curve.png, and the run in output/curve_fit.png")


if __name__ == "__main__":
    main()
