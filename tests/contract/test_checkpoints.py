import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import VARIANTS, flat, mlp, mse, point, regression

from torch_alas import ALAS, FitRecord


def through_file(model, optimizer):
    file = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    file.seek(0)
    weights, state = torch.load(file, weights_only=True)
    model = mlp(3, 3, 1, dtype=torch.float32)
    model.load_state_dict(weights)
    optimizer = ALAS(model.parameters())
    optimizer.load_state_dict(state)
    return model, optimizer


def in_memory(model, optimizer):
    model = copy.deepcopy(model)
    twin = ALAS(model.parameters())
    twin.load_state_dict(optimizer.state_dict())
    return model, twin


COPIES = {
    "file": through_file,
    "memory": in_memory,
    "pickle": lambda *both: pickle.loads(pickle.dumps(both)),
    "deepcopy": lambda *both: copy.deepcopy(both),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("hessian, whole", [("auto", 0), ("auto", 1), ("matrix-free", 1)])
@pytest.mark.parametrize("route", COPIES)
def test_resumes_bit_for_bit(route, hessian, whole, variant, device):
    model = mlp(3, 3, 1, dtype=torch.float32)
    optimizer = ALAS(
        model.parameters(), np.float64(1), variant=variant, hessian=hessian, patience=3
    )
    batches = [regression(dtype=torch.float32) for _ in range(28)]
    batches = batches[:1] * 10 if whole else batches
    for batch in batches[:-5]:
        optimizer.step(mse(model, *batch))
    twin, resumed = COPIES[route](model, optimizer)
    for batch in batches[-5:]:
        assert resumed.last_step == optimizer.last_step
        optimizer.step(mse(model, *batch))
        resumed.step(mse(twin, *batch))
        assert torch.equal(flat(model), flat(twin))


def test_the_stopping_rule_resumes():
    x = point(0)
    optimizer, resumed = ALAS([x], patience=1), ALAS([x])
    optimizer.step(lambda: (x**2).sum())
    resumed.load_state_dict(optimizer.state_dict())
    assert not resumed.converged
    resumed.step(lambda: (x**2).sum())
    assert resumed.converged


def test_a_version_1_checkpoint_still_resumes():
    # Saved after three adaptive steps on this loss; "next" is where the fourth went.
    saved = torch.load(
        Path(__file__).parents[1] / "fixtures" / "checkpoint-v1.pt", weights_only=True
    )
    x = saved["x"].requires_grad_()
    optimizer = ALAS([x])
    optimizer.load_state_dict(saved["optimizer"])
    assert optimizer.last_step.kind == "regularized_newton"
    optimizer.step(lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    torch.testing.assert_close(x.detach(), saved["next"])


def test_newer_and_foreign_checkpoints_are_refused():
    optimizer = ALAS([point(0)], eta=0.5)
    state = ALAS([point(0)]).state_dict()
    state["state"]["alas"]["version"] += 1
    with pytest.raises(ValueError, match="version 5.*Upgrade"):
        optimizer.load_state_dict(state)
    with pytest.raises(ValueError, match="not saved by ALAS"):
        optimizer.load_state_dict(torch.optim.Adam([point(0)]).state_dict())
    assert optimizer.param_groups[0]["eta"] == 0.5


def released(version):
    """Pickled by that release, after three steps; "next" is where the fourth went."""
    path = Path(__file__).parents[1] / "fixtures" / f"pickles-v{version}.pt"
    return torch.load(path, weights_only=False)


@pytest.mark.parametrize(
    "version, name",
    [(1, "practical"), (1, "adaptive")]
    + [(2, name) for name in ("practical", "exact", "gauss-newton", "kronecker", "secant")]
    + [(3, name) for name in ("practical", "exact", "gauss-newton", "kronecker")],
)
@pytest.mark.parametrize("route", ["pickle", "state_dict"])
def test_released_optimizers_resume(version, name, route):
    everything, model = released(version), mlp(2, 2, 1)
    saved, x, y = everything[name], everything["x"], everything["y"]
    optimizer = saved["optimizer"]
    assert saved["state_dict"]["state"]["alas"]["version"] == version
    parameters = optimizer.param_groups[0]["params"]
    model[0].weight, model[0].bias, model[2].weight, model[2].bias = parameters
    if route == "state_dict":
        optimizer = ALAS(model.parameters())
        optimizer.load_state_dict(saved["state_dict"])
    loss = (lambda: (model(x) - y).abs().mean()) if name == "secant" else mse(model, x, y)
    has_changed = (version, name) == (2, "gauss-newton")
    if has_changed:  # Its state carries over, though its corrections now differ.
        old = saved["state_dict"]["state"]["alas"]["memory"]["carried"][name]
        new = optimizer.state_dict()["state"]["alas"]["memory"]["model"]
        assert new["damping"] == old["damping"] and torch.equal(new["momentum"], old["momentum"])
    optimizer.step(loss)
    assert optimizer.last_step.status == "accepted"
    if not has_changed:
        torch.testing.assert_close(flat(model), saved["next"])


@pytest.mark.parametrize("version, rows", [(1, 12), (2, 9), (3, 9)])
def test_a_released_history_opens(version, rows):
    history = released(version)["history"]
    found = [(type(r), r.batch_size, r.status) for r in history]
    assert found == [(FitRecord, rows, "accepted")] * 2
    assert pickle.loads(pickle.dumps(history)) == history and "loss=" in repr(history)
    assert version == 1 or (history.reason == "max_steps" and history[-1].validation_loss > 0)
