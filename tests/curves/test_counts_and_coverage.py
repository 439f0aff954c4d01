"""Poisson's likelihood, and how often the intervals of each loss hold the truth."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from scripts.harness.nist_problems import exp
from torch_alas import curve_fit

pytestmark = pytest.mark.filterwarnings("ignore:ALAS's curve_fit")


def decay(t, a, k, c=0):
    return a * exp(-k * t) + c


def test_counts_have_the_greatest_likelihood_and_fishers_errors():
    t = np.linspace(0, 4, 40)
    y = np.random.default_rng(0).poisson(decay(t, 20, 1.3))
    result = curve_fit(decay, t, y, [10, 1], loss="poisson")

    def slopes(a, k):
        return np.stack([np.exp(-k * t), -a * t * np.exp(-k * t)])

    right = optimize.fsolve(lambda p: slopes(*p) @ (1 - y / decay(t, *p)), [20, 1.3], xtol=1e-12)
    information = slopes(*right) / decay(t, *right) @ slopes(*right).T
    gap = stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, decay(t, *right))
    assert (y == 0).any() and result.cost.item() == pytest.approx(gap.sum())
    np.testing.assert_allclose(result.params, right, 1e-5)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(information), 1e-4)
    assert result.band(t)[0].min() >= 0


@pytest.mark.parametrize(
    "change, message", [({"y": [3, -1, 0]}, "needs counts"), ({"sigma": 1}, "sigma")]
)
def test_what_counts_cannot_have_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(decay, **dict(x=[0, 1, 2], y=[3, 1, 0], p0=[1, 1], loss="poisson") | change)


@pytest.mark.parametrize("height, points", [(200, 40), (3, 40), (0.23, 400)])
def test_poisson_intervals_cover(height, points):
    t, truth = torch.linspace(0, 2, points).double(), torch.tensor([height, 1.0]).double()
    mean = decay(t, *truth)
    result = curve_fit(decay, t, torch.poisson(mean.expand(3000, -1)), 0.8 * truth, loss="poisson")
    low, high = result.band(t[::13])
    for holds in (
        (result.params - truth).abs() < 1.96 * result.errors,
        (low < mean[::13]) & (mean[::13] < high),
    ):
        assert holds.double().mean(0).numpy() == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(
    "loss, noise, points",
    [
        ("linear", 1, 20),
        *((loss, noise, 20) for loss in ("huber", "soft_l1") for noise in (0.3, 1, 10)),
        *(("cauchy", noise, points) for noise in (0.3, 1, 2) for points in (20, 100)),
        *(("arctan", noise, points) for noise in (0.3, 1) for points in (20, 100)),
    ],
)
def test_intervals_cover(loss, noise, points):
    t, truth = torch.linspace(0, 4, points).double(), torch.tensor([100, 1, 10]).double()
    y = decay(t, *truth) + noise * torch.randn(3000, points)
    result = curve_fit(decay, t, y, 0.98 * truth, loss=loss)
    holds = (result.params - truth).abs() < stats.t.ppf(0.975, points - 3) * result.errors
    assert holds.double().mean(0).numpy() == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("loss", ["cauchy", "arctan"])
def test_errors_among_many_minima_are_near_the_scatter(loss):
    t, truth = torch.linspace(0, 4, 20).double(), torch.tensor([100, 1, 10]).double()
    result = curve_fit(decay, t, decay(t, *truth) + 5 * torch.randn(1000, 20), truth, loss=loss)
    scatter = (result.params - truth).abs().median(0)[0] / stats.norm.ppf(0.75)
    ratios = result.errors.median(0)[0] / scatter
    assert ratios.min() > 0.8 and ratios.max() < 1.8
