"""A workload trained for a given time: in a loop under any optimizer, or by `fit`."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader, TensorDataset

from scripts.harness.problems import Data
from scripts.harness.timing import Run, finish_work
from scripts.harness.workloads import WORKLOADS, Workload, batches
from torch_alas import ALAS, fit

_WARM_UP = 30  # Steps, for every peer.
_EVALUATED_ROWS = 250  # At a time.


class Trainer(NamedTuple):
    """An optimizer as its authors advise running it.

    Attributes:
        build: Makes one or more optimizers from the parameters and a rate.
        multiples: Of AdamW's best rate, at which it is tried. With none, its rate is 1.
        is_annealed: Its rate is warmed up, and then falls linearly to zero.
    """

    build: Callable[[list[Tensor], float], list[Any]]
    multiples: tuple[float, ...] = ()
    is_annealed: bool = True


def _adamw(parameters: list[Tensor], rate: float) -> list[Any]:
    return [torch.optim.AdamW(parameters, rate, fused=True)]


def _schedule_free(parameters: list[Tensor], rate: float) -> list[Any]:
    from schedulefree import AdamWScheduleFree

    optimizer = AdamWScheduleFree(parameters, rate, warmup_steps=_WARM_UP)
    optimizer.train()
    return [optimizer]


def _soap(parameters: list[Tensor], rate: float) -> list[Any]:
    from pytorch_optimizer import SOAP

    return [SOAP(parameters, rate, max_precondition_dim=1024)]


def _muon(parameters: list[Tensor], rate: float) -> list[Any]:
    """Torch's takes only hidden matrices, and leaves the rest to AdamW."""
    hidden = [p for p in parameters if p.dim() == 2][:-1]
    others = _adamw([p for p in parameters if all(p is not each for each in hidden)], rate)
    muon = partial(torch.optim.Muon, lr=rate, weight_decay=0.01, adjust_lr_fn="match_rms_adamw")
    return [muon(hidden), *others] if hidden else others


def _prodigy(parameters: list[Tensor], rate: float) -> list[Any]:
    from prodigyopt import Prodigy

    with redirect_stdout(None):  # It announces its kind of decay.
        return [Prodigy(parameters, rate, weight_decay=0.01, safeguard_warmup=True)]


TRAINERS = {
    "ALAS": Trainer(lambda parameters, _: [ALAS(parameters)], is_annealed=False),
    "AdamW": Trainer(_adamw),
    "Schedule-Free": Trainer(_schedule_free, (1, 3), is_annealed=False),
    "SOAP": Trainer(_soap, (1, 1 / 3)),
    "Muon": Trainer(_muon, (1, 1 / 3)),
    "Prodigy": Trainer(_prodigy),
}


@cache
def data_of(name: str, folder: Path, device: torch.device) -> Data:
    data = WORKLOADS[name].data(folder)
    return tree_map_only(Tensor, lambda tensor: tensor.to(device), data)


def _clock(data: Data) -> Callable[[], float]:
    """Processor time leaves out a noisy machine's other jobs, but would miss a device's work."""
    return time.process_time if data.x.is_cpu else time.perf_counter


class Loop:
    """One run, which can be paused. Only its steps are on the clock."""

    def __init__(
        self, workload: Workload, data: Data, trainer: Trainer, rate: float, seed: int
    ) -> None:
        torch.manual_seed(seed)
        self.model = workload.model().to(data.x.device)
        self.seconds, self.steps = 0.0, 0
        self._workload, self._data, self._trainer, self._rate = workload, data, trainer, rate
        self._batches = batches(data, workload.batch)
        parameters: list[Tensor] = [
            p for p in self.model.parameters() if p.requires_grad or workload.thaw
        ]
        self._optimizers = trainer.build(parameters, rate)

    def advance(self, until: float) -> None:
        clock = _clock(self._data)
        origin = clock() - self.seconds
        while (seconds := clock() - origin) < until:
            self.step(1 - seconds / self._workload.seconds)
        finish_work(self.model)
        self.seconds = clock() - origin

    def step(self, remaining: float) -> None:
        """Take one step, with that share of the budget ``remaining``."""
        x, y = next(self._batches)
        self.steps += 1
        if self.steps - 1 == self._workload.thaw:
            self.model.requires_grad_(True)

        def closure() -> Tensor:
            self.model.zero_grad()
            loss = self._workload.loss(self.model(x), y)
            loss.backward()
            return loss

        for optimizer in self._optimizers if self._trainer.is_annealed else ():
            optimizer.param_groups[0]["lr"] = self._rate * min(1, self.steps / _WARM_UP) * remaining
        first, *others = self._optimizers
        first.step(closure)
        for optimizer in others:
            optimizer.step()

    @torch.no_grad()
    def held_out_loss(self) -> float:
        assert self._data.test is not None
        averaged = [each for each in self._optimizers if hasattr(each, "eval")]
        has_statistics = any(hasattr(each, "running_mean") for each in self.model.modules())
        for optimizer in averaged:  # Schedule-Free's own advice.
            optimizer.eval()
            for _ in range(20 * has_statistics):
                self.model(next(self._batches)[0])
        loss = _mean_loss(self.model.eval(), self._workload, *self._data.test)
        self.model.train()
        for optimizer in averaged:
            optimizer.train()
        return loss if math.isfinite(loss) else 1e30


def fitted(workload: Workload, data: Data, seed: int, from_loader: bool) -> Run:
    """Run `fit` for the workload's time, with its checks on the clock.

    The run's first time is that of the first step.
    """
    assert data.test is not None
    torch.manual_seed(seed)
    model, clock = workload.model().to(data.x.device), _clock(data)
    times, start = list[float](), clock()
    loader = DataLoader(TensorDataset(data.x, data.y), workload.batch, shuffle=True)

    def is_late(_: object) -> bool:
        times.append(clock() - start)
        if len(times) == workload.thaw:
            model.requires_grad_(True)
        return times[-1] >= workload.seconds

    rows: Any = (loader,) if from_loader else (data.x, data.y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A head's rows may be separable.
        budget = workload.seconds  # It starts at the first step, so the callback comes sooner.
        fit(model, workload.loss, *rows, max_seconds=budget, progress=False, callback=is_late)
    with torch.no_grad():
        loss = _mean_loss(model.eval(), workload, *data.test)
    return Run([times[0], times[-1]], [1, len(times)], [], [], loss, {}, {})


def _mean_loss(model: nn.Module, workload: Workload, x: Tensor, y: Tensor) -> float:
    chunks = zip(x.split(_EVALUATED_ROWS), y.split(_EVALUATED_ROWS), strict=True)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return sum(workload.loss(model(a), b).item() * len(a) for a, b in chunks) / len(x)


def measured(loop: Loop, budget: float, marks: Sequence[float] = (1,), target: float = 0) -> Run:
    """Give the held-out loss at those shares of the ``budget``, until it reaches the ``target``.

    The run's ``test_loss`` is the one at the whole budget.
    """
    run = Run([], [], [], [], None, {}, {})
    for mark in marks:
        if mark == 1 or min(run.losses, default=math.inf) > target:
            loop.advance(mark * budget)
            run.times.append(loop.seconds)
            run.steps.append(loop.steps)
            run.losses.append(loop.held_out_loss())
            run = run._replace(test_loss=run.losses[-1]) if mark == 1 else run
    return run
