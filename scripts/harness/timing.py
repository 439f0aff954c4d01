"""Timed training runs, with evaluation off the clock."""

import math
import re
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from scripts.harness.problems import Problem
from torch_alas import StepRecord

Tick = Callable[..., float]
# Trains the model until it ends or ``tick``, which it calls after each step, stops it. ``tick``
# gives the share of the time that has gone.
Trainer = Callable[[Problem, nn.Module, Tick], None]


class Run(NamedTuple):
    """Measurements of the whole training set at ``times``, after ``steps`` steps."""

    times: list[float]
    steps: list[int]
    losses: list[float]
    accuracies: list[float]
    test_loss: float | None
    kinds: dict[str, int]
    backtracks: dict[str, int]


def finish_work(model: nn.Module) -> None:
    """Wait for the model's device, so that the clock counts the work that is queued on it."""
    parameter = next(model.parameters())
    if not parameter.is_cpu:
        parameter.sum().item()


class _TimeUp(Exception):
    pass


class _Stopwatch:
    """Copies the weights at times 4% apart, or 1% of the budget if that is less."""

    def __init__(self, model: nn.Module, seconds: float, min_steps: int) -> None:
        self._model, self._seconds, self._min_steps = model, seconds, min_steps
        self._steps, self._due = 0, 0.0
        self.records: list[StepRecord] = []
        self.snapshots = [(0.0, 0, parameters_to_vector(model.parameters()).detach())]
        self._start = time.perf_counter()

    def tick(self, record: StepRecord | None = None) -> float:
        now = time.perf_counter() - self._start
        self._steps += 1
        if record is not None:
            self.records.append(record)
        if now > self._seconds and self._steps > self._min_steps:
            raise _TimeUp
        if now >= self._due or self._steps <= self._min_steps:
            self.snapshot()
        return now / self._seconds if self._seconds else 1.0

    def snapshot(self) -> None:
        finish_work(self._model)
        now = time.perf_counter() - self._start
        weights = parameters_to_vector(self._model.parameters()).detach()
        self.snapshots.append((now, self._steps, weights))
        self._due = now + min(0.04 * now, 0.01 * self._seconds)
        self._start = time.perf_counter() - now


def _train(
    problem: Problem, trainer: Trainer, seed: int, seconds: float, min_steps: int
) -> tuple[nn.Module, _Stopwatch]:
    model = problem.model(seed)
    watch = _Stopwatch(model, seconds, min_steps)
    with warnings.catch_warnings(), suppress(_TimeUp):
        warnings.simplefilter("ignore")  # Runs go on past convergence on purpose.
        trainer(problem, model, watch.tick)
        watch.snapshot()
    return model, watch


def timed_run(
    problem: Problem, trainer: Trainer, seed: int, seconds: float, min_steps: int = 0
) -> Run:
    """Train for ``seconds``, and on to ``min_steps``, each of which is then measured."""
    warm_up = replace(problem, data=problem.data._replace(redraw=None))
    _train(warm_up, trainer, seed, 0, 0)  # One step, for imports and first-call costs.
    model, watch = _train(problem, trainer, seed, seconds, min_steps)
    losses, accuracies = [], []
    data = problem.data
    for *_, weights in watch.snapshots:
        vector_to_parameters(weights, model.parameters())
        loss, accuracy = _evaluate(problem, model, data.x, data.y)
        losses.append(loss)
        accuracies.append(accuracy)
    vector_to_parameters(watch.snapshots[int(np.argmin(losses))][2], model.parameters())
    return Run(
        times=[snapshot[0] for snapshot in watch.snapshots],
        steps=[snapshot[1] for snapshot in watch.snapshots],
        losses=losses,
        accuracies=accuracies,
        test_loss=_evaluate(problem, model, *data.test)[0] if data.test else None,
        kinds=Counter(str(record.kind) for record in watch.records),
        backtracks=Counter(str(record.backtracks) for record in watch.records),
    )


def _evaluate(problem: Problem, model: nn.Module, x: Tensor, y: Tensor) -> tuple[float, float]:
    """The loss, with a diverged one as 1e30, and the accuracy, taking real targets as two-class."""
    with torch.no_grad():
        output = model(x)
        loss = problem.loss_fn(output, y).item()
        if problem.decay and x is problem.data.x:
            loss = problem.objective(model, x, y).item()
    if y.is_floating_point():
        middle = (y.min() + y.max()) / 2
        right = (output > middle) == (y > middle)
    else:
        right = output.argmax(1) == y
    return loss if math.isfinite(loss) else 1e30, right.float().mean().item()


def on_grid(runs: Sequence[Run], field: str, grid: Any) -> Any:
    """A seeds × times array: each run's latest measurement at each time of ``grid``."""
    return np.array(
        [
            np.array(getattr(run, field))[np.searchsorted(run.times, grid, side="right") - 1]
            for run in runs
        ]
    )


def median_seconds(calls: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """Each call's median time. They take turns, so that drift in the machine hits all alike."""
    times = np.zeros((repeats + 1, len(calls)))
    for row in times:
        for index, call in enumerate(calls):
            start = time.perf_counter()
            call()
            row[index] = time.perf_counter() - start
    return np.median(times[1:], axis=0).tolist()


def own_peak(call: Callable[[], object]) -> tuple[float, float]:
    """The seconds that ``call`` takes, and the most MiB that it adds to the process, on Linux.

    That leaves out the pages of files, which the system takes back as it needs them.
    """

    def memory() -> float:
        status = Path("/proc/self/status")
        found = re.findall(r"RssAnon:\s*(\d+)", status.read_text() if status.exists() else "")
        return int(found[0]) / 1024 if found else math.nan

    def watch() -> None:
        while not done.wait(0.02):
            peak[0] = max(peak[0], memory())

    peak, done, start = [before := memory()], threading.Event(), time.perf_counter()
    threading.Thread(target=watch, daemon=True).start()
    try:
        call()
    finally:
        done.set()
    return time.perf_counter() - start, peak[0] - before


def peak_growth(call: Callable[[], object]) -> float:
    """The most MiB of tensors that ``call`` holds at once, by the profiler's allocation events."""
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        call()
    events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    sizes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return max(np.cumsum([0, *sizes])) / 2**20
