"""What the package reads of torch's private names."""

import copy
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from helpers import flat, mlp, train

import torch_alas
from torch_alas import ALAS
from torch_alas.engine.curvature import products


def test_private_names_stay_in_one_place():
    root = Path(torch_alas.__file__).parent
    nodes = r"\._saved_|\"_saved_|_sequence_nr|_input_metadata|_linear_pointwise|Backward0|\"Addmm"
    for path in root.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert path.name == "internals.py" or not re.search(nodes, text), path
        is_allowed = path.parent.name == "closures" or path.name == "internals.py"
        assert is_allowed or not re.search(r"torch(\.\w+)*\._[a-zA-Z]", text), path


@pytest.mark.parametrize("has_bias", [False, True])
def test_a_graph_built_on_two_threads_gives_the_same_kronecker_steps(has_bias):
    """A new thread numbers its nodes from zero, as a GPU's backward thread does."""
    model, x = mlp(2, 5, 4, 1), torch.rand(30, 2).double().requires_grad_()
    for layer in model[::2] if not has_bias else ():
        layer.bias = None
    twin = copy.deepcopy(model)

    def loss(model, run):
        (gradient,) = run(torch.autograd.grad, model(x).sum(), x, create_graph=True)
        return (gradient - x.detach()).square().mean() + model(x).square().mean()

    def elsewhere(function, *args, **kwargs):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(torch.enable_grad()(function), *args, **kwargs).result()

    for each, run in ((model, lambda f, *a, **k: f(*a, **k)), (twin, elsewhere)):
        optimizer = ALAS(each.parameters(), variant="adaptive", hessian="kronecker")
        each(x).sum().backward(inputs=[x])  # So that this thread's count is well ahead.
        closure = lambda each=each, run=run: torch.enable_grad()(loss)(each, run)  # noqa: E731
        assert {record.status for record in train(optimizer, closure, 3)} == {"accepted"}
    torch.testing.assert_close(flat(twin), flat(model))


@pytest.mark.parametrize("layout", ["rows", "columns", "strided"])
def test_the_onednn_product_is_the_plain_one(layout, monkeypatch):
    calls, fast = [], products.onednn_linear
    monkeypatch.setattr(products, "onednn_linear", lambda *a: calls.append(a) or fast(*a))
    matrix, x = torch.randn(300, 70).T, torch.randn(900, 600)
    x = x[:, ::2]
    x = {"rows": x.contiguous(), "columns": x.T.contiguous().T}.get(layout, x)
    expected = (matrix.double() @ x.double().T).float()
    torch.testing.assert_close(products.times_transpose(matrix, x), expected, rtol=0, atol=1e-3)
    assert len(calls) == (layout != "strided")
