"""``metric=`` takes the held-out loss's place in stopping, and in choosing the weights."""

import math

import pytest
import torch
from helpers import Function, assert_unchanged, flat, mlp, snapshot
from runs import classes, fit
from sklearn.metrics import roc_auc_score
from torch import nn

from torch_alas import ALASWarning
from torch_alas.supervised.data import preparation

LOSS = nn.CrossEntropyLoss()


def error_rate(outputs, y):
    return (outputs.argmax(1) != y).float().mean()


def one_less_auc(outputs, y):
    return 1 - roc_auc_score(y, outputs[:, 1] - outputs[:, 0])


@pytest.mark.parametrize("metric", [error_rate, one_less_auc])
def test_the_model_ends_with_the_best_metric_on_all_the_rows_at_once(metric, monkeypatch):
    monkeypatch.setattr(preparation, "_MAX_CHUNK_ROWS", 500)
    (x, y), model, weights = classes(1800, 8, 2), mlp(8, 6, 2, dtype=torch.float32), []
    options = dict(validation=(x[300:], y[300:]), callback=lambda _: weights.append(flat(model)))
    history = fit(model, LOSS, x[:300], y[:300], metric=metric, **options)
    scores = [(r.validation_metric, r.validation_loss) for r in history]
    best = min(score for score in scores if score[0] is not None)
    assert history.reason == "validation" and torch.equal(flat(model), weights[scores.index(best)])
    assert metric(model(x[300:]).detach(), y[300:]) == pytest.approx(best[0])


def test_it_is_the_metric_and_not_the_loss_that_stops_the_run():
    def run(metric):
        torch.manual_seed(0)
        model, data = mlp(8, 16, 2, dtype=torch.float32), classes(200, 8, 2)
        return fit(model, LOSS, *data, validation=0.5, metric=metric, max_steps=30)

    assert run(None).reason == "validation" and run(None)[0].validation_metric is None
    assert len(run(lambda outputs, y: -outputs.abs().mean())) > len(run(None))


def test_it_chooses_a_heads_decay():
    x, y = classes(600, 20, 3)

    def run(metric):
        head = nn.Linear(20, 3)
        return fit(head, LOSS, x, y, validation=0.5, weight_decay="auto", metric=metric)

    strongest, weakest = (run(lambda z, y, s=sign: s * z.std()) for sign in (1, -1))
    assert strongest.weight_decay >= 10 * weakest.weight_decay
    assert weakest[-1].validation_metric < 0


def test_a_model_with_several_outputs():
    model, shapes = Function(lambda f, x: {"z": f(x), "name": "net"}, mlp(8, 2)), []

    def metric(outputs, y):
        shapes.append((outputs["z"].shape, y.shape, outputs["z"].requires_grad))
        return 0.0

    data = classes(100, 8, 2)
    fit(model, lambda o, y: LOSS(o["z"], y), *data, validation=0.3, metric=metric, max_steps=1)
    assert set(shapes) == {((30, 2), (30,), False)}


def test_a_metric_that_is_not_finite_is_ignored_with_a_warning():
    with pytest.warns(ALASWarning, match="validation metric that is not finite"):
        history = fit(
            mlp(8, 2), LOSS, *classes(100, 8, 2), validation=0.3, metric=lambda *_: math.nan
        )
    assert history.reason == "converged"


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(metric="accuracy", validation=0.2), "must be a function"),
        (dict(metric=error_rate), "Pass validation"),
        (dict(metric=lambda z, y: z.argmax(1) != y, validation=0.2), "one number"),
        (dict(metric=lambda z, y: None, validation=0.2, weight_decay="auto"), "one number"),
    ],
)
def test_what_is_refused(options, message):
    before = snapshot(model := mlp(8, 2))
    with pytest.raises((TypeError, ValueError), match=message):
        fit(model, LOSS, *classes(100, 8, 2), **options)
    assert_unchanged(model, before)
