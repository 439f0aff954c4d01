"""The Jacobian of a term's residuals, for a few backward passes.

One pass from all the residuals gives the adjoint δ at every use of a parameter. If each of the
network's rows feeds a single residual, row i of a use adds δᵢ ⊗ aᵢ to that residual's row of J,
where aᵢ is the use's input. Residuals that share network rows, as several outputs do, go in
separate groups, with a pass each. Nothing shows for sure whether these premises hold, so the
result is checked against autograd.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.closures.graph import Graph, pull_back
from torch_alas.curvature.jacobian.factored import Block, Jacobian, Piece
from torch_alas.curvature.residuals import Term
from torch_alas.curvature.uses import Use, find_uses
from torch_alas.objective.ranks import NotApplicable
from torch_alas.parameters import cut, random_vector, widen

_Factors = tuple[Tensor, Tensor | None]
_MOST_PADDING = 16  # Times the rows, when some residuals are fed by many more than others.


class Linearised(NamedTuple):
    """The Jacobian of one graph's terms, and for each of its blocks, the term and the entries."""

    jacobian: Jacobian
    layout: list[tuple[int, slice]]
    scales: list[Tensor]

    def arrange(self, values: Sequence[Tensor]) -> Tensor:
        """The scaled residuals in the order of the rows, from each term's ``values``."""
        scaled = [
            widen(v.detach() * s).reshape(-1) for v, s in zip(values, self.scales, strict=True)
        ]
        return torch.cat([scaled[term][entries] for term, entries in self.layout])


def linearise(graph: Graph, terms: Sequence[Term], max_passes: int) -> Linearised:
    """``max_passes`` bounds the backward passes for one term, past which it is refused."""
    uses, loose = find_uses(graph)
    blocks, layout = [], []
    for number, term in enumerate(terms):
        for entries, block in _blocks(graph, term, uses, loose, max_passes):
            blocks.append(block)
            layout.append((number, entries))
    return Linearised(Jacobian(blocks, graph.parameters), layout, [term.scale for term in terms])


def _blocks(
    graph: Graph, term: Term, uses: list[Use], loose: list[Tensor], max_passes: int
) -> list[tuple[slice, Block]]:
    count = term.values.numel()
    if uses and min(count, _entries(loose)) <= max_passes:
        probe = random_vector(term.scale, seed=0)
        parameters = list(dict.fromkeys(use.parameter for use in uses))
        gradients = dict(
            zip(parameters, pull_back(term.values, parameters, probe * term.scale), strict=True)
        )
        expected = widen(
            graph.parameters.flatten([gradients.get(p) for p in graph.parameters.tensors])
        )
        tolerance = torch.finfo(term.scale.dtype).eps ** 0.5 * expected.norm()
        for groups, is_aligned in _groupings(term, uses, max_passes):
            blocks = [_block(term, entries, uses, is_aligned) for entries in groups]
            vector = torch.cat([widen(probe).reshape(-1)[entries] for entries in groups])
            if (
                Jacobian(blocks, graph.parameters).transposed(vector) - expected
            ).norm() <= tolerance:
                for parameter, columns in _by_autograd(graph, term, loose).items():
                    for entries, block in zip(groups, blocks, strict=True):
                        block.pieces[parameter] = Piece(columns[entries, None], None)
                return list(zip(groups, blocks, strict=True))
    if min(count, graph.parameters.size) > max_passes:
        raise NotApplicable(
            f"a term's Jacobian would take {min(count, graph.parameters.size):,} backward passes, "
            "as its rows interact or too many parameters are outside Linear layers"
        )
    found = _by_autograd(graph, term, graph.parameters.tensors)
    return [(slice(None), Block(count, {p: Piece(c[:, None], None) for p, c in found.items()}))]


def _entries(parameters: Sequence[Tensor]) -> int:
    return sum(parameter.numel() for parameter in parameters)


def _groupings(term: Term, uses: list[Use], most: int) -> Iterator[tuple[list[slice], bool]]:
    """Ways to split the residuals, and whether to take it that row i feeds a group's i-th."""
    count, sizes = term.values.numel(), {len(use.data) for use in uses if use.data is not None}
    columns = term.values.shape[-1] if term.values.dim() > 1 else 1
    strides = [columns, *(count // size for size in sorted(sizes) if size and count % size == 0)]
    splits = [[slice(i, None, n) for i in range(n)] for n in dict.fromkeys(strides) if n <= most]
    if splits and count // len(splits[0]) in sizes:
        yield splits[0], True
    for groups in splits:
        yield groups, False
    for size in sorted(sizes, reverse=True):  # Several equations, one after another.
        if size < count <= size * most:
            yield [slice(start, start + size) for start in range(0, count, size)], False


def _block(term: Term, entries: slice, uses: list[Use], is_aligned: bool) -> Block:
    rows = len(range(term.values.numel())[entries])
    edges = list(dict.fromkeys(use.output for use in uses))

    def adjoints(codes: Tensor | float) -> dict[object, Tensor]:
        seed = term.scale.new_zeros(term.scale.numel())
        seed[entries] = codes
        found = pull_back(term.values, edges, seed.view(term.scale.shape) * term.scale)
        return {
            e: widen(adjoint)
            for e, adjoint in zip(edges, found, strict=True)
            if adjoint is not None
        }

    plain = adjoints(1.0)
    coded = {} if is_aligned else adjoints(torch.arange(rows, device=term.scale.device) - rows // 2)
    # A layer's weight and bias share their output's δ, and its places.
    outputs: dict[object, tuple[Tensor, _Places | None]] = {}
    factors: dict[Tensor, list[_Factors]] = defaultdict(list)
    for use in (use for use in uses if use.output in plain):
        if use.output not in outputs:
            delta = use.by_row(plain[use.output])
            if is_aligned and len(delta) != rows:
                continue  # The check will show it, if this use mattered.
            places = None if is_aligned else _places(delta, use.by_row(coded[use.output]), rows)
            outputs[use.output] = _aligned(delta, places, rows), places
        delta, places = outputs[use.output]
        if use.data is None:
            factors[use.parameter].append((delta, None))
        else:
            data = _aligned(widen(use.data.detach()), places, rows)
            factors[use.parameter].append((data, delta) if use.is_transposed else (delta, data))
    return Block(rows, {parameter: _piece(each) for parameter, each in factors.items()})


class _Places(NamedTuple):
    """The network rows that matter, and for each its place in a residuals × ``depth`` table."""

    live: Tensor
    places: Tensor
    depth: int


def _places(plain: Tensor, coded: Tensor, rows: int) -> _Places:
    """The second pass was seeded by the residuals' numbers, so the two adjoints' ratio is one."""
    squares = plain.square().sum(1)
    live = squares.nonzero()[:, 0]
    ratios = ((coded * plain).sum(1) / squares)[live].nan_to_num(0, 0, 0)
    owners, order = (ratios.round() + rows // 2).clamp(0, rows - 1).long().sort(stable=True)
    turns = torch.arange(len(live), device=live.device) - torch.searchsorted(owners, owners)
    depth = int(turns.max()) + 1 if len(live) else 1
    return _Places(live[order], owners * depth + turns, depth)


def _aligned(factor: Tensor, places: _Places | None, rows: int) -> Tensor:
    if places is None:
        return factor[:, None]
    if rows * places.depth > _MOST_PADDING * (len(factor) + rows):
        return factor.new_zeros(rows, 1, factor.shape[1])  # Rows interact, and the check will fail.
    table = factor.new_zeros(rows * places.depth, factor.shape[1])
    return table.index_copy(0, places.places, factor[places.live]).view(rows, places.depth, -1)


def _piece(factors: list[_Factors]) -> Piece:
    lefts, rights = [f[0] for f in factors], [f[1] for f in factors if f[1] is not None]
    left = lefts[0] if len(lefts) == 1 else torch.cat(lefts, 1)
    if not rights:
        return Piece(left if left.shape[1] == 1 else left.sum(1, keepdim=True), None)
    return Piece(left, rights[0] if len(rights) == 1 else torch.cat(rights, 1))


def _by_autograd(graph: Graph, term: Term, parameters: Sequence[Tensor]) -> dict[Tensor, Tensor]:
    """The columns of ``parameters``, by a pass for each residual or else for each entry."""
    if not parameters:
        return {}
    flat, count = graph.parameters, term.values.numel()
    sizes = [p.numel() for p in parameters]

    def joined(adjoints: Sequence[Tensor | None]) -> Tensor:
        pairs = zip(adjoints, sizes, strict=True)
        return torch.cat([flat.zeros(n) if s is None else s.reshape(-1) for s, n in pairs])

    if any(p.is_complex() for p in parameters):
        raise NotApplicable("a parameter is complex")
    if count <= sum(sizes):
        seeds = (
            unit.view(term.scale.shape) * term.scale for unit in _units(term.scale.reshape(-1))
        )
        matrix = torch.stack([joined(pull_back(term.values, parameters, seed)) for seed in seeds])
    else:  # Jᵀu is linear in u, so its derivative by u is J.
        dummy = torch.zeros_like(term.values, requires_grad=True)
        with torch.enable_grad():
            linear = joined(pull_back(term.values, parameters, dummy, create_graph=True))
        if not linear.requires_grad:
            return {}
        columns = [pull_back(linear, [dummy], unit)[0] for unit in _units(linear.detach())]
        matrix = torch.stack([(term.scale * column).reshape(-1) for column in columns], 1)  # type: ignore[operator]
    return dict(zip(parameters, cut(widen(matrix), sizes), strict=True))


def _units(like: Tensor) -> Iterator[Tensor]:
    positions = torch.arange(len(like), device=like.device)
    return ((positions == index).to(like.dtype) for index in range(len(like)))
