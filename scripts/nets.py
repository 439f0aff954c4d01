"""`fit` on nets of thousands of parameters, against annealed Adam and SOAP."""

import argparse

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

GRIDS = {
    "ALAS fit": {"defaults": trainers.alas_fit()},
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    add_budget_arguments(parser, seconds=10.0)
    parser.add_argument("--problems", nargs="+", choices=list(NETS), default=list(NETS))
    parser.add_argument("--threads", type=positive(int), default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    equal_time([NETS[name](folders(arguments)) for name in arguments.problems], arguments)


if __name__ == "__main__":
    run_command(main)
