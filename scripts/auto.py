"""Does hessian="auto" choose well? `fit` with it, against `fit` with each method that applies."""

import argparse
from contextlib import suppress

from scripts.harness import trainers
from scripts.harness.catalogue import HEADS, NETS, OTHERS, RACE
from scripts.harness.command import add_budget_arguments, add_folder_arguments, folders, run_command
from scripts.harness.contest import Entry, contest
from scripts.harness.reporting import markdown_table

METHODS = ("layered", "matrix-free", "gauss-newton", "kronecker")
MAX_DENSE = 1000  # Past this many parameters, one dense step outlasts the run.


def slowdown(auto: Entry, named: Entry) -> float:
    """Auto's time over the other's, to within 0.5% of the lowest loss that both reach."""
    target = 1.005 * max(auto.lowest(), named.lowest())
    return max(auto.time_to(target) or 0, 1e-3) / max(named.time_to(target) or 0, 1e-3)


def main() -> None:
    known = RACE | OTHERS | HEADS | NETS
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    add_budget_arguments(parser, seconds=4.0)
    parser.add_argument("--problems", nargs="+", choices=list(known), default=list(known))
    arguments = parser.parse_args()
    folder, rows = arguments.output / "auto" / "runs", []
    for name in arguments.problems:
        problem, entries = known[name](folders(arguments)), dict[str, Entry]()
        is_large = sum(p.numel() for p in problem.model(0).parameters()) > MAX_DENSE
        for method in ("auto", *METHODS[is_large:]):
            grid = {method: {"fit": trainers.alas_fit(hessian=method)}}
            with suppress(ValueError):  # It does not apply.
                entries |= contest(problem, grid, arguments.seeds, arguments.seconds, folder)
        cells = [
            f"{slowdown(entries['auto'], entries[m]):.2f}" if m in entries else "" for m in METHODS
        ]
        rows.append([problem.name, *cells])
    print(markdown_table(["Auto's time over that of", *METHODS], rows))


if __name__ == "__main__":
    run_command(main)
