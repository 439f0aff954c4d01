import pytest
import torch
from rows import Dying, Pairs, Stream, classes, fit_head, linear, optimum
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from torch.utils import data as D

from torch_alas import fit

X, Y = classes()
ROWS = Pairs(X, Y)
SOURCES = {
    "tensors": lambda: D.TensorDataset(X, Y),
    "dataset": lambda: ROWS,
    "arrays": lambda: Pairs(X.numpy(), Y),
    "shuffling loader": lambda: D.DataLoader(ROWS, 7, shuffle=True, drop_last=True),
    "worker": lambda: D.DataLoader(ROWS, 200, num_workers=1),
    "list of batches": lambda: D.DataLoader(ROWS, batch_sampler=torch.randperm(600).split(70)),
    "batch sampler": lambda: D.DataLoader(ROWS, batch_sampler=[range(1, 600), [0]]),
    "sorted stream": lambda: Stream(ROWS),
    "shuffled stream": lambda: D.DataLoader(Stream(ROWS, True), 50),
    "stream of batches": lambda: D.DataLoader(
        list(zip(X.split(64), Y.split(64), strict=True)), None
    ),
}


@pytest.fixture(params=["cached", "large"])
def size(request, monkeypatch):
    if request.param == "large":
        for module in "core.mapped", "supervised.data.collecting":
            monkeypatch.setattr(f"torch_alas.{module}.HELD_BYTES", 1000)
    return request.param


def best(x=X, y=Y):
    return pytest.approx(optimum(x, lambda z: cross_entropy(z, y), 1e-3), rel=1e-10)


def noisy(x, _):
    return x + 0.7 * torch.randn_like(x)


class Backbone(nn.Module):
    rows = 0

    def forward(self, x):
        self.rows += len(x)
        return x.flatten(1).tanh()


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_optimum(name, size):
    history = fit_head(linear(), cross_entropy, SOURCES[name]())
    assert history.reason == "converged" and history[-1].new_loss == best()


def test_a_batch_sampler_may_leave_rows_out(size):
    class Odd(D.BatchSampler):
        def __iter__(self):
            return ([i for i in batch if i % 2] for batch in super().__iter__())

    loader = D.DataLoader(ROWS, batch_sampler=Odd(D.RandomSampler(ROWS), 50, False))
    assert fit_head(linear(), cross_entropy, loader)[-1].new_loss == best(X[1::2], Y[1::2])


def test_a_sampler_chooses_the_rows_and_their_weights():
    weights, kept = torch.rand(600).double(), torch.arange(0, 600, 3)
    loader = D.DataLoader(ROWS, 32, sampler=D.SubsetRandomSampler(kept))
    history = fit_head(linear(), cross_entropy, loader, sample_weight=weights)
    shares = weights[kept] / weights[kept].sum()
    expected = optimum(
        X[kept], lambda z: cross_entropy(z, Y[kept], reduction="none") @ shares, 1e-3
    )
    assert history[-1].new_loss == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "change", [lambda x, _: (x[:2], x[2:]), lambda x, _: dict(b=x[2:], a=x[:2])]
)
def test_several_inputs(change, size):
    class Joined(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = linear()

        def forward(self, a, b):
            return self.layer(torch.cat([a, b], 1))

    assert fit_head(Joined(), cross_entropy, Pairs(X, Y, change))[-1].new_loss == best()


def test_a_collate_fn_that_pads():
    def collate(rows):
        return pad_sequence([x for x, _ in rows], True, 9), torch.tensor([y for _, y in rows])

    texts, y = [torch.randint(9, (1 + i // 40,)) for i in range(200)], torch.randint(3, (200,))
    bag = nn.EmbeddingBag(10, 5, padding_idx=9).double().requires_grad_(False)
    loader = D.DataLoader(Pairs(texts, y), 16, shuffle=True, collate_fn=collate)
    history = fit_head(nn.Sequential(bag, linear()), cross_entropy, loader)
    assert history[-1].new_loss == best(bag(pad_sequence(texts, True, 9)), y)


def test_a_small_net_takes_the_steps_that_it_takes_on_tensors():
    found = []
    for data in (X, Y), (ROWS,), (Stream(ROWS),):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 3)).double()
        history = fit(model, cross_entropy, *data, validation=0.2, max_steps=5, progress=False)
        found.append(history[-1].validation_loss)
    assert found[1:] == pytest.approx(found[:1] * 2, rel=1e-9)


def test_a_frozen_backbone_runs_once_and_once_more_to_confirm(size):
    model = nn.Sequential(Backbone(), linear())
    history = fit_head(model, cross_entropy, Pairs(X[:, None] - X.mean(0), Y))
    assert history[-1].new_loss == best((X - X.mean(0)).tanh()) and model[0].rows < 2.3 * len(X)


@pytest.mark.parametrize("source", [ROWS, Stream(ROWS), D.DataLoader(ROWS, 9, shuffle=True)])
def test_validation_takes_a_dataset(source):
    model = linear()
    history = fit(model, cross_entropy, X[::2], Y[::2], validation=source, progress=False)
    losses = [record.validation_loss for record in history if record.validation_loss]
    assert min(losses) == pytest.approx(cross_entropy(model(X), Y).item())


@pytest.mark.parametrize("wrap", [lambda rows: rows, Stream], ids=["dataset", "sorted stream"])
def test_augmentation_trains_on_the_expected_loss_and_never_converges(wrap):
    x = torch.randn(400, 3, dtype=torch.float64)
    y, order = (x @ torch.tensor([1.0, -2.0, 0.5]).double()).sort()
    model = linear(3, 1)
    history = fit(model, nn.MSELoss(), wrap(Pairs(x[order], y, noisy)), progress=False)

    def expected(weight, bias):  # Noise on the inputs is a ridge.
        return (x[order] @ weight + bias - y).square().mean() + 0.49 * weight.square().sum()

    centred = x[order] - x.mean(0)
    ridge = torch.linalg.solve(centred.T @ centred / 400 + 0.49 * torch.eye(3), centred.T @ y / 400)
    least = expected(ridge, y.mean() - x.mean(0) @ ridge)
    assert history.reason == "validation" and expected(model.weight[0], model.bias) < 1.03 * least


@pytest.mark.parametrize(
    "source",
    [
        Pairs(X, Y, lambda x, index: noisy(x, 0) if index == 500 else x),
        Stream(Pairs(X, Y, lambda x, index: noisy(x, 0) if index == 500 else x), True),
        D.DataLoader(ROWS, 64, sampler=D.WeightedRandomSampler(torch.ones(600), 600)),
    ],
    ids=["one row", "one row of a stream", "resampled"],
)
def test_any_change_between_passes_is_seen(source):
    assert fit_head(linear(), cross_entropy, source, max_steps=15).reason == "max_steps"


@pytest.mark.parametrize("options", [dict(validation=0.25), dict(weight_decay="auto")])
def test_under_augmentation_the_backbone_runs_once_for_each_row_that_is_drawn(options):
    drawn, model = [], nn.Sequential(Backbone(), linear())
    rows = Pairs(X - X.mean(0), Y, lambda x, i: drawn.append(i) or x + 0.05 * torch.randn_like(x))
    history = fit(model, cross_entropy, rows, max_steps=30, progress=False, **options)
    assert history.reason != "converged" and cross_entropy(model(X - X.mean(0)), Y) < 0.9
    measured = 150 * (5 + sum(record.validation_loss is not None for record in history))
    assert model[0].rows < 1.4 * len(drawn) + measured
    trained = 450 if "validation" in options else 480  # Until the last stretch.
    assert len(set(drawn[-900:])) in (trained, 600 if "weight_decay" in options else trained)


class Once(D.IterableDataset):
    def __init__(self):
        self.rows = iter(Stream(ROWS))

    def __iter__(self):
        return self.rows


@pytest.mark.parametrize(
    "make, options, message",
    [
        (lambda: Pairs(X[:0], Y[:0]), {}, "empty"),
        (lambda: Stream([]), {}, "empty"),
        (Once, {}, "only once"),
        (lambda: iter(Stream(ROWS)), {}, "only once"),
        (lambda: Stream(X), {}, r"pair \(x, y\).* is a Tensor"),
        (lambda: D.TensorDataset(X, Y, Y), {}, "list of 3"),
        (lambda: Stream([{"x": X[0], "z": 0}]), {}, r"label.*keys \['x', 'z'\]"),
        (lambda: (X, Y), {}, "needs the targets too"),
        (lambda: Stream([(X[0], "cat")]), {}, "y has 'cat' in row 0"),
        (lambda: Stream([(object(), 0)]), {}, "Joining them failed"),
        (lambda: Stream([(X[0], 0), (X[0, 1:], 0)]), {}, "Joining them failed"),
        (lambda: D.DataLoader(ROWS, None), {}, "needs a batch_size"),
        (lambda: Pairs(X, Y, lambda x, i: x / (i != 321)), {}, "row 321"),
        (lambda: Stream(ROWS, True), dict(sample_weight=torch.ones(600)), "same order"),
        (lambda: Stream(Pairs(X, Y, noisy)), dict(validation=0.2), "dataset of its own"),
    ],
)
def test_bad_sources(make, options, message):
    model = linear()
    with pytest.raises((TypeError, ValueError), match=message):
        fit(model, cross_entropy, make(), progress=False, **options)
    assert torch.equal(model.weight, linear().weight)


def test_a_workers_death_leaves_the_weights_and_the_checkpoint(tmp_path):
    rows, model, seen = Dying(X, Y, noisy), linear(), []
    rows.trigger = tmp_path / "trigger"
    options = dict(max_steps=6, checkpoint=tmp_path / "run.pt")

    def callback(record):
        seen.append(model.weight.detach().clone())
        if len(seen) == 3:
            rows.trigger.touch()

    with pytest.raises(RuntimeError, match="DataLoader worker"):
        loader = D.DataLoader(rows, 300, num_workers=1)
        fit_head(model, cross_entropy, loader, callback=callback, **options)
    assert len(seen) == 3 and torch.equal(model.weight, seen[-1])
    rows.trigger.unlink()
    again = []
    history = fit_head(linear(), cross_entropy, rows, callback=again.append, **options)
    assert (len(history), len(again)) == (6, 3)
