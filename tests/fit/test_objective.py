"""`fit` ends at the minimiser of the user's objective, whichever shortcuts it could take."""

import copy
import random
from functools import partial

import pytest
import torch
from helpers import Function, flat, minimised, mlp
from torch import nn
from torch.nn import functional

import torch_alas
from torch_alas.supervised.data import preparation

pytestmark = pytest.mark.filterwarnings("error:ALAS")
fit = partial(torch_alas.fit, progress=False)
ROWS = 1800
CLASS_WEIGHTS = torch.tensor([1.0, 7.0, 0.5]).double()

BEFORE = {
    "nothing": lambda x: x,
    "tanh": torch.tanh,
    "centred": lambda x: x - x.mean(0),
    "lagged": lambda x: x + 0.5 * x.roll(1, 0),
}
AFTER = {
    "nothing": lambda z, x: z,
    "view": lambda z, x: z.unsqueeze(1).flatten(1),
    "temperature": lambda z, x: z / 0.3,
    "late offset": lambda z, x: z + (x[:, :1] > 2) * torch.arange(3),
    "soft clamp": lambda z, x: torch.where(z > 2, 2 + (z - 2).tanh(), z),
    "branch": lambda z, x: z if z.detach().abs().max() < 0.01 else 2 * z,
}


def each_class(z, y):
    return z.logsumexp(1) - z.gather(1, y[:, None])[:, 0]


def each_square(z, y):
    return (z - y[:, None]).square().mean(1)


def weighted_mean(values, weights):
    return (weights * values).sum() / weights.sum()


# The loss that `fit` gets; the objective by hand, given the weights; and whether it takes any.
LOSSES = {
    "cross-entropy": (nn.CrossEntropyLoss(), lambda z, y, w: weighted_mean(each_class(z, y), w), 1),
    "summed": (
        nn.CrossEntropyLoss(reduction="sum"),
        lambda z, y, w: (w * each_class(z, y)).sum(),
        1,
    ),
    "class weights": (
        nn.CrossEntropyLoss(CLASS_WEIGHTS),
        lambda z, y, w: weighted_mean(each_class(z, y), w * CLASS_WEIGHTS[y]),
        1,
    ),
    "ignored class": (
        nn.CrossEntropyLoss(ignore_index=0),
        lambda z, y, w: weighted_mean(each_class(z, y), w * (y != 0)),
        1,
    ),
    "squares": (
        lambda z, y: each_square(z, y).mean(),
        lambda z, y, w: weighted_mean(each_square(z, y), w),
        1,
    ),
    "masked": (
        lambda z, y: each_square(z, y)[y > 0].mean(),
        lambda z, y, w: weighted_mean(each_square(z, y), 1.0 * (y > 0)),
        0,
    ),
    "root": (
        lambda z, y: each_square(z, y).mean().sqrt(),
        lambda z, y, w: each_square(z, y).mean().sqrt(),
        0,
    ),
    "smoothed": (
        lambda z, y: each_square(z, y).mean() + z.diff(dim=0).square().mean(),
        lambda z, y, w: each_square(z, y).mean() + (z[1:] - z[:-1]).square().mean(),
        0,
    ),
}


@pytest.mark.parametrize("seed", range(60))
def test_it_ends_where_a_plain_full_batch_loop_does(seed, monkeypatch):
    draw = random.Random(seed).choice
    torch.manual_seed(seed)
    before, after = BEFORE[draw([*BEFORE, "nothing"])], AFTER[draw([*AFTER, "nothing"])]
    loss_fn, by_hand, takes_weights = LOSSES[draw(list(LOSSES))]
    x = torch.randn(ROWS, 2).double()
    y = (x[:, 0] + torch.randn(ROWS) + 1).round().clamp(0, 2).long()
    order = draw([torch.arange(ROWS), y.argsort(), x[:, 0].argsort()])
    x, y, ones = x[order], y[order], torch.ones(ROWS).double()
    recent = (-8 * torch.linspace(1, 0, ROWS).double()).exp()
    weights = draw([None, recent, 1 / y.bincount()[y].double(), 1.0 * (recent > 0.005)])
    weights = weights if takes_weights else None
    monkeypatch.setattr(preparation, "_MAX_CHUNK_ROWS", draw([250, 700, ROWS]))
    model = Function(lambda layer, x: after(layer(before(x)), x), mlp(2, 3))
    if draw([False, True]) or after is AFTER["branch"]:
        nn.utils.vector_to_parameters(torch.zeros(9).double(), model.parameters())

    def objective(model):
        loss = by_hand(model(x), y, ones if weights is None else weights)
        return loss + 0.005 * sum(p.square().sum() for p in model.parameters())

    options = draw([{}, {}, {"max_backtracks": 99}])  # Which rules out the solver for heads.
    history = fit(model, loss_fn, x, y, sample_weight=weights, weight_decay=0.01, **options)
    reference = minimised(copy.deepcopy(model), objective)
    assert history.reason == "converged"
    assert history[-1].new_loss == pytest.approx(objective(reference).item(), rel=1e-9)
    torch.testing.assert_close(flat(model), flat(reference), rtol=0, atol=1e-5)


def most_rows(model):
    sizes = []
    model.register_forward_hook(lambda _, inputs, output: sizes.append(len(output)))
    return lambda: max(sizes)


@pytest.mark.parametrize("name", [name for name in LOSSES if name not in ("root", "smoothed")])
@pytest.mark.parametrize("has_dropout", [False, True])
def test_means_of_any_kind_stay_in_chunks_on_sorted_rows(name, has_dropout, monkeypatch):
    monkeypatch.setattr(preparation, "_MAX_CHUNK_ROWS", 300)
    y = torch.arange(3).repeat_interleave(torch.tensor([700, 100, 400]))
    x, model = torch.randn(1200, 2).double() + y[:, None], mlp(2, 2, 3)
    model.insert(2, nn.Dropout(0.1 * has_dropout))
    most, twin = most_rows(model), copy.deepcopy(model)
    history = fit(model, LOSSES[name][0], x, y, max_steps=6, weight_decay=1e-3)
    assert history[0].batch_size == 1200 and most() <= 2 * 300
    if not has_dropout:
        expected = LOSSES[name][1](twin(x), y, torch.ones(1200)) + 5e-4 * flat(twin).square().sum()
        assert history[0].loss == pytest.approx(expected.item(), rel=1e-12)


def test_chunks_that_stop_adding_up_are_given_up(monkeypatch):
    """The rows interact only once the outputs are large, which no check at the start can see."""
    monkeypatch.setattr(preparation, "_MAX_CHUNK_ROWS", 300)
    x = torch.randn(1200, 1).double().sort(0)[0]
    model = mlp(1, 1)
    model[0].register_forward_hook(lambda *_: None)  # So that it is no head.
    nn.utils.vector_to_parameters(torch.zeros(2).double(), model.parameters())

    def loss(z, y):
        return (z - y).square().mean() + (z.mean() - 1).relu() ** 3

    assert fit(model, loss, x, 3 * x + 3).reason == "converged"
    reference = minimised(copy.deepcopy(model), lambda m: loss(m(x), 3 * x + 3))
    torch.testing.assert_close(flat(model), flat(reference), rtol=0, atol=1e-6)


def test_a_perfect_fit_keeps_its_chunks(monkeypatch):
    monkeypatch.setattr(preparation, "_MAX_CHUNK_ROWS", 300)
    x, model = torch.randn(1300, 30), nn.Linear(30, 1)
    most = most_rows(model)
    assert fit(model, nn.MSELoss(), x, x.sum(1, True)).reason == "converged" and most() <= 600


@pytest.mark.parametrize("form", ["bare", "link", "backbone", "view", "hooked backbone"])
def test_ordinary_heads_take_the_shortcut(form):
    layer, frozen = nn.Linear(4, 3), mlp(4, 4, 4, dtype=torch.float32).requires_grad_(False)
    passed = []
    if form == "hooked backbone":
        frozen.register_forward_hook(lambda _, inputs, output: passed.append(len(output)))
    model = {
        "bare": layer,
        "link": nn.Sequential(layer, nn.LogSoftmax(1)),
        "view": Function(lambda f, x: f(x).view(-1, 3), layer),
    }.get(form, nn.Sequential(frozen, layer))
    loss = nn.NLLLoss() if form == "link" else nn.CrossEntropyLoss()
    history = fit(model, loss, torch.randn(3000, 4), torch.arange(3000) % 3)
    assert history.reason == "converged" and history[0].hessian == "dense"
    assert sum(passed) < 2.1 * 3000  # Once for the features, and once to confirm the result.


@pytest.mark.parametrize("kind", ["tensor", "array", "dict"])
def test_a_mask_stays_boolean_if_the_model_takes_it_so(kind):
    x, mask, layer = torch.randn(300, 1), torch.rand(300, 1) < 0.5, nn.Linear(1, 1)
    seen = set()

    class Masked(nn.Sequential):
        def forward(self, x, mask):
            seen.add(mask.dtype)
            return self[0](x * mask)

    data = {"tensor": (x, mask), "array": (x, mask.numpy()), "dict": dict(x=x, mask=mask)}[kind]
    fit(Masked(layer), nn.MSELoss(), data, 2 * x * mask)
    assert seen == {torch.bool} and layer.weight.item() == pytest.approx(2, abs=1e-4)


def test_boolean_targets_and_long_identifiers_are_passed_on():
    ids, table = 2**40 + torch.arange(60), nn.Embedding(2, 1)

    def loss(z, y):
        return ((z[y] - 1).square().sum() + z[~y].square().sum()) / len(y)

    fit(Function(lambda f, ids: f(ids.long() % 2), table), loss, ids, ids % 2 == 1)
    assert table.weight.flatten().tolist() == pytest.approx([0, 1], abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"hessian": "layered"}])
@pytest.mark.parametrize("form", ["built in", "by hand", "exponential link"])
def test_a_linear_model_that_overflows_starts_where_it_is_finite(form, options):
    x, layer = torch.rand(500, 1).double(), mlp(1, 1)
    y, model = torch.poisson((1.5 * x).exp()), layer
    nn.init.constant_(layer[0].weight, 0.3)
    loss = nn.PoissonNLLLoss() if form == "built in" else lambda z, y: (z.exp() - y * z).mean()
    if form == "exponential link":
        model, loss = (
            Function(lambda f, x: f(x).exp(), layer),
            lambda z, y: (z - y * z.log()).mean(),
        )
    assert fit(model, loss, 3000 * x, y, **options).reason == "converged"
    reference = minimised(mlp(1, 1), lambda m: (m(x).exp() - y * m(x)).mean())
    assert 3000 * layer[0].weight.item() == pytest.approx(reference[0].weight.item(), rel=1e-5)


def test_a_head_retreats_from_a_trial_that_raises():
    x, model = torch.randn(300, 1).double(), mlp(1, 1)
    y = torch.poisson((0.1 * x + 3).exp())

    def loss(z, y):
        assert z.max() < 5, "the rate is too high"
        return (z.exp() - y * z).mean()

    with pytest.warns(RuntimeWarning, match="rate is too high") as heard:
        assert fit(model, loss, x, y).reason == "converged"
    assert len(heard) == 1 and model[0].bias.item() == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("name", ["masked", "root", "smoothed"])
def test_weights_that_do_not_fit_the_loss_are_refused_by_name(name):
    x, y, model = torch.randn(90, 2).double(), torch.arange(90) % 3, mlp(2, 3)
    run = partial(fit, model, LOSSES[name][0], x, y, sample_weight=torch.rand(90))
    if name == "root":  # The root of the weighted mean is what repeating the rows gives.
        assert run().reason == "converged"
    else:
        with pytest.raises(ValueError, match="sample_weight needs"):
            run()


def test_a_rows_weight_covers_all_its_tokens():
    x, y, weights = torch.randn(50, 4, 2).double(), torch.randint(3, (50, 4)), torch.rand(50)
    model = mlp(2, 3)
    fit(
        model,
        lambda z, y: functional.cross_entropy(z.flatten(0, 1), y.flatten()),
        x,
        y,
        sample_weight=weights,
        weight_decay=0.01,
    )

    def objective(m):
        values = each_class(m(x).flatten(0, 1), y.flatten())
        decay = 0.005 * sum(p.square().sum() for p in m.parameters())
        return weighted_mean(values, weights.double().repeat_interleave(4)) + decay

    torch.testing.assert_close(
        flat(model), flat(minimised(mlp(2, 3), objective)), rtol=0, atol=1e-5
    )
