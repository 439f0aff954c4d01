"""Data-parallel training: torchrun --standalone --nproc-per-node 2 examples/data_parallel.py"""

import os
import sys

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torch_alas import ALAS


def main() -> None:
    if "LOCAL_RANK" not in os.environ:
        sys.exit(f"Start this with torchrun. {__doc__}")
    has_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if has_gpus else "cpu")
    if has_gpus:
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if has_gpus else "gloo")

    torch.manual_seed(dist.get_rank())
    x = torch.rand(2000 + 500 * dist.get_rank(), 2, device=device)  # Shards may be unequal.
    y = torch.sin(3 * x[:, :1]) * x[:, 1:]
    net = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    model = DistributedDataParallel(net.to(device))

    optimizer = ALAS(model.parameters(), variant="adaptive")
    for _ in range(30):
        loss = optimizer.step(lambda: nn.functional.mse_loss(model(x), y), weight=len(x))
    if dist.get_rank() == 0:
        print(f"Final loss over all {dist.get_world_size()} ranks: {loss:.2e}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
