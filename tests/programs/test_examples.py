"""Every example, and the code in the README and the docs, runs and does what it says."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import LOOPBACK, flat, mlp, regression
from sklearn.linear_model import ElasticNet
from skorch import NeuralNetRegressor

from torch_alas import ALAS, ALASWarning

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore:.*(workers|LeafSpec)")


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    def run(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, *flags])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    return run


def last_number(text):
    return float(text.split()[-1])


def test_mnist_transfer(example, tmp_path):
    output = example("mnist_transfer.py", "--quick", "--mode=both", "--features=8")
    stages = re.findall(r"^(\S+, \S+), in equal time.*\n(.*)\n(.*)\n  (.*) wins", output, re.M)
    assert "scikit-learn" in output and len({name for name, *_ in stages}) == 4
    for _, *lines, winner in stages:
        losses = dict(re.findall(r"  (\S.*?) +test loss ([\d.]+)", "".join(lines)))
        assert float(losses[winner]) == min(map(float, losses.values())) and "ALAS" in losses
    assert (
        "optimizer = ALAS(model.parameters())\n"
        in (ROOT / "examples/mnist_transfer.py").read_text()
    )
    assert (tmp_path / "output" / "mnist_transfer.png").exists()
    assert len(list((tmp_path / "output" / "cache").iterdir())) == 1
    with pytest.raises(SystemExit, match="No MNIST.*--download"):
        example("mnist_transfer.py", "--mnist", "nowhere")


def test_curve_fit(example):
    output = example("curve_fit.py", "--side", "40")
    assert "1,600 of 1,600" in output and 0.92 < last_number(output) < 0.97


def test_pinn(example, tmp_path):
    assert last_number(example("pinn.py", "--steps", "50")) < 1e-4
    assert (tmp_path / "output" / "pinn.png").exists()


def test_solve_burgers(example, tmp_path):
    assert last_number(example("solve_burgers.py")) < 0.02
    assert (tmp_path / "output" / "burgers.png").exists()


def test_solve_solitons(example, tmp_path):
    assert last_number(example("solve_solitons.py", "--seconds", "1e-3", "--end", "0.01")) < 1.1
    assert (tmp_path / "output" / "solitons.png").exists()


def test_solve_inverse(example):
    assert last_number(example("solve_inverse.py", "--steps", "50")) == pytest.approx(0.3, abs=0.02)


def test_deepxde():
    """They have a process of their own, as DeepXDE sets torch's defaults."""
    code = """
import runpy, sys
sys.path.insert(0, "examples")
for name in "deepxde_poisson", "solve_deepxde":
    runpy.run_path(f"examples/{name}.py", run_name="__main__")
    print("<end>")
"""
    command = [sys.executable, "-c", code, "--steps", "30"]
    loop, solved, _ = subprocess.check_output(command, cwd=ROOT, text=True).split("<end>")
    assert last_number(loop) < 1e-5 and last_number(solved) < 1e-4


def test_hugging_face(example):
    assert last_number(example("hugging_face_head.py", "--steps", "10")) > 0.95


def test_embedding_head(example):
    ours, theirs = re.findall(r"accuracy (.*)%", example("embedding_head.py", "--rows", "900"))
    assert float(ours) == pytest.approx(float(theirs), abs=1)


def test_lightning(example):
    assert last_number(example("lightning_regression.py")) < 1e-3


def torchrun(*program):
    flags = ["--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", "2"]
    command = [sys.executable, "-m", "torch.distributed.run", *flags, *program]
    return subprocess.check_output(command, cwd=ROOT, env=os.environ | LOOPBACK, timeout=120)


def test_data_parallel():
    output = torchrun("examples/data_parallel.py")
    assert b"2 ranks" in output and last_number(output) < 1e-3


def code_in(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def test_the_readme():
    (loop,) = code_in("README.md")
    exec(loop, names := {})
    assert (names["model"](names["X"]).argmax(1) == names["y"]).float().mean() > 0.99


@pytest.mark.filterwarnings("error::torch_alas.ALASWarning")
@pytest.mark.parametrize("name", ["start", "transfer", "fit", "solve", "curves", "variants"])
def test_a_guide_prints_what_it_shows(name, capsys, tmp_path, monkeypatch):
    """Another machine rounds differently, so a number may be off by three in its last digit."""
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code_in(f"docs/{name}.md")), {})
    shown = "".join(
        re.findall(r"```text\n(.*?)```", (ROOT / f"docs/{name}.md").read_text("utf-8"), re.S)
    )
    right, found = (re.split(r"(\d+\.\d+)", text) for text in (shown, capsys.readouterr().out))
    assert shown and found[::2] == right[::2]
    for number, wanted in zip(found[1::2], right[1::2], strict=True):
        digits = len(wanted.partition(".")[2])
        slack = 3.5 if digits > 1 else 1.5
        assert float(number) == pytest.approx(float(wanted), abs=slack * 10**-digits)


def test_the_reference(capsys):
    (code,) = code_in("docs/reference.md")
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall("  # (.*)", code)


def test_the_recipes(capsys):
    for block in code_in("docs/recipes.md"):
        exec(block, names := {})
    search, zeros = capsys.readouterr().out.splitlines()
    assert "100}" not in search and last_number(search) > 0.95
    peer = ElasticNet(0.15, l1_ratio=2 / 3, fit_intercept=False, tol=1e-9)
    expected = peer.fit(names["X"].double().numpy(), names["y"].double().numpy()).coef_
    assert zeros == "[0, 1]" and names["weights"].tolist() == pytest.approx(expected, abs=1e-3)


def test_a_stall_on_abs_points_to_the_recipe():
    w = torch.randn(5, requires_grad=True)
    optimizer = ALAS([w], variant="practical")
    with pytest.warns(ALASWarning, match='recipe "Exact zeros"'):
        for _ in range(200):
            optimizer.step(lambda: (w - 0.1).square().sum() + w.abs().sum())
    assert "\n## Exact zeros\n" in (ROOT / "docs/recipes.md").read_text("utf-8")


def test_a_head_on_disk_alone_and_under_torchrun(example, tmp_path):
    flags = ["--folder", str(tmp_path / "rows"), "--rows", "4000"]
    alone = example("large_head.py", *flags)
    together = torchrun("examples/large_head.py", *flags)
    assert "converged" in alone and b"2 rank(s)" in together
    assert last_number(alone) < 0.35 and last_number(together) < 0.35


def test_the_two_closures_take_the_same_step():
    x, y = regression()
    ends = []
    for form in code_in("docs/closures.md")[0].split("\n\n\n", 1):
        torch.manual_seed(0)
        model = mlp(3, 3, 1)
        optimizer, start = ALAS(model.parameters()), flat(model)
        exec(form, dict(model=model, optimizer=optimizer, loss_fn=torch.nn.MSELoss(), x=x, y=y))
        ends.append(flat(model))
    assert torch.equal(*ends) and not torch.equal(ends[0], start)


@pytest.mark.parametrize(
    "block, file, owner, is_trained",
    [
        (1, "lightning_regression.py", "Regressor", lambda loss: loss < 1e-3),
        (3, "hugging_face_head.py", "ALASTrainer", lambda accuracy: accuracy > 0.95),
    ],
)
def test_a_method_in_the_docs_trains_its_example(
    block, file, owner, is_trained, monkeypatch, capsys, tmp_path
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [file])
    names, methods = runpy.run_path(str(ROOT / "examples" / file)), {}
    exec(code_in("docs/closures.md")[block], {"ALAS": ALAS}, methods)
    ((name, method),) = methods.items()
    monkeypatch.setattr(names[owner], name, method)
    names["main"]()
    assert is_trained(last_number(capsys.readouterr().out))


def test_the_skorch_snippet():
    _, _, code, _ = code_in("docs/closures.md")
    x = torch.rand(2500, 3)
    y, module = x.prod(1, keepdim=True), mlp(3, 6, 1, dtype=torch.float32)
    net = eval(code, {"NeuralNetRegressor": NeuralNetRegressor, "ALAS": ALAS, "module": module})
    assert net.set_params(max_epochs=30).fit(x, y).score(x, y) > 0.99
