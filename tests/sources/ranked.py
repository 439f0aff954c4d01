"""Scenarios for two ranks. Each is a function of the rank, and None stands for one process."""

import os
import pickle
import signal
import sys
import time
import warnings
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from helpers import flat, mlp
from rows import Pairs, classes, fit_head, linear
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

from torch_alas import SineNet, fit, solve
from torch_alas.run import checkpoint

X, Y = classes(901)
WEIGHTS = torch.linspace(0.1, 3, len(Y)).double()
CLASS_WEIGHTS = torch.tensor([5.0, 1.0, 0.2]).double()
HEADS = {
    "plain": (cross_entropy, {}),
    "class weights": (nn.CrossEntropyLoss(CLASS_WEIGHTS), {}),
    "one rank's labels ignored": (nn.CrossEntropyLoss(ignore_index=0, label_smoothing=0.1), {}),
    "sum": (nn.CrossEntropyLoss(reduction="sum"), {}),
    "sample weights": (cross_entropy, {"sample_weight": WEIGHTS}),
    "own loss": (lambda z, y: (z.logsumexp(1) - z.gather(1, y[:, None])[:, 0]).mean(), {}),
    "bounds": (cross_entropy, {"bounds": (-0.5, 0.5)}),
    "general steps": (nn.CrossEntropyLoss(CLASS_WEIGHTS), {"hessian": "autograd"}),
    "general steps on a sum": (nn.CrossEntropyLoss(reduction="sum"), {"hessian": "autograd"}),
    "sparse": (cross_entropy, {}),
}
FAULTS = "loss", "callback", "stop", "budget", "data", "model", "nan", "interrupt"
FOLDER = Path()


def own(tensor, rank):
    """Rank 0 has a few rows, all of one class."""
    return tensor if rank is None else tensor.tensor_split([100])[rank]


def group(rank):
    return {} if rank is None else {"process_group": dist.group.WORLD}


def ending(model, history):
    return flat(model), history.reason, len(history), history[-1].new_loss


def head(name, rank):
    (loss_fn, options), model, x = HEADS[name], linear(), own(X, rank)
    options = {k: own(v, rank) if torch.is_tensor(v) else v for k, v in options.items()}
    x = x.to_sparse() if name == "sparse" else x
    return ending(model, fit_head(model, loss_fn, x, own(Y, rank), **options, **group(rank)))


def loader(rank):
    model, rows = DistributedDataParallel(linear()), Pairs(X, Y)
    history = fit_head(model, cross_entropy, DataLoader(rows, 64, sampler=DistributedSampler(rows)))
    model(X).sum().backward()  # The wrapper still works.
    return ending(model, history)


def held_out(rank):
    model, sizes = linear(), set()

    def errors(outputs, y):
        sizes.add(len(y))
        return (outputs.argmax(1) != y).double().mean()

    given = X[1::2][rank::2], Y[1::2][rank::2]
    options = dict(validation=given, metric=errors, progress=False, **group(rank))
    history = fit(model, cross_entropy, own(X[::2], rank), own(Y[::2], rank), **options)
    best = min((r.validation_metric, r.validation_loss) for r in history if r.validation_loss)
    return *ending(model, history), sizes, best, cross_entropy(model(X[1::2]), Y[1::2]).item()


def net(kind, rank, **options):
    torch.manual_seed(rank)  # So their first weights differ.
    x = torch.randn(400 + 2600 * rank, 2).double()
    y = x.prod(1, keepdim=True).tanh()
    model = {"small": mlp(2, 6, 1), "head": linear(2, 1)}.get(kind, mlp(2, 40, 40, 1))
    model = nn.Sequential(nn.BatchNorm1d(2).double(), model) if kind == "norm" else model
    data = [Pairs(x, y, lambda row, _: row + 0.01 * torch.randn(2))] if kind == "fresh" else [x, y]
    options |= {"weight_decay": "auto"} if kind in ("auto", "head") else {"validation": 0.1}
    options = (
        {"max_steps": 20 if kind in ("small", "head") else 60, "progress": False}
        | options
        | group(rank)
    )
    history = fit(model, mse_loss, *data, **options)
    state = torch.cat([each.flatten() for each in model.state_dict().values()])
    return state, history.reason, len(history), history.weight_decay, history[-1].new_loss


def pinn(rank, seen=None, **options):
    torch.manual_seed(0)
    model = SineNet([0], [12], width=12, depth=2)
    model = model if rank is None else DistributedDataParallel(model)

    def equations(t):
        if seen is not None:
            seen.append(t.flatten().tolist())
        return torch.autograd.grad(model(t).sum(), t, create_graph=True)[0] - t.cos()

    start, options = torch.zeros(1, 1).double(), {"max_steps": 18} | options
    draw, conditions = lambda n: 12 * torch.rand(n, 1), lambda: model(start)
    history = solve(
        model, equations, draw, conditions=conditions, time=0, progress=False, **options
    )
    t = torch.linspace(0, 12, 100).double()[:, None]
    error = (model(t) - t.sin()).abs().max().item()
    return *ending(model, history), error, [term.met for term in history.terms]


def points(rank):
    """Count the calls of the equations."""
    pinn(rank, seen := [], max_steps=1)
    return len(seen)


def slow(rank):
    """One call of the equations takes longer than the group's time-out."""
    group = dist.new_group(timeout=timedelta(seconds=2))
    delays = iter([3])
    seen = SimpleNamespace(append=lambda _: time.sleep(next(delays, 0)))
    return pinn(None, seen, process_group=group, max_steps=1)


def resumed(name, rank):
    """Rank 1 names another path, which is never used."""
    run = partial(pinn, rank) if name == "pinn" else partial(net, name, rank)
    file, steps = FOLDER / f"{name}-{rank}.pt", []
    run(max_steps=3, checkpoint=file)
    again = run(max_steps=7, checkpoint=file, callback=steps.append)
    return again[0], run(max_steps=7)[0], len(steps), file.exists()


def fault(kind, is_head, rank):
    """It is on rank 1 alone, and a run that follows it must work."""
    torch.manual_seed(0)
    model, steps, x = linear() if is_head else mlp(5, 3, 3), [], own(X, rank).clone()
    kind = kind if rank else ""
    model = mlp(5, 2, 3) if kind == "model" else model
    x[0] *= torch.nan if kind == "data" else 1

    def loss_fn(z, y):
        if kind == "loss" and len(steps) == 2:
            raise KeyError("broken")
        return cross_entropy(z, y) * (torch.nan if kind == "nan" and len(steps) >= 2 else 1)

    def callback(record):
        steps.append(record)
        if len(steps) == 2 and kind == "callback":
            raise KeyError("broken")
        if len(steps) == 2 and kind == "interrupt":
            signal.raise_signal(signal.SIGINT)
        return len(steps) == 2 and kind == "stop"

    options = dict(callback=callback, max_seconds=1e-9 if kind == "budget" else 60, **group(rank))
    try:
        outcome = fit(model, loss_fn, x, own(Y, rank), progress=False, **options).reason
    except (Exception, KeyboardInterrupt) as error:
        outcome = f"{type(error).__name__}: {error}"
    return outcome, len(steps), flat(model)


def coupled(rank):
    x, y, model = own(X, rank), own(Y, rank).double(), linear(5, 1)
    with pytest.raises(ValueError) as caught:
        fit(model, lambda z, y: mse_loss(z, y).sqrt(), x, y, progress=False, **group(rank))
    return flat(model), str(caught.value)


def failed(rank):
    """An error on rank 1, with no periodic write before it."""
    file, steps = FOLDER / "failed.pt", []

    def callback(record):
        steps.append(record)
        if rank and len(steps) == 3:
            raise KeyError("broken")

    with mock.patch.object(checkpoint, "_WAIT", 1e9), pytest.raises((KeyError, RuntimeError)):
        net("small", rank, checkpoint=file, callback=callback)
    again = net("small", rank, max_steps=5, checkpoint=file, callback=steps.append)
    return again[0], net("small", rank, max_steps=5)[0], len(steps)


def objects(rank):
    """Each exchange of objects as a run resumes: its kind, its bytes, and if it had the device."""
    file, calls, current = FOLDER / "objects.pt", [], []
    net("wide", rank, max_steps=2, checkpoint=file)

    @contextmanager
    def device_of(tensor):
        current.append(tensor.device)
        yield
        current.pop()

    def watched(name, *arguments, **options):
        real[name](*arguments, **options)
        calls.append((name, len(pickle.dumps(arguments[0])), bool(current)))

    real = {name: getattr(dist, name) for name in dir(dist) if "_object" in name}
    spies = {name: partial(watched, name) for name in real}
    with mock.patch.multiple(dist, **spies), mock.patch("torch.cuda.device_of", device_of):
        net("wide", rank, max_steps=3, checkpoint=file)
    return calls, file.stat().st_size


def terminated(rank):
    """The last scenario, since it ends the process."""

    def callback(record):
        steps.append(record)
        if rank and len(steps) == 3:
            os.kill(os.getpid(), signal.SIGTERM)

    steps = []
    net("small", rank, checkpoint=FOLDER / "terminated.pt", callback=callback, progress=True)


SCENARIOS = {
    **{("head", name): partial(head, name) for name in HEADS},
    **{("net", k): partial(net, k) for k in ("small", "wide", "auto", "norm", "fresh", "head")},
    **{("resumed", name): partial(resumed, name) for name in ("small", "head", "pinn")},
    **{("fault", k, h): partial(fault, k, h) for k in FAULTS for h in (False, True)},
    **{each.__name__: each for each in (loader, held_out, pinn, points, coupled, failed, objects)},
    "slow": slow,
}

if __name__ == "__main__":
    rank, FOLDER = int(sys.argv[1]), Path(sys.argv[2])
    warnings.filterwarnings("ignore", "ALAS")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (FOLDER / "store").as_uri(), timedelta(seconds=60), 2, rank)
    torch.save({name: run(rank) for name, run in SCENARIOS.items()}, FOLDER / f"{rank}.pt")
    terminated(rank)
