"""Closures and models that must work unchanged."""

import copy
from types import SimpleNamespace

import pytest
import torch
from helpers import VARIANTS, flat, mlp, mse, point, quiet, regression, train
from torch import nn
from torch.backends import cuda, mha
from torch.utils.checkpoint import checkpoint

from torch_alas import ALAS
from torch_alas.engine.closures.replay import Replay

pytestmark = pytest.mark.usefixtures("device")
every_variant = pytest.mark.parametrize("variant", VARIANTS)


def lbfgs_style(optimizer, loss_fn, finish):
    def closure():
        optimizer.zero_grad()
        loss = loss_fn()
        loss.backward()
        return finish(loss)

    return closure


@every_variant
@pytest.mark.parametrize("style", ["loss", "detached", "float", "none", "clipping", "two halves"])
def test_lbfgs_closures_take_the_same_steps(style, variant):
    model, (x, y) = mlp(3, 3, 1), regression()
    twin = copy.deepcopy(model)
    optimizer = ALAS(model.parameters(), variant=variant)

    def two_halves():
        torch.autograd.backward([mse(model, x[:20], y[:20])() / 2])
        (model(x[20:]) - y[20:]).square().backward(torch.full_like(y[20:], 1 / 40))

    finish = {
        "loss": lambda loss: loss,
        "detached": torch.Tensor.detach,
        "float": torch.Tensor.item,
        "none": lambda _: None,
        "clipping": lambda loss: (nn.utils.clip_grad_norm_(model.parameters(), 1e-3), loss)[1],
    }.get(style)
    closure = lbfgs_style(optimizer, mse(model, x, y), finish) if finish else two_halves
    reference = ALAS(twin.parameters(), variant=variant)
    for _ in range(4):
        loss = optimizer.step(closure)
        torch.testing.assert_close(loss, reference.step(mse(twin, x, y)))
        assert not loss.requires_grad
    torch.testing.assert_close(flat(model), flat(twin), rtol=0, atol=0 if finish else 1e-10)


def test_grad_is_right_on_every_call_and_after_the_step():
    x, seen = point(1), []
    optimizer = ALAS([x])
    optimizer.step(
        lbfgs_style(optimizer, lambda: (x**4).sum(), lambda _: seen.append(x.grad - 4 * x**3))
    )
    assert torch.cat(seen).abs().max() < 1e-12
    assert len(seen) == optimizer.last_step.closure_calls
    assert x.grad.item() == 4


@every_variant
@pytest.mark.parametrize("hessian", ["auto", "autograd", "matrix-free"])
def test_dropout_and_the_users_random_stream(variant, hessian):
    model, (x, y), masks = mlp(3, 3, 1), regression(), []
    optimizer = ALAS(model.parameters(), variant=variant, hessian=hessian)

    def closure():
        masks.append(nn.functional.dropout(torch.ones_like(x)))
        return mse(model, x * masks[-1], y)()

    torch.manual_seed(1)
    expected = [nn.functional.dropout(torch.ones_like(x)) for _ in range(3)]
    following = torch.rand(3)
    torch.manual_seed(1)
    for mask in expected:
        masks.clear()
        optimizer.step(closure)
        assert len(masks) > 1 and all(torch.equal(mask, seen) for seen in masks)
    assert torch.equal(torch.rand(3), following)


class Counter(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls = self.calls + 1
        return x * self.calls


@every_variant
@pytest.mark.parametrize("sample", [False, True])
def test_buffers_advance_once_a_step(variant, sample):
    spectral = nn.utils.parametrizations.spectral_norm(nn.Linear(3, 1))
    model = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), Counter(), spectral).double()
    x, y = regression()
    optimizer = ALAS(model.parameters(), variant=variant)
    for _ in range(3):
        twin = copy.deepcopy(model)
        twin(x)
        optimizer.step(mse(model, x, y), mse(model, x[:20], y[:20]) if sample else None)
        assert optimizer.last_step.status == "accepted"
        torch.testing.assert_close(list(model.buffers()), list(twin.buffers()), rtol=0, atol=0)


def convolution(channels_last=False):
    model = nn.Sequential(nn.Conv2d(2, 2, 2), nn.Tanh(), nn.MaxPool2d(2), nn.Flatten())
    layout = torch.channels_last if channels_last else torch.contiguous_format
    x = torch.randn(8, 2, 3, 3).to(memory_format=layout)
    return model.to(memory_format=layout), lambda: model(x)


def attention(training):
    model = nn.TransformerEncoderLayer(4, 2, 2, batch_first=True).train(training)
    x = torch.randn(3, 4, 4)
    return model, lambda: model(x)


def recurrent(kind):
    model, x = kind(2, 2, batch_first=True), torch.randn(4, 3, 2)
    return model, lambda: model(x)[0]


def embedding(sparse):
    model, tokens = nn.Embedding(6, 2, sparse=sparse), torch.randint(5, (9,))
    return model, lambda: model(tokens).sin()


def wrapped(wrap):
    model, x = mlp(2, 3, 1, dtype=torch.float32), torch.randn(9, 2)
    run = wrap(model)
    return model, lambda: run(x)


def slope(model):
    def run(x):
        x = x.clone().requires_grad_()
        return torch.autograd.grad(model(x).sum(), x, create_graph=True)[0]

    return run


MODELS = {
    "convolution": convolution,
    "channels_last": lambda: convolution(True),
    "attention": lambda: attention(True),
    "attention in eval": lambda: attention(False),
    "lstm": lambda: recurrent(nn.LSTM),
    "gru": lambda: recurrent(nn.GRU),
    "rnn": lambda: recurrent(nn.RNN),
    "embedding": lambda: embedding(False),
    "sparse embedding": lambda: embedding(True),
    "pinn": lambda: wrapped(slope),
    "torch.func pinn": lambda: wrapped(lambda m: torch.func.vmap(torch.func.jacrev(m))),
    "compiled": lambda: wrapped(lambda m: torch.compile(m, backend="aot_eager")),
    "checkpointed": lambda: wrapped(lambda m: lambda x: checkpoint(m, x, use_reentrant=False)),
}


@pytest.mark.parametrize("variant", ["practical", "adaptive"])
@pytest.mark.parametrize("name", MODELS)
def test_architectures_train_and_agree_across_methods(name, variant):
    losses = []
    for hessian in ("auto", "matrix-free"):
        torch.manual_seed(0)
        model, forward = MODELS[name]()
        strides = [p.stride() for p in model.parameters()]
        optimizer = ALAS(model.parameters(), variant=variant, hessian=hessian)
        records = train(optimizer, lambda: (forward() - 0.3).square().mean(), 2)  # noqa: B023
        assert {record.status for record in records} == {"accepted"}
        assert [p.stride() for p in model.parameters()] == strides
        losses.append(records[0].new_loss)
    if variant != "adaptive":  # Whose matrix-free step keeps to a subspace.
        assert losses[0] == pytest.approx(losses[1], rel=0.02)
    assert torch.backends.cuda.flash_sdp_enabled()


def test_rnns_run_without_cudnn_on_every_call():
    (model, forward), seen = recurrent(nn.LSTM), []
    optimizer = ALAS(model.parameters())
    optimizer.step(
        lambda: (forward().square().mean(), seen.append(torch.backends.cudnn.enabled))[0]
    )
    assert seen == [False] * optimizer.last_step.closure_calls


@every_variant
@pytest.mark.parametrize("where", ["inside", "around", "no_grad"])
def test_autocast_and_no_grad(where, variant, device):
    model, (x, y) = nn.Linear(3, 1), regression(200, dtype=torch.float32)
    y = x.sum(1, keepdim=True)
    optimizer, dtypes = ALAS(model.parameters(), variant=variant), set()

    def closure():
        output = model(x)
        dtypes.add(output.dtype)
        return (output - y).square().mean()

    cast = torch.autocast(device.type, torch.bfloat16)
    with (
        quiet(),
        {"inside": torch.enable_grad(), "around": cast, "no_grad": torch.no_grad()}[where],
    ):
        records = train(optimizer, cast(closure) if where == "inside" else closure, 8)
    assert dtypes == {torch.float32 if where == "no_grad" else torch.bfloat16}
    assert records[0].hessian == "layered"
    assert mse(model, x, y)() < 1e-3


@every_variant
def test_scalar_complex_mixed_and_unused_parameters(variant):
    scalar, unused = torch.tensor(0.0, requires_grad=True), point(7)
    wave = torch.zeros(2, dtype=torch.complex128, requires_grad=True)
    half = torch.zeros(1, dtype=torch.bfloat16, requires_grad=True)

    def closure():
        error = wave.conj() - (1 + 2j)
        return (scalar - 3) ** 2 + (error * error.conj()).real.sum() + (half.double()[0] - 1) ** 2

    with quiet():
        train(ALAS([scalar, wave, half, unused], variant=variant), closure, 30)
    assert [scalar.item(), half.item(), *wave.tolist()] == pytest.approx(
        [3, 1, 1 - 2j, 1 - 2j], abs=0.01
    )
    assert (unused.item(), half.dtype, scalar.dtype) == (7, torch.bfloat16, torch.float32)


@every_variant
def test_tied_parameters_and_freezing_between_steps(variant):
    model = mlp(3, 3, 3, 1)
    model[2].weight = model[0].weight
    optimizer, closure = ALAS(model.parameters(), variant=variant), mse(model, *regression())
    for frozen in (model[0].bias, model[2].bias, model[0].weight, None):
        for parameter in model.parameters():
            parameter.requires_grad_(parameter is not frozen)
        before = {p: p.clone() for p in model.parameters()}
        optimizer.step(closure)
        assert all(torch.equal(p, old) == (p is frozen) for p, old in before.items())


@every_variant
@pytest.mark.parametrize("hessian", ["autograd", "matrix-free"])
def test_a_linear_loss_descends(variant, hessian):
    x = point(0, 0)
    records = train(ALAS([x], variant=variant, hessian=hessian), lambda: x[0] - x[1], 3)
    assert {record.status for record in records} == {"accepted"}
    assert x[0].item() == pytest.approx(-x[1].item()) and x[0] < -1


def test_the_devices_random_state_is_replayed(monkeypatch):
    draws = [0]
    backend = SimpleNamespace(
        get_rng_state=lambda device: draws[0],
        set_rng_state=lambda state, device: draws.__setitem__(0, state),
    )
    monkeypatch.setattr(torch, "meta", backend, raising=False)
    replay = Replay(torch.device("meta"))
    with replay.first_call():
        draws[0] += 5
    replay.rewind()
    assert draws == [0]
    replay.finish(keep_buffers=True)
    assert draws == [5]


def test_fused_attention_is_off_within_a_step():
    def switches():
        fused = cuda.flash_sdp_enabled(), cuda.mem_efficient_sdp_enabled(), cuda.cudnn_sdp_enabled()
        return *fused, mha.get_fastpath_enabled(), cuda.math_sdp_enabled()

    x, seen = point(1), set()
    cuda.enable_math_sdp(False)
    try:
        before = switches()
        ALAS([x]).step(lambda: seen.add(switches()) or (x**2).sum())
        assert switches() == before
    finally:
        cuda.enable_math_sdp(True)
    assert seen == {(False, False, False, False, True)}
