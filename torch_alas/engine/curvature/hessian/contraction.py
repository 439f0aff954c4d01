"""The layered Hessian's inner loop: sums over samples of products of three factors."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

_CPU_ELEMENTS = 2**18  # Numbers in the temporary pair product, which should stay in cache.
_DEVICE_ELEMENTS = 2**25  # On other devices, fewer and larger kernels are better.
_MIN_ROWS = 128  # With fewer at once, Python's overhead outweighs the products.
_KEPT_ELEMENTS = 2**20  # A factor up to this size is transposed once, not once per product.


class Factor:
    """A samples × width matrix, given as blocks of columns so that it need not be copied whole."""

    def __init__(self, blocks: Sequence[Tensor]) -> None:
        self._blocks = blocks
        self._whole: Tensor | None = None
        self.rows = blocks[0].shape[0]
        self.width = sum(block.shape[1] for block in blocks)

    def transposed(self, rows: slice, dtype: torch.dtype) -> Tensor:
        """Give some rows, with the samples along the contiguous axis, where products vectorise."""
        if self.rows * self.width > _KEPT_ELEMENTS:
            return _transpose([block[rows] for block in self._blocks], dtype)
        if self._whole is None:
            self._whole = _transpose(self._blocks, dtype)
        return self._whole[:, rows]


def _transpose(blocks: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    return torch.cat([block.t() for block in blocks]).to(dtype)


def _chunks(rows: int, total: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Give ranges of rows, each with room for its pair product.

    The room is reused, because faulting in fresh pages costs more than the product itself.
    """
    budget = _CPU_ELEMENTS if total.device.type == "cpu" else _DEVICE_ELEMENTS
    count = -(-rows // max(_MIN_ROWS, budget // max(total.shape)))
    step = -(-rows // count)
    room = total.new_empty(total.shape[1], step)
    for start in range(0, rows, step):
        yield slice(start, start + step), room if start + step <= rows else room[:, : rows - start]


def triple_product(first: Factor, second: Factor, third: Factor, like: Tensor) -> Tensor:
    """Give ``einsum("ia,ib,ic->abc")``, in the dtype of ``like`` and in bounded memory.

    The two narrowest factors are multiplied elementwise, and the widest joins them in one GEMM.
    """
    if second is third and 2 * first.width >= second.width >= 8:
        return _symmetric_product(first, second, like)
    factors = (first, second, third)
    order = sorted(range(3), key=lambda index: factors[index].width)
    narrow, middle, wide = (factors[index] for index in order)
    total = like.new_zeros(wide.width, narrow.width * middle.width)
    for rows, pairs in _chunks(first.rows, total):
        left = narrow.transposed(rows, like.dtype)
        right = middle.transposed(rows, like.dtype)
        single = right if wide is middle else wide.transposed(rows, like.dtype)
        torch.mul(left.unsqueeze(1), right, out=pairs.view(narrow.width, middle.width, -1))
        # With the pairs on the right, a CPU's GEMM fills its vector registers.
        total.addmm_(single, pairs.t())
    axes = [order[2], order[0], order[1]]
    return total.view(wide.width, narrow.width, -1).permute([axes.index(i) for i in range(3)])


def _symmetric_product(weights: Factor, factor: Factor, like: Tensor) -> Tensor:
    """Give `triple_product` with a repeated factor, at half the work.

    Every unordered pair of columns is (j, j + s), wrapping around, for a shift s up to half the
    width. A sliding window over the wrapped columns gives them all in one elementwise product.
    """
    width = factor.width
    shifts = width // 2 + 1
    total = like.new_zeros(weights.width, shifts * width)
    for rows, pairs in _chunks(factor.rows, total):
        columns = factor.transposed(rows, like.dtype)
        windows = torch.cat([columns, columns[: shifts - 1]]).unfold(0, width, 1).transpose(1, 2)
        torch.mul(columns, windows, out=pairs.view(shifts, width, -1))
        total.addmm_(weights.transposed(rows, like.dtype), pairs.t())
    index = torch.arange(width, device=like.device)
    shift = (index - index[:, None]) % width
    place = shift * width + index[:, None]
    place = torch.where(shift < shifts, place, place.T)
    return total.index_select(1, place.flatten()).view(-1, width, width)


def weighted_gram(pairs: Sequence[tuple[Factor, Factor]], weights: Tensor, like: Tensor) -> Tensor:
    """Give Jᵀ diag(``weights``) J, where a row of J joins a sample's outer products."""
    sizes = [left.width * right.width for left, right in pairs]
    total = like.new_zeros(sum(sizes), sum(sizes))
    for rows, jacobian in _chunks(len(weights), total):
        for (left, right), part in zip(pairs, jacobian.split(sizes), strict=True):
            factors = left.transposed(rows, like.dtype)[:, None], right.transposed(rows, like.dtype)
            torch.mul(*factors, out=part.view(left.width, right.width, -1))
        total.addmm_(jacobian * weights[rows], jacobian.t())
    return total
