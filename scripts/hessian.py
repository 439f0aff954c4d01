"""The layered Hessian and a whole step, beside functional.hessian and one GEMM of the same size."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

import torch
from torch import Tensor, nn

from scripts.harness.command import positive, run_command
from scripts.harness.problems import Data, mlp
from scripts.harness.reporting import markdown_table
from scripts.harness.timing import median_seconds, peak_growth
from scripts.harness.trainers import batches
from torch_alas import ALAS
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures.graph import Graph
from torch_alas.engine.closures.interception import Interceptor
from torch_alas.engine.closures.parts import Parts
from torch_alas.engine.curvature.hessian.layered import layered_hessian

SMALL_SHAPES = (((2, 4, 2, 1), 500), ((8, 4, 1), 600), ((22, 4, 1), 1000), ((22, 4, 4, 1), 2000))
SHAPES = [
    ((22, 4, 1), 2500),
    ((22, 4, 4, 1), 10_000),
    ((123, 2, 1), 6500),
    ((8, 32, 16, 1), 2360),
    ((64, 10), 2000),
]


class Case:
    """A tanh net with MSE on random data, and the ways to its Hessian."""

    def __init__(self, widths: tuple[int, ...], rows: int) -> None:
        torch.manual_seed(0)
        self.model = mlp(widths)
        self.x, self.y = torch.randn(rows, widths[0]), torch.rand(rows, widths[-1])
        self.optimizer = ALAS(self.model.parameters(), variant="practical")
        self.parameters = FlatParameters(self.optimizer.param_groups)
        self.start = self.parameters.read()

    def loss(self) -> Tensor:
        return nn.functional.mse_loss(self.model(self.x), self.y)

    def vectorised(self) -> Tensor:
        def loss(flat: Tensor) -> Tensor:
            names = dict(self.model.named_parameters())
            values = dict(zip(names, self.parameters.unflatten(flat), strict=True))
            output = torch.func.functional_call(self.model, values, self.x)
            return nn.functional.mse_loss(output, self.y)

        return torch.autograd.functional.hessian(loss, self.start, vectorize=True)

    def graph(self) -> Graph:
        parts = Parts(self.parameters, is_streamed=False)
        loss = Interceptor(self.parameters, parts, keeps_values=False).watch(self.loss)
        graph = Graph(loss, self.parameters, parts.trace)
        graph.gradient(second_order=True)
        return graph

    def product(self) -> Tensor:
        return self.graph().multiply(self.start)

    def layered(self) -> Tensor:
        """With its forward pass, gradient and probe."""
        return layered_hessian(self.graph(), seed=0)

    def step(self) -> None:
        self.optimizer.step(self.loss)
        self.parameters.write(self.start)


def compare(repeats: int) -> None:
    rows, gains = [], []
    for widths, count in SHAPES:
        case = Case(widths, count)
        torch.testing.assert_close(case.layered(), case.vectorised())
        matrix = torch.randn(case.parameters.size, count)
        (slow,) = median_seconds([case.vectorised], repeats)
        calls: list[Callable[[], object]] = [
            case.layered,
            case.step,
            partial(torch.mm, matrix, matrix.T),
        ]
        times = median_seconds(calls, 3 * repeats)
        gains.append((slow / times[0], slow / times[1]))
        name = f"{'-'.join(map(str, widths))}, {count:,}"
        rows.append(
            [name, *(f"{1e3 * t:.1f}" for t in (slow, *times)), *(f"{g:.1f}×" for g in gains[-1])]
        )
    means = [f"{geometric_mean(column):.1f}×" for column in zip(*gains, strict=True)]
    header = ["Net, rows", "Vectorised, ms", "Layered", "Step", "GEMM", "Layered gain", "Step gain"]
    print(markdown_table(header, [*rows, ["Geometric mean", "", "", "", "", *means]]))


def grow(repeats: int) -> None:
    rows = []
    for count in (10_000, 100_000, 1_000_000):
        case = Case((22, 4, 4, 1), count)
        own = peak_growth(case.product)
        extra = peak_growth(case.layered) - own
        (seconds,) = median_seconds([case.layered], repeats)
        rows.append([f"{count:,}", f"{1e3 * seconds:.0f}", f"{own:.0f}", f"{extra:.0f}"])
    print(markdown_table(["Rows", "Layered, ms", "Graph, MiB", "Beyond the graph, MiB"], rows))


def beside_sgd(repeats: int) -> None:
    """A published step on a small net, on a new batch each time."""

    def ratio(widths: tuple[int, ...], count: int) -> float:
        torch.manual_seed(0)
        x = torch.randn(20 * count, widths[0])
        stream = batches(Data(x, (x[:, :1] * x[:, 1:2]).tanh()), 0.05)
        samples, models = [next(stream) for _ in range(20)], [mlp(widths), mlp(widths)]
        ours, sgd = (
            ALAS(models[0].parameters(), variant="practical"),
            torch.optim.SGD(models[1].parameters(), 0.1),
        )

        def published() -> None:
            for x, y in samples:
                ours.step(lambda x=x, y=y: nn.functional.mse_loss(models[0](x), y))  # type: ignore[misc]

        def descend() -> None:
            for x, y in samples:
                sgd.zero_grad()
                nn.functional.mse_loss(models[1](x), y).backward()
                sgd.step()

        slow, fast = median_seconds([published, descend], 3 * repeats)
        return slow / fast

    rows = [["-".join(map(str, w)), f"{n:,}", f"{ratio(w, n):.1f}"] for w, n in SMALL_SHAPES]
    print(markdown_table(["Net", "Rows", "A published step, in SGD steps"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=positive(int), default=5)
    repeats = parser.parse_args().repeats
    warnings.filterwarnings("ignore", "ALAS's steps keep being undone")  # As `Case.step` does.
    compare(repeats)
    print()
    grow(repeats)
    print()
    beside_sgd(repeats)


if __name__ == "__main__":
    run_command(main)
