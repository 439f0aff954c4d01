"""Whitened steps keep the optimizer's contract."""

import copy
import io
import math
import pickle
from pathlib import Path

import pytest
import torch
from helpers import assert_unchanged, flat, minimised, quiet, snapshot
from ordinary import (
    NETS,
    convolutional,
    held_out,
    images,
    perceptron,
    returning,
    same,
    trained,
    with_backward,
)
from torch import nn
from torch.utils._pytree import tree_leaves

from torch_alas import ALAS, ALASWarning


def own_state(optimizer):
    return optimizer.state_dict()["state"]["alas"]["whitened"]


@pytest.mark.parametrize("steps", [0, 1, 12, 13])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_batch_that_is_not_finite_changes_nothing(steps, bad):
    model, (x, y) = convolutional(), images()
    optimizer = trained(model, steps)
    before, state = snapshot(model), own_state(optimizer)
    x[3] = bad
    with pytest.warns(ALASWarning, match="non-finite"):
        optimizer.step(returning(model, x, y))
    assert optimizer.last_step.status == "nonfinite" and same(own_state(optimizer), state)
    assert_unchanged(model, before)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("steps, call", [*((0, call) for call in range(1, 6)), (2, 1), (2, 3)])
def test_an_exception_changes_nothing(steps, call, error):
    model, calls = convolutional(), []
    optimizer = trained(model, steps)
    before, state, closure = snapshot(model), optimizer.state_dict(), returning(model, *images())

    def failing():
        calls.append(closure())
        if len(calls) == call:
            raise error
        return calls[-1]

    with pytest.raises(error):
        optimizer.step(failing)
    assert_unchanged(model, before)
    assert same(optimizer.state_dict(), state)


def test_every_call_is_counted():
    model, calls = perceptron(), []
    model.register_forward_hook(lambda *_: calls.append(1))
    optimizer, counted = ALAS(model.parameters()), 0
    for _ in range(400):
        counted += trained(model, 1, optimizer=optimizer).last_step.closure_calls
    assert counted == len(calls) < 1.2 * 400


@pytest.mark.parametrize("step", [0, 5, 60])
def test_a_spike_does_not_end_the_run(step):
    model, (x, y) = perceptron(), images()
    optimizer = trained(model, step)
    optimizer.step(returning(model, 1e8 * x, (y + 1) % 4))
    trained(model, 150 - step, optimizer=optimizer)
    assert held_out(model) < 0.15


def test_a_late_spike_does_not_linger_in_the_running_statistics():
    model, (x, y) = convolutional(), images()
    optimizer = trained(model, 400)
    optimizer.step(returning(model, 1e8 * x, y))
    trained(model, 50, optimizer=optimizer)
    assert held_out(model) < 0.15


@pytest.mark.parametrize("raises", [False, True])
def test_fast_weights_that_leave_the_domain_come_back(raises):
    weight = nn.Parameter(torch.ones(40, 40))
    optimizer = ALAS([weight])

    def closure():
        if raises and weight.min() <= 0:
            raise ArithmeticError
        return (weight * (20 + 10 * noise) - weight.log()).mean()

    with quiet():
        for _ in range(600):
            noise = torch.randn(40, 40)
            optimizer.step(closure)
    assert optimizer.last_step.status == "accepted"
    assert weight.median().item() == pytest.approx(1 / 20, rel=0.2)


def test_closures_that_cannot_work_are_refused():
    model, (x, y) = perceptron(), images()
    before, stale = snapshot(model), returning(model, x, y)()
    batches = iter([images() for _ in range(9)])
    for closure, message in [
        (lambda: stale, "outside the closure"),
        (lambda: returning(model, x, y)().detach(), "not connected"),
        (lambda: returning(model, *next(batches))(), "not repeatable"),
        (lambda: model(x), "scalar"),
    ]:
        with pytest.raises((ValueError, RuntimeError), match=message):
            ALAS(model.parameters()).step(closure)
    with_backward(model, x, y)()
    with pytest.raises(RuntimeError, match="accumulation"):
        ALAS(model.parameters()).step(lambda: returning(model, x, y)().backward())
    assert_unchanged(model, before)


def test_a_batch_with_no_loss_is_skipped():
    model = perceptron()
    for steps in 0, 3:
        optimizer = trained(model, steps)
        before = snapshot(model)
        assert optimizer.step(lambda: None) is None and optimizer.last_step.status == "skipped"
        assert_unchanged(model, before)
        assert trained(model, 1, optimizer=optimizer).last_step.status == "accepted"


def test_loaded_weights_are_kept():
    model, other = perceptron(), perceptron()
    optimizer = trained(model, 100)
    distance = (flat(model) - flat(other)).norm()
    model.load_state_dict(other.state_dict())
    trained(model, 1, optimizer=optimizer)
    assert (flat(model) - flat(other)).norm() < 0.1 * distance


@pytest.mark.parametrize("edit", ["mask", "clamp"])
def test_an_edit_after_every_step_gives_the_constrained_optimum(edit):
    """Each input has a near copy, which can take over its work."""
    model, truth = nn.Linear(40, 30, bias=False), torch.full((30, 40), 0.2)
    optimizer, weight = ALAS(model.parameters()), model.weight.data

    def loss(rows):
        x = torch.randn(rows, 20).repeat(1, 2) + 0.2 * torch.randn(rows, 40)
        return lambda: (model(x) - x @ truth.T).abs().mean()

    for _ in range(500):
        optimizer.step(loss(64))
        weight[:, :20].zero_() if edit == "mask" else weight[:, :20].clamp_(max=0)
    assert weight[:, 20:].mean().item() == pytest.approx(0.2 + 0.2 / 1.04, abs=0.01)


def test_a_gradient_hook_holds_entries():
    model, mask = perceptron(), torch.rand(48, 36) < 0.5
    before = model[1].weight[~mask].clone()
    model[1].weight.register_hook(lambda gradient: gradient * mask)
    trained(model, 100)
    assert torch.equal(model[1].weight[~mask], before) and held_out(model) < 0.2


def test_each_groups_decay_is_the_documented_penalty():
    x, y = torch.randn(500, 60), torch.randint(20, (500,))
    x[:, 0] += y / 4

    def objective(model):
        penalty = 0.1 * model.weight.square().sum() + 0.01 * model.bias.square().sum()
        return returning(model, x, y)() + penalty / 2

    model = nn.Linear(60, 20)
    best = minimised(copy.deepcopy(model), objective)
    groups = [{"params": model.weight}, {"params": model.bias, "weight_decay": 0.01}]
    optimizer, first = ALAS(groups, weight_decay=0.1), objective(model).item()
    for step, rows in enumerate(torch.randint(500, (1000, 400))):
        optimizer.step(returning(model, x[rows], y[rows]) if step else returning(model, x, y))
        assert step or optimizer.last_step.loss == pytest.approx(first)
    assert objective(model) < 1.003 * objective(best)


def test_the_closure_never_runs_outside_the_bounds():
    model = perceptron()
    weight = model[1].weight

    def check(*_):
        assert weight.min() >= 0 and weight.max() <= 0.1

    model.register_forward_pre_hook(check)
    others = [p for p in model.parameters() if p is not weight]
    optimizer = ALAS([{"params": [weight], "bounds": (0, 0.1)}, {"params": others}])
    trained(model, 200, optimizer=optimizer, after=check)
    assert optimizer.last_step.hessian == "whitened" and held_out(model) < 0.2


def test_a_scheduler_scales_the_steps_and_hooks_run_once():
    moves, hooked = [], []
    for factor in 1, 0.25, 0:
        torch.manual_seed(0)
        model = perceptron()
        optimizer, start = ALAS(model.parameters()), flat(model)
        torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _, factor=factor: factor)
        optimizer.register_step_post_hook(lambda *_: hooked.append(1))
        trained(model, 1, optimizer=optimizer)
        moves.append(flat(model) - start)
    torch.testing.assert_close(moves[0] / 4, moves[1])
    assert moves[0].any() and not moves[2].any() and len(hooked) == 3


def through_file(model, optimizer):
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    model = copy.deepcopy(model)
    optimizer = ALAS(model.parameters())
    optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return model, optimizer


@pytest.mark.parametrize("copied", [through_file, lambda *both: pickle.loads(pickle.dumps(both))])
@pytest.mark.parametrize("name", ["convolutional", "wide"])
@pytest.mark.parametrize("steps", [1, 17, 203, 204])
def test_it_resumes_bit_for_bit(steps, name, copied, device):
    model = NETS[name][0]()
    optimizer = trained(model, steps)
    ends = []
    for each, its in (model, optimizer), copied(model, optimizer):
        torch.manual_seed(1)
        trained(each, 30, optimizer=its)
        ends.append((snapshot(each), its.state_dict()))
    assert same(*ends)


def test_a_checkpoint_of_version_4_resumes():
    """It was saved after 12 steps, and "next" is where one more on that batch went."""
    saved = torch.load(Path(__file__).parents[1] / "fixtures/checkpoint-v4.pt", weights_only=True)
    model = perceptron(170)
    model.load_state_dict(saved["model"])
    optimizer = ALAS(model.parameters())
    optimizer.load_state_dict(saved["optimizer"])
    optimizer.step(returning(model, *saved["batch"]))
    torch.testing.assert_close(flat(model), saved["next"], rtol=0, atol=1e-4)


def test_the_state_follows_the_model_to_another_dtype():
    model = perceptron()
    optimizer = trained(model, 60)
    trained(model.double(), 60, lambda: [(b := images())[0].double(), b[1]], optimizer=optimizer)
    assert held_out(model.float()) < 0.15


def test_a_large_models_state_is_at_most_three_times_its_size():
    layers = [nn.Linear(150, 150) for _ in range(300)]
    model = nn.ModuleList([nn.Embedding(20_000, 150), nn.Linear(150, 3000), *layers])
    optimizer, size = ALAS(model.parameters()), len(flat(model))

    def closure():
        x = model[0](torch.randint(20_000, (4,)))
        return model[1](sum(layer(x) for layer in layers)).logsumexp(1).mean()

    optimizer.step(closure)
    tensors = [each for each in tree_leaves(own_state(optimizer)) if torch.is_tensor(each)]
    assert size > 10**7 and size < sum(map(torch.numel, tensors)) <= 3 * size
