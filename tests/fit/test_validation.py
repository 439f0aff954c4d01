"""Held-out data is checked, measured exactly, and costs bounded memory."""

from functools import partial

import pandas as pd
import pytest
import torch
from helpers import Function, flat, mlp
from torch import nn

import torch_alas
from torch_alas.supervised.data import preparation

fit = partial(torch_alas.fit, progress=False)
FRAME = pd.DataFrame({"a": [1.0, 2, 3], "b": [0.0, 1, 0]})


@pytest.mark.parametrize("where", ["X", "tuple", "dict", "y"])
def test_every_frames_columns_are_checked(where):
    def data(frame):
        forms = {"X": frame, "tuple": (FRAME, frame), "dict": {"p": FRAME, "q": frame}}
        return forms.get(where, FRAME), frame if where == "y" else FRAME

    with pytest.raises(ValueError, match=r"columns \['b', 'a'\].*reindex"):
        fit(nn.Linear(2, 2), nn.MSELoss(), *data(FRAME), validation=data(FRAME[["b", "a"]]))


@pytest.mark.parametrize("bad", [-1, 0])
def test_a_loss_that_is_not_finite_warns_once_and_the_training_is_kept(bad):
    x, layer = 1 + torch.rand(100, 1).double(), mlp(1, 1)
    model, held_out = Function(lambda f, x: f(x.log()), layer), (x * bad, x)
    with pytest.warns(RuntimeWarning, match="validation loss that is not finite") as heard:
        history = fit(model, nn.MSELoss(), x, 3 * x.log(), validation=held_out)
    assert len(heard) == 1 and heard[0].filename == __file__ and history.reason == "converged"
    assert flat(layer).tolist() == pytest.approx([3, 0], abs=1e-8)


@pytest.mark.parametrize("is_pair", [False, True])
def test_it_runs_in_chunks_with_no_graph_and_gives_the_exact_loss(is_pair, monkeypatch):
    monkeypatch.setattr(preparation, "_MAX_CHUNK_ROWS", 300)
    y = torch.arange(3).repeat_interleave(torch.tensor([1500, 100, 400]))
    x, loss = (
        torch.randn(2000, 2).double() + y[:, None],
        nn.CrossEntropyLoss(torch.rand(3).double()),
    )
    model, calls = nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(0.1), mlp(2, 3)).double(), []
    model.register_forward_hook(lambda m, _, z: calls.append((m.training, len(z), z.requires_grad)))
    data = (x[::10], y[::10]) if is_pair else (x, y)
    history = fit(model, loss, *data, validation=(x, y) if is_pair else 0.6, max_steps=3)
    held_out = [call[1:] for call in calls if not call[0]]
    assert max(rows for rows, _ in held_out) <= 300 and not any(graph for _, graph in held_out)
    if is_pair:
        assert history[-1].validation_loss == pytest.approx(loss(model.eval()(x), y).item(), 1e-12)
