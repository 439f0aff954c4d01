"""PINNs through the sketched Gauss-Newton system, which is forced here so that they stay small."""

import copy
import io
import warnings

import pytest
import torch
from helpers import flat, mlp, train
from torch import nn

from torch_alas import ALAS
from torch_alas.engine.adaptive.models import gauss_newton
from torch_alas.engine.curvature.jacobian import least_squares, sketched

pytestmark = pytest.mark.usefixtures("device")


@pytest.fixture(autouse=True)
def always_sketched(monkeypatch):
    monkeypatch.setattr(gauss_newton, "exact_system", lambda problem: None)


def derivative(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def oscillator(net, t, span=1.0):
    """u′ = cv and v′ = −cu over ``span``, with c unknown. Measurements of u = sin 3t give c = 3."""
    t = t.detach().requires_grad_()
    u, v = net(t).unbind(1)
    equations = span * derivative(u, t)[:, 0] - net.c * v, span * derivative(v, t)[:, 0] + net.c * u
    return sum(each.square().mean() for each in equations)


def measured(net, span=1.0):
    t = torch.linspace(0, 1, 6, dtype=net.c.dtype)[:, None]
    return (net(span * t)[:, :1] - torch.sin(3 * t)).square().mean()


def setting(dtype=torch.float64):
    net = mlp(1, 12, 12, 2, dtype=dtype)
    net.c = nn.Parameter(torch.tensor(2.0, dtype=dtype))
    return net, torch.rand(500, 1, dtype=dtype), ALAS(net.parameters(), variant="adaptive")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "dtype, span, steps, error",
    [(torch.float64, 1, 40, 1e-6), (torch.float32, 1, 20, 1e-3), (torch.float64, 8, 40, 1e-6)],
)
def test_a_system_with_an_unknown_coefficient(dtype, span, steps, error):
    net, t, optimizer = setting(dtype)
    records = train(optimizer, lambda: oscillator(net, span * t, span) + measured(net, span), steps)
    assert {record.hessian for record in records} == {"gauss-newton"}
    assert abs(net.c.item()) == pytest.approx(3, abs=error)


def test_new_points_at_each_step():
    net, t, optimizer = setting()
    for _ in range(60):
        t.uniform_()
        optimizer.step(lambda: oscillator(net, t) + measured(net))
    assert abs(net.c.item()) == pytest.approx(3, abs=0.01)


def test_chunks_add_up(monkeypatch):
    monkeypatch.setattr(sketched, "_SINGLE_RANGE", 1)  # Float32 would blur the comparison.
    net, t, optimizer = setting()
    twin, t = copy.deepcopy(net), t.repeat(4, 1)
    train(optimizer, lambda: oscillator(net, t), 3)

    def closure():
        for part in t.split(750):
            (oscillator(twin, part) * len(part) / len(t)).backward()

    train(ALAS(twin.parameters(), variant="adaptive"), closure, 3)
    torch.testing.assert_close(flat(twin), flat(net), rtol=0, atol=1e-4)


def test_it_resumes_bit_for_bit_and_leaves_the_users_random_stream_alone():
    net, t, optimizer = setting()
    stream = torch.get_rng_state()
    train(optimizer, lambda: oscillator(net, t) + measured(net), 8)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    twin = copy.deepcopy(net)
    resumed = ALAS(twin.parameters())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    train(optimizer, lambda: oscillator(net, t) + measured(net), 4)
    train(resumed, lambda: oscillator(twin, t) + measured(twin), 4)
    assert torch.equal(flat(net), flat(twin)) and torch.equal(stream, torch.get_rng_state())


def test_it_makes_progress_within_its_caps_on_memory(monkeypatch):
    net, t, optimizer = setting()
    monkeypatch.setattr(sketched, "MAX_ELEMENTS", 30 * len(flat(net)))
    monkeypatch.setattr(least_squares, "_KEPT_BYTES", 0)
    sizes, sketch = [], sketched.Sketch

    def watched(problem, counts, seed):
        sizes.append(sum(counts))
        return sketch(problem, counts, seed)

    monkeypatch.setattr(sketched, "Sketch", watched)
    records = train(optimizer, lambda: oscillator(net, t) + measured(net), 30)
    assert max(sizes) <= 30 and records[-1].new_loss < 1e-4 * records[0].loss


@pytest.mark.parametrize("is_rescaled", [False, True])
def test_a_saturated_first_layer_is_explained_if_the_loss_stalls(is_rescaled):
    net, t, optimizer = setting()
    net[0].weight.data /= 1e6 if is_rescaled else 1
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        for _ in range(32):
            (last,) = train(
                optimizer, lambda: oscillator(net, 1e6 * t, 1e6) + measured(net, 1e6), 1
            )
            if heard:
                break
    is_told = any("saturated" in str(warning.message) for warning in heard)
    assert (is_told, last.new_loss < 1e-8) == (not is_rescaled, is_rescaled)


def test_stacked_terms_are_not_taken_for_a_tiny_batch():
    net, t, _ = setting()
    twin, weights = copy.deepcopy(net), torch.ones(2).double()
    optimizers = [ALAS(each.parameters(), variant="adaptive") for each in (net, twin)]
    for _ in range(4):
        t.uniform_()
        optimizers[0].step(lambda: oscillator(net, t) + measured(net))
        optimizers[1].step(
            lambda: (torch.stack([oscillator(twin, t), measured(twin)]) * weights).sum()
        )
    torch.testing.assert_close(flat(twin), flat(net), rtol=0, atol=1e-5)


@pytest.mark.parametrize("width", [1.0, 30.0])
@pytest.mark.parametrize("is_boundary_first", [False, True])
def test_a_derivatives_seed_is_not_taken_for_data(width, is_boundary_first):
    net, t = mlp(1, 16, 16, 1), torch.linspace(0, width, 100).double()[:, None].requires_grad_()

    def loss():
        ends = net(t[[0, -1]]) if is_boundary_first else None
        second = derivative(derivative(net(t), t), t)
        ends = ends if is_boundary_first else net(t[[0, -1]])
        return (second - 1).square().mean() + ends.square().mean()

    optimizer = ALAS(net.parameters(), variant="adaptive")
    optimizer.step(loss)
    layers, size = optimizer._state.memory.layers, torch.cat([t, t[[0, -1]]]).square().mean().sqrt()
    assert layers.is_saturated == (width > 1)
    assert layers.bold_units[0].item() == pytest.approx(4 / (size.item() if width > 1 else 1))
    assert layers.bold_units[-17:].tolist() == [4] * 17
