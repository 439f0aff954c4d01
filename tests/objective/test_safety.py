"""Whatever goes wrong, the model is not damaged."""

import gc
import math
import random
import warnings
import weakref

import pytest
import torch
from helpers import (
    VARIANTS,
    assert_unchanged,
    flat,
    mlp,
    mse,
    point,
    quiet,
    regression,
    snapshot,
    train,
)
from torch import nn

from torch_alas import ALAS

pytestmark = pytest.mark.usefixtures("device")
every_variant = pytest.mark.parametrize("variant", VARIANTS)


def normalised_net():
    return nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), nn.Tanh(), nn.Linear(2, 1)).double()


@every_variant
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("failing_call", [1, 2, 3])
def test_an_exception_restores_parameters_and_buffers(variant, error, failing_call):
    model, calls = normalised_net(), []
    optimizer, good = ALAS(model.parameters(), variant=variant), mse(model, *regression())

    def closure():
        calls.append(good())
        if len(calls) == failing_call:
            raise error("from the closure")
        return calls[-1]

    before = snapshot(model)
    with pytest.raises(error, match="from the closure"):
        optimizer.step(closure)
    assert_unchanged(model, before)
    assert optimizer.last_step is None
    assert train(optimizer, good, 1)[0].status == "accepted"


@every_variant
def test_a_nan_batch_is_skipped_with_one_warning(variant):
    model, (x, y) = normalised_net(), regression()
    optimizer, before = ALAS(model.parameters(), variant=variant), snapshot(model)
    with pytest.warns(RuntimeWarning, match="non-finite.*Check the batch") as caught:
        records = train(optimizer, mse(model, x * math.nan, y), 2)
    assert len(caught) == 1 and caught[0].filename.endswith("helpers.py")
    assert {record.status for record in records} == {"nonfinite"}
    assert_unchanged(model, before)
    assert train(optimizer, mse(model, x, y), 1)[0].status == "accepted"


@every_variant
@pytest.mark.parametrize("hessian", ["autograd", "matrix-free"])
def test_a_non_finite_gradient(variant, hessian):
    x = point(0, 1)
    optimizer = ALAS([x], variant=variant, hessian=hessian)
    with pytest.warns(RuntimeWarning, match="non-finite"):
        optimizer.step(lambda: (x**0.5 + x).sum())
    assert (optimizer.last_step.status, x.tolist()) == ("nonfinite", [0, 1])


@every_variant
def test_a_failed_search_changes_nothing_and_warns_once(variant):
    x = point(0.1)
    optimizer = ALAS([x], variant=variant, max_backtracks=5)
    with pytest.warns(RuntimeWarning, match="no step.*max_backtracks") as caught:
        records = train(optimizer, lambda: (x**2 + (x != 0.1)).sum(), 2)
    assert len(caught) == 1 and x.item() == 0.1
    assert {(r.status, r.backtracks, r.step_size) for r in records} == {("no_decrease", 5, 0)}


@every_variant
@pytest.mark.parametrize(
    "guard",
    [
        lambda x: x.log(),
        lambda x: torch.where(x > 0, x.abs().log(), math.inf),
        lambda x: 2 * torch.linalg.cholesky(x[None]).log(),
        lambda x: -torch.distributions.Normal(0, x).log_prob(x * 0),
    ],
    ids=["nan", "minus infinity", "cholesky", "distribution"],
)
def test_a_trial_outside_the_domain_is_a_backtrack(variant, guard):
    x = point(0.1)
    optimizer = ALAS([x], variant=variant, lr=3)
    optimizer.step(lambda: (100 * x - guard(x)).sum())
    assert optimizer.last_step.status == "accepted" and optimizer.last_step.backtracks > 0
    assert 0 < x < 0.1


@every_variant
def test_a_closure_without_a_loss_is_skipped(variant):
    x = point(1)
    optimizer = ALAS([x], variant=variant)
    assert optimizer.step(lambda: None) is None
    assert (optimizer.last_step.status, x.item()) == ("skipped", 1)


@every_variant
@pytest.mark.parametrize("hessian", ["autograd", "layered", "matrix-free"])
def test_no_graph_outlives_its_step_even_without_the_collector(variant, hessian):
    model, (x, y), alive = mlp(3, 2, 1), regression(), []
    optimizer = ALAS(model.parameters(), variant=variant, hessian=hessian)

    def closure():
        hidden = model[:2](x)
        alive.append(weakref.ref(hidden))
        return mse(model[2], hidden, y)()

    gc.disable()
    try:
        train(optimizer, closure, 2)
        assert not any(reference() is not None for reference in alive)
    finally:
        gc.enable()


def test_memory_is_flat_over_ten_thousand_steps():
    x, targets = point(0), torch.randn(10_000).double()
    optimizer, counts = ALAS([x], variant="adaptive"), []
    for part in (targets[:100], targets[100:]):
        with quiet():
            for target in part:
                optimizer.step(lambda: ((x - target) ** 2).sum())  # noqa: B023
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[1] - counts[0] < 60


@pytest.mark.parametrize("seed", range(45))
def test_a_step_decreases_enough_or_changes_nothing(seed):
    draw = random.Random(seed).choice
    torch.manual_seed(seed)
    dtype = draw([torch.float32, torch.float64])
    hidden = [draw([1, 2, 4]) for _ in range(draw([0, 1, 2]))]
    model = mlp(3, *hidden, 1, activation=draw([nn.Tanh, nn.ReLU, nn.SiLU]), dtype=dtype)
    loss_fn = draw([torch.square, torch.abs, torch.exp, torch.cos, torch.log, torch.neg])
    options = dict(
        variant=VARIANTS[seed % len(VARIANTS)],
        hessian=draw(["auto", "autograd", "matrix-free"]),
        lr=draw([0.1, 1, 30]),
        eta=draw([1e-4, 1e-2, 1]),
        max_backtracks=draw([0, 3, 50]),
        weight_decay=draw([0, 0.1]),
        patience=draw([None, 1]),
    )
    optimizer = ALAS(model.parameters(), **options)
    for _ in range(5):
        x, y = regression(draw([1, 20]), dtype=dtype)
        x *= draw([1e-6, 1, 1, 1e6])

        def closure(x=x, y=y):
            return loss_fn(model(x) - y).mean()

        def objective():
            decay = options["weight_decay"] / 2 * flat(model).double().square().sum().item()
            return closure().item() + decay

        start, before = flat(model), objective()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "ALAS")
            optimizer.step(closure)
        length = (flat(model) - start).double().norm().item()
        assert math.isfinite(length)
        if optimizer.last_step.status != "accepted" and not optimizer.converged:
            assert torch.equal(flat(model), start)
        elif length and optimizer.last_step.hessian != "whitened":  # Which promises no decrease.
            eta = options["eta"]
            needed = {"practical": eta / 2 * length**2, "theory": eta / 6 * length**3}
            assert before - objective() > 0.99 * needed.get(options["variant"], 0)
