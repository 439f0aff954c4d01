"""Turning TF32 off for a while. It rounds at 1e-3, which hides small decreases.

Torch has older switches and newer settings, and reading an older one raises unless they agree. Its
functions are called directly, since its attributes refuse after ``disable_global_flags()``.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch

_C: Any = torch._C
_CUDA = "cuda", "all"
# Each inherits from its backend's "all" until it is set. Torch before 2.9 has none of them.
_OPERATIONS = [
    (backend, operation)
    for backend in ("cuda", "mkldnn")
    for operation in ("matmul", "conv", "rnn")
    if hasattr(_C, "_get_fp32_precision_getter")
]
_read_cudnn = _C._get_cudnn_allow_tf32
_CUDNN_READERS = (
    (_C, "_get_cudnn_allow_tf32"),
    (vars(type(torch.backends.cudnn))["allow_tf32"], "getter"),
)


@contextmanager
def full_precision() -> Iterator[None]:
    """Afterwards, each setting has its value again, and inherits if it did before."""
    with ExitStack() as undo:
        if _OPERATIONS:
            before = {each: _C._get_fp32_precision_getter(*each) for each in (_CUDA, *_OPERATIONS)}
            undo.callback(_restore, before)
        _switch(
            undo, torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"
        )
        if _OPERATIONS:
            # Nothing gives a convolution its default back once it is set, so it inherits this.
            _C._set_fp32_precision_setter(*_CUDA, "ieee")
            for owner, name in _CUDNN_READERS:
                undo.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, partial(_agreeing, undo, before["cuda", "conv"] == "tf32"))
        _switch(undo, _read_cudnn, _C._set_cudnn_allow_tf32, False)
        for each in _OPERATIONS:
            if _C._get_fp32_precision_getter(*each) in ("tf32", "bf16"):
                _C._set_fp32_precision_setter(*each, "ieee")
        yield


def _switch(undo: ExitStack, read: Callable[[], Any], write: Any, wanted: Any) -> None:
    with suppress(RuntimeError):  # A newer setting has overruled it.
        setting = read()
        if setting != wanted:
            undo.callback(write, setting)
            write(wanted)


def _agreeing(undo: ExitStack, had_tf32: bool) -> bool:
    """Stand in for cuDNN's older switch, which a closure's ``cudnn.flags()`` reads and sets."""
    undo.callback(_C._set_cudnn_allow_tf32, had_tf32)
    return False


def _restore(before: dict[tuple[str, str], str]) -> None:
    for each, precision in before.items():
        if each == _CUDA or _C._get_fp32_precision_getter(*each) != precision:
            _C._set_fp32_precision_setter(*each, "none")  # It may have inherited its value.
        if _C._get_fp32_precision_getter(*each) != precision:
            _C._set_fp32_precision_setter(*each, precision)
