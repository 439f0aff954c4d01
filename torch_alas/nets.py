"""Nets that suit `solve`."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torch_alas.core.arrays import as_tensor
from torch_alas.core.options import is_count, is_number

__all__ = ["SineNet"]

_LAST_GAIN = 0.1  # The net starts near zero, so that no wrong solution has to be undone.
_USUAL = 3.0  # This frequency gives about one period across the box.
# One unit in so many gets a fast input's frequency. With all, the later layers mix them into many
# others, which must all be cancelled: a heat equation's error is then a hundred times larger.
_UNITS_PER_FAST = 4
# Such a unit's frequency is the data's, times the first plus the second times a normal's size.
_BAND = 0.75, 0.3
_FAST = 2  # The later layers easily make up any frequency under this multiple of the usual one.
_UNITS_PER_BAND = 4  # Fewer would leave gaps among the low frequencies.


class SineNet(nn.Module):
    """A PINN's net of sines, for inputs in a box of any size and units.

    Example::

        net = SineNet([-1, 0], [1, 5], periodic=[0])  # x on a ring, and t from 0 to 5
        u = net(torch.rand(100, 2))

    Args:
        low, high: The box's corners: a number for each input.
        outputs: The number of fields.
        width, depth: The units in each hidden layer, and the number of those layers.
        frequency: The spread of the first layer's frequencies, in radians over half the box: a
            number, or one for each input. With a single input, it is multiplied by a quarter of the
            width. With None it is 3, until `solve` chooses it from the problem's data.
        periodic: The inputs in which the net is exactly periodic, with the box's side as the
            period. They need no boundary condition.
        dtype: The weights'. Inputs are converted to it.
    """

    centre: Tensor
    scale: Tensor

    def __init__(
        self,
        low: Any,
        high: Any,
        outputs: int = 1,
        *,
        width: int = 32,
        depth: int = 3,
        frequency: Any = None,
        periodic: Sequence[int] = (),
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        for name, count in ("outputs", outputs), ("width", width), ("depth", depth):
            if not (is_count(count) and count > 0):
                raise ValueError(f"{name} must be an integer, 1 or more, not {count!r}.")
        low, high = _corners(low, high)
        spreads = _frequencies(_USUAL if frequency is None else frequency, len(low))
        self.periodic = _places(periodic, len(low))
        self.register_buffer("centre", ((low + high) / 2).to(dtype).to(torch.get_default_device()))
        self.register_buffer("scale", (2 / (high - low)).to(self.centre))
        sizes = [len(low) + len(self.periodic), *[width] * depth, outputs]
        layers = [nn.Linear(*pair, dtype=dtype) for pair in pairwise(sizes)]
        for layer in layers:
            nn.init.xavier_normal_(layer.weight, _LAST_GAIN if layer is layers[-1] else 1.0)
            nn.init.zeros_(layer.bias)
        first = layers[0]
        nn.init.normal_(first.weight)
        nn.init.uniform_(first.bias, -math.pi, math.pi)
        self.layers = nn.ModuleList(layers)
        first.weight.detach().mul_(self._by_column(spreads * _reach(len(low), width)))
        # While the first layer is still this, its frequencies are `solve`'s to choose.
        self._unchosen = first.weight.detach().clone() if frequency is None else None

    def forward(self, points: Tensor) -> Tensor:
        if points.shape[-1:] != self.centre.shape:
            raise ValueError(
                f"This SineNet has {len(self.centre)} inputs, so its points need that many "
                f"columns, but they have the shape {tuple(points.shape)}."
            )
        x = (points.to(self.centre.dtype) - self.centre) * self.scale
        if self.periodic:
            columns = x.unbind(-1)
            angles = [math.pi * columns[place] for place in self.periodic]
            plain = [each for place, each in enumerate(columns) if place not in self.periodic]
            x = torch.stack([*plain, *map(torch.sin, angles), *map(torch.cos, angles)], -1)
        *hidden, last = self.layers
        for layer in hidden:
            x = layer(x).sin()
        return last(x)

    def _by_column(self, frequencies: Tensor) -> Tensor:
        """Give the first layer's weights that stand for each input's frequency.

        A periodic input becomes an angle's sine and cosine. With small weights on those, each unit
        starts with little beyond the first harmonic, so that none has to be cancelled.
        """
        plain = [place for place in range(len(frequencies)) if place not in self.periodic]
        angles = frequencies[list(self.periodic)] / (2 * math.pi)
        return torch.cat([frequencies[plain], angles, angles]).to(self.centre)


def is_unchosen(net: nn.Module) -> bool:
    """Say whether it is a `SineNet` with no frequency given, and still with its first weights."""
    first = getattr(net, "_unchosen", None) if isinstance(net, SineNet) else None
    weight = net.get_parameter("layers.0.weight") if first is not None else None
    return weight is not None and first is not None and torch.equal(weight, first.to(weight))


def choose_frequencies(net: SineNet, seen: Tensor) -> list[float]:
    """Set them from those that the data was ``seen`` to have, and give each input's highest."""
    weight = net.get_parameter("layers.0.weight").detach()
    inputs = len(seen)
    usual = torch.full_like(seen, _USUAL * _reach(inputs, len(weight)))
    normals = weight[::_UNITS_PER_FAST] / net._by_column(usual)
    # A unit's phase sums over the inputs, so with many of them each must have less.
    share = min(1, 2 / inputs)
    weight *= share
    fast = seen * (seen > _FAST * usual)
    band = net._by_column(fast) * (_BAND[0] * normals.sign() + _BAND[1] * normals)
    weight[::_UNITS_PER_FAST] = band.where(band != 0, weight[::_UNITS_PER_FAST])
    return fast.maximum(share * usual).tolist()


def _reach(inputs: int, width: int) -> float:
    """With one input, all the units lie on one axis of frequencies, and can cover more of it."""
    return max(1.0, width / _UNITS_PER_BAND) if inputs == 1 else 1.0


def _frequencies(frequency: Any, inputs: int) -> Tensor:
    is_numbers = is_number(frequency) or not isinstance(frequency, str | bool)
    found = as_tensor("frequency", frequency).cpu().double() if is_numbers else torch.zeros(0)
    if found.shape not in ((), (inputs,)) or not found.log().isfinite().all():
        raise ValueError(
            f"frequency must be a finite number above 0, or one for each of the {inputs} inputs, "
            f"not {frequency!r}."
        )
    return found.expand(inputs)


def _corners(low: Any, high: Any) -> tuple[Tensor, Tensor]:
    low = as_tensor("low", low).cpu().double().flatten()
    high = as_tensor("high", high).cpu().double().flatten()
    is_box = len(low) == len(high) > 0 and bool(((high - low).log()).isfinite().all())
    if not is_box:
        raise ValueError(
            "low and high need a finite number for each input, with each low below its high, but "
            f"are {low.tolist()} and {high.tolist()}."
        )
    return low, high


def _places(periodic: Any, inputs: int) -> tuple[int, ...]:
    places = [periodic] if is_number(periodic) else periodic
    if isinstance(places, bool) or not all(
        is_number(p) and p in range(-inputs, inputs) for p in places
    ):
        raise ValueError(
            f"periodic must list inputs by their places, from 0 to {inputs - 1}, as in "
            f"periodic=[0], but is {periodic!r}."
        )
    return tuple(sorted({int(place) % inputs for place in places}))
