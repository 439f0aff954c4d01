"""Fit a damped oscillation to noisy measurements, and save a picture of the run."""

from pathlib import Path

import torch
from torch import Tensor, nn

from torch_alas import fit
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
    history = fit(model, nn.functional.mse_loss, t, measured)

    print(f"{len(history)} steps, ending {history[-1].status}. The truth is 250, 0.4 and 3.")
    print("Fitted:", *(f"{value:.3f}" for value in model.values.tolist()))
    Path("output").mkdir(exist_ok=True)
    plot_history(history).savefig("output/curve_fit.png", dpi=80)
    print("Saved output/curve_fit.png")


if __name__ == "__main__":
    main()
