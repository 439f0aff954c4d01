"""`compile=`: the same answers, and one compilation for a model."""

import shutil

import numpy as np
import pytest
import torch

from torch_alas import curve_fit
from torch_alas.curves import compiling, solving

T = torch.linspace(0, 4, 24).double()
needs_compiler = pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")


def decay(t, a, k):
    return a * (-k * t).exp()


def counts(fits):
    y = torch.poisson(decay(T, 50 + 50 * torch.rand(fits, 1), 0.5 + torch.rand(fits, 1)))
    return y.masked_fill(torch.rand(y.shape) < 0.05, torch.nan)


@pytest.fixture
def compilations(monkeypatch):
    """Empty the cache, and list the graphs that are given to the compiler."""
    graphs, real = [], torch.compile
    monkeypatch.setattr(compiling, "_COMPILED", {})
    monkeypatch.setattr(torch, "compile", lambda f, **rest: graphs.append(f) or real(f, **rest))
    return graphs


@pytest.fixture
def traced(monkeypatch):
    """Run the traced step as it is, which spares the compiler's time."""
    monkeypatch.setattr(compiling, "_COMPILED", {})
    monkeypatch.setattr(compiling, "_VALUES", 2**12)
    monkeypatch.setattr(torch, "compile", lambda f, **_: f)


def assert_as_eager(f, y, **options):
    eager, compiled = (curve_fit(f, T, y, [30, 1], compile=c, **options) for c in (False, True))
    assert compiled.converged.all()
    assert ((compiled.params - eager.params).abs() <= 0.02 * eager.errors).all()
    torch.testing.assert_close(compiled.errors, eager.errors, rtol=0.05, atol=0)


@needs_compiler
def test_it_agrees_and_compiles_once(compilations, capsys):
    options = dict(bounds=(0, [90, 9]), sigma=1 + T, loss="soft_l1", f_scale=5)
    assert_as_eager(decay, counts(300), **options)
    assert compilations and "compiling" in capsys.readouterr().err
    compilations.clear()
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_as_eager(lambda t, a, k: a * (-k * t).exp(), counts(77), **options)
    assert not compilations


@pytest.mark.parametrize("loss", ["linear", "poisson", "huber", "cauchy"])
def test_each_loss_can_be_traced(loss, traced):
    assert_as_eager(decay, counts(400), loss=loss, f_scale=10)


def test_a_value_that_f_reads_may_change_between_calls(traced):
    y, unit = counts(50), torch.tensor(1.0)
    for _ in range(2):
        assert_as_eager(lambda t, a, k: decay(t, a, unit * k), y)
        unit.mul_(2)


def test_a_failure_is_an_error_only_if_compiling_was_asked_for(monkeypatch):
    def broken(*_, **__):
        raise OSError("no compiler")

    monkeypatch.setattr(torch, "compile", broken)
    monkeypatch.setattr(compiling, "_COMPILED", {})
    monkeypatch.setattr(solving, "is_repaid", lambda _: True)
    y = counts(5)
    with pytest.raises(RuntimeError, match="no compiler.*compile=False"):
        curve_fit(decay, T, y, [30, 1], compile=True)
    right = curve_fit(decay, T, y, [30, 1], compile=False).params
    assert torch.equal(curve_fit(decay, T, y, [30, 1]).params, right)
    with pytest.raises(RuntimeError, match="torch alone"):
        curve_fit(lambda t, a, k: a * np.exp(-k * t), T, y, [30, 1], compile=True)


def test_the_slowest_fits_of_a_chunk_end_as_close_as_the_others(traced):
    y = torch.poisson(decay(T, 50 + 50 * torch.rand(20_000, 1), 0.5 + torch.rand(20_000, 1)))
    assert_as_eager(decay, y)
