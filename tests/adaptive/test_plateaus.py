"""Saturated activations and weakly active bounds, where a zero gradient is no minimum."""

import pytest
import torch
from helpers import Function, flat, minimised, point, quiet, train
from torch import nn
from torch.nn import functional

from torch_alas import ALAS, ALASWarning, fit

COLUMNS = {"year": lambda n: 2000 + 20 * torch.rand(n), "income": lambda n: 5e4 * torch.randn(n)}
HEADS = {
    "sigmoid": (lambda: nn.Sequential(nn.Linear(2, 1), nn.Sigmoid()), nn.BCELoss()),
    "by hand": (lambda: Function(lambda m, x: m(x).sigmoid(), nn.Linear(2, 1)), nn.BCELoss()),
    "tanh": (lambda: nn.Sequential(nn.Linear(2, 1), nn.Tanh()), nn.MSELoss()),
    "softmax": (
        lambda: nn.Sequential(nn.Linear(2, 2), nn.Softmax(1)),
        lambda p, y: functional.nll_loss((p + 1e-9).log(), y[:, 0].long()),
    ),
}


def labelled(column):
    x = torch.stack([COLUMNS[column](400), torch.randn(400)], 1)
    return x, (2 * x[:, 1:]).sigmoid().bernoulli()


@pytest.mark.parametrize("options", [{}, {"eps": 1e-5}])
@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("name", HEADS)
def test_a_saturated_output_reaches_the_optimum(name, column, options):
    (x, y), (make, loss) = labelled(column), HEADS[name]
    standard = ((x - x.mean(0)) / x.std(0)).double()
    best = minimised(make().double(), lambda m: loss(m(standard), y.double()))
    for _ in range(3):
        with quiet():
            fit(model := make(), loss, x, y, progress=False, **options)
        assert loss(model(x), y) < 1.01 * loss(best(standard), y.double())


def test_one_saturated_output_among_several():
    x, model = torch.randn(200, 2).double(), nn.Sequential(nn.Linear(2, 12), nn.Sigmoid()).double()
    y = (x @ torch.randn(2, 12).double()).sigmoid()
    model[0].bias.data[0] = 800
    optimizer = ALAS(model.parameters(), variant="adaptive")
    with quiet():
        train(optimizer, lambda: functional.mse_loss(model(x), y), 80)
    torch.testing.assert_close(model(x), y)


@pytest.mark.parametrize("variant", ["adaptive", "practical"])
@pytest.mark.parametrize("activation", [nn.Tanh, nn.Sigmoid, nn.ReLU, nn.Hardtanh, nn.Softplus])
def test_a_layer_that_passes_no_gradient_is_a_stall(activation, variant):
    x = torch.randn(100, 1).double()
    model = nn.Sequential(nn.Linear(1, 3), activation(), nn.Linear(3, 1)).double()
    model[0].weight.data.fill_(0.1), model[0].bias.data.fill_(-1e4)
    model[2].weight.data.fill_(1.0)
    with pytest.warns(ALASWarning, match=f"plateau.* {activation.__name__[:2].title()}"):
        history = fit(model, nn.MSELoss(), x, 5 + x.square(), variant=variant, progress=False)
    assert history.reason == "stalled"


def test_a_peak_that_starts_far_from_the_data():
    t, p = torch.linspace(100, 101, 50).double(), point(1.0, 300.0, 0.0)
    y = torch.exp(-(((t - 100.5) / 0.1) ** 2))
    optimizer = ALAS([p], variant="adaptive", patience=0)
    with pytest.warns(ALASWarning, match="plateau.* Exp"):
        train(optimizer, lambda: (p[0] * (-((t - p[1]) ** 2)).exp() + p[2] - y).square().mean(), 20)
    assert not optimizer.converged


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "start, loss",
    [
        ([1e13], lambda p, t: (p * (-30 - t).exp() - 1 + t.sin() / 2).square().mean()),
        ([1.0], lambda p, t: (p - 2 - t).square().mean() + torch.relu(-p).sum()),
        ([1.0], lambda p, t: (p.clamp(min=0) + 1 + t).square().mean()),
        ([0.0], lambda p, t: functional.binary_cross_entropy(p.sigmoid(), 1e-5 + 0 * t[:1])),
    ],
)
def test_flat_parts_that_hide_nothing(start, loss):
    p, t = point(*start), torch.linspace(0, 1, 20).double()
    optimizer = ALAS([p], variant="adaptive", patience=0)
    train(optimizer, lambda: loss(p, t), 60)
    assert optimizer.converged


def test_weights_that_a_hook_holds_are_not_shrunk():
    (x, y), model = labelled("year"), HEADS["sigmoid"][0]()
    model[0].weight.data.fill_(1.0)
    model[0].weight.register_hook(torch.zeros_like)
    with pytest.warns(ALASWarning):
        assert fit(model, nn.BCELoss(), x, y, progress=False).reason == "stalled"
    assert flat(model)[:2].tolist() == [1, 1]


@pytest.mark.parametrize("options", [{}, {"eps": 1e-8}, {"hessian": "matrix-free"}])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("units", [1e-6, 1, 1e6])
def test_a_saddle_in_a_corner_of_the_box(units, sign, options):
    t = torch.linspace(0, 8, 60).double()
    y, scales = 4 * torch.exp(-0.5 * t) + 1, sign * torch.tensor([units, 1, 1]).double()
    p = (torch.tensor([0, 0, y.mean() + 1e-12]) * scales).requires_grad_()

    def loss():
        a, k, c = p / scales
        return (a * torch.exp(-k * t) + c - y).square().mean()

    with quiet():
        train(ALAS([p], variant="adaptive", bounds=(0, None)[::sign], **options), loss, 150)
    assert (p / scales).tolist() == pytest.approx([4, 0.5, 1], abs=1e-3)


def test_negative_curvature_into_the_box_behind_a_lower_one_out_of_it():
    hessian = torch.tensor([[1, 9, 3], [9, 1, -2], [3, -2, 1]]).double()
    p = point(0.0, 0.0, 0.0)
    train(ALAS([p], variant="adaptive", bounds=(0, 1)), lambda: 1 + p @ hessian @ p, 20)
    assert p.tolist() == [0, 1, 1]


def test_a_corner_whose_negative_curvature_points_out_is_a_minimum():
    p = point(0.0, 0.0)
    optimizer = ALAS([p], variant="adaptive", bounds=(0, None), patience=0)
    optimizer.step(lambda: 1 + p[0] * p[1])
    assert optimizer.converged and p.tolist() == [0, 0]
