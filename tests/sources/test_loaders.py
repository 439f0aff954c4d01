"""A net takes a loader's batches as they come, and nothing is read far ahead."""

import itertools
from functools import partial

import pytest
import torch
from helpers import assert_unchanged, flat, mlp, snapshot
from rows import Pairs, Stream, classes, fit_head, linear, optimum
from torch import nn
from torch.nn.functional import cross_entropy, l1_loss, mse_loss
from torch.nn.utils.rnn import pad_sequence
from torch.utils import data as D

import torch_alas
from scripts.harness.timing import peak_growth

fit = partial(torch_alas.fit, progress=False)
X, Y = classes()
X = X - X.mean(0)
ROWS = Pairs(X, Y)


def net():
    torch.manual_seed(0)
    return mlp(5, 32, 32, 3)


class Endless(D.IterableDataset):
    rows = 0

    def __iter__(self):
        for _ in itertools.count():
            self.rows += 50
            yield (x := torch.randn(50, 5).double()), 2 * x[:, :3] + 1


class SizedEndless(Endless):
    def __len__(self):
        return 10**9


def test_the_batches_are_the_loaders_own_in_its_order():
    class Turning(D.Sampler):
        passes = 0

        def __iter__(self):
            self.passes += 1
            yield from (list(range(start + self.passes, 600, 20)) for start in range(4))

    seen, sampler = [], Turning()
    loader = D.DataLoader(D.TensorDataset(X, torch.randn(600, 3).double()), batch_sampler=sampler)

    def loss(z, y):
        if len(y) == 30 and not (seen and torch.equal(seen[-1], y)):
            seen.append(y)
        return mse_loss(z, y)

    fit(net(), loss, loader, max_steps=8)
    y = loader.dataset.tensors[1]
    expected = [y[start + number :: 20] for number in (1, 2) for start in range(4)]
    assert torch.equal(torch.cat(seen), torch.cat(expected)) and sampler.passes == 2


@pytest.mark.parametrize("kind", [Endless, SizedEndless])
def test_an_endless_stream_trains_a_net_at_once(kind):
    rows = kind()
    assert len(fit(net(), mse_loss, D.DataLoader(rows, None), max_steps=3)) == 3
    assert rows.rows <= 200


@pytest.mark.parametrize("kind", [Endless, SizedEndless])
def test_an_endless_stream_trains_a_line_after_a_bounded_look(kind):
    rows, model = kind(), linear()
    fit(model, mse_loss, D.DataLoader(rows, None), max_steps=12)
    torch.testing.assert_close(model.weight, 2 * torch.eye(3, 5).double(), atol=1e-3, rtol=0)
    assert rows.rows < 40_000


@pytest.mark.parametrize("make", [net, linear])
def test_an_endless_sampler(make):
    loader = D.DataLoader(ROWS, 64, sampler=iter(lambda: int(torch.randint(600, ())), None))
    assert fit(make(), cross_entropy, loader, max_steps=10)[-1].loss < 1


def test_with_no_budget_an_endless_stream_ends_at_a_good_model():
    class Noisy(Endless):
        def __iter__(self):
            return ((x, y + torch.randn_like(y)) for x, y in super().__iter__())

    model, (x, y) = net(), next(iter(Endless()))
    assert fit(model, mse_loss, D.DataLoader(Noisy(), None)).reason == "validation"
    assert mse_loss(model(x), y) < 0.1


def test_memory_does_not_grow_with_the_rows():
    def run(steps):
        return peak_growth(
            lambda: fit(net(), l1_loss, D.DataLoader(Endless(), None), max_steps=steps)
        )

    assert run(200) < 1.1 * run(40)


@pytest.mark.parametrize("options", [{}, {"weight_decay": "auto"}, {"validation": 0.2}])
def test_a_net_on_a_shuffling_loader_stops_near_the_truth(options):
    model, (x, y) = net(), classes(3600)
    order, x = torch.randperm(3600), x - x.mean(0)
    x, y = x[order], y[order]
    history = fit(model, cross_entropy, D.DataLoader(Pairs(x[:600], y[:600]), 32, True), **options)
    best = optimum(x[600:], lambda z: cross_entropy(z, y[600:]), 0)
    assert cross_entropy(model(x[600:]), y[600:]) < 1.1 * best and len(history) < 1500


@pytest.mark.parametrize("wrap", [lambda rows: rows, Stream], ids=["sized", "stream"])
def test_a_sorted_loader_is_shuffled(wrap):
    model, (x, y) = net(), classes(6000)
    x = x - x.mean(0)
    fit(model, cross_entropy, D.DataLoader(wrap(Pairs(x, y)), 32), max_steps=350)
    assert cross_entropy(model(x), y) < 1.05 * optimum(x, lambda z: cross_entropy(z, y), 0)


def padded(rows):
    return pad_sequence([x for x, _ in rows], True), torch.tensor([y for _, y in rows])


def texts_and_model():
    y = torch.randint(3, (400,))
    texts = [torch.randint(1, 10, (2 + i % 7 + i // 100,)) + 10 * y[i] for i in range(400)]
    return texts, y, nn.Sequential(nn.EmbeddingBag(30, 32, padding_idx=0), nn.Linear(32, 3))


def test_padded_batches_train_a_net_and_are_held_out_too():
    texts, y, model = texts_and_model()
    loader = D.DataLoader(Pairs(texts, y), 16, shuffle=True, collate_fn=padded)
    errors = lambda z, y: (z.argmax(1) != y).sum() + len(y)  # noqa: E731
    history = fit(model, cross_entropy, loader, validation=loader, metric=errors, max_steps=30)
    loss = cross_entropy(model(pad_sequence(texts, True)), y).item()
    assert history[-1].validation_metric == 400
    assert history[-1].validation_loss == pytest.approx(loss, rel=1e-4)


def test_a_sorted_loader_that_cannot_be_shuffled_is_refused():
    texts, y, model = texts_and_model()
    y, order = y.sort(stable=True)
    loader = D.DataLoader(Pairs([texts[i] for i in order], y), 8, collate_fn=padded)
    before = snapshot(model)
    with pytest.raises(ValueError, match="sorted.*shuffle=True"):
        fit(model, cross_entropy, loader)
    assert_unchanged(model, before)


def test_a_budget_that_ends_within_a_sorted_stream_says_so():
    with pytest.warns(RuntimeWarning, match="within the first pass.*sorted"):
        fit(net(), cross_entropy, D.DataLoader(Stream(ROWS), 8), max_steps=70)


class Columns:
    """Like a Hugging Face dataset: no `Dataset`, with dicts of lists for rows."""

    shape = 600, 2

    def __len__(self):
        return 600

    def __getitem__(self, index):
        return {"features": X[index].tolist(), "label": int(Y[index])}


@pytest.mark.parametrize(
    "make",
    [
        lambda: list(zip(X, Y, strict=True)),
        lambda: list(zip(X.tolist(), Y.tolist(), strict=True)),
        lambda: [[x, y] for x, y in zip(X.tolist(), Y.tolist(), strict=True)],
        lambda: D.DataLoader(list(zip(X.tolist(), Y.tolist(), strict=True)), 64),
        Columns,
    ],
)
def test_whatever_a_loader_takes_is_a_dataset(make):
    history = fit_head(linear(), cross_entropy, make(), validation=None)
    assert history[-1].new_loss == pytest.approx(optimum(X, lambda z: cross_entropy(z, Y), 1e-3))
    assert fit(linear(), cross_entropy, X, Y, validation=make(), max_steps=1)[0].validation_loss


def test_a_loaders_several_targets():
    def loss(z, targets):
        return cross_entropy(z, targets["class"]) + 0 * targets["box"].sum()

    rows = [(x, {"box": x[:2].numpy(), "class": int(y)}) for x, y in zip(X, Y, strict=True)]
    order, models = torch.randperm(600).tolist(), [net(), net()]
    fit(models[0], loss, D.DataLoader(rows, 50, sampler=order), max_steps=20)
    fit(models[1], cross_entropy, D.DataLoader(ROWS, 50, sampler=order), max_steps=20)
    assert torch.equal(flat(models[0]), flat(models[1]))


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda x, y: (x / 0, y), "batches: .* has a NaN"),
        (lambda x, y: (x, y - 1), "binary labels"),
    ],
)
def test_a_later_batch_is_checked_as_the_first_is(spoil, message):
    batches = list(zip(X.split(50), (X[:, :3] > 0).double().split(50), strict=True))
    batches[5] = spoil(*batches[5])
    with pytest.raises(ValueError, match=message):
        fit(net(), nn.BCEWithLogitsLoss(), D.DataLoader(batches, None), max_steps=10)


def test_batch_norm_survives_a_last_batch_of_one_row():
    model = nn.Sequential(nn.BatchNorm1d(5).double(), net())
    loader = D.DataLoader(Pairs(X[:101], X[:101, 0] > 0), 50, shuffle=True)
    assert {r.batch_size for r in fit(model, cross_entropy, loader, max_steps=6)} == {50}


def test_a_run_on_a_large_dataset_goes_on_bit_for_bit(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_alas.supervised.data.collecting.CACHED_ROWS", 100)
    models, options = [net(), net()], dict(weight_decay="auto", sample_weight=1 + Y)
    fit(models[0], cross_entropy, ROWS, max_steps=25, **options)
    for steps in 3, 11, 25:
        fit(models[1], cross_entropy, ROWS, max_steps=steps, checkpoint=tmp_path / "run", **options)
    assert torch.equal(flat(models[0]), flat(models[1]))


def test_a_run_on_a_loader_keeps_its_held_out_rows_when_it_goes_on(tmp_path):
    def run(steps):
        seen, loader = set(), D.DataLoader(D.TensorDataset(X, X[:, :3]), 20, shuffle=True)
        model = net()
        model.register_forward_hook(
            lambda m, x, _: seen.update(x[0][:, 0].tolist() * (m.training and bool(taken)))
        )
        options = dict(weight_decay="auto", callback=(taken := []).append, max_steps=steps)
        fit(model, mse_loss, loader, checkpoint=tmp_path / "run", **options)
        return seen

    first, second = run(70), run(140)
    assert len(first | second) < 500 and len(first & second) > 450  # A fifth of 600 is held out.


@pytest.mark.parametrize("decay", [1e-3, "auto"])
def test_a_head_that_has_gone_on_to_its_solver_resumes_there(decay, tmp_path, monkeypatch):
    monkeypatch.setattr("torch_alas.supervised.data.collecting.CACHED_ROWS", 100)
    run = partial(fit, loss_fn=cross_entropy, X=D.DataLoader(ROWS, 64), weight_decay=decay)
    whole, parted = run(linear()), run(linear(), max_steps=3, checkpoint=tmp_path / "run")
    parted = run(linear(), checkpoint=tmp_path / "run")
    assert parted.reason == "converged" and parted[-1].new_loss == pytest.approx(whole[-1].new_loss)
    assert len(parted) == len(whole) and parted.weight_decay == whole.weight_decay


@pytest.mark.filterwarnings("ignore:ALAS")
def test_a_sampler_with_no_end_is_not_waited_for(monkeypatch):
    monkeypatch.setattr("torch_alas.supervised.streaming._PATIENCE", 20)
    x = torch.randn(64, 1)
    rows, model = torch.utils.data.TensorDataset(x, 2 * x + torch.randn(64, 1)), nn.Linear(1, 1)
    loader = torch.utils.data.DataLoader(
        rows, 16, sampler=torch.utils.data.RandomSampler(rows, True, 10**12)
    )
    assert fit(model, nn.MSELoss(), loader, progress=False).reason == "validation"
    assert model.weight.item() == pytest.approx(2, abs=0.5)
