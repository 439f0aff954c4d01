"""Which variant "auto" takes, and when the adaptive one takes whitened steps."""

import logging
import pickle

import pytest
import torch
from helpers import flat, mlp, mse, point, regression, train
from ordinary import images, perceptron, returning, trained
from torch import nn

from torch_alas import ALAS


@pytest.mark.parametrize(
    "widths, rows, options, variant",
    [
        ((3, 1), 256, {}, "practical"),
        ((3, 1), 255, {}, "adaptive"),
        ((3, 1), 1, {}, "adaptive"),
        ((3, 40, 1), 402, {}, "practical"),  # It has 201 parameters.
        ((3, 40, 1), 401, {}, "adaptive"),
        ((999, 1), 2000, {}, "practical"),
        ((1000, 1), 3000, {}, "adaptive"),
        ((3, 1), 256, {"bounds": (-1, 1)}, "adaptive"),
        ((3, 4, 1), 256, {"hessian": "gauss-newton"}, "adaptive"),
        ((3, 4, 1), 256, {"hessian": "matrix-free"}, "practical"),
    ],
)
def test_auto_takes_the_very_steps_of_the_variant_that_it_names(widths, rows, options, variant):
    ends = []
    for name in "auto", variant:
        torch.manual_seed(0)
        model, records = mlp(*widths), []
        optimizer = ALAS(model.parameters(), variant=name, **options)
        for _ in range(5):
            records += train(optimizer, mse(model, *regression(rows, widths[0])), 1)
        ends.append((flat(model), records))
    assert torch.equal(ends[0][0], ends[1][0]) and ends[0][1] == ends[1][1]
    assert {record.variant for record in ends[0][1]} == {variant}


def test_a_loss_with_no_rows_takes_the_published_steps():
    x = point(-1, 1)
    (record,) = train(ALAS([x]), lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 1)
    assert record.variant == "practical"


def test_the_choice_waits_for_a_loss_and_is_then_logged_and_saved(caplog):
    model = mlp(3, 1)
    optimizer = ALAS(model.parameters())
    assert train(optimizer, lambda: None, 1)[0].variant is None
    with caplog.at_level(logging.INFO, "torch_alas"):
        optimizer.step(mse(model, *regression(300)))
    assert "the variant is 'practical'" in caplog.text
    model, optimizer = pickle.loads(pickle.dumps((model, optimizer)))
    assert train(optimizer, mse(model, *regression(5)), 1)[0].variant == "practical"


def test_unfreezing_a_body_chooses_again():
    model = perceptron()
    model[1].requires_grad_(False)
    optimizer = trained(model, 2, lambda: images(500))
    assert optimizer.last_step.variant == "practical"
    model.requires_grad_(True)
    assert trained(model, 2, optimizer=optimizer).last_step.hessian == "whitened"


@pytest.mark.parametrize("variant", ["practical", "theory"])
def test_a_named_published_variant_keeps_its_steps_on_a_net(variant):
    model = perceptron()
    record = trained(model, 5, optimizer=ALAS(model.parameters(), variant=variant)).last_step
    assert (record.variant, record.hessian) == (variant, "matrix-free")


@pytest.mark.parametrize("options", [{"patience": 3}, {"hessian": "kronecker"}])
def test_options_that_ask_for_curvature_get_it(options):
    model = perceptron()
    record = trained(model, 6, optimizer=ALAS(model.parameters(), **options)).last_step
    assert (record.variant, record.hessian) == ("adaptive", "kronecker")


@pytest.mark.parametrize("rows, exact", [(84, 4), (83, 0)])
def test_a_small_classifier_on_small_batches_turns_to_whitened_steps(rows, exact):
    model, draw = perceptron(4), lambda: images(rows)  # It has 168 parameters.
    optimizer = ALAS(model.parameters())
    methods = [trained(model, 1, draw, optimizer=optimizer).last_step.hessian for _ in range(6)]
    assert methods == ["layered"] * exact + ["whitened"] * (6 - exact)


def test_a_small_classifier_on_few_fixed_rows_has_its_hessian_from_the_second_step():
    model = perceptron(4)
    records = train(ALAS(model.parameters()), returning(model, *images()), 2)
    assert [each.hessian for each in records] == ["whitened", "layered"]


def test_a_fixed_batch_is_noticed_at_once_or_later_and_so_is_its_end():
    model = perceptron()
    optimizer, fixed = ALAS(model.parameters(), weight_decay=1e-2), returning(model, *images(200))
    assert [each.hessian for each in train(optimizer, fixed, 2)] == ["whitened", "kronecker"]
    assert trained(model, 50, optimizer=optimizer).last_step.hessian == "whitened"
    assert train(optimizer, fixed, 20)[-1].hessian == "kronecker"


def test_two_steps_on_each_batch_stay_whitened():
    model = perceptron()
    optimizer = trained(model, 2)
    records = [each for _ in range(60) for each in train(optimizer, returning(model, *images()), 2)]
    assert {record.hessian for record in records} == {"whitened"}


def test_a_pinn_on_new_points_keeps_gauss_newton():
    model = mlp(1, 24, 24, 1)

    def closure():
        x = torch.rand(64, 1, dtype=torch.float64, requires_grad=True)
        u = x * model(x)
        return (torch.autograd.grad(u.sum(), x, create_graph=True)[0] + u - 1).square().mean()

    assert {each.hessian for each in train(ALAS(model.parameters()), closure, 8)} == {
        "gauss-newton"
    }


def test_vanishing_residuals_whose_jacobian_is_dear_stay_whitened(caplog):
    model, teacher = (nn.Sequential(nn.Conv1d(8, n, 3), nn.Conv1d(n, 8, 3)) for n in (24, 4))
    optimizer, methods = ALAS(model.parameters()), set()
    with caplog.at_level(logging.INFO, "torch_alas"):
        for x in torch.randn(200, 16, 8, 10):
            methods.add(train(optimizer, mse(model, x, teacher(x).detach()), 1)[0].hessian)
    assert methods == {"whitened"} and caplog.text.count("gauss-newton model is refused") == 1
