"""Finding the process group that a step belongs to."""

import gc
from collections.abc import Collection
from typing import Any

import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from torch_alas.core.parameters import FlatParameters


def check_group(group: object) -> None:
    if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise ValueError(
            "process_group must be None or a group that this rank belongs to, such as "
            f"torch.distributed.group.WORLD, but is {group!r}."
        )


def portable(group: Any) -> Any:
    """A group cannot be pickled, but the default one can be found again by `resolve`."""
    return "world" if group is not None and group is world() else group


def resolve(group: Any) -> Any:
    return world() if isinstance(group, str) else group


def world() -> Any:
    """The default group, or None outside a distributed job."""
    return dist.group.WORLD if dist.is_available() else None


def wrapper_of(
    seen: Collection[DistributedDataParallel], parameters: FlatParameters, closure_ran: bool
) -> DistributedDataParallel | None:
    """The first wrapper that holds any of ``parameters``, or None."""
    wrappers = seen if seen or closure_ran else _live_wrappers()
    for wrapper in wrappers:
        if any(p in parameters.offsets for p in wrapper.parameters()):
            return wrapper
    return None


def _live_wrappers() -> list[DistributedDataParallel]:
    """Every wrapper in this process: the slow way, for a closure that never reached its own."""
    if world() is None:
        return []
    found = (item for item in gc.get_objects() if issubclass(type(item), DistributedDataParallel))
    return [wrapper for wrapper in found if hasattr(wrapper, "reducer")]
