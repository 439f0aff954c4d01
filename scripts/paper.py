"""Every experiment of the paper, beside its published figures. Repeat a command to resume it."""

import argparse
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import torch
from tqdm import tqdm

from scripts.harness import trainers
from scripts.harness.command import add_folder_arguments, folders, positive, run_command
from scripts.harness.reporting import saved_run
from scripts.harness.timing import Run, timed_run
from scripts.paper_parts.plan import (
    EXPERIMENTS,
    FEATURED,
    PAPER_AUGMENTED_SECONDS,
    PAPER_SECONDS,
    SENSITIVITY,
    SETUPS,
    SGD_RATES,
    Setup,
    problem_for,
    published,
)
from scripts.paper_parts.report import Result, save_figures, save_sensitivity, tables

QUICK_PRETRAINING_STEPS = 60


class Job(NamedTuple):
    """One run: of SGD if it has a ``rate``, else of ALAS with at most one option changed."""

    setup: Setup
    seed: int
    seconds: float
    rate: float | None = None
    steps: int = 0
    option: tuple[str, float] | None = None


def run_job(arguments: argparse.Namespace, job: Job) -> Run:
    def measure() -> Run:
        torch.set_num_threads(1)
        problem = problem_for(job.setup, folders(arguments), arguments.pretraining_steps)
        fraction = job.setup.percent / 100
        if job.rate is None:
            options = dict([("max_backtracks", 50), *([job.option] if job.option else [])])
            trainer = trainers.alas(fraction, **{"variant": "practical"} | options)
        else:
            trainer = trainers.sgd(job.rate, fraction)
        return timed_run(problem, trainer, job.seed, job.seconds, job.steps)

    return saved_run(arguments.folder / "runs", [*job.setup, *job[1:]], measure)


def run_all(arguments: argparse.Namespace, jobs: Sequence[Job], title: str) -> dict[Job, Run]:
    run, bar = partial(run_job, arguments), partial(tqdm, total=len(jobs), desc=title, disable=None)
    if arguments.jobs == 1:
        return dict(zip(jobs, bar(map(run, jobs)), strict=True))
    pool = ProcessPoolExecutor(arguments.jobs, get_context("spawn"))
    try:
        return dict(zip(jobs, bar(pool.map(run, jobs)), strict=True))
    finally:
        pool.shutdown(cancel_futures=True)


def run_setups(arguments: argparse.Namespace, setups: Sequence[Setup]) -> dict[Setup, Result]:
    """Every SGD rate runs from the first seed, and the best of them from the others too."""

    def seconds(setup: Setup) -> float:
        return arguments.augmented_seconds if setup.experiment == "augmented" else arguments.seconds

    def timed(setup: Setup, rate: float | None, is_chosen: bool) -> list[Job]:
        repeat = is_chosen and (arguments.all_seeds or setup in FEATURED)
        return [
            Job(setup, seed, seconds(setup), rate)
            for seed in range(arguments.seeds if repeat else 1)
        ]

    def counted(setup: Setup) -> list[Job]:
        row = published(setup, sgd=False) if setup.experiment in ("ijcnn1", "a9a") else None
        return (
            [Job(setup, s, 0, steps=row.iterations) for s in range(arguments.seeds)] if row else []
        )

    jobs = [job for s in setups for r in SGD_RATES[s.experiment] for job in timed(s, r, False)]
    runs, best = run_all(arguments, jobs, "SGD rates"), {}
    for job in sorted(runs, key=lambda job: -min(runs[job].losses)):
        best[job.setup] = job.rate or 0.0
    jobs = [j for s in setups for j in timed(s, None, True) + timed(s, best[s], True) + counted(s)]
    runs |= run_all(arguments, jobs, "ALAS and the best rate")
    return {
        s: Result(
            seconds(s),
            [runs[job] for job in timed(s, None, True)],
            {r: [runs[job] for job in timed(s, r, r == best[s])] for r in SGD_RATES[s.experiment]},
            best[s],
            [runs[job] for job in counted(s)],
        )
        for s in setups
    }


def run_sensitivity(arguments: argparse.Namespace, setup: Setup, default: Run) -> None:
    options = [(name, value) for name, values in SENSITIVITY.items() for value in values]
    jobs = [Job(setup, 0, arguments.seconds, option=option) for option in options]
    runs = run_all(arguments, jobs, "Sensitivity")
    sweeps = {"eta": {1e-2: [default]}, "eps": {1e-5: [default]}}
    for (name, value), job in zip(options, jobs, strict=True):
        sweeps[name][value] = [runs[job]]
    save_sensitivity(sweeps, str(setup), arguments.seconds, arguments.folder / "sensitivity.png")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    add = parser.add_argument
    add("--experiments", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    add("--nets", nargs="+", help="only these architectures, such as 22-4-1")
    add("--percents", nargs="+", type=int, help="only these batch sizes, such as 5 100")
    add("--seconds", type=positive(float), help="for each run (default: the paper's 10)")
    add("--augmented-seconds", type=positive(float), help="(default: the paper's 3600)")
    add("--seeds", type=positive(int), help="for one setup of each experiment (default: 3)")
    add("--all-seeds", action="store_true", help="use that many seeds for every setup")
    add("--jobs", type=positive(int), default=1, help="runs at once, each on one thread")
    add("--quick", action="store_true", help="one short setup of each experiment")
    arguments = parser.parse_args()
    quick = arguments.quick
    arguments.seconds = arguments.seconds or (0.5 if quick else PAPER_SECONDS)
    arguments.augmented_seconds = arguments.augmented_seconds or (
        2.0 if quick else PAPER_AUGMENTED_SECONDS
    )
    arguments.seeds = arguments.seeds or (2 if quick else 3)
    arguments.pretraining_steps = QUICK_PRETRAINING_STEPS if quick else None
    arguments.folder = arguments.output / ("paper-quick" if quick else "paper")
    arguments.setups = [
        setup
        for setup in (FEATURED if quick else SETUPS)
        if setup.experiment in arguments.experiments
        and setup.net in (arguments.nets or [setup.net])
        and setup.percent in (arguments.percents or [setup.percent])
    ]
    if not arguments.setups:
        known = "; ".join(map(str, FEATURED if quick else SETUPS))
        parser.error(f"no setup matches those flags. The setups are: {known}")
    return arguments


def main() -> None:
    arguments = parse()
    for setup in arguments.setups:  # Find missing data, and pretrain, before any run starts.
        problem_for(setup, folders(arguments), arguments.pretraining_steps)
    results = run_setups(arguments, arguments.setups)
    if FEATURED[0] in results:
        run_sensitivity(arguments, FEATURED[0], results[FEATURED[0]].alas[0])
    save_figures({s: r for s, r in results.items() if s in FEATURED}, arguments.folder, "summary")
    for name in () if arguments.quick else arguments.experiments:
        save_figures(
            {s: r for s, r in results.items() if s.experiment == name}, arguments.folder, name
        )
    text = "\n\n".join(tables(results))
    (arguments.folder / "tables.md").write_text(text + "\n", encoding="utf-8")
    print(f"{text}\n\nSaved tables.md and the figures in {arguments.folder}")


if __name__ == "__main__":
    run_command(main)
