"""Torch's data-parallel modules, whose own collectives must stay out of a step."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_alas.engine.closures.graph import NoSecondDerivative

_FLAGS = (
    "require_backward_grad_sync",
    "require_forward_param_sync",
    "static_graph",
    "find_unused_parameters",
)


def quieten(wrapper: DistributedDataParallel) -> dict[str, bool]:
    """Switch the wrapper off, and return the flags that switch it back on.

    Its collectives would hang if one rank's closure raised or returned early, and its reducer
    would wait for a backward pass that never comes.
    """
    if wrapper._join_config.enable and dist.get_world_size(wrapper.process_group) > 1:
        _refuse_join(wrapper)
    # One that is off already may be so only within the closure's own no_sync().
    flags = {name: True for name in _FLAGS if getattr(wrapper, name)}
    vars(wrapper).update(dict.fromkeys(flags, False))
    return flags


@contextmanager
def quietened(wrapper: DistributedDataParallel | None) -> Iterator[None]:
    """Within this, any ``wrapper`` makes no exchange."""
    flags = {} if wrapper is None else quieten(wrapper)
    try:
        yield
    finally:
        if wrapper is not None:
            vars(wrapper).update(flags)


def keep_buffers(wrapper: DistributedDataParallel) -> None:
    """Skip the next forward pass's broadcast of buffers, which a rank with no rows would miss."""
    wrapper.require_forward_param_sync = False


def reduced_parameters(wrapper: DistributedDataParallel) -> set[Tensor]:
    """Give those that the wrapper averages, or none if some were unfrozen after it was made."""
    count = wrapper._get_ddp_logging_data()["num_parameter_tensors"]
    trained: set[Tensor] = {each for each in wrapper.parameters() if each.requires_grad}
    return trained if len(trained) == count else set()


def settle_buckets(wrapper: DistributedDataParallel) -> None:
    """Make now the one exchange that the wrapper would leave to its second forward pass."""
    wrapper.reducer._rebuild_buckets()


def _refuse_join(wrapper: DistributedDataParallel) -> None:
    from torch.distributed.algorithms.join import Join, _JoinConfig

    if any(type(item) is Join and wrapper in item._joinables for item in gc.get_objects()):
        raise RuntimeError(
            "ALAS cannot step inside join(), as a rank that has joined would miss its "
            "collectives. Have every rank take the same number of steps; one that has run out of "
            "data calls optimizer.step(lambda: None)."
        )
    # A finished block left one.
    wrapper._join_config = _JoinConfig.construct_disabled_join_config()


def share_buffers(wrapper: DistributedDataParallel) -> None:
    """Broadcast the buffers from rank 0 as the wrapper would have, unless it was told not to."""
    flag = wrapper.require_forward_param_sync
    wrapper.require_forward_param_sync = True
    try:
        if wrapper.will_sync_module_buffers():
            wrapper._sync_buffers()
    finally:
        wrapper.require_forward_param_sync = flag


def refuse_shared_statistics(norm: nn.SyncBatchNorm, inputs: Sequence[Any]) -> None:
    is_shared = dist.is_available() and dist.is_initialized() and norm.training
    if (
        is_shared
        and dist.get_world_size(norm.process_group) > 1
        and any(tensor.requires_grad for tensor in (*inputs, *norm.parameters()))
    ):
        raise NoSecondDerivative(
            "SyncBatchNorm has no second derivative across ranks. Use BatchNorm or LayerNorm, or "
            "put it in eval mode."
        )
