"""Nets of thousands of parameters, against annealed Adam and SOAP."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from itertools import islice
from statistics import median
from typing import Any

import torch

from scripts.harness import trainers
from scripts.harness.catalogue import NETS
from scripts.harness.command import (
    add_budget_arguments,
    add_folder_arguments,
    folders,
    positive,
    run_command,
)
from scripts.harness.contest import (
    by_held_out_loss,
    contest,
    entry_table,
    plot_contests,
    speed_table,
)
from scripts.harness.problems import Problem
from scripts.harness.reporting import markdown_table
from torch_alas import ALAS

ROWS = 64
GRIDS = {
    "ALAS fit": {"defaults": trainers.alas_fit()},
    f"ALAS on {ROWS} rows": {"adaptive": trainers.alas(ROWS, variant="adaptive")},
    "Adam": {
        f"lr {rate}, {rows} rows, annealed": trainers.adam(rate, rows, decay=1)
        for rows in (128, 512)
        for rate in (0.1, 0.03, 0.01, 0.003)
    },
    "SOAP": trainers.soap_grid([512], [0.1, 0.03, 0.01, 0.003]),
}


def equal_time(problems: list[Problem], arguments: argparse.Namespace) -> None:
    folder, seconds = arguments.output / f"nets-{arguments.threads}", arguments.seconds
    settings = GRIDS, arguments.seeds, seconds, folder / "runs", list(GRIDS)
    results = {p.name: contest(p, *settings, hurries=True) for p in problems}
    # The setting that trains lowest often overfits, so the held-out table makes its own choice.
    held_out = {p.name: contest(p, *settings, choose=by_held_out_loss) for p in problems}
    plot_contests(results, seconds, folder / "nets.png")
    print(
        entry_table(held_out, f"Held-out loss in {seconds:g} s", lambda e: f"{e.test_loss():.3g}"),
        entry_table(results, "Training loss", lambda e: f"{e.lowest():.3g}"),
        speed_table(results, "ALAS fit", ["Adam", "SOAP"]),
        entry_table(held_out, "Best setting, held out", lambda e: e.setting),
        entry_table(results, "Best setting in training", lambda e: e.setting),
        sep="\n\n",
    )


def equal_steps(problems: list[Problem], arguments: argparse.Namespace) -> None:
    """The loop that most people write first, with each optimizer at its defaults."""
    makers = {"ALAS adaptive": partial(ALAS, variant="adaptive"), "Adam": torch.optim.Adam}

    def losses(problem: Problem, make: Callable[..., Any], seed: int) -> list[float]:
        model = problem.model(seed)
        optimizer = make(model.parameters())
        for x, y in islice(trainers.batches(problem.data, ROWS), arguments.steps):
            optimizer.zero_grad()
            optimizer.step(lambda x=x, y=y: problem.objective(model, x, y).backward())
        sets = problem.data.test or problem.data[:2], problem.data[:2]
        return [problem.objective(model, *each).item() for each in sets]

    def cell(problem: Problem, make: Callable[..., Any]) -> str:
        runs = [losses(problem, make, seed) for seed in range(arguments.seeds)]
        return " / ".join(f"{median(column):.3g}" for column in zip(*runs, strict=True))

    warnings.simplefilter("ignore")
    rows = [[p.name, *(cell(p, make) for make in makers.values())] for p in problems]  # type: ignore[arg-type]
    print(markdown_table([f"Held-out / training loss in {arguments.steps:,} steps", *makers], rows))


def main() -> None:
    parts = {"time": equal_time, "steps": equal_steps}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=list(parts))
    add_folder_arguments(parser)
    add_budget_arguments(parser, seconds=10.0)
    parser.add_argument("--problems", nargs="+", choices=list(NETS), default=list(NETS))
    parser.add_argument("--steps", type=positive(int), default=1000)
    parser.add_argument("--threads", type=positive(int), default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    parts[arguments.part](
        [NETS[name](folders(arguments)) for name in arguments.problems], arguments
    )


if __name__ == "__main__":
    run_command(main)
