"""JᵀJ for a sum of squares, by QR, since the normal equations would square the condition number."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.core.noise import random_vector
from torch_alas.curves.uncertainty.spectrum import (
    BLOCK,
    ROUNDINGS,
    Factored,
    Spectrum,
    confidence_region,
    require_finite,
)
from torch_alas.engine.closures.graph import Graph, pull_back
from torch_alas.engine.closures.nodes import coarsest_precision
from torch_alas.engine.closures.trials import is_out_of_memory
from torch_alas.engine.curvature.jacobian.entries import by_columns, by_rows
from torch_alas.engine.curvature.jacobian.linearisation import linearise
from torch_alas.engine.curvature.residuals import SquaredTerm
from torch_alas.engine.curvature.uses import find_uses
from torch_alas.engine.objective.ranks import NotApplicable

_WRITTEN_OUT = 2**24  # A Jacobian of more entries is worth holding as factors.
_MOST_USES = 32  # Factors take the rows' memory again for each use of a parameter, and each term.
_PASSES = 64  # Past so many backward passes for one term, the factors save little.
_INFLATION = (
    0.2  # The share of the squares that may come from being off the minimum: 10% in errors.
)
_RESCALINGS = (0.7, 0.9, 1.1)  # A rescaled product rounds differently, which measures its noise.

_Blocks = Iterable[tuple[Tensor, Tensor]]  # Rows of J, and the residuals' places among all.


class _Reduced(NamedTuple):
    """The triangle R of [J, r], Jᵀ times the probe, and the count of rows that are not all zero."""

    triangle: Tensor
    product: Tensor
    rows: int


def of_residuals(
    graph: Graph, tensors: Sequence[Tensor], free: Tensor, is_absolute: bool
) -> Spectrum:
    """``graph`` is that of the ``tensors``' squares, and ``free`` has the columns that count."""
    precision = coarsest_precision(graph.loss)
    reduced, noise = _checked(graph, tensors, precision)
    require_rows(reduced.rows, len(free), is_absolute)
    norms = reduced.triangle[:, :-1].norm(dim=0)
    # A column of rounding errors alone would look as good as any, once it is scaled.
    columns = (reduced.triangle[:, :-1] * (norms > ROUNDINGS * noise))[:, free]
    factored = Factored.of(columns, reduced.triangle[:, -1], reduced.rows, precision)
    freedom = reduced.rows - int(factored.rank)
    variance = 1.0 if is_absolute else reduced.triangle[:, -1].square().sum().item() / freedom
    # With a known noise level, this is the Fisher information, which holds at any parameters.
    reach = (
        math.inf
        if is_absolute
        else variance * min(confidence_region(len(free)), _INFLATION * freedom)
    )
    return Spectrum(factored, variance, reach)


def require_rows(rows: int, size: int, is_absolute: bool) -> None:
    if rows < size + (not is_absolute):
        raise ValueError(
            f"{rows} residuals are too few rows for the errors of {size} parameters. Return each "
            "row's residual, and not their summed loss; or fit fewer parameters. Rows of zero "
            "weight do not count."
        )


def _checked(graph: Graph, tensors: Sequence[Tensor], precision: float) -> tuple[_Reduced, Tensor]:
    """Use the cheapest Jacobian that agrees with autograd's Jᵀu, and measure its noise.

    Each column is compared in its own units, or a large one would hide the others' errors.
    """
    flat = graph.parameters
    values = torch.cat([each.reshape(-1) for each in tensors])
    term = SquaredTerm(values, torch.ones_like(values))
    probe = random_vector(values, seed=0)
    expected, *others = (
        widen(flat.flatten(pull_back(values, flat.tensors, probe * factor))) / factor
        for factor in (1.0, *_RESCALINGS)
    )
    require_finite(values, expected)
    noise = (torch.stack(others) - expected).abs().amax(0)
    places = torch.arange(len(values), device=expected.device)
    residuals = widen(values.detach())
    probe = widen(probe)

    def candidates() -> Iterator[_Blocks]:
        if len(values) * flat.size > _WRITTEN_OUT:
            with suppress(NotApplicable):
                yield _factored(graph, tensors, places)
        try:
            yield [(by_columns(term, flat.tensors), places)]
        except RuntimeError as error:  # Some operation has only a first derivative.
            if is_out_of_memory(error):
                raise

    for blocks in candidates():
        reduced = _reduced(blocks, residuals, probe)
        allowed = precision ** (2 / 3) * reduced.triangle[:, :-1].norm(dim=0) + ROUNDINGS * noise
        if ((reduced.product - expected).abs() <= allowed).all():
            return reduced, noise
    return _reduced([(by_rows(term, flat.tensors), places)], residuals, probe), noise


def _factored(graph: Graph, tensors: Sequence[Tensor], places: Tensor) -> _Blocks:
    uses = Counter(use.parameter for use in find_uses(graph)[0])
    if not uses or max(len(tensors), *uses.values()) > _MOST_USES:
        raise NotApplicable("the factors would be no smaller than the Jacobian")
    if not all(each.requires_grad for each in tensors):
        raise NotApplicable("a term is constant")
    terms = [SquaredTerm(each.reshape(-1), each.new_ones(each.numel())) for each in tensors]
    linear = linearise(graph, terms, _PASSES, may_guess=False)
    by_term = places.split([each.numel() for each in tensors])
    order = torch.cat([by_term[term][entries] for term, entries in linear.layout])

    def blocks() -> _Blocks:
        start = 0
        for rows in linear.jacobian.converted(widen, None).dense_rows():
            yield rows, order[start : start + len(rows)]
            start += len(rows)

    return blocks()


def _reduced(blocks: _Blocks, residuals: Tensor, probe: Tensor) -> _Reduced:
    """Triangles are merged in a binary tree, so that their rounding hardly grows with the rows."""
    levels: dict[int, Tensor] = {}
    product = count = residuals.new_zeros(())
    for jacobian, places in blocks:
        step = max(BLOCK, 2 * jacobian.shape[1])
        for rows, where in zip(jacobian.split(step), places.split(step), strict=True):
            block = torch.cat([widen(rows), residuals[where, None]], 1)
            level = 0
            product = product + probe[where] @ block[:, :-1]
            count = count + block.any(1).sum()
            block = _triangle(block)
            while level in levels:
                block = _triangle(levels.pop(level), block)
                level = level + 1
            levels[level] = block
    return _Reduced(_triangle(*levels.values()), product, int(count))


def _triangle(*blocks: Tensor) -> Tensor:
    return torch.linalg.qr(torch.cat(blocks), mode="r").R
