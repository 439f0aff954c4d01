"""Each form of the data gives the result of the clean tensors."""

import copy

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from helpers import flat, mlp
from torch import nn
from torch.nn import functional

from torch_alas import fit

X = np.random.default_rng(0).integers(0, 2, (60, 3)) * np.array([1.5, 1, 3])
REALS, LABELS = X @ [1, -2, 0.5] + np.sin(np.arange(60)), np.arange(60) % 3


def trained(model, loss, x, y):
    model = copy.deepcopy(model)
    fit(model, loss, x, y, max_steps=3, progress=False)
    return flat(model)


def frame(**changes):
    columns = dict(a=pd.array(X[:, 0], "Float64"), b=X[:, 1] > 0, c=pd.array(X[:, 2], "Int64"))
    return pd.DataFrame(columns | changes, index=range(100, 160))


FEATURES = {
    "frame": frame,
    "objects": lambda: frame().astype(object),
    "nullable booleans": lambda: frame(b=pd.array(X[:, 1] > 0, "boolean")),
    "csr": lambda: scipy.sparse.csr_matrix(X),
    "coo array": lambda: scipy.sparse.coo_array(X),
    "torch coo": lambda: torch.tensor(X).to_sparse(),
    "torch csr": lambda: torch.tensor(X).to_sparse_csr(),
    "tuple of rows": lambda: tuple(X),
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("widths", [(3, 1), (3, 2, 1)])
@pytest.mark.parametrize("name", FEATURES)
def test_features(name, widths):
    model = mlp(*widths)
    found = trained(model, functional.mse_loss, FEATURES[name](), pd.Series(REALS))
    torch.testing.assert_close(found, trained(model, functional.mse_loss, X, REALS[:, None]))


class Two(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.layer = nn.Embedding(3, 1).double(), mlp(1, 1)

    def forward(self, ids, size):
        return self.table(ids) + self.layer(size)


@pytest.mark.parametrize("x", [(LABELS, X[:, 0]), dict(size=frame()["a"], ids=LABELS)], ids=type)
def test_several_inputs_and_one_feature_as_a_vector(x):
    model = Two()
    fit(model, functional.mse_loss, x, LABELS + 2 * X[:, 0], progress=False)
    assert model.layer[0].weight.item() == pytest.approx(2)


@pytest.mark.parametrize(
    "loss", [functional.cross_entropy, lambda z, y: functional.nll_loss(z.log_softmax(1), y)]
)
@pytest.mark.parametrize(
    "y",
    [
        LABELS * 1.0,
        LABELS[:, None] * 1.0,
        np.eye(3, dtype=bool)[LABELS],
        np.eye(3)[LABELS],
        pd.Series(LABELS, dtype="Int64"),
    ],
)
def test_class_labels(y, loss):
    model = mlp(3, 2, 3)
    torch.testing.assert_close(trained(model, loss, X, y), trained(model, loss, X, LABELS))


@pytest.mark.parametrize("shape", [(60,), (60, 1)])
@pytest.mark.parametrize(
    "loss",
    [
        nn.BCEWithLogitsLoss(),
        lambda z, y: functional.binary_cross_entropy_with_logits(z.squeeze(), y),
        lambda z, y: (functional.softplus(z) - y * z).mean(),
        lambda z, y: (functional.softplus(z[:, 0]) - y * z[:, 0]).mean(),
        lambda z, y: -torch.distributions.Bernoulli(logits=z).log_prob(y.double()).mean(),
    ],
)
def test_a_target_is_shaped_so_that_rows_are_not_paired(loss, shape):
    model, y = mlp(3, 2, 1), REALS > 0
    clean = trained(model, nn.BCEWithLogitsLoss(), X, y[:, None] * 1.0)
    torch.testing.assert_close(trained(model, loss, X, y.reshape(shape)), clean)


def test_losses_that_broadcast_or_pair_on_purpose():
    model, levels = mlp(3, 2), torch.tensor([1.0, 2.0])
    fit(model, lambda z, y: (z - levels * y).square().mean(), X, X[:, :1], progress=False)
    assert model[0].weight[:, 0].tolist() == pytest.approx([1, 2])
    model = mlp(3, 1)
    fit(model, lambda z, y: (z - z.T - y[:, None] + y).square().mean(), X, X[:, 0], progress=False)
    assert model[0].weight[0].tolist() == pytest.approx([1, 0, 0], abs=1e-6)


def changed(values, value):
    return [*values[:7], value, *values[8:]]


@pytest.mark.parametrize(
    "x, y, outputs, message",
    [
        (frame(c=pd.array(changed(LABELS, None), "Int64")), LABELS, 3, "NaN.*row 7.*column 'c'"),
        (frame(b=pd.array(changed(X[:, 1] > 0, None), "boolean")), LABELS, 3, "row 7.*column 'b'"),
        (
            frame(b=changed(LABELS.tolist(), "n/a")),
            LABELS,
            3,
            "'n/a' in row 7 of column 'b'.*get_dummies",
        ),
        (frame(a=pd.Categorical(list("xy") * 30)), LABELS, 3, "row 0 of column 'a'"),
        (frame(a=pd.date_range("2020", periods=60)), LABELS, 3, "column 'a'.*dates"),
        (
            scipy.sparse.csr_matrix(np.array(changed(X, [0, np.inf, 0]))),
            LABELS,
            3,
            "row 7.*column 1",
        ),
        (X, changed(LABELS, 0.5), 3, "0.5 in row 7.*whole"),
        (X, changed(LABELS, 3), 3, "3 in row 7.*up to 2"),
        (X, np.array(changed(np.eye(3, dtype=int)[LABELS], [1, 1, 0])), 3, "one-hot in row 7"),
        (X, changed(LABELS % 2, -1), 1, "-1 in row 7.*0 and 1"),
        (X, changed(LABELS % 2, 2), 1, "2 in row 7.*0 and 1"),
    ],
)
def test_what_is_ambiguous_is_refused(x, y, outputs, message):
    loss = nn.CrossEntropyLoss() if outputs > 1 else nn.BCEWithLogitsLoss()
    with pytest.raises((ValueError, TypeError), match=message):
        trained(mlp(3, outputs), loss, x, y)
