"""Check that a device gives the CPU's results, and print the benchmarks' ratios on it."""

import argparse
import sys
from dataclasses import replace
from functools import partial

import torch
from torch import nn

from scripts.harness import parity, pinn_trainers, trainers
from scripts.harness.catalogue import HEADS, NETS, RACE
from scripts.harness.command import add_budget_arguments, add_folder_arguments, folders, run_command
from scripts.harness.contest import contest, speed_table
from scripts.harness.equations import burgers
from scripts.harness.problems import Data, Problem
from scripts.harness.reporting import markdown_table
from scripts.harness.step_costs import cost_table
from torch_alas.core.devices import has_float64

PROBLEMS = HEADS | RACE | NETS
GRIDS = {
    "ALAS fit": {"defaults": trainers.alas_fit()},
    "Adam": trainers.adam_grid([0.05], [0.1, 0.01]),
    "L-BFGS": {f"history {history}": trainers.lbfgs(history) for history in (20, 100)},
}


def check_parity(device: torch.device) -> bool:
    dtype = torch.float64 if has_float64(device) else torch.float32
    gaps = {name: parity.gap(case, device, dtype) for name, case in parity.CASES.items()}
    verdicts = {name: gap <= parity.TOLERANCES[dtype] for name, gap in gaps.items()}
    rows = [[name, f"{gaps[name]:.0e}", "yes" if ok else "NO"] for name, ok in verdicts.items()]
    print(markdown_table([f"In {dtype}", "Gap from the CPU", "Agrees"], rows), end="\n\n")
    return all(verdicts.values())


def on_device(problem: Problem, device: torch.device) -> Problem:
    def build() -> nn.Module:
        return problem.model(torch.initial_seed()).to(device)

    return replace(
        problem, data=Data(problem.data.x.to(device), problem.data.y.to(device)), build=build
    )


def print_race(device: torch.device, arguments: argparse.Namespace) -> None:
    results, folder = {}, arguments.output / f"device-{device.type}" / "runs"
    race = partial(contest, seeds=arguments.seeds, seconds=arguments.seconds, folder=folder)
    for name in arguments.problems:
        try:
            problem = on_device(PROBLEMS[name](folders(arguments)), device)
        except FileNotFoundError as error:
            print(f"Leaving out {name}. {error}", file=sys.stderr)
        else:
            results[problem.name] = race(problem, GRIDS, screened=["Adam"], hurries=True)
    if results:
        print(speed_table(results, "ALAS fit", ["Adam", "L-BFGS"]), end="\n\n")


def print_pinn(device: torch.device, seconds: float) -> None:
    with device:
        equation = burgers()._replace(device=device)
    ours = pinn_trainers.solve_run(equation, 0, seconds).losses[-1]
    methods = (pinn_trainers.adam_then("L-BFGS", share) for share in (0.1, 0.4))
    peer = min(pinn_trainers.loop_run(each, equation, 0, seconds).losses[-1] for each in methods)
    header = [f"Error after {seconds:g} s", "ALAS solve", "Adam, then L-BFGS", "Ratio"]
    print(
        markdown_table(
            header, [[equation.name, f"{ours:.1e}", f"{peer:.1e}", f"{peer / ours:.3g}"]]
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    add_budget_arguments(parser, seconds=4.0)
    parser.add_argument("--device", type=torch.device, default="cuda")
    default = ["banking", "mnist-linear", "ijcnn1", "nn2", "smooth"]
    parser.add_argument("--problems", nargs="*", choices=list(PROBLEMS), default=default)
    arguments = parser.parse_args()
    device = arguments.device
    try:
        torch.zeros(1, device=device)
    except (AssertionError, RuntimeError) as error:
        parser.error(f"this machine cannot use {device} ({error}): name another with --device")
    agrees = check_parity(device)
    print(cost_table(device), end="\n\n")
    print_race(device, arguments)
    if has_float64(device):
        print_pinn(device, 4 * arguments.seconds)
    if not agrees:
        sys.exit(f"error: {device} does not give the CPU's results in every case.")


if __name__ == "__main__":
    run_command(main)
