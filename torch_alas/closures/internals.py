"""Every private name of torch's that the package reads."""

from typing import Any

from torch import Tensor, nn


def version(tensor: Any) -> int:
    """A number that changes whenever ``tensor`` is written in place."""
    return int(tensor._version)


def has_hooks(owner: Tensor | nn.Module) -> bool:
    """Whether a hook can change a tensor's gradient, or a module's result or gradient."""
    if isinstance(owner, Tensor):
        return bool(owner._backward_hooks)
    names = "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"
    return any(getattr(owner, name) for name in names)
