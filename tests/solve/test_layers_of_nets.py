"""Layers beyond plain ones: their Jacobian against autograd's, and the warning for the rest."""

import warnings

import pytest
import torch
from nets import LAYERS, custom, net_of
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm

from torch_alas import ALASWarning, solve
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures.graph import Graph, Trace
from torch_alas.engine.closures.plain_layers import PlainLayers
from torch_alas.engine.curvature.jacobian.linearisation import linearise
from torch_alas.engine.curvature.residuals import find_terms

pytestmark = pytest.mark.filterwarnings("ignore:ALAS's solve has ended early")


def slope(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def heat(net, x):
    first = slope(net(x), x)
    return first[:, 1] - slope(first[:, 0], x)[:, 0]


def run(net, steps):
    edge = torch.rand(60, 2).double() * torch.tensor([1, 0])
    conditions = lambda: net(edge) - edge[:, :1].sin()  # noqa: E731
    arguments = net, lambda x: heat(net, x), lambda n: torch.rand(n, 2)
    return solve(*arguments, conditions=conditions, max_steps=steps, progress=False)


@pytest.mark.parametrize("name", LAYERS)
def test_the_jacobian_is_autograds_in_a_few_passes(name):
    net, x = net_of(LAYERS[name], 5), torch.rand(14, 2).double().requires_grad_()
    with PlainLayers():
        terms = heat(net, x), net(x.detach()[:7])[:, 0] - net(x.detach()[7:])[:, 0]
    flat = FlatParameters([{"params": list(net.parameters()), "weight_decay": 0}])
    graph = Graph(sum(each.square().sum() / 2 for each in terms), flat, Trace([], []))
    found = find_terms(graph)
    jacobian = linearise(graph, found, max_passes=2, may_guess=False).jacobian
    rows = (r for term in found for r in term.values)
    grads = (
        torch.autograd.grad(r, flat.tensors, retain_graph=True, allow_unused=True) for r in rows
    )
    expected, vector = (
        torch.stack([flat.flatten(g) for g in grads]),
        torch.randn(flat.size).double(),
    )
    torch.testing.assert_close(torch.cat(list(jacobian.dense_rows())), expected)
    torch.testing.assert_close(jacobian.multiply(vector), expected @ vector)
    torch.testing.assert_close(jacobian.transposed(vector[:21]), vector[:21] @ expected)


@pytest.mark.parametrize("name", ["weight norm", "factorised", "layer norm", "slopes", "einsum"])
def test_solve_takes_gauss_newton_steps_with_no_warning(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*fast path")
        history = run(net_of(LAYERS[name], 20), 10)
    assert {record.hessian for record in history} == {"gauss-newton"}
    assert history[-1].validation_loss < 1e-5


@pytest.mark.parametrize("name", ["layer norm", "rms norm", "einsum", "einsum, weight first"])
def test_a_rewritten_layer_has_its_own_values_and_a_right_third_derivative(name):
    net, x = net_of(LAYERS[name], 5), torch.rand(4, 2).double().requires_grad_()
    with PlainLayers() as mode:
        values = net(x)
        assert torch.autograd.gradcheck(lambda x: heat(net, x), x)
    torch.testing.assert_close(values, net(x))
    assert mode.was_used


SLOW = {
    r"2 \(Custom\)": custom(lambda m, x: nn.Linear.forward(m, x) / m.s),
    r"2 \(ParametrizedLinear\)": lambda i, o: spectral_norm(nn.Linear(i, o)).eval(),
    r"2.1 \(BatchNorm1d\)": lambda i, o: nn.Sequential(
        nn.Linear(i, o), nn.BatchNorm1d(o, affine=False)
    ),
}


@pytest.mark.parametrize("name", SLOW)
def test_a_layer_off_the_fast_path_is_named(name):
    net = net_of(SLOW[name], 10)
    with pytest.warns(ALASWarning, match=f"no fast path.*{name}"):
        solve(net, net, lambda n: torch.rand(n, 2), max_steps=0, progress=False)
