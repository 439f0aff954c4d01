"""A softmax's Hessian from a sample of its rows and classes."""

import warnings
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_alas.core.devices import narrow, widen
from torch_alas.engine.closures.trials import error_of
from torch_alas.supervised.heads.design import Design
from torch_alas.supervised.heads.softmax import Odds, summed_curvature

_CLASSES_PER_ROW = 8  # A row keeps so many classes on average, beside its likeliest.
_ROUNDS = 2  # Each passes on to other rows what the cap on a chance has cut off.


class SampledSoftmax:
    """About ``size`` rows, and a few classes in each, drawn in proportion to their curvature.

    Most probabilities are near zero, so a product costs a small part of a dense one.
    """

    def __init__(self, design: Design, odds: Odds, size: int, seed: int) -> None:
        self._design = design
        generator = torch.Generator().manual_seed(seed)

        def uniform(*shape: int) -> Tensor:
            return narrow(torch.rand(shape, generator=generator, device="cpu"), odds.p)

        probabilities, weights = odds
        sizes = weights * (1 - probabilities.amax(0)).clamp(min=torch.finfo(weights.dtype).eps)
        rows, chances = draw_rows(sizes, size, generator)
        p = probabilities.index_select(1, rows)
        weights = weights[rows] / chances
        self.sizes = widen(sizes)
        self.outputs = summed_curvature(p, weights)

        kept = p * (weights * _CLASSES_PER_ROW * len(rows) / (sizes[rows] / chances).sum())
        # These sums are uniform and independent in pairs, for a tenth of the cost of new draws.
        draws = (uniform(len(p), 1) + uniform(len(rows))).frac_()
        owners, classes = (draws < kept).T.nonzero().T.contiguous()
        q = p[classes, owners] / kept[classes, owners].clamp(max=1)
        self._x = design.matrix.index_select(0, rows)
        self._classes = classes
        self._by_row = _Runs.of(owners, len(rows))
        self._pattern = _by_rows(self._by_row.starts, classes, q, p.T.shape)
        self._shares = q / self._by_row.totals(q)
        self._weights = weights[owners] * q
        in_order, self._order = classes.sort(stable=True)
        self._by_class = _Runs.of(in_order, len(p))
        self._rows_by_class = owners[self._order]

    def multiply(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        weight, *bias = self._design.split(weights)
        change = torch.sparse.sampled_addmm(self._pattern, self._x, weight.contiguous().T, beta=0)
        entries = change.values()
        entries = entries + bias[0].flatten().index_select(0, self._classes) if bias else entries
        adjoint = self._weights * (entries - self._by_row.totals(entries * self._shares))
        adjoint = adjoint.index_select(0, self._order)
        starts = self._by_class.starts[:-1]
        product = functional.embedding_bag(
            self._rows_by_class, self._x, starts, mode="sum", per_sample_weights=adjoint
        )
        biases = [self._by_class.sums(adjoint)[:, None]] if bias else []
        return self._design.join([product, *biases]), None


@cache
def has_kernels(device: torch.device) -> bool:
    """Say whether ``device`` has the sparse operations of `SampledSoftmax`. MPS does not."""

    def attempt() -> None:
        one = torch.ones(1, 1, device=device)
        starts = torch.arange(2, device=device)
        torch.sparse.sampled_addmm(_by_rows(starts, starts[:1], one[0], one.shape), one, one)
        _Runs(starts[:1], starts).sums(one[0])

    return error_of(attempt, f"sampled Hessians on {device}") is None


def _by_rows(starts: Tensor, columns: Tensor, values: Tensor, shape: torch.Size) -> Tensor:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Torch calls this layout a beta.
        return torch.sparse_csr_tensor(starts, columns, values, shape, device=values.device)


class _Runs(NamedTuple):
    """Sorted keys. Unlike ``index_add``, sums over their runs repeat exactly on a GPU."""

    keys: Tensor
    starts: Tensor

    @staticmethod
    def of(keys: Tensor, count: int) -> "_Runs":
        return _Runs(keys, torch.searchsorted(keys, torch.arange(count + 1, device=keys.device)))

    def sums(self, values: Tensor) -> Tensor:
        return torch.segment_reduce(values, "sum", offsets=self.starts, unsafe=True)

    def totals(self, values: Tensor) -> Tensor:
        """Give each value the sum of its run."""
        return self.sums(values).index_select(0, self.keys)


def draw_rows(sizes: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draw about ``count`` rows, with their chances, which go with ``sizes`` up to 1."""
    factor = count / sizes.sum()
    for _ in range(_ROUNDS):
        factor = factor * count / (factor * sizes).clamp_(max=1).sum()
    chances = (factor * sizes).clamp_(max=1)
    draws = narrow(torch.rand(len(sizes), generator=generator, device="cpu"), sizes)
    rows = (draws < chances).nonzero()[:, 0]
    return rows, chances.index_select(0, rows)
