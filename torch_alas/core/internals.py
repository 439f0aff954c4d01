"""Torch's private names: those of autograd's nodes, what the nodes save, and a few functions.

This is the place to look after a new release of torch. A reader gives None for what a node no
longer saves, so that the change shows as a fallback. Beyond this file, only the rest of
`torch_alas.engine.closures` touches anything private, and only to switch or intercept it.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode
from torch.utils.data._utils.collate import collate as collate
from torch.utils.data._utils.collate import default_collate_fn_map as default_collate_fn_map

tree_leaves = _pytree.tree_leaves
tree_map = _pytree.tree_map
tree_map_only = _pytree.tree_map_only
run_eagerly = torch._disable_dynamo
Operations = frozenset[str]


def _named(names: str) -> Operations:
    return frozenset(names.split())


ABS, ADD, DIV, MUL, POW, STACK = map(_named, ("Abs", "Add", "Div", "Mul", "Pow", "Stack"))
TANH, SIGMOID, RELU, LOG_SOFTMAX = map(_named, ("Tanh", "Sigmoid", "Relu", "LogSoftmax"))
MSE, NORM, CONVOLUTION = map(_named, ("MseLoss", "LinalgVectorNorm", "Convolution"))
WEIGHT_NORM, CHECKPOINT = map(_named, ("WeightNormInterface", "CheckpointFunction"))
SUMS = _named("Add Rsub Sub")
JOINS = _named("Cat Stack")
MEAN, SUM = map(_named, ("Mean", "Sum"))
FUSED_LINEAR = _named("Linear")  # Apple's MPS has it in place of a product.
NLL = _named("NllLoss NllLoss2D")
TRANSPOSES = _named("Permute T Transpose")
LAYERS = _named("Addmm Mm Mv")
PRODUCTS = _named("Bmm Dot Mm Mul Mv")  # These take two inputs, and are linear in each.
LINKS = _named("Log LogSoftmax Sigmoid Softmax")  # They give a probability, or its log.
LOG_LOSSES = _named("BinaryCrossEntropy BinaryCrossEntropyWithLogits Log LogSigmoid LogSoftmax")
SATURATING = _named("BinaryCrossEntropyWithLogits LogSoftmax")  # Curved, though it may round to 0.
# These add up a function of each entry, or of each row's entries.
ROW_LOSSES = _named("BinaryCrossEntropyWithLogits HuberLoss MseLoss NllLoss SmoothL1Loss")
ENTRY_LOSSES = ROW_LOSSES - NLL
SQUASHING = TANH | SIGMOID
# These are flat towards both ends of their range, towards its floor, or towards its ceiling.
BOUNDED = _named("Clamp Erf Hardsigmoid Hardtanh Sigmoid Softmax Tanh")
FLOORED = _named("Celu ClampMin Elu Exp Gelu Hardswish Mish Relu Silu Softplus")
CAPPED = _named("ClampMax")
# These keep their input's entries in order, if they keep them all.
VIEWS = _named("Alias Clone Reshape ReshapeAlias Select Slice Squeeze UnsafeView Unsqueeze View")
# These are linear in all their inputs together.
LINEAR = (
    VIEWS
    | TRANSPOSES
    | _named(
        "Add Cat Copy CopySlices Diagonal Expand Gather Index IndexPut IndexSelect MaskedFill "
        "MaskedSelect Mean Neg Rsub Split SplitWithSizes Stack Sub Sum ToCopy Trace Unbind Where"
    )
)
# In these, each entry of the result depends on the same entry of each input alone.
ELEMENTWISE = _named(
    "Abs Acos Add Alias Asin Asinh Atan Atan2 Atanh Clamp ClampMax ClampMin Clone Cos Cosh Div Erf "
    "Erfc Exp Exp2 Expm1 Hypot I0 Lerp Lgamma Log Log10 Log1P Log2 Logaddexp Maximum Minimum Mul "
    "Neg Pow Reciprocal Relu Rsqrt Rsub Sigmoid Sin Sinc Sinh Softplus SpecialErfcx Sqrt Sub Tan "
    "Tanh ToCopy Where Xlogy"
)
CASTS = _named("ToCopy")
DIAGONAL = _named("Diag DiagEmbed")
# A weight may be computed from parameters by these.
OF_WEIGHTS = (
    VIEWS
    | TRANSPOSES
    | DIAGONAL
    | _named(
        "Abs Add Clamp ClampMin Div Exp Expand LinalgVectorNorm Mean Mm Mul Neg Norm Pow "
        "Reciprocal Rsqrt Rsub Sigmoid Softplus Sqrt Sub Sum Tanh WeightNormInterface"
    )
)
PIECEWISE_LINEAR = _named(
    "Abs Amax Amin Clamp ClampMax ClampMin Hardtanh LeakyRelu Max Maximum Min Minimum Relu "
    "Threshold Where"
)
# Where each operation saves its inputs, in their order.
_INPUTS = {
    "Addmm": ("", "mat1", "mat2"),
    "Bmm": ("self", "mat2"),
    "Dot": ("self", "tensor"),
    "Mm": ("self", "mat2"),
    "MseLoss": ("self", "target"),
    "Mul": ("self", "other"),
    "Mv": ("self", "vec"),
    "WeightNormInterface": ("v", "g"),
}


def name_of(node: Any) -> str:
    """Give the operation's name, such as "Addmm"."""
    return _name_of(node.__class__)


@cache
def _name_of(kind: Any) -> str:
    return kind.__name__.partition("Backward")[0]


def is_a(node: Any, operations: Operations) -> bool:
    return _name_of(node.__class__) in operations


def _saved(node: Any, name: str) -> Any:
    return getattr(node, f"_saved_{name}", None)


def saved_input(node: Any, slot: int = 0) -> Tensor | None:
    saved = _saved(node, _INPUTS.get(name_of(node), ("self",))[slot])
    return saved if isinstance(saved, Tensor) else None  # It may be a plain number.


def saved_result(node: Any) -> Tensor | None:
    return _saved(node, "result")


def off_centre(node: Any) -> Tensor | None:
    """For one of the `BOUNDED`, give a tensor that is positive in the upper half of its range."""
    if (result := saved_result(node)) is not None:
        return result if is_a(node, TANH) else result - 0.5
    ends = [_saved(node, name) for name in ("min", "max", "min_val", "max_val")]
    limits = [end for end in ends if end is not None]
    source = saved_input(node)
    return None if source is None else source - sum(limits) / max(1, len(limits))


def saved_axis(node: Any) -> int:
    axis: int = node._saved_dim
    return axis - 2**64 if axis >= 2**63 else axis  # It is kept unsigned.


def slice_start(view: Tensor) -> int | None:
    """Give where ``view`` begins on the axis that it was sliced from, if it is a slice."""
    return _saved(view.grad_fn, "start")


def is_square(node: Any) -> bool:
    exponent = _saved(node, "exponent") if is_a(node, POW) else None
    return isinstance(exponent, int | float) and exponent == 2


def is_sum(loss: Any) -> bool:
    """Say whether a built-in loss's node has ``reduction="sum"``."""
    return bool(_saved(loss, "reduction") == 2)


def is_mean(loss: Any) -> bool:
    """Say whether a built-in loss's node has ``reduction="mean"``."""
    return bool(_saved(loss, "reduction") == 1)


def is_euclidean(norm: Any) -> bool:
    """Say whether it is the 2-norm, in a shape that broadcasts against its input."""
    keeps_axes = _saved(norm, "keepdim") or shape_of(norm).numel() == 1
    return bool(_saved(norm, "ord") == 2 and keeps_axes)


def flips(transpose: Any) -> bool:
    """Say whether one of the `TRANSPOSES` swaps a matrix's axes."""
    return name_of(transpose) != "Permute" or transpose._saved_dims[0] % 2 == 1


def results_of(node: Any) -> Sequence[Any]:
    """Give the ``shape`` and ``dtype`` of each of the operation's results."""
    return node._input_metadata


def shape_of(node: Any, slot: int = 0) -> torch.Size:
    return torch.Size(node._input_metadata[slot].shape)


def leaf_of(node: Any) -> Tensor | None:
    """Give the tensor whose gradient ``node`` accumulates, if that is what it does."""
    return getattr(node, "variable", None)


def function_of(node: Any) -> Any:
    """Give the ``autograd.Function`` class that made ``node``, or None."""
    return getattr(node, "_forward_cls", None)


def moment_of(node: Any = None) -> int:
    """Give when ``node`` was made, or else the present. Each thread has a count of its own."""
    return torch._C._autograd._get_sequence_nr() if node is None else node._sequence_nr()


def run_backward(outputs: Any, seeds: Any, inputs: Any, create_graph: bool) -> Any:
    """Run ``torch.autograd.grad`` on tuples, without its checks, which slow a small net."""
    return torch.autograd.Variable._execution_engine.run_backward(
        outputs, seeds, True, create_graph, inputs, True, accumulate_grad=False
    )


def named_arguments(
    operation: Any, args: Sequence[Any], kwargs: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """Give a dispatched operation's name, without outer underscores, and its arguments by name."""
    schema = getattr(operation, "_schema", None)
    if schema is None or not schema.name.startswith("aten::"):
        return "", {}
    names = (each.name for each in schema.arguments)
    return schema.name[6:].strip("_"), dict(zip(names, args, strict=False)) | kwargs


def foreach(name: str) -> Any:
    """Give torch's operation of that ``name`` on lists of tensors."""
    return getattr(torch, f"_foreach_{name}")


def version(tensor: Any) -> int:
    """Give a number that changes whenever ``tensor`` is written in place."""
    return int(tensor._version)


def base_of(tensor: Tensor) -> Tensor:
    """Give the tensor of which this is a view, or else itself."""
    return tensor if tensor._base is None else tensor._base


def has_hooks(owner: Tensor | nn.Module) -> bool:
    """Say whether a hook can change a tensor's gradient, or a module's result or gradient."""
    if isinstance(owner, Tensor):
        return bool(owner._backward_hooks)
    names = "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"
    return any(getattr(owner, name) for name in names)


def onednn_linear(matrix: Tensor, x: Tensor) -> Tensor | None:
    """Give ``matrix`` ``x``ᵀ by oneDNN, or None where this build of torch cannot."""
    mkldnn = torch.backends.mkldnn
    is_usable = mkldnn.is_available() and mkldnn.enabled and torch.backends.mkl.is_available()
    if not (is_usable and hasattr(torch.ops.mkldnn, "_linear_pointwise")):
        return None
    return torch.ops.mkldnn._linear_pointwise(matrix, x, None, "none", [], "")
