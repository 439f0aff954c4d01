"""What only a real CUDA device shows: its kernels, its waits, its compiler and NCCL."""

import copy
import warnings

import pytest
import torch
import torch.distributed as dist
from helpers import flat
from ordinary import NETS, held_out, images, perceptron, returning, tokens, trained, with_backward
from torch import nn
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset

from scripts.harness import parity
from torch_alas import ALAS, curve_fit, fit

CUDA = torch.device("cuda")
pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device"),
    pytest.mark.filterwarnings("error::torch_alas.ALASWarning"),
]


def on_cuda(draw):
    return lambda *rows: [each.to(CUDA) for each in draw(*rows)]


@pytest.mark.parametrize("dtype", parity.TOLERANCES)
@pytest.mark.parametrize("name", parity.CASES)
def test_it_gives_the_cpus_results(name, dtype):
    assert parity.gap(parity.CASES[name], CUDA, dtype) <= parity.TOLERANCES[dtype]


@pytest.mark.parametrize("name", ["wide", "convolutional", "attentive", "recurrent"])
def test_a_whitened_step_waits_once(name):
    build, draw = NETS[name]
    model = build().to(CUDA)
    optimizer = trained(model, 5, on_cuda(draw))
    batches = [on_cuda(draw)() for _ in range(130)]
    with warnings.catch_warnings(record=True) as waits:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            trained(model, len(batches), iter(batches).__next__, optimizer=optimizer)
        finally:
            torch.cuda.set_sync_debug_mode("default")
    places = [
        (each.filename, each.lineno) for each in waits if "called a sync" in str(each.message)
    ]
    assert len(places) == len(batches), set(places)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", ["wide", "convolutional", "attentive", "recurrent"])
def test_autocast_and_tf32(name, dtype, monkeypatch):
    def style(model, x, y):
        return torch.autocast("cuda", dtype)(returning(model, x, y))

    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    build, draw = NETS[name]
    model = build().to(CUDA)
    trained(model, 150, on_cuda(draw), style)
    assert held_out(model, on_cuda(draw)) < 0.15


def test_flash_attention_with_dropout():
    model = NETS["attentive"][0]().to(CUDA, torch.bfloat16)
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        trained(model, 150, on_cuda(tokens))
    assert held_out(model.float(), on_cuda(tokens)) < 0.15


def test_cudnns_own_dropout_is_replayed():
    model = NETS["recurrent"][0]()
    model[1].module = nn.LSTM(8, 16, 2, batch_first=True, dropout=0.3)
    trained(model.to(CUDA), 150, on_cuda(tokens))
    assert held_out(model, on_cuda(tokens)) < 0.15


def test_channels_last():
    model = nn.Sequential(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 4, 4), nn.Flatten())
    ends = []
    for layout in torch.contiguous_format, torch.channels_last:
        torch.manual_seed(0)
        own = copy.deepcopy(model).to(CUDA, torch.float64, memory_format=layout)
        trained(own, 30, on_cuda(lambda: [images()[0].double(), torch.arange(32) % 4]))
        ends.append(torch.cat([p.flatten() for p in own.parameters()]))
    torch.testing.assert_close(*ends, rtol=0, atol=1e-7)


@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
@pytest.mark.parametrize("style", [returning, with_backward])
def test_a_compiled_model(mode, style):
    model = NETS["convolutional"][0]().to(CUDA)
    torch.compiler.reset()
    trained(torch.compile(model, mode=mode), 150, on_cuda(images), style)
    assert held_out(model, on_cuda(images)) < 0.15


@pytest.fixture
def nccl(tmp_path):
    dist.init_process_group("nccl", (tmp_path / "store").as_uri(), world_size=1, rank=0)
    yield
    dist.destroy_process_group()


@pytest.mark.parametrize("width, variant", [(48, "auto"), (2, "practical")])
def test_ddp_over_nccl_takes_the_same_steps(width, variant, nccl):
    ends = []
    for wrap in DistributedDataParallel, lambda model: model:
        torch.manual_seed(0)
        model = wrap(perceptron(width).to(CUDA, torch.float64))
        draw = on_cuda(lambda: [images(300)[0].double(), torch.arange(300) % 4])
        trained(model, 5, draw, with_backward, ALAS(model.parameters(), variant=variant))
        ends.append(flat(model))
    torch.testing.assert_close(*ends, rtol=0, atol=1e-7)


@pytest.mark.parametrize("source", ["host", "device", "loader"])
@pytest.mark.parametrize("name", ["convolutional", "attentive", "recurrent"])
def test_fit_takes_rows_from_anywhere(name, source, tmp_path):
    build, draw = NETS[name]
    model, rows = build().to(CUDA), on_cuda(draw)(4000) if source == "device" else draw(4000)
    if source == "loader":
        rows = [DataLoader(TensorDataset(*rows), 64, shuffle=True, pin_memory=True)]
    options = dict(max_steps=150, progress=False, checkpoint=tmp_path / "run.pt")
    fit(model, functional.cross_entropy, *rows, **options)
    assert held_out(model, on_cuda(draw)) < 0.2


@pytest.mark.parametrize("loss", ["linear", "poisson"])
def test_compiled_curves_agree_with_the_cpus(loss):
    def decay(t, a, k):
        return a * (-k * t).exp()

    t = torch.linspace(0, 4, 24)
    y = torch.poisson(decay(t, 50 + 50 * torch.rand(2000, 1), 0.5 + torch.rand(2000, 1)))
    right = curve_fit(decay, t, y, [30, 1], loss=loss, compile=False)
    found = curve_fit(decay, t.to(CUDA), y.to(CUDA), [30, 1], loss=loss, compile=True)
    assert found.converged.all()
    assert ((found.params.cpu() - right.params).abs() <= 0.02 * right.errors).all()
