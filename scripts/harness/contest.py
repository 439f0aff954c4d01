"""Racing trainers on problems: picking each peer's best setting, and scoring the result."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot
from tqdm import tqdm

from scripts.harness.problems import Problem
from scripts.harness.reporting import markdown_table, panels, saved_run
from scripts.harness.timing import Run, Trainer, on_grid, timed_run
from torch_alas.plots import plot_curves

NEVER = 0.25  # The speed-up that counts when we do not reach the peer's loss.


class Entry(NamedTuple):
    """One contestant's best setting, and its run from each seed."""

    setting: str
    runs: list[Run]

    def curve(self) -> tuple[Any, Any]:
        """The median training loss, at every time when any run was measured."""
        times = np.unique(np.concatenate([run.times for run in self.runs]))
        return times, np.median(on_grid(self.runs, "losses", times), axis=0)

    def lowest(self) -> float:
        return float(self.curve()[1].min())

    def test_loss(self) -> float | None:
        losses = [run.test_loss for run in self.runs if run.test_loss is not None]
        return float(np.median(losses)) if losses else None

    def time_to(self, target: float) -> float | None:
        times, losses = self.curve()
        return float(times[np.argmax(losses <= target)]) if losses.min() <= target else None


def speed_up(ours: Entry, peer: Entry) -> float:
    """The peer's time to 1.005 times its lowest loss, over ours."""
    target = 1.005 * peer.lowest()
    theirs, mine = peer.time_to(target), ours.time_to(target)
    return NEVER if mine is None or theirs is None else max(theirs, 1e-4) / max(mine, 1e-4)


def contest(
    problem: Problem,
    grids: Mapping[str, Mapping[str, Trainer]],
    seeds: int,
    seconds: float,
    folder: Path,
    screened: Sequence[str] = (),
) -> dict[str, Entry]:
    """Each contestant at the setting with the lowest median loss, or the soonest among ties.

    To save time, the ``screened`` contestants choose their setting on the first seed alone.
    """

    def measure(name: str, setting: str, count: int) -> Entry:
        trainer = grids[name][setting]

        run = partial(timed_run, problem, trainer, seconds=seconds)
        keys = [(problem.name, name, setting, seconds, seed) for seed in range(count)]
        return Entry(setting, [saved_run(folder, key, partial(run, key[-1])) for key in keys])

    results = {}
    for name in tqdm(grids, desc=problem.name):
        entries = [measure(name, s, 1 if name in screened else seeds) for s in grids[name]]
        target = 1.001 * min(entry.lowest() for entry in entries)
        ties = [entry for entry in entries if entry.lowest() <= target]
        best = min(ties, key=lambda entry: entry.time_to(1.005 * entry.lowest()) or 0.0)
        results[name] = measure(name, best.setting, seeds)
    return results


def plot_contests(results: Mapping[str, Mapping[str, Entry]], seconds: float, path: Path) -> None:
    """Loss against time, with one panel for each problem."""
    figure, axes = panels(len(results))
    times = np.geomspace(seconds / 1000, seconds, 300)
    for ax, (problem, entries) in zip(axes, results.items(), strict=True):
        for name, entry in entries.items():
            width = 2.2 if name.startswith("ALAS") else 1.1
            plot_curves(times, on_grid(entry.runs, "losses", times), ax, label=name, lw=width)
        start = max(run.losses[0] for entry in entries.values() for run in entry.runs)
        low = min(min(run.losses) for entry in entries.values() for run in entry.runs)
        ax.set(title=problem, xscale="log", yscale="log", ylabel="training loss")
        ax.set_ylim(0.9 * low, 1.2 * start)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=90)
    pyplot.close(figure)


def speed_table(results: dict[str, dict[str, Entry]], ours: str, peers: list[str]) -> str:
    gains = {
        problem: [speed_up(entries[ours], entries[peer]) for peer in peers]
        for problem, entries in results.items()
    }
    gains["Geometric mean"] = [geometric_mean(c) for c in zip(*gains.values(), strict=True)]
    rows = [
        [problem, *(f"{gain:.2f}" if gain < 1 else f"{gain:.1f}" for gain in row)]
        for problem, row in gains.items()
    ]
    return markdown_table([f"{ours}: speed-up over", *peers], rows)


def entry_table(
    results: dict[str, dict[str, Entry]], title: str, cell: Callable[[Entry], str]
) -> str:
    rows = [[problem, *map(cell, entries.values())] for problem, entries in results.items()]
    return markdown_table([title, *next(iter(results.values()))], rows)
