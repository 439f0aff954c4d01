"""The paper's tables and figures, from our runs."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot

from scripts.harness.reporting import markdown_table, panels
from scripts.harness.timing import Run, on_grid
from scripts.paper_parts.plan import PAPER_AUGMENTED_SECONDS, PAPER_SECONDS, Setup, published
from torch_alas.plots import plot_backtracks, plot_curves, plot_step_kinds


class Result(NamedTuple):
    """A setup's runs, one for each seed. ``counted`` stop at the paper's iteration count."""

    seconds: float
    alas: list[Run]
    sgd: dict[float, list[Run]]
    best_rate: float
    counted: list[Run]


def _figures(runs: Sequence[Run], seconds: float) -> list[float]:
    """Medians over seeds of the minimum loss, the loss over the last fifth, and the iterations."""
    late = np.median(on_grid(runs, "losses", np.linspace(0.8 * seconds, seconds, 21)), axis=1)
    columns: list[Any] = [[min(run.losses) for run in runs], late, [run.steps[-1] for run in runs]]
    return np.median(columns, axis=1).tolist()


def _cells(ours: Sequence[float], theirs: Sequence[float] | None) -> list[str]:
    styles = (".3g", ".3g", ",.0f")
    if theirs is None:
        return [format(value, style) for value, style in zip(ours, styles, strict=True)]
    return [f"{a:{s}} ({b:{s}})" for a, b, s in zip(ours, theirs, styles, strict=True)]


def tables(results: Mapping[Setup, Result]) -> Iterator[str]:
    for experiment in dict.fromkeys(setup.experiment for setup in results):
        rows = []
        chosen = {s: r for s, r in results.items() if s.experiment == experiment}
        for setup, result in chosen.items():
            alas, sgd = published(setup, sgd=False), published(setup, sgd=True)
            rows.append(
                [
                    f"{setup.net}, {setup.percent}%",
                    *_cells(_figures(result.alas, result.seconds), alas[1:] if alas else None),
                    f"{result.best_rate:g}" + (f" ({sgd.sgd_rate:g})" if sgd else ""),
                    *_cells(
                        _figures(result.sgd[result.best_rate], result.seconds),
                        sgd[1:] if sgd else None,
                    ),
                ]
            )
        full = PAPER_AUGMENTED_SECONDS if experiment == "augmented" else PAPER_SECONDS
        note = f", shortened from the paper's {full:,.0f} s" if result.seconds < full else ""
        yield f"### {experiment}, {result.seconds:g} s a run{note}"
        header = ["ALAS min", "late", "iterations", "SGD rate", "SGD min", "late", "iterations"]
        yield markdown_table(["Ours (paper)", *header], rows)
    rows = []
    for setup, result in results.items():
        if result.counted and (row := published(setup, sgd=False)):
            lowest = float(np.median([min(run.losses) for run in result.counted]))
            gap = f"{lowest / row.min_loss - 1:+.0%}"
            rows.append(
                [str(setup), str(row.iterations), f"{lowest:.4f}", f"{row.min_loss:.4f}", gap]
            )
    if rows:
        yield "### At the paper's iteration counts"
        yield markdown_table(["Setup", "Iterations", "ALAS min", "Paper", "Difference"], rows)


def _times(seconds: float) -> Any:
    return np.geomspace(seconds / 500, seconds, 200)


def _draw_curves(field: str, result: Result, ax: Any) -> None:
    times = _times(result.seconds)
    plot_curves(times, on_grid(result.alas, field, times), ax, label="ALAS", color="k", lw=2)
    for rate, runs in result.sgd.items():
        plot_curves(times, on_grid(runs, field, times), ax, label=f"SGD {rate:g}", lw=1)
    ax.set(xscale="log", ylabel="training loss" if field == "losses" else "training accuracy")
    ax.set_yscale("log" if field == "losses" else "linear")
    ax.legend(fontsize=7, ncols=2)


def _draw_kinds(result: Result, ax: Any) -> None:
    plot_step_kinds(sum((Counter(run.kinds) for run in result.alas), Counter()), ax)


def _draw_backtracks(result: Result, ax: Any) -> None:
    counts = sum((Counter(run.backtracks) for run in result.alas), Counter())
    plot_backtracks({int(number): count for number, count in counts.items()}, ax)


def save_figures(results: Mapping[Setup, Result], folder: Path, name: str) -> None:
    """Four figures, each with a panel for every setup."""
    drawings: dict[str, Callable[[Result, Any], None]] = {
        "loss": lambda result, ax: _draw_curves("losses", result, ax),
        "accuracy": lambda result, ax: _draw_curves("accuracies", result, ax),
        "kinds": _draw_kinds,
        "backtracks": _draw_backtracks,
    }
    for subject, draw in drawings.items():
        # NN1 and NN2 are regressions, and have no accuracy.
        shown = [s for s in results if subject != "accuracy" or not s.experiment.startswith("nn")]
        if shown:
            figure, axes = panels(len(shown))
            for setup, ax in zip(shown, axes, strict=True):
                draw(results[setup], ax)
                ax.set_title(str(setup))
            figure.savefig(folder / f"{name}-{subject}.png", dpi=80)
            pyplot.close(figure)


def save_sensitivity(
    sweeps: Mapping[str, Mapping[float, list[Run]]], title: str, seconds: float, path: Path
) -> None:
    figure, axes = panels(len(sweeps))
    times = _times(seconds)
    for (option, runs), ax in zip(sweeps.items(), axes, strict=True):
        for value in sorted(runs):
            plot_curves(times, on_grid(runs[value], "losses", times), ax, label=f"{value:g}")
        ax.set(title=title, xscale="log", ylabel="training loss")
        ax.legend(title=option)
    figure.savefig(path, dpi=80)
    pyplot.close(figure)
