"""The library on an accelerator. Tests that take ``sim`` run in the first test's process."""

import os
import runpy
import statistics
import subprocess
import sys
import threading
from functools import partial
from itertools import chain, pairwise
from pathlib import Path

import pytest
import simulated
import torch
from helpers import Counted, Function, flat, mlp, regression
from runs import RUNS, built, stop_after
from torch import nn
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

from scripts.harness import parity, step_costs
from torch_alas import ALAS, PartitionSampler, UniformSampler, covariance, curve_fit, fit, solve
from torch_alas.core import devices
from torch_alas.core.rows import SparseRows
from torch_alas.curves.models import triangle_of
from torch_alas.engine.closures import kernels
from torch_alas.engine.closures.indices import IndexGuard
from torch_alas.engine.closures.trials import error_of
from torch_alas.engine.curvature.kronecker.seeds import RandomSeeds
from torch_alas.supervised.data.preparation import prepare
from torch_alas.supervised.heads import newton
from torch_alas.supervised.heads.design import Design

ROOT, CPU = Path(__file__).parents[2], torch.device("cpu")


def test_on_the_simulated_device():
    if missing := simulated.missing_tools():
        pytest.skip(f"the simulated device needs {' and '.join(missing)} to be built")
    command = [sys.executable, "-m", "pytest", __file__, "--simulated", "-p", "no:cacheprovider"]
    variables = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")}
    run = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_device_has_a_backward_thread_and_rejects_the_hosts_tensors(sim):
    x, threads = torch.ones(3, device=sim, requires_grad=True), []
    x.register_hook(lambda _: threads.append(threading.get_ident()))
    x.sum().backward()
    assert threads != [threading.get_ident()]
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)


@pytest.mark.filterwarnings("error::torch_alas.ALASWarning")
@pytest.mark.parametrize("dtype", parity.TOLERANCES)
@pytest.mark.parametrize("name", parity.CASES)
def test_it_gives_the_cpus_results(name, dtype, sim):
    """In float32 the device has no float64 at all, as Apple's has none."""
    simulated.load(has_float64=dtype == torch.float64)
    devices.has_float64.cache_clear()
    try:
        assert parity.gap(parity.CASES[name], sim, dtype) <= parity.TOLERANCES[dtype]
    finally:
        devices.has_float64.cache_clear()


def test_a_pinns_first_layer_is_found_whichever_thread_is_ahead(sim):
    def run(device, dtype):
        model, x = mlp(1, 12, 12, 1).to(device), (100 * torch.rand(100, 1).double()).to(device)
        optimizer = ALAS(model.parameters(), variant="adaptive")

        def closure():
            u = model(x.requires_grad_())
            return (torch.autograd.grad(u.sum(), x, create_graph=True)[0] + u - 1).square().mean()

        for _ in range(3):
            optimizer.step(closure)
        return flat(model)

    assert parity.gap(run, sim, torch.float64) < 1e-6


@pytest.mark.parametrize(
    "run, most",
    [
        (partial(parity.loop, steps=30, variant="practical"), 6),
        (partial(parity.loop, steps=30, variant="adaptive", hessian="layered"), 6),
        (partial(parity.loop, steps=30, variant="adaptive", hessian="matrix-free"), 11),
        (partial(parity.loop, steps=30, variant="adaptive", hessian="gauss-newton"), 6),
        (partial(parity.loop, steps=30, variant="adaptive", hessian="kronecker"), 6),
        (parity.head, 8),
        (parity.pinn, 14),
    ],
)
def test_the_median_waits_in_a_step(run, most, sim):
    totals = []
    run(sim, torch.float64, callback=lambda _: totals.append(simulated.waits()))
    assert statistics.median_low(b - a for a, b in pairwise(totals)) <= most


@pytest.mark.parametrize("options", [{}, {"bounds": (-1, 1), "weight_decay": 1e-3}])
def test_a_whitened_step_waits_once(options, sim):
    totals = []
    note = lambda _: totals.append(simulated.waits())  # noqa: E731
    parity.whitened(sim, torch.float32, steps=130, callback=note, **options)
    assert {b - a for a, b in pairwise(totals)} == {1}


class Launches(TorchDispatchMode):
    """Counts the operations that write, outside the closure's forward and backward passes."""

    count, is_counting = 0, True

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        is_free = func.is_view or func.overloadpacket.__name__.startswith("empty")
        self.count += self.is_counting and not is_free
        return func(*args, **(kwargs or {}))


def test_a_whitened_steps_launches_do_not_grow_with_the_depth(sim):
    counts = []
    for depth in 2, 12:
        blocks = [(nn.Linear(24, 24), nn.BatchNorm1d(24), nn.Tanh()) for _ in range(depth)]
        model = nn.Sequential(*chain(*blocks), nn.Linear(24, 4)).to(sim)
        optimizer, launches, own = ALAS(model.parameters()), Launches(), []
        for x in torch.randn(20, 4096, 24).to(sim):

            def closure(model=model, launches=launches, x=x):
                launches.is_counting = False
                functional.cross_entropy(model(x), x[:, :4].argmax(1)).backward()
                launches.is_counting = True

            launches.count = 0
            with launches:
                optimizer.step(closure)
            own.append(launches.count)
        counts.append(statistics.mean(own[1:]))
    assert 0 < counts[1] <= 1.1 * counts[0]


EDGES = torch.randint(200, (2, 600), generator=torch.Generator().manual_seed(0))
ACROSS_ROWS = {
    "subscript": lambda x, source, target: x.index_add(0, target, x[source]),
    "index_select": lambda x, source, target: x.index_select(0, source)[:200],
    "gather": lambda x, source, target: x.gather(0, source.view(200, 3)),
    "scatter": lambda x, source, target: x.scatter_add(0, target.view(200, 3)[: len(x)], x),
    "assignment": lambda x, source, target: x.index_put((target,), x[:1, :1], accumulate=True),
    "take": lambda x, source, target: x.take(3 * source).view(200, 3),
    "embedding": lambda x, source, target: torch.embedding(x, source[:200]),
    "second axis": lambda x, source, target: x.T[:, source[:200]].T,
}


@pytest.mark.parametrize("name", ACROSS_ROWS)
def test_a_model_that_holds_indices_of_all_its_rows(name, sim):
    def run(device, dtype):
        edges = EDGES.to(device)
        model = Function(lambda layer, x: layer(ACROSS_ROWS[name](x, *edges)), mlp(3, 1))
        fit(model.to(device), functional.mse_loss, *regression(200), max_steps=3, progress=False)
        return flat(model)

    assert parity.gap(run, sim, torch.float64) < 1e-8


def test_an_index_that_only_a_rare_row_holds(sim):
    def run(device, dtype):
        x, y = regression(30_000)
        x[:, 0], x[12_345, 0] = 0, 29_000

        def forward(net, x):
            return net(x[:, 1:]) + 1e-3 * x[x[:, 0].long(), 1:2] * (x[:, :1] > 0)

        model = Function(forward, mlp(2, 2, 1)).to(device)
        history = fit(model, nn.HuberLoss(), x, y, max_steps=40, progress=False)
        assert (history[0].batch_size, history[-1].batch_size) == (1500, 30_000)
        return flat(model)

    assert parity.gap(run, sim, torch.float64) < 1e-3


def test_the_guard_lets_valid_indices_pass():
    x, rows = torch.arange(24.0).view(2, 3, 4), torch.tensor([-1, 3])
    with IndexGuard() as guard:
        assert x[x[:, :, 0] < 1, rows].tolist() == [3, 3]
        assert functional.nll_loss(x[0], torch.tensor([0, -100, 3])) == -5.5
        assert isinstance(error_of(lambda: x.index_select(2, rows)), IndexError)
    assert guard.lengths == {4}


@pytest.mark.parametrize("kind", [PartitionSampler, UniformSampler])
@pytest.mark.parametrize("seed", [0, None])
def test_samplers_ignore_the_default_device(kind, seed, sim):
    right = list(kind(20, 0.25, seed=seed))
    torch.manual_seed(0)
    with sim:
        assert list(kind(20, 0.25, seed=seed)) == right


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_loader_under_a_default_device(shuffle, sim):
    x, y = regression(100)
    model = mlp(3, 1).to(sim)
    with sim:
        loader = DataLoader(TensorDataset(x, y), 32, shuffle)
        fit(model, nn.MSELoss(), loader, progress=False)
    right = torch.linalg.lstsq(functional.pad(x, (0, 1), value=1), y).solution
    torch.testing.assert_close(flat(model).cpu(), right[:, 0])


def test_float64_data_is_not_moved_to_a_device_without_it(sim, request):
    simulated.load(has_float64=False)
    devices.has_float64.cache_clear()
    request.addfinalizer(devices.has_float64.cache_clear)
    t = torch.linspace(0, 5, 30).double()
    y, options = 3 * torch.exp(-0.7 * t).expand(2, -1), dict(sigma=1 + t, bounds=(0, 9))
    for x in t.float().to(sim), (t.float().to(sim), t):
        result = curve_fit(lambda x, a, k: a * torch.exp(-k * x.view(-1, 30)[0]), x, y, **options)
        assert result.params.device == sim and result.params[1].tolist() == pytest.approx(
            [3, 0.7], 1e-5
        )
    with pytest.raises(ValueError, match="too little precision"):
        curve_fit(lambda x, a, b: a + b * x, 1.7e9 + t, y.float().to(sim))


def test_a_devices_tall_matrices_are_factored_together(sim, monkeypatch):
    rows, heights, qr = torch.randn(3, 30_000, 4).double(), [], torch.linalg.qr
    monkeypatch.setattr(
        torch.linalg, "qr", lambda a, mode: heights.append(a.shape[1]) or qr(a, mode)
    )
    triangle = triangle_of(rows.to(sim)).cpu()
    torch.testing.assert_close(triangle.mT @ triangle, rows.mT @ rows)
    assert max(heights) <= 256


def test_chunks_are_longer_on_an_accelerator(sim):
    model = nn.Sequential(nn.Conv2d(1, 64, 3), nn.ReLU(), nn.Flatten(), nn.Linear(64 * 26**2, 1))
    data, sizes = (torch.randn(1100, 1, 28, 28), torch.randn(1100, 1)), []
    for device in CPU, sim:
        like = next(model.to(device).parameters())
        sizes.append(prepare(model, nn.MSELoss(), data, like).chunk_rows)
    assert sizes[1] > 15 * sizes[0]


def test_a_head_without_sparse_kernels_or_sums_that_cuda_cannot_repeat(sim, monkeypatch):
    monkeypatch.setattr(newton, "_WORTH_SAMPLING", 0)
    monkeypatch.setattr(newton, "are_uncorrelated", lambda *_: False)
    methods = []
    for device in CPU, sim:
        with Counted() as seen:
            parity.head(device, torch.float64, 400, callback=lambda r: methods.append(r.hessian))
    assert (methods[0], methods[-1]) == ("sampled", "matrix-free")
    assert seen.operations.isdisjoint({("cumsum", "sim"), ("index_add", "sim")})


def test_a_net_chooses_the_same_decay_as_on_the_host(sim):
    decays = []
    for device in CPU, sim:
        torch.manual_seed(0)
        model, x = mlp(3, 8, 1).to(device), torch.randn(200, 3).double().to(device)
        history = fit(model, nn.MSELoss(), x, x[:, :1].sin(), weight_decay="auto", max_steps=31)
        decays.append(history.weight_decay)
    assert decays[0] > 0 and decays[1] == pytest.approx(decays[0], rel=1e-6)


def test_a_device_with_a_linear_node_of_its_own(sim):
    """Autograd makes one where a backend has its own kernel for the layer, as MPS does."""

    def linear(x, weight, bias=None):
        return torch.addmm(bias, x, weight.T)

    with torch.library._scoped_library("aten", "IMPL") as library:
        library.impl("linear", linear, "PrivateUse1")
        assert (
            mlp(1, 1).to(sim)(torch.ones(1, 1).double().to(sim)).grad_fn.name() == "LinearBackward0"
        )
        for name in "adaptive, kronecker", "one batch, gauss-newton", "practical, layered":
            assert parity.gap(parity.CASES[name], sim, torch.float64) < 1e-8


@pytest.mark.parametrize("name", ["decay", "growing batches", "kronecker", "pinn"])
@pytest.mark.parametrize("moves", [False, True])
def test_a_runs_checkpoint_goes_on_there_or_on_the_cpu(name, moves, sim, tmp_path):
    def run(device, **options):
        model, call = built(RUNS[name])
        model.to(device)
        call(**options)
        return flat(model).cpu()

    run(sim, checkpoint=tmp_path / "run.pt", callback=stop_after(3))
    found = run(CPU if moves else sim, checkpoint=tmp_path / "run.pt")
    torch.testing.assert_close(found, run(sim), rtol=0, atol=0.02 * moves)


def test_the_example_and_the_command_run_there(sim, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(parity, "CASES", {"a head": parity.head})
    small = partial(mlp, 40, 40, 10, dtype=torch.float32), partial(torch.randn, 8, 40)
    monkeypatch.setattr(step_costs, "NETS", {"A small net": small})
    for program, *arguments in (
        ("examples/mnist_transfer.py", "--quick"),
        ("scripts/device.py", "--problems", "breast-cancer", "--seconds=0.03", "--seeds=1"),
    ):
        options = "--device=sim", f"--output={tmp_path}"
        monkeypatch.setattr(sys, "argv", [program, *arguments, *options])
        runpy.run_path(str(ROOT / program), run_name="__main__")
    printed = capsys.readouterr().out
    texts = "in equal time", "| yes", "A small net", "Breast cancer", "Burgers"
    assert all(text in printed for text in texts)


@pytest.mark.parametrize("call", ["fit", "solve", "covariance"])
def test_every_call_of_the_users_code_has_plain_kernels(call, request):
    torch.set_float32_matmul_precision("high")
    request.addfinalizer(partial(torch.set_float32_matmul_precision, "highest"))
    gru, seen = nn.GRU(1, 2, batch_first=True).double(), set()

    def forward(gru, x):
        output, backends = gru(x[:, None])[0][:, 0, :1], torch.backends
        flags = backends.cuda.matmul.allow_tf32, backends.cudnn.allow_tf32, backends.cudnn.enabled
        seen.update([*flags, backends.cuda.flash_sdp_enabled()])
        return output

    model, (x, y), options = Function(forward, gru), regression(1100, 1), dict(max_steps=2)
    if call == "fit":
        fit(model, nn.MSELoss(), x, y, validation=(x, y), **options)
    elif call == "solve":
        solve(model, model, lambda n: torch.rand(n, 1), conditions=lambda: model(x), **options)
    else:
        with pytest.raises(ValueError, match="away from a minimum"):
            covariance([gru.bias_ih_l0], nll=lambda: (model(x) - y).square().sum())
    assert seen == {False} and torch.backends.cudnn.enabled


def test_curves_are_fitted_without_tf32(request):
    torch.set_float32_matmul_precision("high")
    request.addfinalizer(partial(torch.set_float32_matmul_precision, "highest"))
    t, seen = torch.arange(5.0), set()
    result = curve_fit(lambda x, a: seen.add(torch.get_float32_matmul_precision()) or a * x, t, t)
    result.band(t)
    assert seen == {"highest"} and torch.get_float32_matmul_precision() == "high"


def test_the_flags_are_read_without_cudnns_rnn_attribute(monkeypatch):
    """On torch 2.9 and 2.10, moving an LSTM to CUDA puts a plain module in its place."""
    monkeypatch.setattr(type(torch.backends.cudnn), "rnn", sys, raising=False)
    monkeypatch.setitem(vars(torch.backends.cudnn), "rnn", sys)
    with runpy.run_path(kernels.__file__)["plain_flags"]():
        assert not torch.backends.cudnn.allow_tf32


@pytest.mark.parametrize("library", ["CUBLAS", "CUSOLVER", "CUDNN"])
def test_a_librarys_failed_allocation_is_out_of_memory(library):
    def allocate():
        raise RuntimeError(f"CUDA error: {library}_STATUS_ALLOC_FAILED")

    with pytest.raises(RuntimeError):
        error_of(allocate)


def test_ranks_draw_noise_of_their_own():
    draws = {
        tuple(RandomSeeds(s, r).like(torch.empty(64)).tolist()) for s in range(8) for r in range(8)
    }
    assert len(draws) == 64


def test_sparse_features_are_sorted_once_for_both_products():
    x = torch.randn(30, 5) * (torch.rand(30, 5) < 0.3)
    design = Design.of(SparseRows.of(*x.nonzero().T, x[x != 0], x.shape), has_bias=False)
    assert design.matrix.is_coalesced() and design.transposed.is_coalesced()
    torch.testing.assert_close(design.pulled(torch.ones(1, 30))[0].float(), x.sum(0))
