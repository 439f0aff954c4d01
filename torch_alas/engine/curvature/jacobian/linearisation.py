"""The Jacobian of a term's residuals, for a few backward passes.

One pass from all the residuals gives the adjoint δ at every use of a parameter. If each of the
network's rows feeds a single residual, row i of a use adds δᵢ ⊗ aᵢ to that residual's row of J,
where aᵢ is the use's input. Residuals that share network rows, as several outputs do, go in
separate groups, with a pass each. Nothing shows for sure whether these premises hold, so the
result is checked against autograd: by the caller for all the terms at once, or else here for each.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core.devices import widen
from torch_alas.core.noise import random_vector
from torch_alas.engine.closures.graph import Graph, pull_back
from torch_alas.engine.curvature.jacobian.computed import Uses, find_all_uses
from torch_alas.engine.curvature.jacobian.entries import by_columns, by_rows
from torch_alas.engine.curvature.jacobian.factored import Jacobian, LayerFactors, Piece
from torch_alas.engine.curvature.residuals import SquaredTerm
from torch_alas.engine.curvature.uses import Use
from torch_alas.engine.objective.ranks import NotApplicable

_MOST_PADDING = 16  # Times the rows, when some residuals are fed by many more than others.


class Linearised(NamedTuple):
    """The Jacobian of one graph's terms, and for each of its blocks, the term and the entries."""

    jacobian: Jacobian
    layout: list[tuple[int, slice]]
    scales: list[Tensor]

    def arrange(self, values: Sequence[Tensor]) -> Tensor:
        """Give the scaled residuals in the order of the rows, from each term's ``values``."""
        scaled = [widen(v.detach() * s).flatten() for v, s in zip(values, self.scales, strict=True)]
        return torch.cat([scaled[term][entries] for term, entries in self.layout])


def linearise(
    graph: Graph, terms: Sequence[SquaredTerm], max_passes: int, may_guess: bool
) -> Linearised:
    """``max_passes`` bounds the backward passes for one term, past which it is refused.

    With ``may_guess``, a term whose rows seem to be the network's own goes unchecked.
    """
    found = find_all_uses(graph)
    blocks = []
    layout = []
    for number, term in enumerate(terms):
        for entries, block in _blocks(graph, term, found, max_passes, may_guess):
            blocks.append(block)
            layout.append((number, entries))
    return Linearised(Jacobian(blocks, graph.parameters), layout, [term.scale for term in terms])


def _blocks(
    graph: Graph, term: SquaredTerm, known: Uses, max_passes: int, may_guess: bool
) -> list[tuple[slice, LayerFactors]]:
    count = term.values.numel()
    expected = None
    uses, loose, _ = known
    is_cheap = uses and min(count, _entries(loose)) <= max_passes
    for groups, is_in_order in _groupings(term, uses, max_passes) if is_cheap else ():
        blocks = list(takewhile(bool, (_block(term, each, known, is_in_order) for each in groups)))
        found = [(each, block) for each, block in zip(groups, blocks, strict=False) if block]
        if len(found) < len(groups):
            continue
        if not (is_in_order and may_guess):
            probe = random_vector(term.scale, seed=0)
            expected = _pulled(graph, term, known, probe) if expected is None else expected
            vector = torch.cat([widen(probe).reshape(-1)[entries] for entries in groups])
            product = Jacobian([block for _, block in found], graph.parameters).transposed(vector)
            tolerance = torch.finfo(term.scale.dtype).eps ** 0.5 * expected.norm()
            if not (product - expected).norm() <= tolerance:
                continue
        for parameter, columns in _by_autograd(graph, term, loose).items():
            for entries, block in found:
                block.pieces[parameter] = [Piece(columns[entries, None], None)]
        return found
    if min(count, graph.parameters.size) > max_passes:
        raise NotApplicable(
            f"a term's Jacobian would take {min(count, graph.parameters.size):,} backward passes, "
            "as its rows interact or too many parameters are outside Linear layers"
        )
    every = _by_autograd(graph, term, graph.parameters.tensors)
    return [
        (slice(None), LayerFactors(count, {p: [Piece(c[:, None], None)] for p, c in every.items()}))
    ]


def _pulled(graph: Graph, term: SquaredTerm, known: Uses, probe: Tensor) -> Tensor:
    """Give Jᵀ``probe`` by autograd, for the parameters that are not loose."""
    used = list(dict.fromkeys(known.owner(use)[0] for use in known.uses))
    gradients = dict(zip(used, pull_back(term.values, used, probe * term.scale), strict=True))
    return widen(graph.parameters.flatten([gradients.get(p) for p in graph.parameters.tensors]))


def _entries(parameters: Sequence[Tensor]) -> int:
    return sum(parameter.numel() for parameter in parameters)


def _groupings(term: SquaredTerm, uses: list[Use], most: int) -> Iterator[tuple[list[slice], bool]]:
    """Give ways to split the residuals, and whether to take it that rows feed them in order."""
    count = term.values.numel()
    sizes = {len(use.data) for use in uses if use.data is not None}
    columns = term.values.shape[-1] if term.values.dim() > 1 else 1
    strides = [columns, *(count // size for size in sorted(sizes) if size and count % size == 0)]
    splits = [[slice(i, None, n) for i in range(n)] for n in dict.fromkeys(strides) if n <= most]
    if splits and count // len(splits[0]) <= max(sizes, default=0):
        yield splits[0], True
    for groups in splits:
        yield groups, False
    for size in sorted(sizes, reverse=True):  # A term may hold several equations in a row.
        if size < count <= size * most:
            yield [slice(start, start + size) for start in range(0, count, size)], False


def _block(
    term: SquaredTerm, entries: slice, known: Uses, is_in_order: bool
) -> LayerFactors | None:
    """Give a layer's factors, or None if the rows are plainly not in order."""
    rows = len(range(term.values.numel())[entries])
    dtype = term.scale.dtype
    dtype = torch.promote_types(dtype, torch.float32)
    edges = {use.output: use for use in known.uses}

    def adjoints(codes: Tensor | float) -> dict[GradientEdge, Tensor]:
        seed = term.scale.new_zeros(term.scale.numel())
        seed[entries] = codes
        found = pull_back(term.values, list(edges), seed.view(term.scale.shape) * term.scale)
        pairs = zip(edges.items(), found, strict=True)
        return {e: use.by_row(each).to(dtype) for (e, use), each in pairs if each is not None}

    deltas = adjoints(1.0)
    places: dict[GradientEdge, _Places | slice]
    if is_in_order:
        windows = _windows(deltas.values(), rows)
        if windows is None:
            return None
        places = {edge: windows[len(delta)] for edge, delta in deltas.items()}
    else:
        coded = adjoints(torch.arange(rows, device=term.scale.device) - rows // 2)
        places = {edge: _places(delta, coded.pop(edge), rows) for edge, delta in deltas.items()}
    # A layer's weight and bias share their output's δ.
    deltas = {edge: _aligned(deltas.pop(edge), place, rows) for edge, place in places.items()}
    pieces: dict[Tensor, list[Piece]] = defaultdict(list)
    for use in (use for use in known.uses if use.output in deltas):
        parameter, chain = known.owner(use)
        delta = deltas[use.output]
        each = pieces[parameter]
        if use.data is None:
            if use.factor is not None:
                delta = delta * _aligned(use.factor.to(dtype), places[use.output], rows)
            delta = delta if delta.shape[1] == 1 else delta.sum(1, keepdim=True)
            delta = chain.pull(delta[:, 0])[:, None] if chain else delta
            each[:] = [Piece(each[0].left + delta if each else delta, None)]
        else:
            data = _aligned(use.data.detach().to(dtype), places[use.output], rows)
            each.append(
                Piece(data, delta, chain) if use.is_transposed else Piece(delta, data, chain)
            )
    return LayerFactors(rows, dict(pieces))


def _windows(deltas: Iterable[Tensor], rows: int) -> dict[int, slice] | None:
    """For each size of the network's batch, give the run of its rows that feeds the residuals.

    DeepXDE, for one, runs the net on all its points at once, and slices each term out.
    """
    windows = {rows: slice(None)}
    for delta in sorted(deltas, key=Tensor.numel):
        if len(delta) not in windows:
            live = delta.any(1).nonzero()[:, 0]
            first, last = live[[0, -1]].tolist() if len(live) else (0, -1)
            if last + 1 - first != rows:
                return None
            windows[len(delta)] = slice(first, last + 1)
    return windows


class _Places(NamedTuple):
    """The network rows that matter, and for each its place in a residuals × ``depth`` table."""

    live: Tensor
    places: Tensor
    depth: int


def _places(plain: Tensor, coded: Tensor, rows: int) -> _Places:
    """The second pass was seeded by the residuals' numbers, so the two adjoints' ratio is one."""
    plain = widen(plain)
    coded = widen(coded)
    squares = plain.square().sum(1)
    live = squares.nonzero()[:, 0]
    ratios = ((coded * plain).sum(1) / squares)[live].nan_to_num(0, 0, 0)
    owners, order = (ratios.round() + rows // 2).clamp(0, rows - 1).long().sort(stable=True)
    turns = torch.arange(len(live), device=live.device) - torch.searchsorted(owners, owners)
    depth = int(turns.max()) + 1 if len(live) else 1
    return _Places(live[order], owners * depth + turns, depth)


def _aligned(factor: Tensor, places: _Places | slice, rows: int) -> Tensor:
    if isinstance(places, slice):  # A view of a few rows would keep all the others alive.
        return factor[places, None] if 2 * rows > len(factor) else factor[places, None].clone()
    if rows * places.depth > _MOST_PADDING * (len(factor) + rows):
        return factor.new_zeros(rows, 1, factor.shape[1])  # Rows interact, and the check will fail.
    table = factor.new_zeros(rows * places.depth, factor.shape[1])
    live = places.live.to(factor.device)
    slots = places.places.to(factor.device)
    return table.index_copy(0, slots, factor[live]).view(rows, places.depth, -1)


def _by_autograd(
    graph: Graph, term: SquaredTerm, parameters: Sequence[Tensor]
) -> dict[Tensor, Tensor]:
    """Give the columns of ``parameters``, by a pass for each residual or else for each entry."""
    if not parameters:
        return {}
    if any(p.is_complex() for p in parameters):
        raise NotApplicable("a parameter is complex")
    sizes = [p.numel() for p in parameters]
    matrix = (by_rows if term.values.numel() <= sum(sizes) else by_columns)(term, parameters)
    return dict(zip(parameters, matrix.to(graph.parameters.dtype).split(sizes, -1), strict=True))
