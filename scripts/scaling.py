"""How a step scales: the crossover between methods, its time and memory, and larger races."""

import argparse
from functools import partial
from itertools import repeat
from typing import Any

import torch
from torch import Tensor, nn

from examples import pinn
from scripts.harness import trainers
from scripts.harness.command import add_budget_arguments, add_folder_arguments, run_command
from scripts.harness.contest import contest, plot_contests
from scripts.harness.large_equations import LARGE
from scripts.harness.problems import Data, Problem, mlp, mnist, smooth_surface
from scripts.harness.reporting import markdown_table
from scripts.harness.step_costs import cost_table
from scripts.harness.timing import median_seconds, peak_growth, timed_run
from torch_alas import ALAS, fit


def crossover(arguments: argparse.Namespace) -> None:
    """The published variants compete on time per step, as their steps agree; adaptive on loss."""
    rows = []
    for width in (6, 10, 14, 20, 28, 36):
        small, large = (
            Problem("", smooth_surface(count, 4), (4, width, width, 1), squash_output=False)
            for count in (2000, 20_000)
        )
        cells = []
        for method in ("autograd", "layered", "matrix-free"):
            run = timed_run(
                small, trainers.alas(1, hessian=method, variant="practical"), 0, 0, min_steps=5
            )
            whole = timed_run(small, trainers.alas(1, hessian=method, variant="adaptive"), 0, 2)
            loop = timed_run(large, trainers.alas(0.05, hessian=method, variant="adaptive"), 0, 2)
            step = f"{1e3 * (run.times[5] - run.times[1]) / 4:.0f}"
            cells.append([step, f"{min(whole.losses):.0e}", f"{min(loop.losses):.0e}"])
        count = sum(p.numel() for p in small.model(0).parameters())
        rows.append([f"{count:,}", *(" / ".join(column) for column in zip(*cells, strict=True))])
    print("Each cell: autograd / layered / matrix-free\n")
    header = ["Published step, ms", "Adaptive loss at 2 s, full batch", "The same, 5% batches"]
    print(markdown_table(["Parameters", *header], rows))


def size(arguments: argparse.Namespace) -> None:
    """Time and memory of a step, with the subspace at its full size."""

    def loss(model: nn.Module, x: Tensor) -> Tensor:
        return (model(x) - x[:, :1].sin()).square().mean()

    rows = []
    for inputs, variant in (
        (100, "adaptive"),
        (330, "adaptive"),
        (1000, "adaptive"),
        (1000, "practical"),
    ):
        torch.manual_seed(0)
        model, x = mlp((inputs, 1000, 1), squash_output=False), torch.randn(64, inputs)
        optimizer = ALAS(model.parameters(), variant=variant, hessian="matrix-free")
        step = partial(optimizer.step, partial(loss, model, x))
        step()
        checkpoint = optimizer.state_dict()
        checkpoint["state"]["alas"]["memory"]["steps"] = 100
        optimizer.load_state_dict(checkpoint)
        memory, (seconds,) = peak_growth(step), median_seconds([step], 1)
        count = sum(p.numel() for p in model.parameters())
        rows.append([f"{count:,}", variant, f"{seconds:.2f}", f"{memory:.0f}"])
    print(markdown_table(["Parameters", "Variant", "Step, s", "Peak, MiB"], rows))


def sketch(arguments: argparse.Namespace) -> None:
    """A PINN's sixth to eighth steps, at ten times the points and at 100,000 parameters."""
    rows, wave = [], LARGE["wave"]
    for width, points in ((50, 2500), (50, 25_000), (222, 2500)):
        equation = wave._replace(widths=(2, width, width, width, 1))
        model = equation.model(0)
        loss = partial(equation.loss, model, equation.draw(points))
        step = partial(ALAS(model.parameters(), variant="adaptive").step, loss)
        first = loss().item()
        for _ in range(3):
            step()
        calls: list[Any] = [step, lambda loss=loss: loss().backward()]
        peaks, (seconds, gradient) = list(map(peak_growth, calls)), median_seconds(calls, 3)
        size = sum(p.numel() for p in model.parameters())
        costs = f"{seconds:.2f}", f"{seconds / gradient:.1f}", f"{peaks[0]:,.0f} / {peaks[1]:,.0f}"
        rows.append([f"{size:,}", f"{points:,}", *costs, f"{loss().item() / first:.2f}"])
    header = ["Step, s", "In gradients", "Peak of a step / a gradient, MiB", "Loss left"]
    print(markdown_table(["Parameters", "Points", *header], rows))


def growth(arguments: argparse.Namespace) -> None:
    """A structured step's time and memory, at ten times the rows and ten times the parameters."""
    table = []
    cases = [("kronecker", False, 500), ("gauss-newton", False, 256), ("gauss-newton", True, 2000)]
    for hessian, is_repeated, rows in cases:
        width = 32 if is_repeated else 64
        for count, hidden in ((rows, width), (10 * rows, width), (rows, round(width * 3.3))):
            torch.manual_seed(0)
            model, data = (
                mlp((5, hidden, hidden, 1), squash_output=False),
                smooth_surface(8 * count, 5),
            )
            optimizer = ALAS(model.parameters(), variant="adaptive", hessian=hessian)
            stream = (
                repeat((data.x[:count], data.y[:count]))
                if is_repeated
                else trainers.batches(data, count)
            )

            def step(
                optimizer: ALAS = optimizer, model: nn.Module = model, stream: Any = stream
            ) -> None:
                x, y = next(stream)
                optimizer.step(lambda: nn.functional.mse_loss(model(x), y))

            step()
            memory, times = peak_growth(step), []
            for threads in (1, 2):
                torch.set_num_threads(threads)
                times += median_seconds([step], 2 if is_repeated else 15)
            torch.set_num_threads(1)
            size = sum(p.numel() for p in model.parameters())
            name = f"{hessian}, {'repeated' if is_repeated else 'new'}"
            table.append(
                [
                    name,
                    f"{count:,}",
                    f"{size:,}",
                    *(f"{1e3 * t:,.0f}" for t in times),
                    f"{memory:.0f}",
                ]
            )
    header = ["Method and batch", "Rows", "Parameters", "Step, ms", "On two threads", "Peak, MiB"]
    print(markdown_table(header, table))


def memory(arguments: argparse.Namespace) -> None:
    """`fit`'s peak beyond the data, from its first step to its first on all the rows."""

    def peaks(rows: int) -> list[str]:
        torch.manual_seed(0)
        data, model = smooth_surface(rows, 2), mlp((2, 12, 1), squash_output=False)
        x, y, loss = data.x, data.y + 0.3 * torch.randn_like(data.y), nn.functional.mse_loss
        train = partial(
            fit, model, loss, x, y, progress=False, callback=lambda r: r.batch_size == rows
        )
        whole = peak_growth(lambda: loss(model(x), y).backward())
        return [f"{rows:,}", f"{peak_growth(train):.0f}", f"{whole:.0f}"]

    table = [peaks(100_000), peaks(1_000_000)]
    print(markdown_table(["Rows", "fit's peak, MiB", "One backward pass on all the rows"], table))


def races(arguments: argparse.Namespace) -> None:
    points, surface = pinn.grid(256), smooth_surface(2000, 2)
    digits = mnist(arguments.data)
    problems = [
        Problem("Surface 2-48-48-1", surface, (2, 48, 48, 1), squash_output=False),
        Problem(
            "Poisson PINN 1-32-32-1", Data(points, pinn.source(points)), (), build=pinn.Poisson
        ),
        Problem(
            "MNIST 784-32-10",
            digits,
            (784, 32, 10),
            nn.functional.cross_entropy,
            squash_output=False,
        ),
    ]
    results, folder = {}, arguments.output / "scaling"
    for problem in problems:
        fraction = 0.01 if problem.data is digits else 1
        grids = {
            "ALAS full batch": {"adaptive": trainers.alas(1, variant="adaptive")},
            "ALAS fit": {"defaults": trainers.alas_fit()},
            "Adam": trainers.adam_grid([0.05], [0.3, 0.1, 0.03, 0.01])
            | trainers.adam_grid([fraction], [0.03, 0.01, 0.003]),
            "L-BFGS": {f"history {history}": trainers.lbfgs(history) for history in (20, 100)},
        }
        results[problem.name] = contest(
            problem, grids, arguments.seeds, arguments.seconds, folder / "runs", list(grids)
        )
    plot_contests(results, arguments.seconds, folder / "scaling.png")
    rows = [[name, *(f"{e.lowest():.2g}" for e in row.values())] for name, row in results.items()]
    print(markdown_table([f"Lowest loss in {arguments.seconds:g} s", *grids], rows))


def main() -> None:
    parts = {
        "whitened": lambda _: print(cost_table(torch.device("cpu"))),
        "crossover": crossover,
        "size": size,
        "sketch": sketch,
        "growth": growth,
        "memory": memory,
        "races": races,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=list(parts))
    add_folder_arguments(parser)
    add_budget_arguments(parser, seconds=16.0)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)


if __name__ == "__main__":
    run_command(main)
