"""One of two ranks that train nets. It saves each scenario's result."""

import sys
import warnings
from contextlib import nullcontext
from datetime import timedelta
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from helpers import flat, snapshot
from ordinary import convolutional, images, perceptron, returning, trained, with_backward
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel

from torch_alas import ALAS

STEPS = 20


def in_chunks(model, x, y):
    def closure():
        model.zero_grad()
        for part in 0, 1:
            with nullcontext() if part else model.no_sync():
                (returning(model, x[part::2], y[part::2])() / 2).backward()

    return closure


def joined(split=None, style=returning, is_wrapped=True, thaws=False, **options):
    """Give the end, and how often DDP reduced. With no ``split``, one process has all the rows."""
    torch.manual_seed(0)
    model = net = perceptron(depth=2).double()
    model[1].requires_grad_(not thaws)
    group, reductions = None, []
    if split is not None and is_wrapped:
        model = DistributedDataParallel(net, **options)
        model.register_comm_hook(
            None, lambda _, bucket: reductions.append(1) or allreduce_hook(None, bucket)
        )
    elif split is not None:
        group = dist.group.WORLD
    optimizer = ALAS(model.parameters(), process_group=group)
    for step in range(STEPS):
        x, y = images()
        if split is not None:
            rows = slice(split, None) if dist.get_rank() else slice(split)
            x, y = x[rows], y[rows]
        net.requires_grad_(True) if step == 5 else None
        optimizer.step(style(model, x.double(), y) if len(x) else lambda: None, weight=len(x))
    return flat(model), len(reductions)


def normalised(threads):
    """Each rank has its own first weights, dropout masks and rows."""
    torch.manual_seed(dist.get_rank())
    torch.set_num_threads(threads[dist.get_rank()])
    model = DistributedDataParallel(nn.Sequential(convolutional(), nn.Linear(4, 300)))
    trained(model, STEPS, style=with_backward)
    torch.set_num_threads(1)
    return snapshot(model)


def trouble(kind, step):
    """Rank 1's batch fails once. Give what each rank saw, whether it was unchanged, and its end."""
    torch.manual_seed(dist.get_rank())
    model = DistributedDataParallel(perceptron())
    optimizer, (x, y) = trained(model, step), images()
    before = flat(model)
    if dist.get_rank():
        x, y = (x * torch.nan, y) if kind == "nan" else (x, y + 99)
    try:
        optimizer.step(with_backward(model, x, y))
        seen = str(optimizer.last_step.status)
    except (IndexError, RuntimeError) as error:
        seen = type(error).__name__
    is_unchanged = torch.equal(flat(model), before)
    trained(model, 5, optimizer=optimizer)
    return seen, is_unchanged, flat(model)


JOINED = {
    "returned": {"split": 16},
    "backward": {"split": 16, "style": with_backward},
    "chunks": {"split": 16, "style": in_chunks},
    "unused": {"split": 16, "find_unused_parameters": True},
    "static": {"split": 16, "static_graph": True},
    "views": {"split": 16, "gradient_as_bucket_view": True, "style": with_backward},
    "uneven": {"split": 5},
    "idle": {"split": 0},
    "bare": {"split": 5, "is_wrapped": False},
    "thawed": {"split": 16, "thaws": True},
}
SCENARIOS = {
    **{name: partial(joined, **options) for name, options in JOINED.items()},
    **{threads: partial(normalised, threads) for threads in ((1, 1), (1, 2))},
    **{
        (kind, step): partial(trouble, kind, step)
        for kind in ("nan", "error")
        for step in (0, 1, 9)
    },
}

if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    warnings.filterwarnings("ignore", "ALAS")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timedelta(seconds=60), 2, rank)
    torch.save({name: run() for name, run in SCENARIOS.items()}, folder / f"{rank}.pt")
    dist.destroy_process_group()
