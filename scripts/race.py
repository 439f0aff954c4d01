"""ALAS against tuned peers: who reaches a given training loss sooner?"""

import argparse
from collections.abc import Callable
from statistics import geometric_mean

from torch import nn

from scripts.harness import trainers
from scripts.harness.command import add_folder_arguments, folders, positive, run_command
from scripts.harness.contest import Entry, contest, plot_contests, speed_up
from scripts.harness.problems import (
    Folders,
    Problem,
    as_classes,
    libsvm,
    mnist,
    smooth_surface,
    teacher,
    transfer,
)
from scripts.harness.reporting import markdown_table, write_json

CROSS_ENTROPY = nn.functional.cross_entropy
LOGISTIC = nn.functional.binary_cross_entropy_with_logits
OURS = {
    "ALAS fit": {"defaults": trainers.alas_fit()},
    "ALAS 5% loop": {"adaptive": trainers.alas(0.05, variant="adaptive")},
}

RACE: dict[str, Callable[[Folders], Problem]] = {
    "ijcnn1": lambda f: Problem("IJCNN1 22-4-1", libsvm("ijcnn1", f.data), (22, 4, 1)),
    "ijcnn1-deep": lambda f: Problem("IJCNN1 22-4-4-1", libsvm("ijcnn1", f.data), (22, 4, 4, 1)),
    "a9a": lambda f: Problem("A9A 123-2-1", libsvm("a9a", f.data), (123, 2, 1)),
    "nn1": lambda f: Problem("NN1 2-4-2-1", teacher("nn1"), (2, 4, 2, 1)),
    "nn2": lambda f: Problem("NN2 4-4-2-1", teacher("nn2"), (4, 4, 2, 1)),
    "transfer": lambda f: Problem(
        "MNIST head 64-2", as_classes(transfer(f, 64)), (64, 2), CROSS_ENTROPY, squash_output=False
    ),
}
OTHERS: dict[str, Callable[[Folders], Problem]] = {
    "logistic": lambda f: Problem(
        "A9A logistic", libsvm("a9a", f.data), (123, 1), LOGISTIC, squash_output=False
    ),
    "softmax": lambda f: Problem(
        "MNIST 7×7 softmax", mnist(f.data, 4), (49, 10), CROSS_ENTROPY, squash_output=False
    ),
    "relu": lambda f: Problem(
        "IJCNN1 ReLU 22-8-2",
        as_classes(libsvm("ijcnn1", f.data)),
        (22, 8, 2),
        CROSS_ENTROPY,
        nn.ReLU,
        squash_output=False,
    ),
    "silu": lambda f: Problem(
        "Surface SiLU 3-12-8-1",
        smooth_surface(20_000, 3),
        (3, 12, 8, 1),
        activation=nn.SiLU,
        squash_output=False,
    ),
}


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


def main() -> None:
    known, grids = RACE | OTHERS, trainers.peers()
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    parser.add_argument("--problems", nargs="+", choices=list(known), default=list(RACE))
    text = "LM, pytorch-minimize and torchzero appear once the peers extra is installed"
    parser.add_argument("--peers", nargs="+", choices=list(grids), default=list(grids), help=text)
    parser.add_argument("--seconds", type=positive(float), default=4.0)
    parser.add_argument("--seeds", type=positive(int), default=3)
    arguments = parser.parse_args()

    problems = [known[name](folders(arguments)) for name in arguments.problems]
    grids = OURS | {name: grids[name] for name in arguments.peers}
    folder, screened = arguments.output / "race", ("SGD", "Adam", "pytorch-minimize", "torchzero")
    results = {
        problem.name: contest(
            problem, grids, arguments.seeds, arguments.seconds, folder / "runs", screened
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
