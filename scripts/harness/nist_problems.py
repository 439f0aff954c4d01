"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets."""

import re
from collections.abc import Callable
from math import pi
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

SOURCE = "https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml"
Model = Callable[[Tensor, Tensor], Tensor]


def _either(name: str) -> Callable[[Any], Any]:
    """Torch's function or NumPy's, so that SciPy is timed on its own arrays."""
    ours, theirs = getattr(torch, name), getattr(np, name)
    return lambda value: (ours if isinstance(value, Tensor) else theirs)(value)


arctan, cos, exp, sin = map(_either, ("arctan", "cos", "exp", "sin"))


def _saturation(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: Tensor, x: Tensor) -> Tensor:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _exponentials(b: Tensor, x: Tensor) -> Tensor:
    return exp(-x[:, None] * b[1::2]) @ b[0::2]


def _gauss(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * exp(-b[1] * x) + exp(-(((x[:, None] - b[3::3]) / b[4::3]) ** 2)) @ b[2::3]


def _rational(b: Tensor, x: Tensor) -> Tensor:
    terms = (len(b) + 1) // 2
    powers = x[:, None] ** (torch if isinstance(x, Tensor) else np).arange(terms)
    return powers @ b[:terms] / (1 + powers[:, 1:] @ b[terms:])


def _enso(b: Tensor, x: Tensor) -> Tensor:
    year, angles = 2 * pi * x / 12, 2 * pi * x[:, None] / b[3::3]
    return (
        b[0] + b[1] * cos(year) + b[2] * sin(year) + cos(angles) @ b[4::3] + sin(angles) @ b[5::3]
    )


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _exponentials,
    "Lanczos2": _exponentials,
    "Lanczos3": _exponentials,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    model: Model
    x: Tensor
    y: Tensor
    starts: Tensor  # 2 × parameters
    solution: Tensor
    certified: float  # The residual sum of squares.
    deviations: Tensor  # The solution's certified standard deviations.

    def residual(self, b: Tensor) -> Tensor:
        return (self.model(b, self.x) - self.y).square().sum()

    def is_solved(self, b: Tensor) -> bool:
        gap = abs(self.residual(b).item() - self.certified)
        return gap <= max(1e-6 * self.certified, 1e-18)


def load(name: str, folder: Path) -> Regression:
    path = folder / "nist_strd" / f"{name}.dat"
    if not path.is_file():
        raise FileNotFoundError(f"No {path}. Download it from {SOURCE}, or change --data.")
    lines = path.read_text().splitlines()

    def numbers(rows: list[str]) -> Tensor:
        return torch.tensor([list(map(float, row.split())) for row in rows], dtype=torch.float64)

    values = numbers([line.split("=")[1] for line in lines if re.match(r"\s*b\d\s*=", line)])
    table = numbers([line for line in lines[60:] if line.strip()])
    certified = next(line for line in lines if line.startswith("Residual Sum of Squares"))
    y = table[:, 0].log() if name == "Nelson" else table[:, 0]
    x, starts = table[:, 1:].squeeze(1), values[:, :2].T
    return Regression(
        MODELS[name], x, y, starts, values[:, 2], float(certified.split(":")[1]), values[:, 3]
    )
