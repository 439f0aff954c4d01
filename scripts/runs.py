"""List saved runs, whichever release measured them."""

import argparse
from pathlib import Path

from scripts.harness.command import run_command
from scripts.harness.reporting import library_hash, markdown_table, read_run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="such as output, or output/race/runs")
    folder, rows = parser.parse_args().folder, []
    for path in sorted(p for p in folder.rglob("*.json") if "runs" in p.resolve().parts[-3:-1]):
        key, source, run = read_run(path)
        source = "this one" if source == library_hash() else source or "not recorded"
        numbers = f"{run.times[-1]:.3g}", run.steps[-1], f"{min(run.losses):.4g}"
        rows.append([", ".join(map(str, key)), source, *numbers])
    if not rows:
        raise FileNotFoundError(f"No saved runs under {folder}. Pass a benchmark's --output.")
    print(markdown_table(["Run", "Library source", "Seconds", "Steps", "Lowest loss"], rows))


if __name__ == "__main__":
    run_command(main)
