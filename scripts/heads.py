"""Linear heads: the time to come within 0.1% of the optimum."""

import argparse
from dataclasses import replace
from functools import partial
from unittest import mock

import torch
from threadpoolctl import threadpool_limits

from scripts.harness import trainers
from scripts.harness.blas import checked_kernels
from scripts.harness.catalogue import HEADS
from scripts.harness.command import (
    add_budget_arguments,
    add_folder_arguments,
    folders,
    positive,
    run_command,
)
from scripts.harness.contest import contest, mean_cell, ratio_cell
from scripts.harness.problems import Problem
from scripts.harness.reporting import markdown_table
from scripts.harness.timing import Tick, Trainer
from torch_alas.engine.curvature import products


def without_onednn(problem: Problem, model: torch.nn.Module, tick: Tick) -> None:
    """`fit` on the matrix product that torch's L-BFGS uses, which leaves the method's own gain."""
    with mock.patch.object(products, "onednn_linear", lambda *_: None):
        trainers.alas_fit()(problem, model, tick)


GRIDS: dict[str, dict[str, Trainer]] = {
    "ALAS fit": {"defaults": trainers.alas_fit()},
    "Without oneDNN": {"defaults": without_onednn},
    "L-BFGS": {f"history {history}": trainers.lbfgs(history) for history in (20, 100)},
    **{f"scikit-learn {s}": {s: trainers.scikit_learn(s)} for s in ("lbfgs", "newton-cg")},
}


def zero_head(inputs: int, outputs: int) -> torch.nn.Module:
    """Every solver starts where scikit-learn does."""
    head = torch.nn.Linear(inputs, outputs)
    torch.nn.init.zeros_(head.weight)
    torch.nn.init.zeros_(head.bias)
    return head


def gain(ours: float | None, peers: list[float | None]) -> float | None:
    """Over the fastest peer, if both sides got there."""
    reached = [time for time in peers if time]
    return min(reached) / ours if ours and reached else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    add_budget_arguments(parser, seconds=15.0)
    parser.add_argument("--problems", nargs="+", choices=list(HEADS), default=list(HEADS))
    parser.add_argument("--threads", type=positive(int), default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    threadpool_limits(arguments.threads)  # Off the clock, as it takes milliseconds.
    folder, seconds = arguments.output / f"heads-{arguments.threads}" / "runs", arguments.seconds
    print(checked_kernels(), end="\n\n")
    rows, gains = [], []
    for name in arguments.problems:
        problem = HEADS[name](folders(arguments))
        problem = replace(problem, build=partial(zero_head, *problem.widths))
        entries = contest(problem, GRIDS, arguments.seeds, seconds, folder, ["L-BFGS"]).values()
        best = min(entries, key=lambda entry: entry.lowest())
        times = [entry.time_to(1.001 * best.lowest()) for entry in entries]
        gains.append([gain(ours, times[2:]) for ours in times[:2]])
        cells = [f"{time:.3g}" if time else f"over {seconds:g}" for time in times]
        ratios = " / ".join(map(ratio_cell, gains[-1]))
        rows.append([problem.name, f"{best.lowest():.5f} / {best.test_loss():.3f}", *cells, ratios])
    means = " / ".join(map(mean_cell, zip(*gains, strict=True)))
    rows.append(["Geometric mean", *[""] * (len(GRIDS) + 1), means])
    header = ["Seconds", "Optimum / held-out loss", *GRIDS, "Speed-up, with / without oneDNN"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    run_command(main)
