"""Modules and torch settings that would give a wrong step without a word."""

import copy
import subprocess
import sys

import pytest
import torch
from helpers import VARIANTS, flat, mlp, mse, point, reference_derivatives, regression, train
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_alas import ALAS

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
CONVERSIONS = {
    "script": lambda model, x: torch.jit.script(model),
    "trace": lambda model, x: torch.jit.trace(model, x, check_trace=False),
    "export": lambda model, x: torch.export.export(model, (x,)).module(),
    "fx": lambda model, x: torch.fx.symbolic_trace(model),
}


@pytest.mark.parametrize("name", CONVERSIONS)
def test_converted_modules_step_as_the_original(name):
    (x, y), model = regression(), nn.Sequential(mlp(3, 3), nn.BatchNorm1d(3), mlp(3, 1)).double()
    converted = CONVERSIONS[name](copy.deepcopy(model), x)
    converted.load_state_dict(model.state_dict())
    for each in (model, converted):
        train(ALAS(each.parameters()), mse(each, x, y), 3)
    assert converted.state_dict()["1.num_batches_tracked"] == 3
    torch.testing.assert_close(converted.state_dict(), model.state_dict())


@pytest.mark.parametrize("finish", [lambda module: module, torch.jit.freeze])
def test_a_frozen_scripted_backbone(finish):
    backbone = finish(torch.jit.script(nn.BatchNorm1d(3).double().eval()))
    head, (x, y) = mlp(3, 1), regression()
    records = train(ALAS(head.parameters()), lambda: mse(head, backbone(x), y)(), 1)
    assert records[0].status == "accepted"


@pytest.mark.parametrize("norm", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm])
@pytest.mark.parametrize("dim", [0, 1])
def test_weight_norm_has_its_true_hessian(norm, dim):
    layer, (x, y) = norm(nn.Linear(3, 2, bias=False).double(), dim=dim), regression()
    length, direction = layer.parameters()

    def plain():
        weight = length * direction / direction.norm(dim=1 - dim, keepdim=True)
        return (x @ weight.T - y).square().mean()

    lowest = torch.linalg.eigvalsh(reference_derivatives(plain, [length, direction])[1])[0]
    optimizer = ALAS(layer.parameters(), variant="theory")
    optimizer.step(lambda: (layer(x) - y).square().mean())
    assert optimizer.last_step.min_eigenvalue == pytest.approx(lowest.item(), rel=1e-9)


def test_cudnn_is_off_whenever_a_checkpointed_rnn_runs():
    rnn, x, seen = nn.GRU(3, 2), torch.randn(4, 3), []

    def run(x):
        try:
            return rnn(x)[0].tanh()
        finally:
            seen.append(torch.backends.cudnn.enabled)

    ALAS(rnn.parameters()).step(lambda: checkpoint(run, x, use_reentrant=False).square().sum())
    assert len(seen) > 3 and not any(seen) and torch.backends.cudnn.enabled


PRECISION_SCRIPT = """
import torch, torch_alas
from torch import backends as b

def settings():
    names = ["b.cuda.matmul.allow_tf32", "b.cudnn.allow_tf32"]
    names += ["torch.get_float32_matmul_precision()"]
    names += [f"b.{n}.fp32_precision" for n in ("cuda.matmul", "cudnn.conv", "mkldnn.matmul")]
    for name in names:
        try:
            yield eval(name)
        except (RuntimeError, AttributeError):
            yield None

rnn, x = torch.nn.GRU(1, 1), torch.ones(2, 1)
if hasattr(b, "fp32_precision"):  # A convolution that inherits its setting still does after a step.
    def inherited():
        with b.flags("ieee"):
            return b.cudnn.conv.fp32_precision
    before = inherited()
    torch_alas.ALAS(rnn.parameters()).step(lambda: rnn(x)[0].sum())
    assert inherited() == before

def without_cudnn():
    with b.cudnn.flags(enabled=False):
        return rnn(x)[0].sum()

before = list(settings())
torch_alas.ALAS(rnn.parameters()).step(without_cudnn)
assert list(settings()) == before

for change in [
    "pass", "b.fp32_precision = 'tf32'", "b.fp32_precision = 'ieee'", "b.fp32_precision = 'none'",
    "torch.set_float32_matmul_precision('high')", "torch.set_float32_matmul_precision('medium')",
]:
    exec(change if hasattr(b, "fp32_precision") or "b." not in change else "pass")
    before, seen = list(settings()), set()
    torch_alas.ALAS(rnn.parameters()).step(lambda: seen.update(settings()) or rnn(x)[0].sum())
    assert list(settings()) == before, change
    assert seen <= {False, None, "highest", "ieee", "none"}, (change, seen)

b.disable_global_flags()
torch_alas.ALAS(rnn.parameters()).step(lambda: rnn(x)[0].sum())
"""


def test_tf32_is_off_within_a_step_and_restored():
    assert subprocess.run([sys.executable, "-c", PRECISION_SCRIPT]).returncode == 0


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("outside", [1, 3], ids=["first layer", "whole model"])
@pytest.mark.parametrize("calls_backward", [False, True])
def test_a_forward_pass_outside_the_closure(variant, outside, calls_backward):
    model, (x, y) = mlp(3, 2, 1), regression()
    start, loss = flat(model), mse(model[outside:], model[:outside](x), y)
    with pytest.raises(ValueError, match="outside the closure"):
        optimizer = ALAS(model.parameters(), variant=variant)
        optimizer.step((lambda: loss().backward()) if calls_backward else loss)
    assert torch.equal(flat(model), start)


def test_views_and_untrained_layers_may_be_outside():
    p, other = point(1, 2), point(3)
    first, features = p[0], other.exp()
    optimizer = ALAS([p])
    optimizer.step(lambda: (features * first**2).sum() + p[1] ** 2)
    assert optimizer.last_step.status == "accepted"


def test_a_closure_that_never_gives_a_loss():
    x = point(1)
    with pytest.raises(RuntimeError, match="trained nothing"):
        train(ALAS([x]), lambda: None, 11)
    x.square().backward()
    with pytest.raises(RuntimeError, match="outside it.*closure=closure"):
        ALAS([x]).step(lambda: None)


def test_libraries_without_second_derivatives_get_their_way_out():
    class Adjoint(torch.autograd.Function):
        __module__ = "torchdiffeq._impl.adjoint"
        forward = staticmethod(lambda ctx, x: x.exp())
        backward = staticmethod(lambda ctx, seed: seed * x.detach().exp())

    x = point(1)
    with pytest.warns(RuntimeWarning, match="plain odeint"):
        ALAS([x]).step(lambda: Adjoint.apply(x).square().sum())
