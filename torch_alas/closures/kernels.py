"""Torch settings under which a step is twice differentiable and its algebra keeps its precision."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.backends import cuda, mha

# The fused attention kernels have no double backward. These switches govern the CPU's too.
_SWITCHES: tuple[tuple[Callable[[], bool], Callable[[bool], None], bool], ...] = (
    (cuda.flash_sdp_enabled, cuda.enable_flash_sdp, False),
    (cuda.mem_efficient_sdp_enabled, cuda.enable_mem_efficient_sdp, False),
    (cuda.cudnn_sdp_enabled, cuda.enable_cudnn_sdp, False),
    (cuda.math_sdp_enabled, cuda.enable_math_sdp, True),
    (mha.get_fastpath_enabled, mha.set_fastpath_enabled, False),
)


@contextmanager
def plain_kernels(device: torch.device) -> Iterator[Callable[[Callable[[], Any]], Any]]:
    """Turn off fused attention, compilation and autocast for the length of a step.

    Yields a function that calls a closure under the caller's own autocast setting.
    """
    kind = device.type
    casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)

    def call(closure: Callable[[], Any]) -> Any:
        torch.clear_autocast_cache()  # Cached casts of the weights would freeze the loss.
        if not casting:
            return closure()
        with torch.autocast(kind, dtype=torch.get_autocast_dtype(kind)):
            return closure()

    settings = [read() for read, _, _ in _SWITCHES]
    try:
        with ExitStack() as stack:
            for _, write, wanted in _SWITCHES:
                write(wanted)
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            if casting:
                stack.enter_context(torch.autocast(kind, enabled=False))
            yield call
    finally:
        torch.clear_autocast_cache()
        for (_, write, _), setting in zip(_SWITCHES, settings, strict=True):
            write(setting)
