"""Transfer learning: a CNN that knows the digits 0 to 7 learns all ten, from few labels.

First the CNN is frozen under a new head, and then all of it is fine-tuned. ALAS has nothing to set.
AdamW gets the same time at each of four rates, and keeps the one that does best on the test images.
"""

import copy
import time
from itertools import chain, repeat
from typing import Any

import torch
from matplotlib import pyplot
from mnist_backbone import Augmented, Digits, digits_and_cnn, parse
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset
from tqdm import tqdm

from torch_alas import ALAS

ROWS = 2000  # Of the training images, and of the test images.
RATES = {"frozen": (3e-3, 1e-2, 3e-2, 1e-1), "fine-tuned": (1e-4, 3e-4, 1e-3, 3e-3)}
Curve = list[tuple[float, float, float]]  # The seconds, the test loss and the test accuracy.


def train(model: nn.Module, loader: Any, test: Digits, seconds: float, rate: float | None) -> Curve:
    """An ordinary loop: with ALAS, or with AdamW at a ``rate`` that falls to zero."""
    optimizer: torch.optim.Optimizer
    if rate is None:
        optimizer = ALAS(model.parameters())
    else:
        optimizer = torch.optim.AdamW(model.parameters(), rate)

    def closure() -> Any:  # The one change from a loop for Adam is that these lines are a function.
        optimizer.zero_grad()
        loss = cross_entropy(model(x.to(arguments.device)), y.to(arguments.device))
        loss.backward()
        return loss

    curve, spent, batches = Curve(), 0.0, chain.from_iterable(repeat(loader))
    name = "ALAS" if rate is None else f"AdamW {rate:g}"
    for mark in tqdm([1 / 8, 1 / 4, 1 / 2, 3 / 4, 1], f"{name:<13}", leave=False, disable=None):
        while spent < mark * seconds:
            start = time.perf_counter()
            x, y = next(batches)
            if rate is not None:
                optimizer.param_groups[0]["lr"] = rate * (1 - spent / seconds)
            optimizer.step(closure)
            spent += time.perf_counter() - start
        logits = outputs(model, test.images)
        accuracy = (logits.argmax(1) == test.labels).float().mean().item()
        curve.append((spent, cross_entropy(logits, test.labels).item(), accuracy))
    return curve


@torch.no_grad()
def outputs(model: nn.Module, images: Tensor) -> Tensor:
    found = [model.eval()(part.to(arguments.device)).cpu() for part in images.split(250)]
    model.train()
    return torch.cat(found)


def run(stage: str, mode: str, seed: int, rate: float | None, share: float = 1) -> Curve:
    torch.manual_seed(seed)
    backbone = copy.deepcopy(cnn if arguments.features == 8 else cnn[:-2])
    backbone.requires_grad_(stage == "fine-tuned")
    head = nn.Linear(arguments.features, 10).to(arguments.device)
    model: nn.Module = nn.Sequential(backbone, head)
    rows, test, seconds = labelled, unseen, arguments.seconds * (15 if arguments.mnist else 6)
    if (stage, mode) == ("frozen", "precomputed"):  # Then the CNN need only run once.
        model, rows, test, seconds = head, features[0], features[1], arguments.seconds
    dataset = Augmented(rows) if mode == "augmented" else TensorDataset(*rows)
    return train(model, DataLoader(dataset, 64, shuffle=True), test, share * seconds, rate)


arguments = parse(__doc__, features=64, mode="precomputed")
all_training, all_test, cnn = digits_and_cnn(arguments)
labelled, unseen = (Digits(x[:ROWS], y[:ROWS]) for x, y in (all_training, all_test))
frozen = cnn if arguments.features == 8 else cnn[:-2]
features = [Digits(outputs(frozen, x), y) for x, y in (labelled, unseen)]

figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
for mode in arguments.modes:
    for stage, ax in zip(RATES, axes, strict=True):
        trials = {rate: run(stage, mode, 0, rate) for rate in RATES[stage]}
        run(stage, mode, 0, None, share=0.01)  # Those have loaded AdamW's kernels, and this ALAS's.
        best, losses = min(trials, key=lambda rate: trials[rate][-1][1]), {}
        print(f"\n{stage.capitalize()}, {mode}, in equal time over {arguments.seeds} seed(s):")
        for name, rate in ("ALAS", None), (f"AdamW {best:g}", best):
            curves = [run(stage, mode, seed, rate) for seed in range(arguments.seeds)]
            times, loss, accuracy = torch.tensor(curves).mean(0).T
            ax.plot(times, loss, marker="o", label=f"{name}, {mode}")
            print(f"  {name:<13} test loss {loss[-1]:.4f}, accuracy {accuracy[-1]:.2%}")
            losses[name] = loss[-1].item()
        winner, loser = sorted(losses, key=losses.__getitem__)
        print(f"  {winner} wins, by {1 - losses[winner] / losses[loser]:.0%} of the loss.")
        ax.set(title=stage.capitalize(), xlabel="seconds", ylabel="test loss", yscale="log")
        ax.legend()
figure.savefig(arguments.output / "mnist_transfer.png")
print(f"\nSaved the curves in {arguments.output / 'mnist_transfer.png'}.")
