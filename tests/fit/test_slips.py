"""Input that would be read in another sense than the user's, and coefficients with no optimum."""

import warnings

import numpy as np
import pytest
import torch
from helpers import Function, NumpyExp, assert_unchanged, mlp, point, regression, snapshot
from torch import nn
from torch.nn import functional

from torch_alas import ALAS, ALASWarning, covariance, curve_fit, fit, solve

pytestmark = pytest.mark.filterwarnings("error")


def briefly(model=None, loss=functional.mse_loss, data=None, **options):
    model, data = model or mlp(3, 2, 1), data or regression()
    return fit(model, loss, *data, **{"max_steps": 3, "progress": False} | options)


def solved(equations=lambda net, t: net(t) - t, conditions=None, outputs=1, **options):
    net = mlp(1, 4, outputs)
    options |= dict(conditions=conditions and (lambda: conditions(net)), max_steps=1)
    warnings.filterwarnings("ignore", "ALAS's solve has ended early")  # It has only one step.
    return solve(net, lambda t: equations(net, t), lambda n: torch.rand(n, 1), **options)


def bounded(bounds):
    return ALAS([point(1.0, 1.0)], variant="adaptive", bounds=bounds)


def line(bounds):
    return curve_fit(lambda x, a, b: a + b * x, T, 1 + 2 * T, bounds=bounds)


def perceptual(net, output, y):
    return (net(output) - net(y)).square().mean()


def scaled(scale):
    return lambda output, y: (scale * output - y).square().mean()


def decaying(rate):
    return lambda net, t: net(t) - (-rate * t).exp()


def from_a_time_that_is_one_number():
    start = point(0.0)
    return solved(conditions=lambda net: torch.autograd.grad(net(start), start, create_graph=True))


def errors(kind, closure):
    p = point(0.0)
    return covariance([p], **{kind: lambda: closure(p)})


T = torch.linspace(-1, 1, 40).double()
SLIPS = {
    "a list of pairs": (lambda: bounded([(0, 10), (1, 20)]), "lows"),
    "a tuple of pairs": (lambda: bounded(((0, 10), (1, 20))), "lows"),
    "equal pairs": (lambda: bounded(([0, 10], [0, 10])), "lows"),
    "curve_fit's pairs": (lambda: line([(0, 10), (1, 20)]), "two ways"),
    "curve_fit's open pairs": (lambda: line(((0, None), (0, None))), "two ways"),
    "a net in the loss": (lambda: briefly(loss=Function(perceptual, mlp(1, 2))), "does not list"),
    "a parameter beside a function": (lambda: briefly(loss=scaled(point(1.0))), "does not list"),
    "an unknown coefficient": (lambda: solved(decaying(point(1.0))), "does not list"),
    "in a metric": (
        lambda: briefly(validation=0.5, metric=lambda a, b: (a - b[:, 0]).abs().mean()),
        "each pair of 20 rows",
    ),
    "a metric": (lambda: briefly(callback=lambda record: record.loss), "callback"),
    "a record": (lambda: solved(callback=lambda record: record), "callback"),
    "weights in the loss": (
        lambda: briefly(loss=lambda a, b: (T.abs() * (a - b).square()).mean()),
        "each pair of 40 rows",
    ),
    "a column of y": (
        lambda: briefly(
            loss=lambda a, b: (a - b[:, 0]).square().mean(), data=(T.repeat(3, 1).T,) * 2
        ),
        "each pair of 40 rows",
    ),
    "in the model": (
        lambda: briefly(
            Function(lambda m, x: m(x) + x[:, 0], mlp(3, 1)), lambda a, b: (a - b).square().mean()
        ),
        "each pair of 40 rows",
    ),
    "in a condition": (lambda: solved(conditions=lambda net: net(T[:, None]) - T), "each pair"),
    "flattened": (
        lambda: errors("residuals", lambda p: (p * T[:, None] ** 2 - T).flatten()),
        "each pair",
    ),
    "in a likelihood": (
        lambda: errors(
            "nll", lambda p: -torch.distributions.Normal(p + 0 * T[:, None], 1).log_prob(T).sum()
        ),
        "each pair",
    ),
}
HARMLESS = {
    "Adam's rate": (lambda: briefly(lr=1e-3), "not a learning rate"),
    "patience in fit": (lambda: briefly(validation=0.2, patience=5), "early stopping"),
    "patience in solve": (lambda: solved(patience=5), "early stopping"),
    "deep in a step": (
        lambda: briefly(loss=lambda a, b: (NumpyExp.apply(a) - a * b + a * a).mean()),
        "NumpyExp",
    ),
}
MEANT = {
    "curve_fit's bounds": lambda: bounded(([0, 1], [5, 10])),
    "bounds that cannot be pairs": lambda: bounded([(0, 0), (10, 10)]),
    "SciPy's bounds": lambda: line(((0, 1), (5, 10))),
    "a time that is one number": from_a_time_that_is_one_number,
    "NumPy's True": lambda: briefly(callback=lambda record: np.float64(record.loss) > 0),
    "torch's True": lambda: briefly(callback=lambda record: torch.tensor(True)),
    "the paper's patience": lambda: briefly(patience=5),
    "a ranking loss": lambda: briefly(
        loss=lambda a, b: (a - a[:, 0] - (b - b[:, 0])).square().mean()
    ),
    "as many classes as probe rows": lambda: briefly(
        mlp(1, 17), functional.cross_entropy, (T[:, None], torch.arange(40) % 17)
    ),
    "a square image": lambda: errors(
        "residuals", lambda p: p * (T[:, None] + 2 * T) - torch.eye(40) * T.flip(0).abs()
    ),
    "a kernel": lambda: solved(conditions=lambda net: (T[:, None] - 2 * T).cos() @ net(T[:, None])),
    "256 equations": lambda: solved(lambda net, t: net(t) - t * torch.arange(256), outputs=256),
}


@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_is_refused(name):
    call, text = SLIPS[name]
    with pytest.raises((TypeError, ValueError), match=text):
        call()


def test_a_callback_that_returns_a_metric_leaves_the_weights_as_they_were():
    before = snapshot(model := mlp(3, 2, 1))
    with pytest.raises(TypeError, match="callback"):
        briefly(model, callback=lambda record: record.loss)
    assert_unchanged(model, before)


@pytest.mark.parametrize(
    "metric",
    [
        lambda z, y: (z[:, 0] - y).abs().mean(),
        lambda z, y: (z - y).abs().mean(),
        lambda z, y: np.abs(z.numpy().ravel() - y.numpy()).mean(),
        lambda z, y: np.abs(z.numpy() - y.numpy()).mean(),
    ],
)
def test_a_metric_gets_y_in_the_shape_that_it_was_written_for(metric):
    (x, y), model = regression(), mlp(3, 1)
    history = briefly(model, data=(x, y[:, 0]), validation=(x, y[:, 0]), metric=metric, max_steps=1)
    assert history[-1].validation_metric == pytest.approx((model(x) - y).abs().mean().item())


@pytest.mark.parametrize("form", ["table", "one feature", "two inputs", "dataset", "sparse"])
def test_copies_of_a_row_stay_on_one_side_of_the_split(form):
    x, y = (each.repeat(5, 1) for each in regression(60))
    data = {
        "one feature": (x[:, 0], y),
        "two inputs": ((x[:, :1], x[:, 1:]), y),
        "dataset": (torch.utils.data.TensorDataset(x, y),),
        "sparse": (x.to_sparse(), y),
    }.get(form, (x, y))
    model, seen = (
        Function(lambda net, first, *_: net(first.view(len(first), -1)[:, :1]), mlp(1, 1)),
        [],
    )
    briefly(model, data=data, validation=0.2, metric=lambda _, y: seen.append(y) or 0.0)
    assert seen[-1].unique(return_counts=True)[1].tolist() == [5] * 12


@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_slip_gets_one_warning_at_the_callers_line(name):
    call, text = HARMLESS[name]
    with pytest.warns(ALASWarning, match=text) as heard:
        call()
    assert [each.filename for each in heard] == [__file__]


@pytest.mark.parametrize("name", MEANT)
def test_what_is_meant_gets_none(name):
    assert MEANT[name]() is not None


@pytest.mark.parametrize("bounds", [[(0, None), (0, None)], [(0, 1)] * 3])
def test_pairs_that_have_no_other_reading_are_refused(bounds):
    with pytest.raises(ValueError, match=r"write \(lows, highs\)"):
        bounded(bounds)


def test_a_function_in_place_of_a_module():
    with pytest.raises(TypeError, match="nn.Module"):
        briefly(torch.sin, params=[point(1.0)])


@pytest.mark.parametrize(
    "embed",
    [
        lambda table, ids: sum(table(each) for each in ids),
        lambda table, ids: table(torch.stack(ids, 1)).sum(1),
        lambda table, ids: sum(table.weight[each + 0] for each in ids),
    ],
)
@pytest.mark.parametrize("measurements", [0, 7])
def test_many_integer_inputs(embed, measurements):
    def forward(parts, *tables):
        ids, others = tables[measurements:], tables[:measurements]
        return embed(parts[0], ids) + (parts[1](torch.cat(others, 1)) if others else 0)

    model = Function(forward, nn.ModuleList([nn.Embedding(5, 1), nn.Linear(7, 1)]))
    tables = tuple(torch.randint(5, (200,)) for _ in range(measurements + 8))
    history = fit(model, nn.MSELoss(), tables, sum(tables).float(), max_steps=30, progress=False)
    assert history[-1].new_loss < 1e-6


def test_ctrl_c_leaves_the_weights_that_did_best_on_held_out_rows():
    (x, _), seen, model = regression(200, 10), [], mlp(10, 32, 1)
    y = x[:, :1] + torch.randn(200, 1)

    def callback(record):
        seen.append(record.validation_loss or np.inf)
        if len(seen) == 15:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(model, nn.MSELoss(), x[:150], y[:150], validation=(x[150:], y[150:]), callback=callback)
    assert seen[-1] > 1.2 * min(seen)
    assert functional.mse_loss(model(x[150:]), y[150:]).item() == pytest.approx(min(seen))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("coding", ["one-hot", "as the reference", "standardised", "embedding"])
@pytest.mark.parametrize("family", ["poisson", "logistic", "softmax"])
def test_a_coefficient_that_runs_off_to_infinity(family, coding, dtype):
    groups, outputs = torch.arange(600) % 5, 3 if family == "softmax" else 1
    loss, y = {
        "poisson": (nn.PoissonNLLLoss(), torch.poisson(1.0 + groups)),
        "logistic": (nn.BCEWithLogitsLoss(), torch.rand(600) < (1 + groups) / 7),
        "softmax": (nn.CrossEntropyLoss(), torch.randint(3, (600,))),
    }[family]
    x = torch.cat([functional.one_hot(groups), torch.randn(600, 2)], 1)
    x = {"as the reference": x[:, 1:], "standardised": (x - x.mean(0)) / x.std(0)}.get(coding, x)

    def run(y):
        if coding == "embedding":
            return fit(nn.Embedding(5, outputs).to(dtype), loss, groups, y, progress=False)
        return fit(nn.Linear(x.shape[1], outputs).to(dtype), loss, x, y, progress=False)

    assert run(y).reason == "converged"
    with pytest.warns(ALASWarning, match="no minimiser"):
        assert run(y * (groups > 0)).reason == "converged"
