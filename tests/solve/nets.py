"""The nets that PINN papers use, each with two inputs and one output."""

import torch
from torch import nn
from torch.nn.utils.parametrizations import weight_norm


class Custom(nn.Linear):
    """A layer with a scale for each output and two thin factors, for ``rule`` to use."""

    def __init__(self, inputs, outputs, rule):
        super().__init__(inputs, outputs)
        self.rule, self.s = rule, nn.Parameter(1 + 0.1 * torch.randn(outputs))

    def forward(self, x):
        return self.rule(self, x)


class LowRank(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.a, self.b = nn.Linear(inputs, inputs + 1), nn.Linear(inputs + 1, outputs)

    def forward(self, x):
        return nn.functional.linear(x, self.b.weight @ self.a.weight, self.b.bias)


def custom(rule):
    return lambda inputs, outputs: Custom(inputs, outputs, rule)


def normalised(norm):
    return lambda i, o: nn.Sequential(nn.Linear(i, o), norm(o) if o > 1 else nn.Identity())


linear = nn.functional.linear
LAYERS = {
    "weight norm": lambda i, o: weight_norm(nn.Linear(i, o)),
    "weight norm by column": lambda i, o: weight_norm(nn.Linear(i, o), dim=1),
    "weight norm by hand": custom(
        lambda m, x: x @ (m.s[:, None] * m.weight / m.weight.norm(dim=1, keepdim=True)).T + m.bias
    ),
    "factorised": custom(lambda m, x: linear(x, (m.s - 1).exp()[:, None] * m.weight, m.bias)),
    "factorised, transposed": custom(lambda m, x: x @ (m.s * m.weight.T) + m.bias),
    "factorised by diag": custom(lambda m, x: linear(x, m.s.diag() @ m.weight, m.bias)),
    "low rank": LowRank,
    "layer norm": normalised(nn.LayerNorm),
    "rms norm": normalised(nn.RMSNorm),
    "slopes": custom(lambda m, x: m.s * linear(x, m.weight, m.bias)),
    "scaled slopes": custom(lambda m, x: 2 * m.s * linear(x, m.weight, m.bias) / 2),
    "einsum": custom(lambda m, x: torch.einsum("ni,oi->no", x, m.weight) + m.bias),
    "einsum, weight first": custom(
        lambda m, x: torch.einsum("oi,...i->...o", m.weight, x) + m.bias
    ),
}


def net_of(layer, width):
    layers = layer(2, width), nn.Tanh(), layer(width, width), nn.Tanh(), layer(width, 1)
    return nn.Sequential(*layers).double()
