"""Small nets of each ordinary kind, on a task that each can learn in a hundred steps."""

from functools import partial

import torch
from helpers import Function
from torch import nn
from torch.nn import functional

from torch_alas import ALAS

CLASSES, LENGTH, TOKENS = 4, 6, 20
_CENTRES = torch.randn(CLASSES, 36, generator=torch.Generator().manual_seed(0), device="cpu")


def images(rows=32):
    y = torch.randint(CLASSES, (rows,))
    return (0.6 * _CENTRES.to(y.device)[y] + torch.randn(rows, 36)).view(rows, 1, 6, 6), y


def tokens(rows=32):
    """The class is that of the last token."""
    x = torch.randint(TOKENS, (rows, LENGTH))
    return x, x[:, -1] % CLASSES


def perceptron(width=48, depth=1):
    hidden = [each for _ in range(depth - 1) for each in (nn.Linear(width, width), nn.ReLU())]
    layers = nn.Linear(36, width), nn.ReLU(), *hidden, nn.Linear(width, CLASSES)
    return nn.Sequential(nn.Flatten(), *layers)


def convolutional():
    body = nn.Conv2d(1, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU(), nn.Dropout(0.1)
    return nn.Sequential(*body, nn.Flatten(), nn.Linear(288, CLASSES))


def attentive(**options):
    layer = nn.TransformerEncoderLayer(16, 2, 32, 0.1, batch_first=True)
    last = Function(lambda head, x: head(x[:, -1]), nn.Linear(16, CLASSES))
    return nn.Sequential(nn.Embedding(TOKENS, 16, **options), layer, last)


def recurrent():
    last = Function(lambda cell, x: cell(x)[0][:, -1], nn.LSTM(8, 16, batch_first=True))
    return nn.Sequential(nn.Embedding(TOKENS, 8), last, nn.Linear(16, CLASSES))


def tied():
    def forward(table, x):
        return (table(x[:, -1]).tanh() @ table.weight.T)[:, :CLASSES] / 8

    return Function(forward, nn.Embedding(TOKENS, 64))


class Spectral(nn.Module):
    """A user's own layer, with complex weights, a tensor of three axes and a scalar."""

    def __init__(self):
        super().__init__()
        self.filter = nn.Parameter(torch.randn(36, 10, dtype=torch.complex64) / 6)
        self.mixing = nn.Parameter(torch.randn(CLASSES, 10, 10) / 10)
        self.gain = nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        z = x.flatten(1).to(self.filter.dtype) @ self.filter
        return self.gain * torch.einsum("bi,kij,bj->bk", z.real, self.mixing, 1 + z.imag / 10)


NETS = {
    "perceptron": (perceptron, images),
    "wide": (partial(perceptron, 200, 2), images),
    "convolutional": (convolutional, images),
    "attentive": (attentive, tokens),
    "sparse": (partial(attentive, sparse=True), tokens),
    "recurrent": (recurrent, tokens),
    "tied": (tied, tokens),
    "own": (Spectral, images),
}


def returning(model, x, y):
    return lambda: functional.cross_entropy(model(x), y)


def with_backward(model, x, y):
    def closure():
        model.zero_grad()
        loss = functional.cross_entropy(model(x), y)
        loss.backward()
        return loss

    return closure


def trained(model, steps, draw=images, style=returning, optimizer=None, after=None):
    optimizer = optimizer or ALAS(model.parameters())
    for _ in range(steps):
        optimizer.step(style(model, *draw()))
        if after:
            after()
    return optimizer


@torch.no_grad()
def held_out(model, draw=images):
    mode = model.training
    with torch.random.fork_rng([]):
        torch.manual_seed(1)
        loss = returning(model.eval(), *draw(2000))().item()
    model.train(mode)
    return loss


def same(first, second):
    """Whether two nests of numbers and tensors agree bit for bit."""
    if isinstance(first, torch.Tensor):
        return torch.equal(first.nan_to_num(7), second.nan_to_num(7))
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    return first == second
