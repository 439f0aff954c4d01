"""The PINN race: the error away from the training points, after equal time."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from tqdm import tqdm

from scripts.harness.command import add_budget_arguments, add_folder_arguments, run_command
from scripts.harness.equation import Equation
from scripts.harness.equations import SMALL
from scripts.harness.large_equations import LARGE
from scripts.harness.pinn_trainers import (
    Method,
    adam_then,
    alas,
    annealed,
    loop_run,
    marquardt,
    on_points,
    solve_run,
)
from scripts.harness.reporting import markdown_table, panels, saved_run
from scripts.harness.timing import Run, on_grid
from torch_alas.plots import plot_curves

EQUATIONS = SMALL | LARGE
LOOPS: dict[str, dict[str, Method]] = {
    "ALAS loop": {"auto": alas()},
    "Adam, then L-BFGS": {f"Adam {s:.0%}": adam_then("L-BFGS", s) for s in (0.1, 0.4)},
    "Adam": {f"lr {r}, 128 new": on_points(annealed("Adam", r), 128, True) for r in (0.01, 0.003)},
    "SOAP": {
        "lr 0.01": annealed("SOAP", 0.01),
        **{f"lr {r}, 256 new": on_points(annealed("SOAP", r), 256, True) for r in (0.01, 0.003)},
    },
    "Dense LM": {
        "up to 1,500": on_points(marquardt, 1500, False),
        "500 new": on_points(marquardt, 500, True),
    },
    "SSBroyden": {f"Adam {s:.0%}": adam_then("SSBroyden", s) for s in (0, 0.1)},
    **{name: {name: alas(name)} for name in ("kronecker", "matrix-free")},
}
GRIDS: dict[str, dict[str, Callable[[Equation, int, float], Run]]] = {
    "ALAS solve": {"defaults": solve_run},
    **{n: {s: partial(loop_run, m) for s, m in grid.items()} for n, grid in LOOPS.items()},
}


def best_runs(equation: Equation, name: str, arguments: argparse.Namespace) -> list[Run]:
    """At the setting that does best on the first seed."""

    def run(setting: str, seed: int) -> Run:
        key = (equation.name, name, setting, arguments.seconds, seed)
        measure = partial(GRIDS[name][setting], equation, seed, arguments.seconds)
        return saved_run(arguments.output / "pinn" / "runs", key, measure)

    best = min(GRIDS[name], key=lambda setting: run(setting, 0).losses[-1])
    return [run(best, seed) for seed in range(arguments.seeds)]


def plot(results: dict[str, dict[str, list[Run]]], seconds: float, path: Path) -> None:
    figure, axes = panels(len(results))
    times = np.linspace(0, seconds, 100)
    for ax, (title, entries) in zip(axes, results.items(), strict=True):
        for name, runs in entries.items():
            plot_curves(times, on_grid(runs, "losses", times), ax, label=name)
        ax.set(title=title, yscale="log", ylabel="relative L2 error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    add_budget_arguments(parser, seconds=30.0)
    parser.add_argument("--problems", nargs="+", choices=list(EQUATIONS), default=list(EQUATIONS))
    parser.add_argument("--peers", nargs="+", choices=list(GRIDS)[2:], default=list(GRIDS)[2:7])
    arguments = parser.parse_args()
    names = ["ALAS solve", "ALAS loop", *arguments.peers]
    results = {}
    for equation in map(EQUATIONS.__getitem__, arguments.problems):
        bar = tqdm(names, equation.name, disable=None)
        results[equation.name] = {name: best_runs(equation, name, arguments) for name in bar}
    errors = {
        title: [geometric_mean(run.losses[-1] for run in runs) for runs in entries.values()]
        for title, entries in results.items()
    }
    means = [geometric_mean(column) for column in zip(*errors.values(), strict=True)]
    rows = [[title, *(f"{error:.1e}" for error in row)] for title, row in errors.items()]
    rows.append(["Over solve's, geometric mean", *(f"{mean / means[0]:,.1f}" for mean in means)])
    plot(results, arguments.seconds, arguments.output / "pinn" / "pinn.png")
    print(markdown_table([f"Error after {arguments.seconds:g} s", *names], rows))


if __name__ == "__main__":
    run_command(main)
