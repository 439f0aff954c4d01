"""Small problems, an independent optimum for them, and datasets that count their reads."""

import os

import torch
from torch import nn
from torch.utils.data import Dataset, IterableDataset

from torch_alas import fit


def classes(rows=600, width=5, count=3, seed=0):
    """Noisy labels, sorted by class, with an offset column and a rare one."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, width, generator=generator, dtype=torch.float64)
    x[:, -1] = torch.rand(rows, generator=generator) < 20 / rows
    logits = x @ torch.randn(width, count, generator=generator, dtype=torch.float64)
    y, order = torch.multinomial(logits.softmax(1), 1, generator=generator)[:, 0].sort(stable=True)
    x[:, 0] += 30
    return x[order], y


def linear(width=5, count=3):
    torch.manual_seed(0)
    return nn.Linear(width, count).double()


def optimum(x, loss_of, decay, count=3):
    """The least objective, by torch's L-BFGS on centred features. The bias is not decayed."""
    model, x = linear(x.shape[1], count), x - x.mean(0)
    tolerances = dict(tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe")
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=200, **tolerances)

    def closure():
        model.zero_grad()
        (loss := loss_of(model(x)) + decay / 2 * model.weight.square().sum()).backward()
        return loss

    optimizer.step(closure)
    return closure().item()


def fit_head(model, loss_fn, *data, decay=1e-3, **options):
    layer = [m for m in model.modules() if isinstance(m, nn.Linear)][-1]
    groups = [{"params": [layer.weight], "weight_decay": decay}, {"params": [layer.bias]}]
    return fit(model, loss_fn, *data, params=groups, progress=False, **options)


class Pairs(Dataset):
    """``change`` maps a row's x and its index to what is given."""

    def __init__(self, x, y, change=None):
        self.x, self.y, self.change = x, y, change

    def __len__(self):
        return len(self.y)

    def __getitem__(self, index):
        x = self.x[index]
        return self.change(x, index) if self.change else x, self.y[index].item()


class Stream(IterableDataset):
    def __init__(self, rows, is_shuffled=False):
        self.rows, self.is_shuffled = rows, is_shuffled

    def __iter__(self):
        order = (torch.randperm if self.is_shuffled else torch.arange)(len(self.rows))
        return (self.rows[index] for index in order.tolist())


class Dying(Pairs):
    """Its worker dies once the file at ``trigger`` exists."""

    def __getitem__(self, index):
        if self.trigger.exists():
            os._exit(1)
        return super().__getitem__(index)
