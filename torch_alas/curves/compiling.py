"""The quick step as a compiled graph, on chunks of a fixed number of fits.

f is traced anew for each call, since it may read values that have changed. The step for a graph
that has been seen before is not compiled again.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx

from torch_alas.core.devices import work_size
from torch_alas.curves.fits import Fits
from torch_alas.curves.marquardt import Iterate, Rule, step
from torch_alas.curves.models import Normal

# A chunk has so many values. Fewer would leave the time to Python, and more would leave the cache.
_VALUES = 2**18
_LANES = 16  # A chunk fills whole vector registers.
# By default one loop takes at most 16 sums, so from five parameters on, the Jacobian is stored.
_FUSED: dict[str, Any] = {"cpp.max_horizontal_fusion_size": 256, "max_fusion_size": 256}
_KEPT = 16  # So many compiled graphs are kept.
_COMPILED: dict[str, Callable[..., Any]] = {}
_SEEN: set[object] = set()  # The code of the functions that have been compiled.


def chunk_size(points: int, device: torch.device) -> int:
    """An odd multiple keeps a fit's points from sharing one line of the cache."""
    return _LANES * (work_size(_VALUES, device) // points // _LANES | 1)


def was_compiled(f: Callable[..., Any]) -> bool:
    return _code(f) in _SEEN


def laid_out(fits: Fits, dtype: torch.dtype | None = None) -> Fits:
    """Put the fits' axis last in memory, so that the compiler vectorises across them.

    With a ``dtype``, the whole step is in that.
    """
    own = (t if t is None else t.movedim(0, -1).contiguous().movedim(-1, 0) for t in fits[3:])
    fits = Fits(*fits[:3], *own)  # type: ignore[arg-type]
    if dtype is None:
        return fits
    own = (t if t is None or t.dtype == torch.bool else t.to(dtype) for t in fits[3:])
    return Fits(fits.function._replace(dtype=dtype), *fits[1:3], *own)  # type: ignore[arg-type]


class CompiledStep:
    """A step for chunks that are like these ``fits``. Creating it compiles it."""

    def __init__(self, fits: Fits, at: Iterate, rule: Rule) -> None:
        bare = fits._replace(is_missing=None)
        function = fits.function
        self._names = [name for name in Fits._fields if isinstance(getattr(bare, name), Tensor)]
        some = torch.arange(_LANES, device="cpu")
        few = fits.only(some)
        params = at.params.T[:_LANES]
        values, columns = few.linearised(params, repairs=False)
        repairs = bool((values.isfinite() & ~sum(columns, values).isfinite()).any())

        def flat_step(*tensors: Tensor) -> tuple[Tensor, ...]:
            given: Any = dict(zip(self._names, tensors, strict=False))
            own = bare._replace(**given)
            own = own._replace(is_missing=own.y != own.y)  # Unlike isnan, this vectorises.
            return tuple(step(Normal(own, repairs), Iterate(*tensors[len(given) :]), rule))

        arguments = self._arguments(fits, at)
        forms = [(each.shape, each.stride(), each.dtype, each.device) for each in arguments]
        traced = make_fx(lambda x, p: function.linearised(x, p))(few.x, params)
        key = _key(traced, (forms, self._names, fits.loss, fits.f_scale, rule, repairs))
        if key in _COMPILED:
            self._run = _COMPILED.pop(key)
        else:
            graph = make_fx(flat_step)(*arguments)
            self._run = torch.compile(graph.forward, fullgraph=True, dynamic=False, options=_FUSED)
            self(fits, at)
        _COMPILED[key] = self._run
        _SEEN.add(_code(function.f))
        for old in list(_COMPILED)[:-_KEPT]:
            del _COMPILED[old]

    def __call__(self, fits: Fits, at: Iterate) -> Iterate:
        with torch.no_grad():
            return Iterate(*self._run(*self._arguments(fits, at)))

    def _arguments(self, fits: Fits, at: Iterate) -> list[Tensor]:
        return [*(getattr(fits, name) for name in self._names), *map(Tensor.contiguous, at)]


def _key(graph: GraphModule, settings: object) -> str:
    """The graph's code has f's numbers, and its attributes have f's tensors."""
    digest = hashlib.sha256(f"{graph.code}{settings}".encode())
    for node in graph.graph.find_nodes(op="get_attr"):
        constant = getattr(graph, node.target)
        digest.update(repr((constant.shape, constant.dtype, constant.tolist())).encode())
    return digest.hexdigest()


def _code(f: Callable[..., Any]) -> object:
    return getattr(getattr(f, "func", f), "__code__", type(f))
