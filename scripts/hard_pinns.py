"""Hard PINNs: the error of `solve` with a `SineNet`, both at their defaults."""

import argparse
import warnings
from functools import partial

import torch

from scripts.harness.command import positive, run_command
from scripts.harness.hard_equations import HARD, Hard
from scripts.harness.reporting import markdown_table
from torch_alas import ALASWarning, SineNet, solve


def run(hard: Hard, seed: int, seconds: float) -> str:
    """The error, with a star if `solve` found a term unmet."""
    equation = hard.equation
    torch.manual_seed(seed)
    low, high = zip(*equation.box, strict=True)
    net = SineNet(low, high, equation.widths[-1], periodic=hard.periodic)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ALASWarning)
        history = solve(
            net,
            partial(equation.residuals, net),
            equation.draw,
            conditions=partial(equation.conditions, net),
            time=-1 if hard.has_time else None,
            max_seconds=seconds,
            progress=False,
        )
    return f"{equation.error(net):.1e}" + "*" * (not all(term.met for term in history.terms))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(HARD), default=list(HARD))
    parser.add_argument("--seconds", type=positive(float), help="in place of each problem's own")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    print(markdown_table(["Error", "Seconds", *(f"Seed {s}" for s in arguments.seeds)], []))
    for hard in map(HARD.__getitem__, arguments.problems):
        seconds = arguments.seconds or hard.seconds
        errors = " | ".join(run(hard, seed, seconds) for seed in arguments.seeds)
        print(f"| {hard.equation.title} | {seconds:g} | {errors} |", flush=True)


if __name__ == "__main__":
    run_command(main)
