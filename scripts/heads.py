"""Linear heads: the time to come within 0.1% of the optimum."""

import argparse
from dataclasses import replace
from functools import partial
from statistics import geometric_mean

import torch

from scripts.harness import trainers
from scripts.harness.catalogue import HEADS
from scripts.harness.command import (
    add_budget_arguments,
    add_folder_arguments,
    folders,
    positive,
    run_command,
)
from scripts.harness.contest import contest
from scripts.harness.reporting import markdown_table

GRIDS = {
    "ALAS fit": {"defaults": trainers.alas_fit()},
    "L-BFGS": {f"history {history}": trainers.lbfgs(history) for history in (20, 100)},
    **{f"scikit-learn {s}": {s: trainers.scikit_learn(s)} for s in ("lbfgs", "newton-cg")},
}


def zero_head(inputs: int, outputs: int) -> torch.nn.Module:
    """Every solver starts where scikit-learn does."""
    head = torch.nn.Linear(inputs, outputs)
    torch.nn.init.zeros_(head.weight)
    torch.nn.init.zeros_(head.bias)
    return head


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    add_budget_arguments(parser, seconds=15.0)
    parser.add_argument("--problems", nargs="+", choices=list(HEADS), default=list(HEADS))
    parser.add_argument("--threads", type=positive(int), default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    folder, seconds = arguments.output / f"heads-{arguments.threads}" / "runs", arguments.seconds
    rows, gains = [], []
    for name in arguments.problems:
        problem = HEADS[name](folders(arguments))
        problem = replace(problem, build=partial(zero_head, *problem.widths))
        entries = contest(problem, GRIDS, arguments.seeds, seconds, folder, ["L-BFGS"]).values()
        best = min(entries, key=lambda entry: entry.lowest())
        times = [entry.time_to(1.001 * best.lowest()) for entry in entries]
        ours, *theirs = (time or seconds for time in times)  # A miss counts as the whole budget.
        gains.append(min(theirs) / ours)
        cells = [f"{time:.2f}" if time else f"over {seconds:g}" for time in times]
        losses = f"{best.lowest():.5f} / {best.test_loss():.3f}"
        rows.append([problem.name, losses, *cells, f"{gains[-1]:.1f}"])
    rows.append(["Geometric mean", *[""] * (len(GRIDS) + 1), f"{geometric_mean(gains):.1f}"])
    print(markdown_table(["Seconds", "Optimum / held-out loss", *GRIDS, "Speed-up"], rows))


if __name__ == "__main__":
    run_command(main)
