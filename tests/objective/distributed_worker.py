"""What each of the two ranks of test_distributed.py runs. It saves one result per scenario."""

import copy
import math
import sys
import warnings
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from helpers import PATHS, STRUCTURED, flat, mlp, mse, regression, train
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

from torch_alas import ALAS
from torch_alas.core.ranks import Ranks
from torch_alas.engine.adaptive.models import gauss_newton

SPLITS = {"equal": 20, "unequal": 7}


def shard(tensor, split):
    return tensor[:split] if dist.get_rank() == 0 else tensor[split:]


def minibatches(variant, hessian, split=None):
    """Without a split, the same run by one process on the joined batches."""
    model = mlp(3, 3, 1)
    group = split and dist.group.WORLD
    options = dict(variant=variant, hessian=hessian, weight_decay=0.01, patience=3)
    optimizer = ALAS(model.parameters(), process_group=group, **options)
    for _ in range(4):
        x, y = (shard(part, split) if split else part for part in regression())
        loss = optimizer.step(mse(model, x, y), weight=len(x))
    return flat(model), loss, repr(optimizer.last_step)


def wrapped(style, batch_norm):
    layers = [nn.BatchNorm1d(3).double()] if batch_norm else []
    model = DistributedDataParallel(nn.Sequential(*layers, mlp(3, 3, 1)))
    optimizer = ALAS(model.parameters(), variant="practical")
    loss_fn = mse(model, *(shard(part, 20) for part in regression()))

    def backward_style():
        optimizer.zero_grad()
        loss_fn().backward()
        if dist.get_rank() == 0:
            nn.utils.clip_grad_norm_(model.parameters(), 1)

    train(optimizer, loss_fn if style == "return" else backward_style, 3)
    end, batches = flat(model), [b.item() for b in model.buffers() if b.dtype == torch.long]
    model.zero_grad()
    loss_fn().backward()  # The wrapper must be back at work.
    return end, batches, next(model.parameters()).grad


def trouble(kind, call):
    """Rank 1 alone meets trouble on its ``call``-th call. A good step follows."""
    model = DistributedDataParallel(mlp(3, 3, 1))
    optimizer, start, calls = ALAS(model.parameters(), variant="practical"), flat(model), []
    x, y = (shard(part, 20) for part in regression())

    def closure():
        calls.append(None)
        if dist.get_rank() == 0 or len(calls) != call:
            return mse(model, x, y)()
        if kind == "exception":
            raise KeyError("rank 1")
        return None if kind == "none" else mse(model, x * math.nan, y)()

    try:
        optimizer.step(closure)
        first = str(optimizer.last_step.status)
    except (KeyError, RuntimeError) as error:
        first = str(error)
    moved = not torch.equal(start, flat(model))
    return first, moved, str(train(optimizer, mse(model, x, y), 1)[0].status), flat(model)


def fallback(width):
    model, (x, y) = mlp(3, width, 1), (shard(part, 20) for part in regression())
    optimizer = ALAS(model.parameters(), variant="practical", process_group=dist.group.WORLD)
    optimizer.step(lambda: mse(model, x, y)().sqrt() if dist.get_rank() else mse(model, x, y)())
    return optimizer.last_step.hessian, flat(model)


def different_starts(together):
    torch.manual_seed(dist.get_rank())
    model = mlp(3, 2, 1)
    optimizer = ALAS(
        model.parameters(),
        variant="practical",
        process_group=dist.group.WORLD if together else None,
    )
    model, optimizer = copy.deepcopy((model, optimizer))
    train(optimizer, mse(model, *regression()), 2 if together else 1 + dist.get_rank())
    return flat(model)


def collectives():
    model = mlp(3, 2, 1)
    optimizer = ALAS(model.parameters(), variant="practical", process_group=dist.group.WORLD)
    closure = mse(model, *regression())
    optimizer.step(closure)
    with (
        mock.patch.object(Ranks, "added_up", autospec=True, side_effect=Ranks.added_up) as reduce,
        mock.patch.object(dist, "broadcast", wraps=dist.broadcast) as broadcast,
    ):
        optimizer.step(closure)
    sizes = [call.args[1].numel() for call in reduce.mock_calls]
    sizes += [call.args[0].numel() for call in broadcast.mock_calls]
    return sizes, optimizer.last_step.backtracks


def sharded():
    model = fully_shard(mlp(3, 2, 1), mesh=init_device_mesh("cpu", (2,)))
    try:
        ALAS(model.parameters(), variant="practical").step(mse(model, *regression()))
    except ValueError as error:
        return str(error)


def static_graph():
    model = DistributedDataParallel(mlp(3, 3, 1), static_graph=True)
    train(
        ALAS(model.parameters(), variant="practical"),
        mse(model, *(shard(part, 20) for part in regression())),
        3,
    )
    return flat(model)


def buffers():
    model = DistributedDataParallel(nn.Sequential(nn.BatchNorm1d(3), mlp(3, 1)).double())
    x, y = (shard(part, 20) for part in regression())
    ALAS(model.parameters(), variant="practical").step(mse(model, x, y))
    return model.module[0].running_mean, 0.1 * x.mean(0)


def refusal(kind):
    model, batch = DistributedDataParallel(mlp(3, 3, 1)), regression()
    start, norm = flat(model), nn.SyncBatchNorm(1).double()
    try:
        if kind == "zero":
            ZeroRedundancyOptimizer(model.parameters(), ALAS).step(mse(model, *batch))
        with model.join(enable=kind == "join"):
            ALAS(model.parameters(), variant="practical").step(
                mse(nn.Sequential(model, norm), *batch)
            )
    except (ValueError, RuntimeError) as error:
        return str(error), torch.equal(flat(model), start)


class OtherRounding(TorchFunctionMode):
    """Another CPU, much exaggerated: its sums and factorisations come out differently."""

    NAMES = {"dot", "norm", "matmul", "mv", "sum", "linalg_eigvalsh", "linalg_solve_triangular"}

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        is_hit = getattr(func, "__name__", "") in self.NAMES and result.is_floating_point()
        return result * (1 + 1e-13 * dist.get_rank()) if is_hit else result


def other_rounding(variant, hessian):
    model, batch = mlp(3, 7, 1), [shard(part, 20) for part in regression()]
    options = dict(variant=variant, hessian=hessian, weight_decay=0.1, patience=0)
    optimizer = ALAS(model.parameters(), process_group=dist.group.WORLD, **options)
    with OtherRounding():
        records = train(optimizer, mse(model, *batch), 12 if variant == "adaptive" else 3)
    return flat(model), [(str(r.status), r.backtracks) for r in records]


def structured(kind, split=None):
    """Wide enough for row space; a rank with no loss; and a rank whose loss is not squares."""
    model, (x, y) = mlp(3, 12, 12, 1), regression()
    hessian, group = "auto" if kind == "odd" else "gauss-newton", split and dist.group.WORLD
    optimizer = ALAS(model.parameters(), variant="adaptive", hessian=hessian, process_group=group)
    is_second = split and dist.get_rank()
    x, y = (shard(part, split) if split else part[: 7 if kind == "idle" else 40] for part in (x, y))
    if kind == "odd":
        x, y = x.repeat(20, 1), y.repeat(20, 1)
    loss = mse(model, x, y)
    others = {"rows": loss, "idle": lambda: None, "odd": lambda: loss().sqrt()}
    for _ in range(4):
        optimizer.step(others[kind] if is_second else loss, weight=len(x))
    return flat(model), optimizer.last_step.hessian


SKETCHES = (200, 1000), (400, 1000), (400, 128)  # Rows and buckets, for 217 parameters


def sketched(rows, buckets, split=None):
    """Two terms, of which one has fewer rows than buckets, and two decays."""
    model, (x, y) = mlp(3, 12, 12, 1), regression(rows)
    group, has_few = split and dist.group.WORLD, not (split and dist.get_rank())
    options = dict(variant="adaptive", hessian="gauss-newton", weight_decay=1e-4)
    groups = [
        {"params": model[:2].parameters(), "weight_decay": 1e-3},
        {"params": model[2:].parameters()},
    ]
    optimizer = ALAS(groups, process_group=group, **options)
    x, y = (shard(part, split) if split else part for part in (x, y))

    def closure():
        few = model(2 * x[:5]).square().sum() / len(x) if has_few else 0
        return few + mse(model, x, y)()

    with (
        mock.patch.object(gauss_newton, "exact_system", lambda problem: None),
        mock.patch("torch_alas.engine.curvature.jacobian.sketched._FIRST_BUCKETS", buckets),
    ):
        for _ in range(5):
            optimizer.step(closure, weight=len(x))
    return flat(model), optimizer.last_step.new_loss


def bounded(hessian, split=None):
    model, batch = mlp(3, 4, 1), [shard(part, split) if split else part for part in regression()]
    options = dict(variant="adaptive", hessian=hessian, bounds=(-0.4, 0.4))
    optimizer = ALAS(model.parameters(), process_group=split and dist.group.WORLD, **options)
    for _ in range(5):
        optimizer.step(mse(model, *batch), weight=len(batch[0]))
    return flat(model)


SCENARIOS = {
    **{("bounded", h): partial(bounded, h, 7) for h in ("layered", *STRUCTURED)},
    **{("sketched", *case): partial(sketched, *case, 150) for case in SKETCHES},
    **{("structured", kind): partial(structured, kind, 7) for kind in ("rows", "idle", "odd")},
    **{("rounding", *path): partial(other_rounding, *path) for path in PATHS},
    **{("refusal", kind): partial(refusal, kind) for kind in ("zero", "join", "norm")},
    "static": static_graph,
    "buffers": buffers,
    **{
        ("minibatches", v, h, name): partial(minibatches, v, h, split)
        for v, h in PATHS
        for name, split in SPLITS.items()
    },
    **{("ddp", s, b): partial(wrapped, s, b) for s in ("return", "backward") for b in (0, 1)},
    **{(k, c): partial(trouble, k, c) for k in ("exception", "nan", "none") for c in (1, 3)},
    **{("fallback", width): partial(fallback, width) for width in (2, 200)},
    **{("starts", together): partial(different_starts, together) for together in (False, True)},
    "collectives": collectives,
    "sharded": sharded,
}

if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    warnings.filterwarnings("ignore", "ALAS")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timedelta(seconds=60), 2, rank)
    results = {}
    for name, scenario in SCENARIOS.items():
        torch.manual_seed(0)
        results[name] = scenario()
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()
