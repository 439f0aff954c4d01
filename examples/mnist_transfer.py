"""A CNN that knows digits 0-7 gets a new head for 8 and 9, trained by ALAS and by SGD."""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, repeat
from pathlib import Path

import torch
from matplotlib import pyplot
from mnist_backbone import Digits, Features, load_mnist, load_small_digits, pretrained_cnn
from torch import Tensor, nn
from tqdm import tqdm

from torch_alas import ALAS, FitRecord, PartitionSampler, fit
from torch_alas.plots import plot_curves

OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "ALAS": ALAS,
    "ALAS adaptive": partial(ALAS, variant="adaptive"),
    **{f"SGD {rate}": partial(torch.optim.SGD, lr=rate) for rate in (1.0, 0.6, 0.3, 0.1)},
}
FIT = "ALAS fit"
Rows = tuple[Tensor, Tensor]
# The head, its Hessian method, and the times and losses on the plain training set.
Result = tuple[nn.Module, str, list[float], list[float]]


def targets(digits: Digits, device: torch.device) -> Tensor:
    return (2.0 * digits.labels[:, None] - 17).to(device)  # 8 becomes −1, and 9 becomes +1.


def batches(features: Features, images: Tensor, y: Tensor, augment: bool) -> Iterator[Rows]:
    """The backbone runs here, once a batch. Inside the closure it would run for every trial."""
    sampler = PartitionSampler(len(y), max(0.05, min(1, 100 / len(y))), seed=0)
    for rows in chain.from_iterable(repeat(sampler)):
        yield features.augmented(images[rows]) if augment else features.train[rows], y[rows]


def new_head(x: Tensor) -> nn.Module:
    torch.manual_seed(0)
    layers = nn.Linear(x.shape[1], 4), nn.Tanh(), nn.Linear(4, 1), nn.Tanh()
    return nn.Sequential(*layers).to(x.device)


def fit_head(train: Rows, seconds: float) -> Result:
    """The recommended call. It needs the features beforehand, so it cannot augment."""
    head, weights = new_head(train[0]), []

    def keep(record: FitRecord) -> None:
        weights.append(nn.utils.parameters_to_vector(head.parameters()).detach())

    history = fit(head, nn.MSELoss(), *train, max_seconds=seconds, progress=False, callback=keep)
    losses = []
    for vector in weights:
        nn.utils.vector_to_parameters(vector, head.parameters())
        losses.append(nn.functional.mse_loss(head(train[0]), train[1]).item())
    return head, history[-1].hessian or "", [record.time for record in history], losses


def train_head(name: str, stream: Iterator[Rows], train: Rows, seconds: float) -> Result:
    head = new_head(train[0])
    optimizer = OPTIMIZERS[name](head.parameters())

    def closure(x: Tensor, y: Tensor) -> float:  # One closure serves SGD and ALAS alike.
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(head(x), y)
        loss.backward()
        return loss.item()

    times: list[float] = [0.0]
    losses = [nn.functional.mse_loss(head(train[0]), train[1]).item()]
    with tqdm(total=seconds, desc=f"{name:<14}", bar_format="{l_bar}{bar}|", disable=None) as bar:
        while times[-1] < seconds:
            start = time.perf_counter()
            optimizer.step(partial(closure, *next(stream)))
            times.append(times[-1] + time.perf_counter() - start)
            losses.append(nn.functional.mse_loss(head(train[0]), train[1]).item())
            bar.update(min(times[-1], seconds) - bar.n)
    record = getattr(optimizer, "last_step", None)
    return head, record.hessian if record else "", times[1:], losses[1:]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--mnist", type=Path, metavar="DIR", help="use the real MNIST in DIR/MNIST/raw")
    add("--download", action="store_true", help="fetch MNIST into DIR if it is not there")
    add("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    add("--features", type=int, choices=(8, 64), default=8, help="class outputs, or pooled values")
    add("--mode", choices=("precomputed", "augmented", "both"), default="both")
    add("--seconds", type=float, default=1.0, help="for each optimizer; augmented MNIST gets 15×")
    add("--output", type=Path, default=Path("output"), help="for the plot and the cached CNN")
    add("--quick", action="store_true", help="barely train, to check that everything runs")
    arguments = parser.parse_args()
    if arguments.download and not arguments.mnist:
        parser.error("--download needs a folder: add --mnist DIR")
    if not 0 < arguments.seconds < float("inf"):
        parser.error("--seconds must be a finite number above 0")
    if arguments.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("this machine has no CUDA device: use --device cpu")
    return arguments


def main() -> None:
    arguments = parse()
    if arguments.mnist:
        train, test = load_mnist(arguments.mnist, arguments.download)
    else:
        print("Using scikit-learn's 8×8 digits. For the real MNIST, pass --mnist DIR.")
        train, test = load_small_digits()
    device, steps = arguments.device, 10 if arguments.quick else None
    cnn = pretrained_cnn(train, arguments.output / "cache", device, steps)
    train, test = train.between(8, 9), test.between(8, 9)
    features = Features(cnn, arguments.features, train.images)
    y, test_x, test_y = targets(train, device), features(test.images), targets(test, device)

    modes = ("precomputed", "augmented") if arguments.mode == "both" else (arguments.mode,)
    figure, axes = pyplot.subplots(
        1, len(modes), figsize=(11, 4), layout="constrained", squeeze=False
    )
    verdicts = []
    for mode, ax in zip(modes, axes.flat, strict=True):
        augment = mode == "augmented"
        seconds = arguments.seconds * (15 if augment and arguments.mnist else 1)
        seconds = 0.05 if arguments.quick else seconds
        lines = [f"\n{mode} features, {seconds:g} s each"]
        lines.append(f"{'':<14}{'steps':>7}{'loss':>9}{'held-out accuracy':>19}  Hessian")
        ends, rows = {}, (features.train, y)
        for name in [FIT] * (not augment) + list(OPTIMIZERS):
            stream = batches(features, train.images, y, augment)
            head, method, times, losses = (
                fit_head(rows, seconds) if name == FIT else train_head(name, stream, rows, seconds)
            )
            ends[name] = losses[-1]
            accuracy = (head(test_x).sign() == test_y).float().mean()
            lines.append(f"{name:<14}{len(times):>7}{losses[-1]:>9.4f}{accuracy:>19.2%}  {method}")
            color = f"C{[FIT, *OPTIMIZERS].index(name)}"
            plot_curves(times, losses, ax, label=name, color=color, lw=2 if method else 1)
        print(*lines, sep="\n")
        verdicts.append(f"{min(ends, key=ends.__getitem__)} on {mode} features")
        ax.set(title=f"{mode} features", yscale="log", ylabel="training loss")
        ax.set_xscale("linear" if augment else "log")
        ax.legend()
    figure.savefig(arguments.output / "mnist_transfer.png")
    print(f"\nSaved {arguments.output / 'mnist_transfer.png'}")
    print(f"In equal time, the lowest loss was reached by {', and by '.join(verdicts)}.")


if __name__ == "__main__":
    try:
        main()
    except FileNotFoundError as error:
        sys.exit(f"error: {error}")
