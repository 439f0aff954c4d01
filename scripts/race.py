"""ALAS against tuned peers: who reaches a given training loss sooner?"""

import argparse

from scripts.harness import trainers
from scripts.harness.catalogue import OTHERS, RACE
from scripts.harness.command import add_budget_arguments, add_folder_arguments, folders, run_command
from scripts.harness.contest import contest, entry_table, plot_contests, speed_table, speed_up
from scripts.harness.reporting import write_json

OURS = {
    "ALAS fit": {"defaults": trainers.alas_fit()},
    "ALAS 5% loop": {"adaptive": trainers.alas(0.05, variant="adaptive")},
}


def main() -> None:
    known, grids = RACE | OTHERS, trainers.peers()
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    parser.add_argument("--problems", nargs="+", choices=list(known), default=list(RACE))
    text = "LM, pytorch-minimize and torchzero appear once the peers extra is installed"
    parser.add_argument("--peers", nargs="+", choices=list(grids), default=list(grids), help=text)
    add_budget_arguments(parser, seconds=4.0)
    arguments = parser.parse_args()

    problems = [known[name](folders(arguments)) for name in arguments.problems]
    grids = OURS | {name: grids[name] for name in arguments.peers}
    folder, screened = arguments.output / "race", ("SGD", "Adam", "pytorch-minimize", "torchzero")
    results = {
        problem.name: contest(
            problem, grids, arguments.seeds, arguments.seconds, folder / "runs", screened, True
        )
        for problem in problems
    }
    tables = [speed_table(results, ours, arguments.peers) for ours in OURS] + [
        entry_table(results, "Lowest training loss", lambda e: f"{e.lowest():.4g}"),
        entry_table(results, "Test loss there", lambda e: f"{e.test_loss() or float('nan'):.4g}"),
        entry_table(results, "Best setting", lambda e: e.setting),
    ]
    summary = {
        problem: {
            name: {
                "setting": entry.setting,
                "lowest_loss": entry.lowest(),
                "test_loss": entry.test_loss(),
                "speed_ups": {ours: speed_up(entries[ours], entry) for ours in OURS},
            }
            for name, entry in entries.items()
        }
        for problem, entries in results.items()
    }
    write_json(folder / "race.json", {"seconds": arguments.seconds, "results": summary})
    (folder / "race.md").write_text("\n\n".join(tables) + "\n", encoding="utf-8")
    plot_contests(results, arguments.seconds, folder / "race.png")
    print(*tables, f"Saved race.json, race.md and race.png in {folder}", sep="\n\n")


if __name__ == "__main__":
    run_command(main)
