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

ANNEALED = "annealed"  # In a setting's name, this says that its steps depend on the budget.
_SHORTER = 2**-0.5  # Each budget that is tried for such a setting, over the one before.
_SHORTEST = 0.01  # Of the whole budget.
_FINALISTS = 3  # The best setting on one seed is often not the best in the median.
_NEAR = 1.005  # A loss within this factor of a peer's lowest has reached it.


class Entry(NamedTuple):
    """One contestant's best setting, and its run from each seed.

    Attributes:
        hurried: If it is annealed, the runs in the shortest budget that still reach its loss.
    """

    setting: str
    runs: list[Run]
    hurried: list[Run] | None = None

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


def speed_up(ours: Entry, peer: Entry) -> float | None:
    """The peer's time to near its lowest loss, over ours. None if we never get there."""
    target = _NEAR * peer.lowest()
    times = [Entry("", runs).time_to(target) for runs in (peer.runs, peer.hurried or peer.runs)]
    theirs, mine = min(time for time in times if time is not None), ours.time_to(target)
    return None if mine is None else max(theirs, 1e-4) / max(mine, 1e-4)


def ratio_cell(ratio: float | None) -> str:
    return "never" if ratio is None else f"{ratio:.2f}" if ratio < 1 else f"{ratio:.1f}"


def mean_cell(ratios: Sequence[float | None]) -> str:
    """The geometric mean of those that were reached, and how many were not."""
    reached = [ratio for ratio in ratios if ratio is not None]
    mean, missed = geometric_mean(reached) if reached else None, len(ratios) - len(reached)
    return ratio_cell(mean) + (f" ({missed} never)" if missed and reached else "")


def by_training_loss(entries: Sequence[Entry]) -> Entry:
    """The entry with the lowest median loss, or the soonest among ties."""
    target = 1.001 * min(entry.lowest() for entry in entries)
    ties = [entry for entry in entries if entry.lowest() <= target]
    return min(ties, key=lambda entry: entry.time_to(_NEAR * entry.lowest()) or 0.0)


def by_held_out_loss(entries: Sequence[Entry]) -> Entry:
    return min(entries, key=lambda entry: entry.test_loss() or entry.lowest())


def contest(
    problem: Problem,
    grids: Mapping[str, Mapping[str, Trainer]],
    seeds: int,
    seconds: float,
    folder: Path,
    screened: Sequence[str] = (),
    hurries: bool = False,
    choose: Callable[[Sequence[Entry]], Entry] = by_training_loss,
) -> dict[str, Entry]:
    """Each contestant at its best setting, which ``choose`` picks.

    To save time, the ``screened`` contestants take only their best few past the first seed.
    ``hurries`` also tries an annealed setting in shorter budgets, since it reaches its best loss
    only at the end of whichever it has.
    """

    def hurried(name: str, entry: Entry) -> Entry:
        budget, target = _SHORTER * seconds, _NEAR * entry.lowest()
        while budget > _SHORTEST * seconds:
            shorter = measure(name, entry.setting, seeds, round(budget, 6))
            if shorter.lowest() > target:
                break
            entry, budget = entry._replace(hurried=shorter.runs), _SHORTER * budget
        return entry

    def measure(name: str, setting: str, count: int, seconds: float = seconds) -> Entry:
        run = partial(timed_run, problem, grids[name][setting], seconds=seconds)
        keys = [(problem.name, name, setting, seconds, seed) for seed in range(count)]
        return Entry(setting, [saved_run(folder, key, partial(run, key[-1])) for key in keys])

    def finalists(name: str) -> list[str]:
        left = {setting: measure(name, setting, 1) for setting in grids[name]}
        count = min(_FINALISTS, len(left))
        return [left.pop(choose(list(left.values())).setting).setting for _ in range(count)]

    results = {}
    for name in tqdm(grids, desc=problem.name, disable=None):
        settings = finalists(name) if name in screened else list(grids[name])
        best = results[name] = choose([measure(name, setting, seeds) for setting in settings])
        if hurries and ANNEALED in best.setting:
            results[name] = hurried(name, best)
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
    rows = [[problem, *map(ratio_cell, row)] for problem, row in gains.items()]
    rows.append(["Geometric mean", *map(mean_cell, zip(*gains.values(), strict=True))])
    return markdown_table([f"{ours}: speed-up over", *peers], rows)


def entry_table(
    results: dict[str, dict[str, Entry]], title: str, cell: Callable[[Entry], str]
) -> str:
    rows = [[problem, *map(cell, entries.values())] for problem, entries in results.items()]
    return markdown_table([title, *next(iter(results.values()))], rows)
