"""Torch settings under which a step is twice differentiable and its algebra keeps its precision."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch.backends import cuda, cudnn, mha

from torch_alas.core.internals import saved_axis, saved_input

_Switch = tuple[Callable[[], Any], Callable[[Any], Any], Any]


def _attribute(owner: Any, name: str, wanted: Any) -> _Switch:
    return partial(getattr, owner, name), partial(setattr, owner, name), wanted


_SWITCHES: tuple[_Switch, ...] = (
    # The fused attention kernels have no double backward. These switches govern the CPU's too.
    (cuda.flash_sdp_enabled, cuda.enable_flash_sdp, False),
    (cuda.mem_efficient_sdp_enabled, cuda.enable_mem_efficient_sdp, False),
    (cuda.cudnn_sdp_enabled, cuda.enable_cudnn_sdp, False),
    (cuda.math_sdp_enabled, cuda.enable_math_sdp, True),
    (mha.get_fastpath_enabled, mha.set_fastpath_enabled, False),
    # TorchScript's optimiser changes the kernels, and so the rounding, from call to call.
    (torch._C._get_graph_executor_optimize, torch._C._set_graph_executor_optimize, False),
    # TF32 rounds at 1e-3, which hides small decreases and fails the probes.
    (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"),
    _attribute(cudnn, "allow_tf32", False),
    # Each thread numbers its own nodes. A derivative that a device's thread built would seem older
    # than the forward pass, and its products would be taken for the net's first layer.
    (torch._C._is_multithreading_enabled, torch._C._set_multithreading_enabled, False),
)
# The newer precision settings. They must agree with the older two, or reading either raises. They
# are read by name, since on torch 2.9 and 2.10 a submodule can hide ``cudnn.rnn``'s attribute.
_PRECISIONS = [
    (backend, operation)
    for backend in ("cuda", "mkldnn")
    for operation in ("matmul", "conv", "rnn")
    if hasattr(torch._C, "_get_fp32_precision_getter")
]


@contextmanager
def plain_flags() -> Iterator[None]:
    """Turn off fused attention, TF32, compilation and the devices' backward threads."""
    precisions = [torch._C._get_fp32_precision_getter(*each) for each in _PRECISIONS]
    changed, had_cudnn = [], torch._C._get_cudnn_enabled()
    try:
        for read, write, wanted in _SWITCHES:
            try:
                if (setting := read()) != wanted:
                    changed.append((write, setting))
                    write(wanted)
            except RuntimeError:
                pass  # It is an older setting that a newer one has overruled.
        for each in _PRECISIONS:
            if torch._C._get_fp32_precision_getter(*each) in ("tf32", "bf16"):
                torch._C._set_fp32_precision_setter(*each, "ieee")
        torch.clear_autocast_cache()
        with torch.compiler.set_stance("force_eager"):
            yield
    finally:
        torch.clear_autocast_cache()
        torch._C._set_cudnn_enabled(had_cudnn)
        for write, setting in changed:
            write(setting)
        for each, precision in zip(_PRECISIONS, precisions, strict=True):
            for value in ("none", precision):  # The first inherits, as it may have before.
                if torch._C._get_fp32_precision_getter(*each) == precision:
                    break
                torch._C._set_fp32_precision_setter(*each, value)


@contextmanager
def plain_kernels(device: torch.device) -> Iterator[Callable[[Callable[[], Any]], Any]]:
    """`plain_flags`, with autocast off too, for the length of a step.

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
    direction, length, dim = saved_input(node, 0), saved_input(node, 1), saved_axis(node)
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
