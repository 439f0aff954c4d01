"""Pictures of a run, from its history or ``optimizer.last_step`` records, and of a fitted curve.

Each function draws on the ``ax`` that it is given, or on a new figure, and returns the axes.
They need matplotlib: install the ``plots`` extra.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy
import torch

from torch_alas.curves.result import CurveFit
from torch_alas.report import FitRecord, StepKind, StepRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "plot_backtracks",
    "plot_curves",
    "plot_fit",
    "plot_grad_norm",
    "plot_history",
    "plot_loss",
    "plot_min_eigenvalue",
    "plot_step_kinds",
]

Records = Sequence[StepRecord]
_CURVE_POINTS = 400  # That is about one for every two pixels.


def plot_history(records: Records) -> "Figure":
    """Plot the loss, gradient norm, smallest eigenvalue, step kinds and backtracks in one figure.

    Example::

        plot_history(history).savefig("history.png")
    """
    _require(records)
    figure, axes = _pyplot().subplot_mosaic("aabbcc;dddeee", figsize=(12, 7), layout="constrained")
    plot_loss(records, axes["a"])
    plot_grad_norm(records, axes["b"])
    plot_min_eigenvalue(records, axes["c"])
    plot_step_kinds(records, axes["d"])
    plot_backtracks(records, axes["e"])
    return figure


def plot_loss(records: Records, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Plot each batch's loss before its step, against time for a `fit` history, or else the step.

    A history with validation losses shows them too::

        plot_loss(history, color="black").set_title("Training")
    """
    ax = _series(records, [r.loss for r in records], "batch loss", ax, style)
    timed = [record for record in records if isinstance(record, FitRecord)]
    measured = [(r.time, r.validation_loss) for r in timed if r.validation_loss is not None]
    if measured and len(timed) == len(records):
        ax.plot(*zip(*measured, strict=True), marker=".", label="validation")
        ax.set_ylabel("loss")
        ax.legend()
    return ax


def plot_grad_norm(records: Records, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Plot the norm of each batch's gradient before its step.

    Example::

        plot_grad_norm(history, linewidth=2)
    """
    return _series(records, [r.grad_norm for r in records], "gradient norm", ax, style)


def plot_min_eigenvalue(records: Records, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Plot the smallest eigenvalue, at the steps that needed it.

    Example::

        plot_min_eigenvalue(history, marker="x")
    """
    values = [math.nan if r.min_eigenvalue is None else r.min_eigenvalue for r in records]
    ax = _series(records, values, "smallest eigenvalue", ax, {"marker": ".", "ls": "", **style})
    sizes = sorted(abs(value) for value in values if math.isfinite(value) and value)
    if sizes:
        linear = max(sizes[0], sizes[-1] * 1e-5)
        ax.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(linear)))
        ax.axhline(0, color="grey", linewidth=0.8)
    elif all(map(math.isnan, values)):
        ax.text(0.5, 0.5, "no step needed it", ha="center", transform=ax.transAxes)
    return ax


def plot_step_kinds(records: Records | Mapping[str, int], ax: "Axes | None" = None) -> "Axes":
    """Plot how often each kind of step was chosen. It also takes counts by kind.

    Example::

        plot_step_kinds({"newton": 40, "negative_curvature": 3})
    """
    _require(records)
    counts = records if isinstance(records, Mapping) else Counter(str(r.kind) for r in records)
    ax = _axes(ax)
    names = [kind.value.replace("_", " ") for kind in StepKind]
    ax.bar_label(ax.barh(names, [counts.get(kind.value, 0) for kind in StepKind]), padding=2)
    ax.margins(x=0.18)
    ax.set_xlabel("steps")
    return ax


def plot_backtracks(records: Records | Mapping[int, int], ax: "Axes | None" = None) -> "Axes":
    """Plot a histogram of the backtracks in a step. It also takes counts by number of backtracks.

    Example::

        plot_backtracks({0: 90, 1: 8, 2: 2})
    """
    _require(records)
    counts = records if isinstance(records, Mapping) else Counter(r.backtracks for r in records)
    ax = _axes(ax)
    ax.bar(list(counts), list(counts.values()), log=True)
    ax.set(xlabel="backtracks", ylabel="steps", xlim=(-1, max(5, *counts) + 1))
    ax.set_ylim(bottom=0.5)
    ax.locator_params(axis="x", integer=True)
    return ax


def plot_curves(times: Any, runs: Any, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Plot the median of ``runs``, a seeds × times array, in a band from the lowest to the highest.

    Example::

        plot_curves([0, 1, 2], [[9, 4, 1], [9, 5, 2], [9, 3, 2]], label="ALAS")
    """
    ax = _axes(ax)
    runs = numpy.atleast_2d(runs)
    (line,) = ax.plot(times, numpy.median(runs, axis=0), **style)
    ax.fill_between(times, runs.min(0), runs.max(0), color=line.get_color(), alpha=0.15, lw=0)
    ax.set_xlabel("seconds")
    return ax


def plot_fit(result: CurveFit, index: Any = (), level: float = 0.95) -> "Figure":
    """Plot the data, the fitted curve and its confidence band, above the residuals.

    ``index`` picks one of many fits. With several variables, the axis is the points' order::

        plot_fit(curve_fit(lambda t, a: a * t, [1, 2, 3], [2.1, 3.9, 6.0])).savefig("fit.png")
    """
    fit = result.one(index)
    x, y = fit.data
    fitted = fit.predict(x).cpu()
    axis = torch.arange(len(y))
    along = x
    name = "point"
    grid = axis
    if x.shape == y.shape:
        axis = x.cpu().double()
        name = "x"
        fine = torch.linspace(*axis[axis.isfinite()].aminmax(), _CURVE_POINTS, dtype=torch.float64)
        grid = axis
        # A function that holds data of its own, or mixes its points, is right only at its own x.
        with suppress(RuntimeError, ValueError):
            again = fit.predict(torch.cat([axis, fine])).cpu()[: len(axis)]
            if torch.allclose(again, fitted, atol=0, equal_nan=True):
                grid = along = fine
    order = grid.argsort()
    curve, low, high = (
        each.cpu()[order].numpy() for each in (fit.predict(along), *fit.band(along, level))
    )
    figure, (above, below) = _pyplot().subplots(
        2, sharex=True, height_ratios=(3, 1), layout="constrained"
    )
    above.plot(axis.numpy(), y.cpu().numpy(), ".", label="data")
    (line,) = above.plot(grid[order].numpy(), curve, label="fit")
    style = dict(color=line.get_color(), alpha=0.25, lw=0, label=f"{100 * level:g}% band")
    above.fill_between(grid[order].numpy(), low, high, **style)
    above.set_ylabel("y")
    above.legend()
    below.plot(axis.numpy(), (y.cpu() - fitted).numpy(), ".")
    below.axhline(0, color="grey", linewidth=0.8)
    below.set(xlabel=name, ylabel="residual")
    return figure


def _series(
    records: Records, values: list[float], name: str, ax: "Axes | None", style: dict[str, Any]
) -> "Axes":
    _require(records)
    ax = _axes(ax)
    times = [record.time for record in records if isinstance(record, FitRecord)]
    is_timed = len(times) == len(records)
    ax.plot(times if is_timed else range(1, len(records) + 1), values, **style)
    ax.set(xlabel="seconds" if is_timed else "step", ylabel=name)
    if any(value > 0 for value in values) and not any(value < 0 for value in values):
        ax.set_yscale("log")
    return ax


def _require(records: Any) -> None:
    if len(records) == 0:
        raise ValueError(
            "There are no steps to plot. Pass fit's history, or a list to which you append "
            "optimizer.last_step after each step."
        )


def _axes(ax: "Axes | None") -> "Axes":
    return ax if ax is not None else _pyplot().subplots(layout="constrained")[1]


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("torch_alas.plots needs matplotlib: pip install matplotlib") from error
    return pyplot
