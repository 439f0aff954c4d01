"""Torch settings under which a step is twice differentiable and its algebra keeps its precision."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch.backends import cuda, mha

from torch_alas.core.internals import saved_axis, saved_input
from torch_alas.engine.closures.precision import full_precision

_Switch = tuple[Callable[[], Any], Callable[[Any], Any], Any]


_SWITCHES: tuple[_Switch, ...] = (
    # The fused attention kernels have no double backward. These switches govern the CPU's too.
    (cuda.flash_sdp_enabled, cuda.enable_flash_sdp, False),
    (cuda.mem_efficient_sdp_enabled, cuda.enable_mem_efficient_sdp, False),
    (cuda.cudnn_sdp_enabled, cuda.enable_cudnn_sdp, False),
    (cuda.math_sdp_enabled, cuda.enable_math_sdp, True),
    (mha.get_fastpath_enabled, mha.set_fastpath_enabled, False),
    # TorchScript's optimiser changes the kernels, and so the rounding, from call to call.
    (torch._C._get_graph_executor_optimize, torch._C._set_graph_executor_optimize, False),
    # Each thread numbers its own nodes. A derivative that a device's thread built would seem older
    # than the forward pass, and its products would be taken for the net's first layer.
    (torch._C._is_multithreading_enabled, torch._C._set_multithreading_enabled, False),
)


@contextmanager
def plain_flags() -> Iterator[None]:
    """Turn off fused attention, TF32, compilation and the devices' backward threads."""
    with ExitStack() as undo:
        undo.callback(torch._C._set_cudnn_enabled, torch._C._get_cudnn_enabled())
        for read, write, wanted in _SWITCHES:
            setting = read()
            if setting != wanted:
                undo.callback(write, setting)
                write(wanted)
        torch.clear_autocast_cache()
        undo.callback(torch.clear_autocast_cache)
        with full_precision(), torch.compiler.set_stance("force_eager"):
            yield


@contextmanager
def plain_kernels(device: torch.device) -> Iterator[Callable[[Callable[[], Any]], Any]]:
    """Apply `plain_flags`, with autocast off too, for the length of a step.

    Yields a function that calls a closure under the caller's own autocast setting.
    """
    kind = device.type
    casting = is_casting(kind)

    def call(closure: Callable[[], Any]) -> Any:
        torch.clear_autocast_cache()  # Cached casts of the weights would freeze the loss.
        if not casting:
            return closure()
        with torch.autocast(kind, dtype=torch.get_autocast_dtype(kind)):
            return closure()

    with plain_flags(), torch.autocast(kind, enabled=False) if casting else nullcontext():
        yield call


def is_casting(kind: str) -> bool:
    return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def leave_cudnn() -> None:
    """cuDNN's RNN kernels have no double backward, and draw their own dropout masks.

    It stays off until the step ends, since checkpointing runs an RNN again in backward passes.
    """
    torch._C._set_cudnn_enabled(False)


def mend_weight_norm(node: Any) -> None:
    """Replace the fused kernel's backward, which treats the norm as a constant, with plain ones."""
    if "is_mended" in node.metadata:
        return
    node.metadata["is_mended"] = True
    direction = saved_input(node, 0)
    length = saved_input(node, 1)
    dim = saved_axis(node)
    assert direction is not None and length is not None

    def backward(fused: tuple[Any, ...], seeds: tuple[Any, ...]) -> tuple[Any, ...] | None:
        if seeds[0] is None or not torch.is_grad_enabled():
            return None  # Its first derivative is right.
        norm = torch.norm_except_dim(direction, 2, dim)
        unit = direction / norm
        along = (seeds[0] * unit).sum_to_size(norm.shape)
        plain = length / norm * (seeds[0] - along * unit), along.view_as(length)
        return tuple(None if old is None else new for old, new in zip(fused, plain, strict=True))

    node.register_hook(backward)
