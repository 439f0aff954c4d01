"""The one line trains each kind of net, however its closure is written."""

import copy
import random

import numpy
import pytest
import torch
from helpers import Function, flat
from ordinary import (
    NETS,
    attentive,
    convolutional,
    held_out,
    images,
    perceptron,
    returning,
    tokens,
    trained,
    with_backward,
)
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from torch_alas import ALAS

pytestmark = pytest.mark.filterwarnings("error::torch_alas.ALASWarning")


def adamw_loss(model, draw, rate, steps):
    optimizer = torch.optim.AdamW(model.parameters(), rate)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        with_backward(model, *draw())()
        for parameter in model.parameters():
            parameter.grad = parameter.grad.to_dense()
        optimizer.step()
    return held_out(model, draw)


@pytest.mark.parametrize("name", NETS)
def test_it_ends_near_the_best_of_three_adamw_runs(name, device):
    build, draw = NETS[name]
    model = build()
    best = min(adamw_loss(copy.deepcopy(model), draw, rate, 150) for rate in (3e-3, 1e-2, 3e-2))
    record = trained(model, 150, draw).last_step
    assert (record.variant, record.hessian, record.status) == ("adaptive", "whitened", "accepted")
    assert held_out(model, draw) < 1.25 * best + 0.02


def in_chunks(model, x, y):
    def closure():
        model.zero_grad()
        total = 0
        for rows, labels in zip(x.chunk(4), y.chunk(4), strict=True):
            loss = functional.cross_entropy(model(rows), labels) / 4
            loss.backward()
            total += loss.item()
        return total

    return closure


def checkpointed(is_reentrant):
    def style(model, x, y):
        def closure():
            output = checkpoint(model, x.requires_grad_(), use_reentrant=is_reentrant)
            return functional.cross_entropy(output, y)

        return closure

    return style


def silent(model, x, y):
    return lambda: with_backward(model, x, y)() and None


def scaled(model, x, y):
    return lambda: 2**20 * returning(model, x, y)()


@pytest.mark.parametrize(
    "style", [with_backward, in_chunks, checkpointed(False), checkpointed(True), silent, scaled]
)
def test_every_style_of_closure_takes_the_same_steps(style):
    ends = []
    for each in returning, style:
        torch.manual_seed(0)
        model = perceptron().double()
        trained(model, 30, lambda: [images()[0].double(), torch.arange(32) % 4], each)
        ends.append(flat(model))
    torch.testing.assert_close(*ends, rtol=0, atol=1e-7)


def test_a_closure_may_clip_its_gradient():
    def clipped(model, x, y):
        def closure():
            loss = with_backward(model, x, y)()
            nn.utils.clip_grad_norm_(model.parameters(), 1e-3)
            return loss

        return closure

    model = perceptron()
    trained(model, 100, style=clipped)
    assert held_out(model) < 0.15


def test_the_closure_keeps_its_kernels():
    model, seen = attentive(), set()

    def note(*_):
        backends = torch.backends
        seen.add((backends.cuda.flash_sdp_enabled(), backends.cudnn.enabled))
        seen.add(torch.get_float32_matmul_precision())

    model.register_forward_hook(note)
    torch.set_float32_matmul_precision("high")
    try:
        trained(model, 5, tokens)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {(True, True), "high"}


def test_a_compiled_model_stays_compiled_and_is_compiled_once():
    graphs, runs = [], []

    def backend(graph, _):
        graphs.append(graph)
        return lambda *inputs: runs.append(1) or graph(*inputs)

    model = perceptron()
    twin = copy.deepcopy(model)
    for each in twin, torch.compile(model, backend=backend):
        torch.manual_seed(0)
        trained(each, 20, style=with_backward)
    assert len(graphs) == 1 and len(runs) > 20 and torch.equal(flat(model), flat(twin))


@pytest.mark.parametrize("where", ["inside", "outside", "weights"])
def test_bfloat16(where):
    def style(model, x, y):
        def closure():
            with torch.autocast("cpu", enabled=where != "weights"):
                logits = model(x.to(next(model.parameters()).dtype))
            assert logits.dtype == torch.bfloat16
            return functional.cross_entropy(logits.float(), y)

        return closure

    model = perceptron().to(torch.bfloat16 if where == "weights" else torch.float32)
    with torch.autocast("cpu", enabled=where == "outside"):
        trained(model, 150, style=style)
    assert held_out(model.float()) < 0.15


def test_half_precision_weights_follow_moves_that_they_cannot_hold():
    moves = []
    for dtype in torch.float32, torch.bfloat16:
        torch.manual_seed(0)
        weight = nn.Parameter(torch.ones(2000, dtype=dtype))
        optimizer = ALAS([nn.Parameter(torch.ones(2, 2, dtype=dtype)), weight])
        optimizer.param_groups[0]["lr"] = 1e-4
        for _ in range(200):
            optimizer.step(lambda w=weight: (w.float() * (1 + torch.rand(2000))).mean())
        moves.append(1 - weight.float().mean().item())
    assert moves[0] / 200 < 2**-9 and moves[1] == pytest.approx(moves[0], rel=0.02)


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return 2 * gradient


@pytest.mark.parametrize("width, rows", [(48, 32), (4, 32), (4, 600)])
def test_an_operation_with_no_second_derivative(width, rows):
    model = Function(lambda net, x: Doubled.apply(net(x)), perceptron(width))
    assert trained(model, 150, lambda: images(rows)).last_step.hessian == "whitened"
    assert held_out(model) < 0.3


def test_an_unused_layer_and_unused_tokens_stay_as_they_are():
    model = attentive()
    model.register_parameter("spare", nn.Parameter(torch.randn(20, 16)))
    before = model.spare.clone(), model[0].weight[-2:].clone()
    trained(model, 60, lambda: [each % 18 for each in tokens()])
    assert torch.equal(model.spare, before[0]) and torch.equal(model[0].weight[-2:], before[1])


def test_side_effects_happen_once_a_step():
    """The streams end as after one call for each batch, and so does the count of batches."""

    def noisy(model, x, y):
        return lambda: returning(model, x + random.random() * numpy.random.rand(), y)()

    ends = []
    for has_steps in True, False:
        torch.manual_seed(0), random.seed(0), numpy.random.seed(0)
        model = convolutional()
        if has_steps:
            trained(model, 20, style=noisy)
        for _ in range(0 if has_steps else 20):
            noisy(model, *images())()
        streams = torch.rand(()).item(), random.random(), numpy.random.rand()
        ends.append((*streams, model[1].num_batches_tracked.item()))
    assert ends[0] == ends[1]


def test_the_running_statistics_are_those_of_the_weights_in_the_model():
    model = convolutional()
    trained(model, 300)
    features = model[0](images(5000)[0]).detach()
    spread = features.std((0, 2, 3))
    assert ((model[1].running_mean - features.mean((0, 2, 3))).abs() < 0.05 * spread).all()
    torch.testing.assert_close(model[1].running_var.sqrt(), spread, rtol=0.1, atol=0)


def test_a_pretrained_body_is_fine_tuned_gently_after_its_new_head():
    def relabelled(rows=32):
        x, y = images(rows)
        return x, (y + 1) % 4

    model = perceptron(depth=3)
    adamw_loss(model, images, 1e-2, 300)
    model[-1].reset_parameters()
    body, optimizer = model[:-1].requires_grad_(False), ALAS(model.parameters())
    start = flat(body)
    trained(model, 10, relabelled, optimizer=optimizer)
    assert torch.equal(flat(body), start)
    body.requires_grad_(True)
    trained(model, 20, relabelled, optimizer=optimizer)
    assert 0 < (flat(body) - start).norm() < 0.1 * start.norm()
    assert held_out(model, relabelled) < 0.25


def test_the_order_of_the_groups_does_not_matter():
    ends = []
    for is_split in False, True:
        torch.manual_seed(0)
        model = perceptron(depth=2).double()
        tensors = sorted(model.parameters(), key=lambda p: (-p.dim(), len(p)))
        groups = [{"params": [each]} for each in tensors] if is_split else model.parameters()
        trained(
            model, 20, lambda: [images()[0].double(), torch.arange(32) % 4], optimizer=ALAS(groups)
        )
        ends.append(flat(model))
    torch.testing.assert_close(*ends, rtol=0, atol=1e-8)


def test_a_table_that_is_tied_to_the_output_layer_is_the_head():
    model = nn.Sequential(nn.Embedding(20, 40), nn.Linear(40, 40), nn.Linear(40, 20, bias=False))
    model[2].weight = model[0].weight
    optimizer = trained(model, 1, lambda: [tokens()[1]] * 2)
    assert optimizer._state.whitened.roles.is_head == [True, False, False]


def test_a_bias_whose_gradient_is_only_rounding_stays_still():
    model = convolutional()
    before = model[0].bias.clone(), model[1].bias.clone()
    trained(model, 100)
    assert (model[0].bias - before[0]).norm() < 0.05 * (model[1].bias - before[1]).norm()


@pytest.mark.parametrize("style", [returning, with_backward])
def test_gradients_that_the_next_call_overwrites_as_a_cuda_graph_does(style):
    def run(overwrites):
        def overwrite(*_):
            while overwrites and given:
                given.pop().fill_(torch.nan)

        torch.manual_seed(0)
        model, given = perceptron(), []
        model[1].weight.register_post_accumulate_grad_hook(lambda p: given.append(p.grad))
        model.register_forward_pre_hook(overwrite)
        trained(model, 20, style=style)
        return flat(model)

    assert torch.equal(run(True), run(False))


def test_a_sparse_buffer_that_each_call_replaces():
    def count(model, _):
        model.counts = model.counts + torch.eye(2).to_sparse()

    model = perceptron()
    model.register_buffer("counts", torch.eye(2).to_sparse())
    model.register_forward_pre_hook(count)
    trained(model, 5)
    assert torch.equal(model.counts.to_dense(), 6 * torch.eye(2))
