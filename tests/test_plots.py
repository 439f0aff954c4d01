import math
import subprocess
import sys

import pytest
from helpers import mlp, mse, regression, train
from matplotlib import pyplot
from torch import nn

from torch_alas import ALAS, fit, plots


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_each_panel_shows_the_records():
    model = mlp(3, 2, 1)
    records = train(ALAS(model.parameters()), mse(model, *regression()), 8)
    loss, norm, eigenvalue, kinds, backtracks = plots.plot_history(records).axes
    assert loss.lines[0].get_xydata().tolist() == [[i + 1, r.loss] for i, r in enumerate(records)]
    assert list(norm.lines[0].get_ydata()) == [r.grad_norm for r in records]
    shown = [value for value in eigenvalue.lines[0].get_ydata() if not math.isnan(value)]
    assert shown == [r.min_eigenvalue for r in records if r.min_eigenvalue is not None]
    assert kinds.patches[4].get_width() == sum(r.kind == "regularized_newton" for r in records)
    assert sum(bar.get_height() for bar in backtracks.patches) == 8


def test_a_fit_history_is_drawn_against_time():
    history = fit(mlp(3, 1), nn.MSELoss(), *regression(), max_steps=2, progress=False)
    loss, _, eigenvalue, *_ = plots.plot_history(history).axes
    assert list(loss.lines[0].get_xdata()) == [record.time for record in history]
    assert eigenvalue.texts[0].get_text() == "no step needed it"


def test_curves_show_the_median_and_empty_records_are_refused():
    ax = plots.plot_curves([1, 2], [[1, 9], [2, 5], [7, 6]])
    assert list(ax.lines[0].get_ydata()) == [2, 6]
    with pytest.raises(ValueError, match="no steps"):
        plots.plot_loss([])


def test_the_optimizer_needs_no_extra_and_plots_say_what_to_install():
    code = """
import sys
sys.modules.update(dict.fromkeys("matplotlib sklearn torchvision scipy pandas".split()))
import torch, torch_alas.plots, torch_alas.theory
x = torch.ones(1, requires_grad=True)
optimizer = torch_alas.ALAS([x])
optimizer.step(lambda: (x * x).sum())
torch_alas.plots.plot_loss([optimizer.last_step])
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stderr.endswith("needs matplotlib: pip install matplotlib\n")
