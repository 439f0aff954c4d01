"""Finding the ``DistributedDataParallel`` wrapper whose ranks share a step."""

import gc
from collections.abc import Collection

from torch.nn.parallel import DistributedDataParallel

from torch_alas.core.parameters import FlatParameters
from torch_alas.core.ranks import world


def wrapper_of(
    seen: Collection[DistributedDataParallel], parameters: FlatParameters, closure_ran: bool
) -> DistributedDataParallel | None:
    """Give the first wrapper that holds any of ``parameters``, or None."""
    wrappers = seen if seen or closure_ran else _live_wrappers()
    for wrapper in wrappers:
        if any(p in parameters.offsets for p in wrapper.parameters()):
            return wrapper
    return None


def _live_wrappers() -> list[DistributedDataParallel]:
    """Find every wrapper in this process.

    It is slow, and serves a closure that never reached its own.
    """
    if world() is None:
        return []
    found = (item for item in gc.get_objects() if issubclass(type(item), DistributedDataParallel))
    return [wrapper for wrapper in found if hasattr(wrapper, "reducer")]
