"""Choosing a `SineNet`'s frequencies from the problem's data: its sources, and what it must meet.

With the net's output at zero, each term's residuals are that data. A Gaussian process is fitted to
them, with a length for each input, and its slopes show how fast the data varies along each.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product

import torch
from torch import Tensor, nn

from torch_alas.core.messages import LOG
from torch_alas.engine.closures.trials import error_of
from torch_alas.nets import SineNet, choose_frequencies, is_unchosen
from torch_alas.pinn.calls import Sampled, sampled
from torch_alas.pinn.equations import PinnProblem

# The larger number resolves about ten periods in two inputs.
_MOST_POINTS = 300
_FEWEST_POINTS = 20
_RATES = 0.5, 1, 2, 4, 8, 16, 32  # The inverse lengths that are tried, in half boxes.
_NOISES = 1e-6, 0.03  # These shares of the kernel's variance suit a formula, and measurements.
_EXPLAINED = 0.8  # Data that the process predicts less of is noise, or is too sparse to tell.


@contextmanager
def with_frequencies(model: nn.Module, problem: PinnProblem, points: Tensor) -> Iterator[None]:
    """Choose for each `SineNet` that leaves it open. After an error, each is as it was."""
    nets = [each for each in model.modules() if isinstance(each, SineNet) and is_unchosen(each)]
    firsts = {p: p.detach().clone() for net in nets for p in net.parameters()}
    try:
        terms = _data(nets, problem, points)
        for net in nets:
            own = [_frequencies(each) for term in terms for each in term if each.net is net]
            seen = torch.stack([torch.zeros(len(net.centre), device="cpu"), *own]).amax(0)
            chosen = ", ".join(f"{each:.3g}" for each in choose_frequencies(net, seen))
            LOG.info("The SineNet's frequencies are %s.", chosen)
        yield
    except BaseException:
        for parameter, values in firsts.items():
            parameter.detach().copy_(values)
        raise


def _data(nets: list[SineNet], problem: PinnProblem, points: Tensor) -> list[list[Sampled]]:
    lasts = {p: p.detach().clone() for net in nets for p in net.layers[-1].parameters()}
    found: list[list[Sampled]] = []
    try:
        for parameter in lasts:
            parameter.detach().zero_()
        if nets:
            error_of(lambda: found.extend(sampled(lambda: problem.terms(points), nets, points)))
    finally:
        for parameter, values in lasts.items():
            parameter.detach().copy_(values)
    return found


def _frequencies(term: Sampled) -> Tensor:
    """Give the data's root mean square slope along each input, over its own spread."""
    net = term.net
    assert isinstance(net, SineNet)
    order = torch.randperm(
        len(term.points), generator=torch.Generator().manual_seed(0), device="cpu"
    )
    x = ((term.points.to(net.centre) - net.centre) * net.scale).cpu().double()[order[:_MOST_POINTS]]
    y = term.values.cpu().double()[order[:_MOST_POINTS]]
    spreads = y.std(0) if len(y) >= _FEWEST_POINTS else torch.zeros_like(y[0])
    is_varying = spreads > torch.finfo(term.values.dtype).eps ** 0.5 * y.abs().amax(0)
    if not is_varying.any():
        return torch.zeros_like(x[0])
    y = ((y - y.mean(0)) / spreads)[:, is_varying]
    offsets = x[:, None] - x
    rates, noise = _likeliest(offsets.square(), y)
    kernel = _kernel(offsets.square(), rates)
    inverse = torch.cholesky_inverse(_factor(kernel, noise))
    weights = inverse @ y
    left_out = (weights / inverse.diagonal()[:, None]).square().mean(0)  # Each from the others.
    slopes = torch.einsum("ijd,jc->idc", kernel[:, :, None] * offsets * rates**2, weights)
    return (slopes.square().mean(0).sqrt() * (left_out < 1 - _EXPLAINED)).amax(1)


def _likeliest(squares: Tensor, y: Tensor) -> tuple[Tensor, float]:
    """Search for one rate for all the inputs, and then for each input's own."""

    def misfit(rates: Tensor, noise: float) -> float:
        factor = _factor(_kernel(squares, rates), noise)
        size = torch.linalg.solve_triangular(factor, y, upper=False).square().mean()
        found = (size.log() / 2 + factor.diagonal().log().mean()).item()
        return found if math.isfinite(found) else math.inf

    alike = (torch.full_like(squares[0, 0], rate) for rate in _RATES)
    rates, noise = min(product(alike, _NOISES), key=lambda pair: misfit(*pair))
    for place in range(len(rates)) if len(rates) > 1 else ():
        is_own = torch.arange(len(rates), device="cpu") == place
        trials = (rates.masked_fill(is_own, rate) for rate in _RATES)
        rates = min(trials, key=lambda each: misfit(each, noise))
    return rates, noise


def _kernel(squares: Tensor, rates: Tensor) -> Tensor:
    return (squares @ (rates**2 / -2)).clamp_(min=-40).exp_()  # Smaller entries would be slow.


def _factor(kernel: Tensor, noise: float) -> Tensor:
    identity = torch.eye(len(kernel), dtype=kernel.dtype, device="cpu")
    return torch.linalg.cholesky_ex(kernel + noise * identity).L
