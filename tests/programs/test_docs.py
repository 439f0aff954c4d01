"""Every public name is documented, with an example that runs, and every link holds."""

import inspect
import re
import textwrap
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_alas
from torch_alas import ALAS, fit, plots, theory

PUBLIC = {name: getattr(m, name) for m in (torch_alas, plots, theory) for name in m.__all__}
ROOT = Path(__file__).parents[2]
REFERENCE = (ROOT / "docs" / "reference.md").read_text("utf-8")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def example_of(name):
    (code,) = re.findall(r"::\n\n((?:    .*\n|\n)+)", inspect.getdoc(PUBLIC[name]) + "\n")
    return textwrap.dedent(code)


def surroundings(name):
    """What the examples take for granted."""
    X = torch.rand(200, 1, dtype=torch.float64)
    if name == "covariance":
        p = torch.tensor([2.0], dtype=torch.float64, requires_grad=True)
        y = 2 * X + torch.randn_like(X)
        p.data = (X * y).sum()[None] / X.square().sum()
        return {"p": p, "t": X, "y": y, "model": torch.mul}
    model = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)).double()
    y, loss_fn, optimizer = torch.sin(6 * X), nn.MSELoss(), ALAS(model.parameters())
    optimizer.step(lambda: loss_fn(model(X), y))
    history = fit(model, loss_fn, X, y, max_steps=2)
    data = {"X": X, "y": y, "dataset": TensorDataset(X, y), "loader": [(X, y)], "zero": 0 * X[:1]}
    training = {"loss_fn": loss_fn, "optimizer": optimizer, "history": history}
    return data | training | {"model": model, "net": model}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_and_prints_what_it_says(name, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, names = example_of(name), {"torch": torch, "nn": nn, "DataLoader": DataLoader} | PUBLIC
    exec(example_of("Constants"), names)
    exec(code, names | surroundings(name))
    pyplot.close("all")
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", code)
    assert re.search(rf"`{name}\b", REFERENCE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        titles = re.findall("^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
