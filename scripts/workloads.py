"""Race ALAS(model.parameters()) against tuned peers, in ordinary training loops."""

import argparse
import math
import multiprocessing
import sys
from functools import cache, partial
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import NamedTuple

import numpy
import torch
from matplotlib import pyplot
from torch import nn

from scripts.harness.command import add_folder_arguments, positive, run_command
from scripts.harness.loops import TRAINERS, Loop, data_of, fitted, measured
from scripts.harness.problems import Data
from scripts.harness.reporting import markdown_table, saved_run
from scripts.harness.timing import Run
from scripts.harness.workloads import TUNED, UNSEEN, WORKLOADS, Workload

PEERS = [name for name in TRAINERS if name not in ("ALAS", "AdamW")]
MARKS = 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 2 / 3, 5 / 6, 1, 1.5, 2  # Shares of the time.


class Result(NamedTuple):
    """One workload's row.

    Attributes:
        timing: The loop's speed-up, or the seconds to `fit`'s slowest first step.
        ratios: Each optimizer's final held-out loss, over AdamW's on the same seeds.
    """

    name: str
    loss: float
    timing: float
    ratios: dict[str, float]


def speed_up(run: Run, target: float, budget: float) -> float:
    """Give the ``budget`` over the time of the first crossing. A run with none counts as 0.5."""
    index = next((i for i, loss in enumerate(run.losses) if loss <= target), None)
    if index is None:
        return 1 / MARKS[-1]
    pair = [index, max(0, index - 1)]
    losses, times = (numpy.array(each)[pair] for each in (run.losses, run.times))
    return budget / float(numpy.interp(target, losses, times))


@cache
def _warm_up(trainer: str, device: torch.device) -> None:
    """Keep imports and first calls off the clock."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    data = Data(torch.randn(256, 200).to(device), torch.randint(9, (256,)).to(device))
    workload = Workload(lambda: nn.Sequential(nn.Linear(200, 9), nn.Linear(9, 9)), lambda _: data)
    loop = Loop(workload, data, TRAINERS[trainer], 1e-3, seed=0)
    for _ in range(3):
        loop.step(1)
    fitted(workload._replace(seconds=1e-3), data._replace(test=data[:2]), 0, from_loader=True)


def _folder(arguments: argparse.Namespace) -> Path:
    kind = arguments.device.type
    return arguments.output / ("workloads" if kind == "cpu" else f"workloads-{kind}")


def race(arguments: argparse.Namespace, name: str) -> Result | None:
    workload = WORKLOADS[name]
    budget, batch = workload.seconds * arguments.scale, arguments.batch or workload.batch
    workload = workload._replace(seconds=budget, batch=batch)
    try:
        data = data_of(name, arguments.data, arguments.device)
    except FileNotFoundError as error:
        print(f"Leaving out {name}. {error}", file=sys.stderr)
        return None

    def run(trainer: str, rate: float, seed: int, target: float = math.inf) -> Run:
        def measure() -> Run:
            _warm_up(trainer, arguments.device)
            if not data.x.is_cpu:  # A device loads each kernel when it first meets its shape.
                spare = Loop(
                    workload._replace(thaw=workload.thaw and 1), data, TRAINERS[trainer], rate, seed
                )
                for _ in range(3):
                    spare.step(1)
            loop = Loop(workload, data, TRAINERS[trainer], rate, seed)
            return measured(loop, budget, MARKS if trainer == "ALAS" else (1,), target)

        key = name, f"{budget:g}s", batch, trainer, f"{rate:.3g}", seed, f"{target:.6g}"
        return saved_run(_folder(arguments), key, measure)

    def tuned(trainer: str, rates: list[float], seeds: int) -> tuple[float, list[float]]:
        """Choose the rate on the first seed's held-out loss, which favours the peer."""
        best = min(rates, key=lambda rate: run(trainer, rate, 0).losses[-1])
        return best, [run(trainer, best, seed).losses[-1] for seed in range(seeds)]

    rate, losses = tuned("AdamW", list(workload.rates), arguments.seeds)
    target = fmean(losses)
    if arguments.fit:
        return _fit_result(arguments, name, workload, target)
    ours = [run("ALAS", 1, seed, target) for seed in range(arguments.seeds)]
    ratios = {"ALAS": fmean(each.test_loss or 0 for each in ours) / target}
    seeds = min(arguments.seeds, arguments.peer_seeds)
    for peer in arguments.peers:
        rates = [rate * multiple for multiple in TRAINERS[peer].multiples] or [1]
        ratios[peer] = fmean(tuned(peer, rates, seeds)[1]) / fmean(losses[:seeds])
    sooner = geometric_mean(speed_up(each, target, budget) for each in ours)
    print(
        f"{name}: {sooner:.2f} times sooner, to {ratios['ALAS']:.3f} of the loss", file=sys.stderr
    )
    return Result(name, target, sooner, ratios)


def _fit_result(
    arguments: argparse.Namespace, name: str, workload: Workload, target: float
) -> Result:
    def run(source: str, seed: int) -> Run:
        def measure() -> Run:
            _warm_up("ALAS", arguments.device)
            data = data_of(name, arguments.data, arguments.device)
            return fitted(workload, data, seed, source == "a loader")

        key = name, f"{workload.seconds:g}s", workload.batch, "fit", source, seed
        return saved_run(_folder(arguments), key, measure)

    ratios, first_steps = {}, []
    for source in "tensors", "a loader":
        runs = [run(source, seed) for seed in range(arguments.seeds)]
        ratios[f"From {source}"] = fmean(each.test_loss or 0 for each in runs) / target
        first_steps += [each.times[0] for each in runs]
    print(f"{name}: {ratios}, and {[each.steps[-1] for each in runs]} steps", file=sys.stderr)
    return Result(name, target, max(first_steps), ratios)


def table(results: list[Result], heading: str) -> str:
    def cells(group: list[Result]) -> list[str]:
        means = (geometric_mean(each.ratios[name] for each in group) for name in group[0].ratios)
        sooner = geometric_mean(each.timing for each in group)
        return [f"{sooner:.2f}", *(f"{mean:.2f}" if mean < 100 else "diverges" for mean in means)]

    rows = [[f"`{each.name}`", f"{each.loss:.4g}", *cells([each])] for each in results]
    rows.append(["Geometric mean", "", *cells(results)])
    return markdown_table(["Workload", "AdamW's loss", heading, *results[0].ratios], rows)


def plot(results: list[Result], path: Path) -> None:
    ordered = sorted(results, key=lambda each: each.timing)
    figure, axes = pyplot.subplots(figsize=(9, 3.4), layout="constrained")
    heights = [each.timing - 1 for each in ordered]
    colours = ["tab:blue" if height > 0 else "tab:red" for height in heights]
    axes.bar([each.name for each in ordered], heights, bottom=1, color=colours)
    mean = geometric_mean(each.timing for each in results)
    axes.axhline(mean, color="black", linestyle=":", label=f"Geometric mean, {mean:.2f}")
    axes.set(yscale="log", ylabel="Times sooner than tuned AdamW")
    ticks = [tick for tick in (0.5, 1, 2, 4, 8, 16) if tick <= 2 * ordered[-1].timing]
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    pyplot.setp(axes.get_xticklabels(), rotation=45, ha="right", rotation_mode="anchor")
    axes.legend(loc="upper left", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    parser.add_argument("--workloads", nargs="+", choices=list(WORKLOADS), default=list(TUNED))
    text = "the workloads that were written after the rules"
    parser.add_argument(
        "--unseen", dest="workloads", action="store_const", const=list(UNSEEN), help=text
    )
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--fit", action="store_true", help="race fit against AdamW, and no loop")
    parser.add_argument("--seeds", type=positive(int), default=3)
    parser.add_argument("--peer-seeds", type=positive(int), default=3, help="beside AdamW's")
    parser.add_argument("--scale", type=positive(float), default=1.0, help="of each one's time")
    parser.add_argument("--batch", type=positive(int), help="in place of each one's own")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--processes", type=positive(int), default=1, help="one for each core")
    arguments = parser.parse_args()
    names = sorted(arguments.workloads, key=lambda name: -WORKLOADS[name].seconds)
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        found = dict(zip(names, pool.imap(partial(race, arguments), names), strict=True))
    if results := [each for name in arguments.workloads if (each := found[name])]:
        print(table(results, "First step, s" if arguments.fit else "Times sooner"))
        if not arguments.fit:
            plot(results, arguments.output / "workloads.png")


if __name__ == "__main__":
    run_command(main)
