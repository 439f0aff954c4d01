"""Each way to the Hessian, against a slow reference."""

import pytest
import torch
from helpers import VARIANTS, flat, mlp, mse, reference_derivatives, regression, train
from torch import nn
from torch.nn import functional

from torch_alas import ALAS
from torch_alas.core.options import read_options
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.batch.sampled import sampled_batch
from torch_alas.engine.curvature.hessian import autograd, contraction, layered
from torch_alas.engine.curvature.hessian.dense import DenseCurvature
from torch_alas.engine.objective.evaluation import Objective
from torch_alas.engine.objective.ranks import BatchRanks

pytestmark = pytest.mark.usefixtures("device")


def curvature(closure, model, method, previous=None):
    groups = ALAS(model.parameters(), variant="practical", hessian=method).param_groups
    parameters = FlatParameters(groups)
    objective = Objective(closure, None, parameters, BatchRanks(None, 1.0, parameters), True)
    with sampled_batch(objective, read_options(groups), 0, previous) as batch:
        return batch.curvature()


def assert_exact(closure, model, method, used):
    trained = [p for p in model.parameters() if p.requires_grad]
    result = curvature(closure, model, method)
    assert result.method == used
    expected = reference_derivatives(closure, trained)[1]
    torch.testing.assert_close(result.matrix, expected, rtol=1e-9, atol=1e-11)


def three_layers():
    return nn.ModuleList([nn.Linear(3, 3), nn.Linear(3, 3), nn.Linear(3, 1)]).double()


def chain(m, x):
    return m[2](m[1](m[0](x).tanh()).tanh())


def square(value):
    return value.square().mean()


def input_slope(m, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(chain(m, x).tanh().sum(), x, create_graph=True)[0]


def batch_norm(z):
    return functional.batch_norm(z, None, None, training=True)


PER_SAMPLE = {
    "chain": lambda m, x, y: square(chain(m, x) - y),
    "skip": lambda m, x, y: square(m[2]((h := m[0](x).tanh()) + m[1](h).sin()) - y),
    "gated branches": lambda m, x, y: square(m[2](m[0](x).sigmoid() * m[1](x)) - y),
    "unused layer": lambda m, x, y: square(m[2](m[0](x).tanh()) - y),
    "in place": lambda m, x, y: square(m[2](m[1](m[0](x).relu_()).tanh_()) - y),
    "layer norm": lambda m, x, y: square(m[2](functional.layer_norm(m[0](x), (3,))) - y),
    "sequences": lambda m, x, y: square(chain(m, x.view(5, 8, 3)) - y.view(5, 8, 1)),
    "one sample": lambda m, x, y: square(chain(m, x[0]) - y[0]),
    "softmax": lambda m, x, y: functional.cross_entropy(m[1](m[0](x).tanh()), x.argmax(1)),
    "weighted and masked": lambda m, x, y: (y.exp() * chain(m, x).cosh())[y > 0].sum(),
    "linear": lambda m, x, y: m[0](x).sum(),
}
INTERACTING = {
    "batch norm": (lambda m, x, y: square(m[2](batch_norm(m[0](x)).tanh()) - y), "interact"),
    "pairwise": (lambda m, x, y: square((z := chain(m, x)) - z.T - y), "interact"),
    "root of the mean": (lambda m, x, y: square(chain(m, x) - y).sqrt(), "interact"),
    "derivatives": (lambda m, x, y: square(input_slope(m, x) - y), "derivatives"),
    "shared": (lambda m, x, y: square(m[2](m[0](m[0](x).tanh())) - y), "more than once"),
    "faint penalty": (lambda m, x, y: square(chain(m, x)) + 1e-9 * square(m[0].weight), "penalty"),
    "raw weight": (lambda m, x, y: square(m[2](x @ m[0].weight) - y), "not in a Linear"),
    "pooled": (lambda m, x, y: square(m[2](m[0](x).tanh().mean(0))), "numbers of rows"),
}


@pytest.mark.parametrize("method, used", [("auto", "layered"), ("autograd", "autograd")])
@pytest.mark.parametrize("name", PER_SAMPLE)
def test_per_sample_losses(name, method, used):
    model, (x, y) = three_layers(), regression()
    assert_exact(lambda: PER_SAMPLE[name](model, x, y), model, method, used)


@pytest.mark.parametrize("name", INTERACTING)
def test_broken_premises_fall_back_or_are_explained(name):
    model, (x, y), (loss, reason) = three_layers(), regression(), INTERACTING[name]
    assert_exact(lambda: loss(model, x, y), model, "auto", "autograd")
    with pytest.raises(ValueError, match=f"does not apply.*{reason}.*auto"):
        ALAS(model.parameters(), variant="practical", hessian="layered").step(
            lambda: loss(model, x, y)
        )


@pytest.mark.parametrize("seed", range(12))
def test_random_nets_with_frozen_and_missing_parts_in_small_chunks(seed, monkeypatch):
    torch.manual_seed(seed)
    if seed % 2:
        monkeypatch.setattr(layered, "_STORED_ELEMENTS", 700)
        monkeypatch.setattr(contraction, "_KEPT_ELEMENTS", 0)
        monkeypatch.setattr(contraction, "_CPU_ELEMENTS", 1)
        monkeypatch.setattr(contraction, "_MIN_ROWS", 7)
    widths = torch.randint(1, 10, (2 + seed % 3,)).tolist()
    model = mlp(*widths)
    for layer in model[::2]:
        if torch.rand(()) < 0.25:
            layer.bias = None
    for parameter in list(model.parameters())[1:]:
        parameter.requires_grad_(bool(torch.rand(()) < 0.7))
    x, y = torch.randn(37, widths[0]).double(), torch.randn(37, widths[-1]).double()
    assert_exact(mse(model, x, y), model, "layered", "layered")


def test_a_saturated_float32_loss_stays_layered():
    model, x = nn.Linear(3, 3), torch.eye(3).repeat(20, 1)
    model.weight.data = 13 * torch.eye(3)
    result = curvature(lambda: functional.cross_entropy(model(x), x.argmax(1)), model, "auto")
    assert result.method == "layered"


@pytest.mark.parametrize("budget, vectorised", [(2**26, True), (100, False)])
def test_autograd_vectorises_only_within_its_memory_budget(budget, vectorised, monkeypatch):
    calls, original = [], torch.autograd.functional.hessian
    monkeypatch.setattr(autograd, "_VECTORISED_ELEMENTS", budget)
    monkeypatch.setattr(
        torch.autograd.functional, "hessian", lambda *a, **k: calls.append(k) or original(*a, **k)
    )
    model = mlp(3, 2, 1)
    assert_exact(mse(model, *regression()), model, "autograd", "autograd")
    assert calls == [{"vectorize": vectorised}]


def test_parameters_stay_the_same_leaves_with_their_hooks():
    model, fired = mlp(3, 2, 1), []
    closure, weight = mse(model, *regression()), model[0].weight
    weight.register_hook(lambda _: fired.append("hook"))
    weight.register_post_accumulate_grad_hook(lambda _: fired.append("accumulated"))
    ALAS(model.parameters(), variant="practical", hessian="autograd").step(closure)
    fired.clear()
    closure().backward()
    assert model[0].weight is weight and weight.is_leaf
    assert fired == ["hook", "accumulated"]


@pytest.mark.parametrize("variant", VARIANTS)
def test_both_dense_methods_take_the_same_steps(variant):
    ends = []
    for method in ("autograd", "layered"):
        torch.manual_seed(0)
        model = mlp(3, 3, 2, 1)
        optimizer = ALAS(model.parameters(), variant=variant, hessian=method, weight_decay=0.01)
        train(optimizer, mse(model, *regression()), 8)
        ends.append(flat(model))
    torch.testing.assert_close(*ends, rtol=0, atol=1e-8)


def test_a_singular_system_gets_its_shortest_solution():
    solution = DenseCurvature(torch.ones(2, 2), "autograd").solve(torch.ones(2), 0.0)
    assert solution.tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("activation", [nn.Tanh, nn.Sigmoid, nn.ReLU])
@pytest.mark.parametrize("widths", [(3, 2, 1), (3, 4, 2, 3, 2)])
def test_a_small_chain_needs_no_pass_for_each_unit(widths, activation, monkeypatch):
    monkeypatch.setattr(layered, "_add_delta_terms", pytest.fail)
    model, x = mlp(*widths, activation=activation), regression()[0]
    assert_exact(lambda: model(x).logsumexp(1).square().mean(), model, "auto", "layered")


def hooked(m, x, y):
    hidden = m[0](x).tanh()
    hidden.register_hook(lambda gradient: gradient)
    return functional.mse_loss(m[2](m[1](hidden).tanh()), y)


def classes(m, x, dim):
    return functional.nll_loss(m[2](m[1](m[0](x).relu()).tanh()).log_softmax(dim), x.argmax(1) * 0)


PROVED = {
    "squares": lambda m, x, y: functional.mse_loss(chain(m, x).tanh(), y),
    "backward": lambda m, x, y: functional.huber_loss(chain(m, x)[5:, 0], y[5:, 0]).clone(),
    "logistic": lambda m, x, y: functional.binary_cross_entropy_with_logits(chain(m, x), y.abs()),
    "softmax": lambda m, x, y: classes(m, x, 1),
}
UNPROVED = {
    **{name: loss for name, (loss, _) in INTERACTING.items()},
    "softmax over the rows": lambda m, x, y: classes(m, x, 0),
    "trained target": lambda m, x, y: functional.mse_loss(z := chain(m, x), z.flip(0) * y),
    "centred": lambda m, x, y: functional.mse_loss((z := chain(m, x)) - z.mean(), y),
    "squashed loss": lambda m, x, y: functional.mse_loss(chain(m, x), y).tanh(),
    "trained input": lambda m, x, y: functional.mse_loss(chain(m, x * m[2].weight), y),
    "tied": lambda m, x, y: functional.mse_loss(m[2](m[0](m[0](x).tanh()).tanh()), y),
    "hooked": hooked,
}


@pytest.mark.parametrize("name", PROVED | UNPROVED)
def test_after_a_checked_step_only_a_proved_chain_is_spared_the_check(name, monkeypatch):
    model, (x, y), loss = three_layers(), regression(), (PROVED | UNPROVED)[name]
    expected = reference_derivatives(lambda: loss(model, x, y), list(model.parameters()))[1]
    looks, describe = [], layered._describe
    monkeypatch.setattr(layered, "_describe", lambda graph: looks.append(1) or describe(graph))
    result = curvature(lambda: loss(model, x, y), model, "auto", previous="layered")
    torch.testing.assert_close(result.matrix, expected, rtol=1e-9, atol=1e-11)
    assert bool(looks) == (name in UNPROVED)
