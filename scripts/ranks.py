"""Two ranks against one, at one thread each. Run under torchrun --standalone --nproc-per-node 2."""

import argparse
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor, nn

from scripts.harness.command import positive, run_command
from scripts.harness.problems import mlp
from scripts.harness.reporting import markdown_table
from scripts.harness.timing import median_seconds
from torch_alas import ALAS


def run(x: Tensor, y: Tensor, hessian: str, together: bool) -> None:
    """Three steps, by all ranks on their shards, or by rank 0 alone while the others wait."""
    if together or dist.get_rank() == 0:
        if together:
            x, y = (part.tensor_split(dist.get_world_size())[dist.get_rank()] for part in (x, y))
        torch.manual_seed(0)
        model, group = mlp((22, 8, 4, 1)), dist.group.WORLD if together else None
        optimizer = ALAS(
            model.parameters(), variant="adaptive", hessian=hessian, process_group=group
        )
        for _ in range(3):
            optimizer.step(lambda: nn.functional.mse_loss(model(x), y), weight=len(x))
    dist.barrier()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=positive(int), default=200_000)
    count = parser.parse_args().rows
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    x = torch.randn(count, 22)
    y = (x[:, :1] * x[:, 1:2]).tanh()
    rows = []
    for hessian in ("layered", "matrix-free", "gauss-newton", "kronecker"):
        one, many = median_seconds([partial(run, x, y, hessian, both) for both in (False, True)], 5)
        rows.append([hessian, f"{one / 3:.3f}", f"{many / 3:.3f}", f"{one / many:.2f}×"])
    if dist.get_rank() == 0:
        print(markdown_table(["Hessian", "Step on one rank, s", "On all", "Speed-up"], rows))
    dist.destroy_process_group()


if __name__ == "__main__":
    run_command(main)
