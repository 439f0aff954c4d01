"""`fit` on nets: their steps, their end, their decay, and data in any units."""

from functools import partial

import pytest
import torch
from helpers import flat, mlp
from torch import nn
from torch.nn import functional

import torch_alas
from torch_alas import ALAS

fit, MSE = partial(torch_alas.fit, progress=False), functional.mse_loss
pytestmark = pytest.mark.filterwarnings("error:ALAS")


def noisy(rows, noise=0.3):
    x = torch.randn(rows, 5).double()
    return x, torch.sin(2 * x[:, :1]) + x[:, 1:2] * x[:, 2:3] / 2 + noise * torch.randn(rows, 1)


def net(outputs=1):
    return mlp(5, 32, 32, outputs, activation=nn.ReLU)


def line_error(x, y, test, targets):
    x, test = (functional.pad(each, (0, 1), value=1) for each in (x, test))
    return MSE(test @ torch.linalg.lstsq(x, y).solution, targets)


def test_the_steps_are_the_optimizers_on_the_batches_that_the_model_sees():
    (x, y), model, batches = noisy(800), net(), []
    twin = net()
    twin.load_state_dict(model.state_dict())

    def loss(outputs, targets):
        if len(targets) == 100 and not (batches and torch.equal(batches[-1], targets)):
            batches.append(targets)
        return MSE(outputs, targets)

    history, optimizer = fit(model, loss, x, y, max_steps=16), ALAS(twin.parameters())
    for targets in batches:
        rows = (targets == y.T).nonzero()[:, 1]
        optimizer.step(partial(lambda rows: MSE(twin(x[rows]), y[rows]), rows))
    assert torch.equal(flat(model), flat(twin)) and history[-1].hessian == "whitened"
    assert torch.equal(torch.cat(batches[:8]).sort(0)[0], y.sort(0)[0])  # A pass has each row once.


def test_with_no_budget_it_stops_before_it_overfits_and_ends_on_all_the_rows():
    (x, y), errors, seen = noisy(3400, 0.5), [], []
    for options in {"max_steps": 1500}, {}:
        model = net()
        loss = lambda z, t: seen.append(t) or MSE(z, t)  # noqa: E731
        history = fit(model, loss, x[:400], y[:400], **options)
        errors.append(MSE(model(x[400:]), y[400:]))
    assert errors[1] < 0.9 * errors[0] and history.reason == "validation" and len(history) < 1500
    assert len(torch.cat(seen[-24:]).unique()) == 400


@pytest.mark.parametrize(
    "loss_fn",
    [MSE, lambda z, y: 3 * MSE(z, y) + 1000, nn.MSELoss(reduction="sum")],
    ids=["mean", "constant", "sum"],
)
def test_a_chosen_decay_beats_early_stopping(loss_fn):
    ratios = []
    for seed in range(3):
        torch.manual_seed(seed)
        (x, y), errors = noisy(3400), []
        for options in {"validation": 0.15}, {"weight_decay": "auto"}:
            model = mlp(5, 32, 32, 1)
            history = fit(model, loss_fn, x[:400], y[:400], **options)
            errors.append(MSE(model(x[400:]), y[400:]).item())
        assert history.reason == "converged" and history.weight_decay > 0
        ratios.append(errors[1] / errors[0])
    assert max(ratios) < 1 and sum(ratios) / len(ratios) < 0.92


@pytest.mark.parametrize("options", [{"weight_decay": "auto"}, {}], ids=["auto", "plain"])
@pytest.mark.parametrize(
    "scale, shift, price, base",
    [([1e-3, 1, 1e3, 30, 1], [0, 0, 5e3, 2e3, 0], 1, 0), (1, 0, 1e5, 4e5), (1e-3, 0, 1e-4, 0)],
    ids=["inputs", "prices", "tiny"],
)
def test_the_datas_units_do_not_matter(scale, shift, price, base, options):
    (x, y), errors = noisy(2600), []
    for inputs, factor, offset in (
        (x, 1, 0),
        (x * torch.tensor(scale) + torch.tensor(shift), price, base),
    ):
        torch.manual_seed(0)
        model, inputs = net().float(), inputs.float()
        fit(model, MSE, inputs[:600], factor * y[:600] + offset, max_steps=300, **options)
        errors.append(MSE((model(inputs[600:]).double() - offset) / factor, y[600:]))
        assert not any(layer._forward_hooks or layer._forward_pre_hooks for layer in model)
    assert errors[1] < 1.15 * errors[0] < 0.6 * line_error(x[:600], y[:600], x[600:], y[600:])


def test_a_net_that_was_trained_in_odd_units_goes_on_from_its_weights():
    (x, y), model = noisy(600), net()
    x, y = 100 * x + 500, 1e4 * y
    fit(model, MSE, x, y, max_steps=200)
    before = MSE(model(x), y).item()
    assert fit(model, MSE, x, y, max_steps=1)[0].loss < 2 * before < y.var()


def test_a_weight_that_is_used_outside_its_layer_keeps_its_units():
    class Tied(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.last = nn.Linear(5, 120), nn.Linear(5, 1)

        def forward(self, x):
            return self.last(self.first(x).tanh() @ self.first.weight)

    (x, y), model = noisy(32), Tied().double()
    loss = MSE(model(50 * x), y).item()
    assert fit(model, MSE, 50 * x, y, max_steps=1)[0].loss == pytest.approx(loss)


def test_a_classifier_with_dropout_and_batch_norm_beats_a_line():
    x, y = noisy(3400)
    y, line = (y[:, 0] > 0).long(), mlp(5, 2)
    layers = nn.Linear(5, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.1), nn.Linear(32, 2)
    model, losses = nn.Sequential(*layers).double(), []
    for each in line, model:
        fit(each, functional.cross_entropy, x[:400], y[:400], weight_decay="auto")
        losses.append(functional.cross_entropy(each.eval()(x[400:]), y[400:]))
    assert losses[1] < 0.8 * losses[0]


@pytest.mark.parametrize(
    "make", [partial(mlp, 30, 12), partial(mlp, 30, 64, 12)], ids=["head", "net"]
)
@pytest.mark.parametrize("each", [1, 2])
def test_one_or_two_rows_in_each_class(make, each):
    centres, model = torch.randn(12, 30).double(), make()
    y = torch.arange(12).repeat(100 + each)
    x, rows = centres[y] + 0.5 * torch.randn(len(y), 30), 12 * each
    fit(model, functional.cross_entropy, x[:rows], y[:rows], weight_decay="auto")
    assert functional.cross_entropy(model(x[rows:]), y[rows:]) < 0.2


def test_a_few_alike_rows_of_a_rare_class_do_not_make_a_head_too_sure():
    x, direction = torch.randn(3000, 20).double(), torch.eye(20)[0]
    y = (torch.arange(3000) % 200 == 0).double()[:, None]
    x[::200] += torch.cat([torch.full((6, 1), 5.0), torch.rand(9, 1) * 4]) * direction
    loss, losses = nn.BCEWithLogitsLoss(pos_weight=torch.tensor(200.0)), []
    for decay in "auto", 1e-7:
        fit(model := mlp(20, 1), loss, x[:1200], y[:1200], weight_decay=decay)
        losses.append(loss(model(x[1200:]), y[1200:]))
    assert losses[0] < 0.3 * losses[1]


def test_a_model_with_no_layer_ends_at_its_optimum():
    class Curve(nn.Module):
        def __init__(self):
            super().__init__()
            self.p = nn.Parameter(torch.ones(3).double())

        def forward(self, x):
            return self.p[0] * torch.exp(-self.p[1] * x) + self.p[2]

    for rows in 100, 400:
        x, model = torch.randn(rows, 1).double(), Curve()
        y = 3 * torch.exp(-x / 2) + 2 + torch.randn(rows, 1) / 100
        history = fit(model, MSE, x, y, weight_decay="auto")
        assert model.p.tolist() == pytest.approx([3, 0.5, 2], rel=0.02)
        assert history.reason == "converged" and len(history) < 100


def test_a_small_net_on_ample_rows_takes_them_all_and_needs_no_decay():
    history = fit(mlp(5, 3, 1), MSE, *noisy(2500), max_steps=60, weight_decay="auto")
    assert history[-1].batch_size == 2500 and history.weight_decay == 0


def test_a_groups_own_decay_stands():
    (x, y), model = noisy(200), mlp(5, 8, 1)
    first, last = model[0].parameters(), model[-1].parameters()
    groups = [{"params": first, "weight_decay": 1e4}, {"params": last}]
    fit(model, MSE, x, y, params=groups, weight_decay="auto")
    assert model[0].weight.abs().mean() < 1e-2 < model[-1].weight.abs().mean()


@pytest.mark.parametrize("decay", [0.0, "auto"])
def test_the_users_rows_and_metric_choose_the_weights(decay):
    (x, y), model = noisy(500), net()
    options = dict(validation=(x[200:], y[200:]), metric=functional.l1_loss, weight_decay=decay)
    history = fit(model, MSE, x[:200], y[:200], **options)
    best = min((r.validation_metric, r.validation_loss) for r in history if r.validation_loss)
    found = [loss(model(x[200:]), y[200:]).item() for loss in (functional.l1_loss, MSE)]
    assert found == pytest.approx(best) and history.reason == "validation"


def test_a_nets_held_out_loss_is_exact_under_class_weights():
    x, y = noisy(3000)
    y, order = torch.bucketize(y[:, 0], torch.tensor([0.0, 1.0])).sort()
    x, loss, model = x[order], nn.CrossEntropyLoss(torch.tensor([1.0, 5, 0.2]).double()), net(3)
    history = fit(model, loss, x[::5], y[::5], validation=(x, y), max_steps=20)
    assert history[-1].validation_loss == pytest.approx(loss(model(x), y).item(), rel=1e-12)


def test_a_large_net_whose_rows_are_in_order_gets_them_all():
    class Series(nn.Module):
        def __init__(self):
            super().__init__()
            self.filter, self.out = nn.Conv1d(5, 64, 3, padding=1), nn.Linear(64, 1)

        def forward(self, x):
            return self.out(self.filter(x.T).T.relu())

    x, model = torch.randn(300, 5), Series()
    history = fit(model, MSE, x, x[:, :1].roll(1, 0), max_steps=60)
    assert {record.batch_size for record in history} == {300} and history[-1].loss < 0.05


def test_a_loss_that_is_never_finite_stalls():
    (x, y), model = noisy(300), net()
    before = flat(model)
    with pytest.warns(RuntimeWarning, match="finite"):
        history = fit(model, lambda z, _: (z - 100).log().mean(), x, y, weight_decay="auto")
    assert history.reason == "stalled" and len(history) <= 20 and torch.equal(flat(model), before)


@pytest.mark.parametrize("make", [partial(mlp, 5, 3), partial(net, 3)], ids=["head", "net"])
@pytest.mark.parametrize("form", [tuple, dict])
def test_several_targets_train_as_one_table_of_them_does(make, form):
    x, y = noisy(300)
    labels, given = (y[:, 0] > 0).long(), set()

    def loss(z, parts):
        values, classes = parts.values() if form is dict else parts
        given.add((type(parts), values.dtype, classes.dtype))
        return MSE(z[:, :1], values) + functional.cross_entropy(z[:, 1:], classes)

    def joined(z, table):
        return MSE(z[:, :1], table[:, :1]) + functional.cross_entropy(z[:, 1:], table[:, 1].long())

    def metric(z, parts):
        return loss(z, parts)

    targets, found = (y.numpy(), labels.int()), []
    targets = dict(zip("ab", targets, strict=True)) if form is dict else targets
    for loss_fn, y_ in (loss, targets), (joined, torch.column_stack([y, labels])):
        torch.manual_seed(0)
        options = dict(validation=0.2, metric=metric if loss_fn is loss else None, max_steps=8)
        found.append(fit(make(), loss_fn, x, y_, **options)[-1])
    assert given == {(form, torch.float64, torch.long)}
    assert found[0].validation_metric == pytest.approx(found[1].validation_loss, rel=1e-6)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda y, labels: (y, labels + 1), "y is 2 in row"),
        (lambda y, labels: (y[:, 0], labels), "broadcast"),
        (lambda y, labels: (y[1:], labels), "parts have"),
        (lambda y, labels: (y / 0, labels), r"y\[0\] has a NaN"),
    ],
)
def test_a_wrong_one_among_several_targets_is_refused(spoil, message):
    x, y = noisy(30)
    loss = lambda z, t: MSE(z[:, :1], t[0]) + functional.cross_entropy(z[:, 1:], t[1])  # noqa: E731
    with pytest.raises(ValueError, match=message):
        fit(mlp(5, 3), loss, x, spoil(y, (y[:, 0] > 0).long()))


@pytest.mark.parametrize(
    "seconds, options, is_whole", [(1e-9, {}, False), (1e9, {}, True), (1e-9, {"eps": 1e-6}, True)]
)
def test_a_budget_shorter_than_the_backbones_pass_is_not_spent_on_features(
    seconds, options, is_whole
):
    backbone = nn.Sequential(nn.Linear(4, 4000), nn.ReLU(), nn.Linear(4000, 4)).requires_grad_(
        False
    )
    x, model = torch.randn(40_000, 4), nn.Sequential(backbone, nn.Linear(4, 1))
    history = fit(model, MSE, x, x[:, :1], max_seconds=seconds, max_steps=1, **options)
    assert (history[0].batch_size == len(x)) is is_whole
