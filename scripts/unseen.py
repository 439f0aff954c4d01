"""Loss on unseen rows: one run of ``fit(weight_decay="auto")`` against tuned AdamW and SOAP."""

import argparse
import copy
import math
import time
from collections.abc import Callable, Iterable
from itertools import product
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim.swa_utils import AveragedModel

from scripts.harness.command import add_folder_arguments, positive, run_command
from scripts.harness.problems import Data, Problem, libsvm, mnist, tabular
from scripts.harness.reporting import markdown_table
from scripts.harness.trainers import make_soap
from torch_alas import fit

NAMES = "concrete", "wine", "kin8nm", "power", "california", "a9a", "ijcnn1", "mnist"
SETTINGS = list(product((1e-2, 3e-3), (0.01, 0.3)))  # Each peer's rates and decays.
Make = Callable[[Any, float, float], Any]
Losses = tuple[float, float]  # On the validation rows, and on the test rows.


def load(name: str, folder: Path, seed: int) -> Problem:
    loss_fn: Any = functional.mse_loss
    if name == "mnist":
        whole, loss_fn = mnist(folder), functional.cross_entropy
        rows = torch.randperm(len(whole.y), generator=torch.Generator().manual_seed(seed))[:10_000]
        data = Data(whole.x[rows], whole.y[rows], whole.test)
    elif name in ("a9a", "ijcnn1"):
        data, loss_fn = libsvm(name, folder), functional.binary_cross_entropy_with_logits
        if data.test is None:
            raise FileNotFoundError(f"This benchmark needs the test set, libsvm/{name}.t, too.")
        data = Data(data.x, (data.y > 0).float(), (data.test[0], (data.test[1] > 0).float()))
    else:
        data = tabular(name, folder, seed)
    widths = data.x.shape[1], 64, 64, 10 if name == "mnist" else 1
    return Problem(name, data, widths, loss_fn, nn.ReLU, squash_output=False)


@torch.no_grad()
def loss_on(problem: Problem, model: nn.Module, rows: tuple[Tensor, Tensor] | None) -> float:
    assert rows is not None
    return problem.loss_fn(model(rows[0]), rows[1]).nan_to_num(math.inf).item()


def adamw(parameters: Any, rate: float, decay: float) -> Any:
    return torch.optim.AdamW(parameters, rate, weight_decay=decay, fused=True)


def soap(parameters: Any, rate: float, decay: float) -> Any:
    optimizer = make_soap(parameters, rate)
    optimizer.param_groups[0]["weight_decay"] = decay
    return optimizer


def peer_run(
    problem: Problem, make: Make, setting: tuple[float, float], seed: int, seconds: float
) -> list[Losses]:
    """At the best validation loss of the weights, and of their average. Only steps are timed."""
    model, (x, y) = problem.model(seed), problem.data[:2]
    order = torch.randperm(len(y))
    held, kept = order[: len(y) * 15 // 100], order[len(y) * 15 // 100 :]
    optimizer, size = make(model.parameters(), *setting), 512 if make is soap else 128
    average = AveragedModel(model, avg_fn=lambda old, new, count: old.lerp(new, 8 / (count + 8)))
    best, spent, due = [(math.inf, model)] * 2, 0.0, 0.0
    while spent < seconds:
        for rows in kept[torch.randperm(len(kept))].split(size):
            start = time.perf_counter()
            optimizer.param_groups[0]["lr"] = setting[0] * (1 - spent / seconds)
            optimizer.zero_grad()
            problem.loss_fn(model(x[rows]), y[rows]).backward()
            optimizer.step()
            spent += time.perf_counter() - start
            if make is adamw:
                average.update_parameters(model)
            if spent >= min(due, seconds):
                due = spent + min(seconds / 40, 0.3 * spent)
                for index, each in enumerate((model, average)):
                    if (loss := loss_on(problem, each, (x[held], y[held]))) < best[index][0]:
                        best[index] = loss, copy.deepcopy(each)
            if spent >= seconds:
                break
    return [(loss, loss_on(problem, each, problem.data.test)) for loss, each in best]


def compare(problem: Problem, seed: int, most_steps: int | None) -> list[float]:
    """Our seconds, and the test losses of AdamW, of us, of AdamW's average, and of SOAP."""
    model, start = problem.model(seed), time.perf_counter()
    options: Any = {"weight_decay": "auto", "progress": False, "max_steps": most_steps}
    fit(model, problem.loss_fn, *problem.data[:2], **options)
    seconds = time.perf_counter() - start

    def tuned(make: Make) -> list[float]:
        runs = [peer_run(problem, make, setting, seed, seconds) for setting in SETTINGS]
        return [min(each)[1] for each in zip(*runs, strict=True)]

    plain, averaged = tuned(adamw)
    return [seconds, plain, loss_on(problem, model, problem.data.test), averaged, tuned(soap)[0]]


def cells(ratios: Iterable[float]) -> list[str]:
    return [f"{ratio:.2f}" for ratio in ratios]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--seeds", type=positive(int), default=3)
    parser.add_argument("--steps", type=positive(int), help="cut fit short, for a quick check")
    arguments = parser.parse_args()
    x = torch.randn(50, 1)
    warm = Problem("", Data(x, x, (x, x)), (1, 4, 1))
    compare(warm, 0, 1)  # So that no first import is on the clock.
    rows, ratios = [], []
    for name in arguments.problems:
        seeds = range(arguments.seeds)
        runs = [compare(load(name, arguments.data, s), s, arguments.steps) for s in seeds]
        seconds, base, *others = map(mean, zip(*runs, strict=True))
        ratios.append([other / base for other in others])
        rows.append([name, f"{seconds:.1f}", f"{base:.3g}", *cells(ratios[-1])])
    rows.append(["Geometric mean", "", "", *cells(map(geometric_mean, zip(*ratios, strict=True)))])
    header = ["Data", "Seconds", "AdamW's test loss", "ALAS fit", "Averaged AdamW", "SOAP"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    run_command(main)
