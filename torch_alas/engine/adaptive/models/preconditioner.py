"""Kronecker factors averaged over steps, and their damped inverse."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.engine.batch.sampled import Batch
from torch_alas.engine.curvature.interface import require_finite
from torch_alas.engine.curvature.kronecker.factors import (
    Layer,
    find_layers,
    loose_places,
    measure_factors,
)
from torch_alas.engine.curvature.products import times_transpose

# Updates are at most so many steps apart. A young run's curvature changes fast, and has them
# sooner.
_MEASURE_EVERY = 10  # A measurement costs about one step.
_DECOMPOSE_EVERY = 50  # A decomposition costs several.
# A first layer's A is the data's, and hardly changes. It is often the widest factor, too.
_DATA_MEASURES = 8  # It is measured this often at first, and then only with a decomposition.
_DATA_WAIT = 10  # It is decomposed again once the run is this many times as old.
_KEPT = 0.8  # The old average's share in the new.
_KEPT_OF_DATA = 0.98  # The data's second moments do not drift.
_SMOOTHING = 0.1  # A diagonal is noisy, so each entry gets this share of the mean.
_DECADES = 14  # The dampings that `Factors.freedoms` covers, down from the trace to rounding.
_PER_DECADE = 4  # This is fine enough to interpolate.
_TINY = 1e-30  # It keeps a factor of zeros from giving NaN.


class Factors(NamedTuple):
    """The `Layer` records, and for each of `measure_factors`' results, its average and eigenpairs.

    Attributes:
        freedoms: For ever smaller dampings γ, how many directions they leave free: the trace of
            (G + γI)⁻¹G.
        age, measures: Steps and measurements so far.
        next_measure, next_decomposition, next_data: The ages at which those are due. The last is
            for decomposing a first layer's A.
    """

    layers: Sequence[Any] = ()
    averages: Sequence[Tensor] = ()
    values: Sequence[Tensor] = ()
    bases: Sequence[Tensor | None] = ()
    trace: float = 0.0
    freedoms: Sequence[float] = ()
    age: int = 0
    measures: int = 0
    next_measure: int = 0
    next_decomposition: int = 0
    next_data: int = 0

    def damping_for(self, freedom: float) -> float:
        """Give the damping that leaves so many directions free."""
        place = max(1, bisect_left(self.freedoms, freedom))
        if place == len(self.freedoms):
            return self.trace * 10.0**-_DECADES
        fewer, more = self.freedoms[place - 1 : place + 1]
        between = max(0.0, (freedom - fewer) / (more - fewer or 1.0))
        return self.trace * 10 ** -((place - 1 + between) / _PER_DECADE)


def refreshed(old: Factors, batch: Batch) -> Factors:
    """Bring the factors one step forward."""
    age = old.age
    if age < old.next_measure:
        return old._replace(age=age + 1)
    layers = [Layer(*each) for each in old.layers] or batch.measure(find_layers)
    is_due = age >= old.next_decomposition
    skips_data = old.measures >= _DATA_MEASURES and not is_due
    averages = batch.measure(measure_factors, layers, age, skips_data)
    is_data = [flag for layer in layers for flag in (False, layer.is_first)]
    is_data += [False] * (len(averages) - len(is_data))
    for index, (fresh, average) in enumerate(zip(averages, old.averages, strict=False)):
        kept = min(_KEPT_OF_DATA if is_data[index] else _KEPT, old.measures / (old.measures + 1))
        averages[index] = fresh.lerp(average, kept) if fresh.numel() else average
    traces = [(each.diagonal() if each.dim() == 2 else each).sum() for each in averages]
    sides = 2 * len(layers)
    products = [s * a for s, a in zip(traces[:sides:2], traces[1:sides:2], strict=True)]
    (trace,) = batch.read(torch.stack(products + traces[sides:]).sum())
    require_finite(trace)

    values = []
    bases = []
    for index, average in enumerate(averages):
        if is_due and (age >= old.next_data or not is_data[index]):
            value, basis = _decomposed(average)
        else:  # The shape of the spectrum changes slowly, but its scale does not.
            value = old.values[index]
            basis = old.bases[index]
            value = value * (traces[index] / (value.sum() + _TINY))
        values.append(value)
        bases.append(basis)
    renews_data = is_due and age >= old.next_data
    return Factors(
        [tuple(layer) for layer in layers],
        averages,
        values,
        bases,
        trace,
        batch.agree(_freedoms(values, sides, trace)).tolist(),
        age + 1,
        old.measures + 1,
        age + min(1 + age // _MEASURE_EVERY, _MEASURE_EVERY),
        age + min(1 + age // 4, _DECOMPOSE_EVERY) if is_due else old.next_decomposition,
        _DATA_MEASURES - 1 + _DATA_WAIT * age if renews_data else old.next_data,
    )


def precondition(factors: Factors, vector: Tensor, sizes: Sequence[int], damping: float) -> Tensor:
    """Approximate (G + ``damping`` · I)⁻¹ ``vector``."""
    pieces = list(vector.split(list(sizes)))
    layers = [Layer(*each) for each in factors.layers]
    for index, layer in enumerate(layers):
        sides = slice(2 * index, 2 * index + 2)
        s, a = factors.values[sides]
        left, right = factors.bases[sides]
        weight = pieces[layer.weight]
        matrix = weight.view(-1, len(s)).T if layer.is_transposed else weight.view(len(s), -1)
        if layer.bias >= 0:
            matrix = torch.cat([matrix, pieces[layer.bias][:, None]], 1)
        s, a = _damped(s, a, math.sqrt(damping))
        matrix = (matrix if right is None else times_transpose(matrix, right.T)) / a
        matrix = matrix if right is None else times_transpose(matrix, right)
        matrix = matrix / s[:, None] if left is None else (left / s) @ (left.T @ matrix)
        if layer.bias >= 0:
            matrix, pieces[layer.bias] = matrix[:, :-1], matrix[:, -1]
        pieces[layer.weight] = (matrix.T if layer.is_transposed else matrix).reshape(-1)
    diagonals = factors.values[2 * len(layers) :]
    for place, diagonal in zip(loose_places(layers, len(sizes)), diagonals, strict=True):
        pieces[place] = pieces[place] / (diagonal + damping)
    return torch.cat(pieces)


def _decomposed(factor: Tensor) -> tuple[Tensor, Tensor | None]:
    if factor.dim() == 1:
        return factor + _SMOOTHING * factor.mean(), None
    values, basis = torch.linalg.eigh(widen(factor))
    return narrow(values.clamp(min=0), factor), narrow(basis, factor)


def _damped(s: Tensor, a: Tensor, root: Tensor | float) -> tuple[Tensor, Tensor]:
    """The two sides share the damping, whose square ``root`` is given, by their scales."""
    balance = (s.mean() + _TINY).sqrt() / (a.mean() + _TINY).sqrt()
    return s + root * balance, a + root / balance


def _freedoms(values: Sequence[Tensor], sides: int, trace: float) -> Tensor:
    like = widen(values[0])
    powers = torch.arange(_DECADES * _PER_DECADE + 1, dtype=like.dtype, device=like.device)
    dampings = ((trace or 1.0) * 10 ** (-powers / _PER_DECADE))[:, None]
    counts = [(each / (each + dampings)).sum(1) for each in map(widen, values[sides:])]
    for s, a in zip(map(widen, values[:sides:2]), map(widen, values[1:sides:2]), strict=True):
        damped = _damped(s, a, dampings.sqrt())
        counts.append((s / damped[0]).sum(1) * (a / damped[1]).sum(1))
    return torch.stack(counts).sum(0)
