"""Turning `fit`'s arguments into checked tensors, and finding out what kind of problem they are."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_alas.closures.interception import scalar
from torch_alas.closures.replay import without_side_effects

LossFunction = Callable[[Any, Tensor], Tensor]

_REAL_TARGET_LOSSES = {
    functional.mse_loss,
    functional.l1_loss,
    functional.huber_loss,
    functional.smooth_l1_loss,
    functional.poisson_nll_loss,
    functional.binary_cross_entropy,
    functional.binary_cross_entropy_with_logits,
}
_ARITHMETIC = {"add", "sub", "mul", "div", "__rsub__", "__rdiv__", "__rtruediv__"}
_LINKS = ("Softmax", "LogSoftmax", "Sigmoid", "Log")
_RESHAPES = ("View", "Reshape", "Squeeze", "Unsqueeze", "Select")
MIN_ROWS = 1000  # Below this, a step's fixed costs outweigh its rows.
_PROBE_ROWS = 17


class Task(NamedTuple):
    """The data, and what a look at a few rows says of the model and the loss.

    Attributes:
        is_summed: The loss adds its rows up, so that batches of different sizes need rescaling.
        is_linear: The model is linear in its parameters, up to a final softmax or sigmoid.
        has_gauss_newton: The loss, and not the model's last activation, supplies the curvature.
    """

    x: Tensor
    y: Tensor
    is_summed: bool
    is_linear: bool
    has_gauss_newton: bool


def prepare(model: nn.Module, loss_fn: LossFunction, X: Any, y: Any, like: Tensor) -> Task:
    """Move the data to the device and dtype of ``like``, and refuse what would train wrongly."""
    x, y = _as_tensor("X", X, like), _as_tensor("y", y, like)
    if len(x) != len(y):
        raise ValueError(f"X has {len(x)} rows but y has {len(y)}. Give one target for each row.")
    if len(x) == 0:
        raise ValueError("X and y are empty. Give at least one row.")
    # A small set is never split, so its loss may hold per-row weights of its own.
    rows = slice(None) if len(x) <= MIN_ROWS else _probe_rows(x, y)
    with torch.enable_grad(), without_side_effects(like.device):
        target = y[rows]
        try:
            x, output = _run_model(model, x, rows, like.dtype)
            with _TargetWatch(target, y.shape) as watch:
                loss = scalar(loss_fn(output, target))
        except IndexError as error:
            raise ValueError(
                f"The model or the loss cannot index this data ({error}). Check the shapes, and "
                "number classes and embedding rows from 0 to one less than the model has."
            ) from error
        y = y.to(like.dtype) if watch.wants_reals and not _is_inexact(y) else y
        if not isinstance(output, Tensor) or output.shape[:1] != target.shape[:1]:
            return Task(x, y, getattr(loss_fn, "reduction", "") == "sum", False, False)
        is_summed = False
        if len(target) < len(y):
            twice = loss_fn(torch.cat([output] * 2), torch.cat([y[rows]] * 2))
            is_summed = bool((twice - 2 * loss).abs() < (twice - loss).abs())
        if not (loss.requires_grad and output.requires_grad):
            return Task(x, y, is_summed, False, False)
        trained = [p for p in model.parameters() if p.requires_grad]
        if _ends_in_link(output):
            is_one_layer = len(trained) <= 2 and sum(p.dim() == 2 for p in trained) == 1
            return Task(x, y, is_summed, is_one_layer, False)
        return Task(x, y, is_summed, not _is_curved(output, trained), _is_curved(loss, [output]))


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _as_tensor(name: str, data: Any, like: Tensor) -> Tensor:
    try:
        if not isinstance(data, Tensor):
            import numpy

            array = numpy.asarray(data)  # Copied, as torch refuses reversed or read-only arrays.
            data = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or a numeric array ({error})") from None
    if data.dim() == 0:
        raise ValueError(f"{name} is a single value. Give it one row for each sample.")
    if not _is_inexact(data):
        return data.to(like.device, torch.long)
    dtype = torch.promote_types(like.dtype, torch.cfloat) if data.is_complex() else like.real.dtype
    tensor = data.detach().to(dtype).to(like.device)
    if not tensor.sum().isfinite() and len(bad := (~tensor.isfinite()).nonzero()):
        raise ValueError(
            f"{name} has a NaN or an infinity in row {bad[0, 0].item()}, counting from 0, as "
            f"{dtype}. Remove, fill in or rescale such rows."
        )
    return tensor


def _probe_rows(x: Tensor, y: Tensor) -> list[int]:
    """With the extreme targets and indices, so that one out of range fails before any step."""
    rows = []
    for data in (y,) if _is_inexact(x) else (x, y):
        if data.numel() and not data.is_complex():
            rows += [int(place) // data[0].numel() for place in (data.argmin(), data.argmax())]
    return [*range(_PROBE_ROWS - len(rows)), *rows]


def _run_model(
    model: nn.Module, x: Tensor, rows: slice | list[int], dtype: torch.dtype
) -> tuple[Tensor, Any]:
    """Whole numbers in X are measurements, unless the model takes them only as indices."""
    if _is_inexact(x):
        return x, model(x[rows])
    try:
        output = model(x[rows].to(dtype))
    except (RuntimeError, IndexError):
        return x, model(x[rows])
    return x.to(dtype), output


class _TargetWatch(TorchFunctionMode):
    """Sees how the loss combines the output with the target, whichever way it is written."""

    def __init__(self, target: Tensor, shape: Sequence[int]) -> None:
        super().__init__()
        self._target, self._shape = target, tuple(shape)
        self.wants_reals = False

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        is_loss = func in _REAL_TARGET_LOSSES
        pair = [
            a for a in args[:2] if isinstance(a, Tensor) and a.shape[:1] == self._target.shape[:1]
        ]
        if len(pair) == 2 and (is_loss or getattr(func, "__name__", "") in _ARITHMETIC):
            other, target = sorted(pair, key=lambda tensor: not tensor.requires_grad)
            is_direct = is_loss or target is self._target or other.dim() != target.dim()
            if other.shape != target.shape and is_direct and not target.requires_grad:
                wanted = (self._shape[0], *other.shape[1:])
                raise ValueError(
                    f"The model's output has shape {wanted} but y has shape {self._shape}, so the "
                    f"loss would broadcast one against the other. Give y the shape {wanted}."
                )
            if is_loss and not _is_inexact(args[1]):
                self.wants_reals = True
                args = (args[0], args[1].to(args[0].dtype), *args[2:])
        return func(*args, **(kwargs or {}))


def _is_curved(value: Tensor, inputs: Sequence[Tensor]) -> bool:
    """Whether the derivatives of ``value`` vary with ``inputs``."""
    try:
        seed = torch.ones_like(value)
        slopes = torch.autograd.grad(value, inputs, seed, create_graph=True, allow_unused=True)
        varying = [slope for slope in slopes if slope is not None and slope.requires_grad]
        if not varying:
            return False
        seeds = [torch.randn_like(slope) for slope in varying]
        bends = torch.autograd.grad(varying, inputs, seeds, retain_graph=True, allow_unused=True)
    except RuntimeError:
        return True  # The first step will explain what cannot be differentiated.
    return any(bend is not None and bool((bend != 0).any()) for bend in bends)


def _ends_in_link(output: Tensor) -> bool:
    """Whether the output is a probability or its log, whose curvature Gauss-Newton would drop."""
    node = output.grad_fn
    while node is not None and node.name().startswith(_RESHAPES):
        node = node.next_functions[0][0]
    return node is not None and node.name().partition("Backward")[0] in _LINKS
