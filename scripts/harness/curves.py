"""Curves that people fit to each pixel or spectrum, written for torch and for NumPy alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from scripts.harness.nist_problems import cos, exp


class Curve(NamedTuple):
    """Its true parameters are uniform between ``low`` and ``high``. Every fit has one ``start``."""

    f: Callable[..., Any]
    x: Any
    low: list[float]
    high: list[float]
    start: list[float]
    noise: float
    options: dict[str, Any] = {}

    def data(self, count: int, seed: int = 0) -> Any:
        random = np.random.default_rng(seed)
        truth = random.uniform(self.low, self.high, (count, len(self.low)))
        y = self.f(self.x, *truth.T[:, :, None])
        return y + random.normal(0, self.noise, y.shape)


CURVES = {
    "Decay, 3": Curve(
        lambda t, a, k, c: a * exp(-k * t) + c,
        np.linspace(0, 5, 40), [1, 0.5, -0.5], [5, 2, 0.5], [2, 1, 0], 0.05,
    ),
    "Power law, 3": Curve(
        lambda x, a, b, c: a * x**b + c,
        np.linspace(0.5, 9, 30), [1, 0.5, 0], [3, 2, 1], [1, 1, 0], 0.1,
    ),
    "Saturation, 3": Curve(
        lambda x, top, half, c: top * x / (half + x) + c,
        np.linspace(0.1, 10, 25), [1, 0.3, -0.2], [4, 3, 0.5], [1, 1, 0], 0.05,
    ),
    "Dose response, 4": Curve(
        lambda x, low, high, mid, slope: low + (high - low) / (1 + exp(-slope * (x - mid))),
        np.linspace(-3, 3, 24), [0, 80, -1, 1], [10, 120, 1, 3], [0, 100, 0, 1], 3.0,
    ),
    "Lorentzian, bounded, 4": Curve(
        lambda x, a, mid, width, c: a / (1 + ((x - mid) / width) ** 2) + c,
        np.linspace(-5, 5, 100), [1, -1, 0.4, 0], [3, 1, 1.2, 0.05], [1, 0, 1, 0.1], 0.05,
        {"bounds": ([0, -5, 0.01, 0], np.inf)},
    ),
    "Peak on a slope, 5": Curve(
        lambda x, a, mid, width, b, c: a * exp(-0.5 * ((x - mid) / width) ** 2) + b * x + c,
        np.linspace(-5, 5, 50), [2, -1, 0.6, -0.1, 0], [5, 1, 1.4, 0.1, 1], [3, 0, 1, 0, 0], 0.1,
    ),
    "Ringing, 5": Curve(
        lambda t, a, k, w, phase, c: a * exp(-k * t) * cos(w * t + phase) + c,
        np.linspace(0, 6, 80), [1, 0.2, 2.7, -0.5, -1], [2, 0.6, 3.3, 0.5, 1],
        [1, 0.3, 3, 0, 0], 0.05,
    ),
    "Two peaks, 6": Curve(
        lambda x, a, m, s, b, n, t: a * exp(-(((x - m) / s) ** 2)) + b * exp(-(((x - n) / t) ** 2)),
        np.linspace(-5, 5, 64), [1, -2.3, 0.7, 1, 1.2, 0.7], [3, -1.2, 1.3, 3, 2.3, 1.3],
        [2, -2, 1, 2, 2, 1], 0.05,
    ),
}  # fmt: skip
