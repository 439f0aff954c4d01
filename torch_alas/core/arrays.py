"""The one way in for arrays: `as_tensor`, and the checks that every call makes of its result.

Neither pandas nor any other library of frames is imported.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import combinations
from numbers import Real
from typing import Any

import numpy
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torch_alas.core.limits import HOST, MAX_ENTRIES, require_count, require_memory

_PLAIN = {bool, int, float}
_SMALLER = "Pass a part of it."
# Torch has few operations on its wider unsigned integers.
_SIGNED = {torch.uint16: torch.int32, torch.uint32: torch.int64}
_TIMES = (
    "{name} holds dates or durations{where}, whose unit a number would lose. Convert them in a "
    'unit of your choice, as in (dates - dates.min()) / numpy.timedelta64(1, "D").'
)
# A column that keeps fewer distinct values than this over its range has lost what it measured.
_LEVELS = 1000
_NOISE = 1000  # A column that varies by fewer roundings than this is a constant that was computed.


def as_tensor(name: str, data: Any) -> Tensor:
    """Convert any array, frame, tensor or nested sequence of numbers, with no loss of digits.

    Whatever is masked or missing becomes NaN. The result stays on the data's device, and may share
    its memory, so it must not be written. Errors call the data by ``name``.
    """
    require_count(name, math.prod(shape_of(data)), "entries", MAX_ENTRIES, _SMALLER)
    if isinstance(data, Tensor):
        return _plain_tensor(name, data)
    array = _plain_array(name, _array(name, data, None))
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Torch has no read-only tensors.
        return torch.from_numpy(array)


def shape_of(data: Any) -> tuple[int, ...]:
    """Give as much of the shape as is known without reading the data."""
    if isinstance(data, Tensor) and data.is_nested:
        return (data.size(0),)
    return (len(data),) if isinstance(data, Sequence) else tuple(getattr(data, "shape", ()))


def labels_of(data: Any) -> list[Any] | None:
    """Give the names of a frame's columns, or None if it is no frame."""
    names = getattr(data, "column_names", None) or getattr(data, "columns", None)
    return None if names is None else list(names)


def require_aligned(named: Mapping[str, Any], axes: int = 1) -> None:
    """Refuse pandas objects with the same labels in two orders, as either pairing may be meant.

    Their first ``axes`` are compared.
    """
    labelled = {name: data for name, data in named.items() if hasattr(data, "iloc")}
    for (first, one), (second, other) in combinations(labelled.items(), 2):
        for mine, theirs in list(zip(one.axes, other.axes, strict=False))[:axes]:
            if len(mine) != len(theirs) or mine.equals(theirs):
                continue
            if mine.isin(theirs).all() and theirs.isin(mine).all():
                raise ValueError(
                    f"{first} and {second} have the same pandas index in two orders. To "
                    f"pair them by label, pass {first}.align({second}, join='left')[1] as "
                    f"{second}. To pair them by position, pass {second}.to_numpy()."
                )


def require_precision(
    name: str, rows: Tensor, dtype: torch.dtype, labels: Sequence[Any] | None = None
) -> None:
    """Refuse ``rows`` with a column that rounding to ``dtype`` would ruin, such as timestamps."""
    is_wider = rows.is_floating_point() and torch.promote_types(rows.dtype, dtype) != dtype
    if not (rows.numel() and (is_wider or rows.dtype in (torch.int32, torch.int64))):
        return
    table = rows.cpu().reshape(len(rows), -1)
    table = table.where(table.isfinite(), table.nanmedian(0)[0]) if is_wider else table.long()
    low, high = table.aminmax(dim=0)
    spread = (high - low).double()
    size = torch.maximum(low.double().abs(), high.double().abs())
    rounded = table.to(dtype)
    eps = torch.finfo(dtype).eps
    noise = _NOISE * torch.finfo(torch.float64).eps * size if is_wider else 0
    is_coarse = (spread > noise) & (spread < min(_LEVELS, eps**-0.5) * eps * size)
    is_ruined = is_coarse & (rounded.to(table.dtype) != table).any(0)
    if table.any() and not rounded.any():  # All of it has underflowed.
        is_ruined = size > 0
    for column in is_ruined.nonzero()[:1, 0].tolist():
        where = f", in column {labels[column] if labels else column!r}," * (table.shape[1] > 1)
        raise ValueError(
            f"{name}{where} runs from {low[column].item()!r} to {high[column].item()!r}, and "
            f"{dtype} has too little precision to tell such values apart. Centre and scale them "
            "first, or work in float64. If the rounding does no harm, convert them yourself."
        )


def _plain_tensor(name: str, tensor: Tensor) -> Tensor:
    if tensor.is_nested:
        raise TypeError(f"{name} is a nested tensor. Pad it to one shape, with to_padded_tensor.")
    if isinstance(tensor, MaskedTensor):
        values = tensor.get_data()
        values = values if values.is_floating_point() else values.double()
        tensor = values.where(tensor.get_mask(), math.nan)
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    if tensor.dtype is torch.uint64:
        return as_tensor(name, tensor.cpu().numpy()).to(tensor.device)
    tensor = tensor.detach()
    if tensor.dtype in _SIGNED:
        return tensor.to(_SIGNED[tensor.dtype])
    # Autograd refuses to save a tensor that was made in inference mode.
    return tensor.clone() if tensor.is_inference() else tensor


def _plain_array(name: str, array: numpy.ndarray) -> numpy.ndarray:
    """Give the array in a dtype, a byte order and strides that torch can share."""
    kind = array.dtype.kind
    size = array.dtype.itemsize
    dtype = numpy.dtype(f"{kind}{min(size, 16 if kind == 'c' else 8)}")
    if kind == "u" and size > 1:
        is_huge = size == 8 and array.max(initial=0) > numpy.iinfo("int64").max
        dtype = numpy.dtype("float64" if is_huge else f"i{min(2 * size, 8)}")
    has_whole_strides = all(step >= 0 and step % size == 0 for step in array.strides)
    if dtype == array.dtype and has_whole_strides and array.flags.aligned:
        return array
    require_memory(f"A copy of {name}", array.size * dtype.itemsize, HOST, _SMALLER)
    return array.astype(dtype, order="C")


def _array(name: str, data: Any, label: Any) -> numpy.ndarray:
    """Convert to numbers in any layout. ``label`` names the frame's column that ``data`` is."""
    if isinstance(data, Tensor):
        tensor = _plain_tensor(name, data).to_dense().cpu()
        return (tensor.float() if tensor.dtype is torch.bfloat16 else tensor).numpy(force=True)
    if isinstance(data, list | tuple):
        return _from_sequence(name, data, label)
    if (labels := labels_of(data)) is not None:
        return _from_frame(name, data, labels)
    if hasattr(data, "toarray"):
        data = data.toarray()
    if not isinstance(data, numpy.ndarray):
        require_memory(name, 8 * math.prod(shape_of(data)), HOST, _SMALLER)
    array = numpy.asanyarray(data)
    if isinstance(array, numpy.ma.MaskedArray) and not array.dtype.names:
        is_masked = numpy.ma.getmaskarray(array)
        values = _array(name, array.filled(0), label)
        return numpy.where(is_masked, _missing(values), values) if is_masked.any() else values
    return _numbers(name, numpy.asarray(array), label)


def _missing(values: numpy.ndarray) -> numpy.ndarray:
    """Give a NaN in a dtype that holds all the ``values`` exactly."""
    return numpy.full((1,) * values.ndim, math.nan, numpy.result_type(values.dtype, "float16"))


def _from_sequence(name: str, data: Sequence[Any], label: Any) -> numpy.ndarray:
    if set(map(type, data)) <= _PLAIN:
        return _numbers(name, numpy.array(data), label)
    if not any(isinstance(each, list | tuple) or hasattr(each, "shape") for each in data):
        return _numbers(name, numpy.array(data, dtype=object), label)
    size = sum(math.prod(shape_of(each)) for each in data)
    require_memory(name, 4 * size, HOST, _SMALLER)
    parts = []
    for place, each in enumerate(data):
        parts.append(_array(name if numpy.isscalar(each) else f"{name}[{place}]", each, label))
        if parts[-1].shape != parts[0].shape:
            raise ValueError(
                f"{name} must be numbers in an array of one shape, but its rows 0 and {place} have "
                f"the shapes {parts[0].shape} and {parts[-1].shape}. Pad them to one length."
            )
    return numpy.array(parts)


def _from_frame(name: str, frame: Any, labels: Sequence[Any]) -> numpy.ndarray:
    """Each column is read in its own dtype, so that a date among numbers is still seen."""
    if not labels:
        return numpy.empty((len(frame), 0))
    pairs = frame.items() if hasattr(frame, "iloc") else ((each, frame[each]) for each in labels)
    columns = [_array(name, column, label) for label, column in pairs]
    for label, column in zip(labels, columns, strict=True):
        if column.ndim > 1:
            raise TypeError(
                f"Each cell of {name}'s column {label!r} holds an array. Pass "
                f"numpy.stack({name}[{label!r}]), joined to any other columns by numpy.hstack."
            )
    return numpy.stack(columns, 1)


def _numbers(name: str, array: numpy.ndarray, label: Any) -> numpy.ndarray:
    if array.dtype.kind in "biufc":
        return array
    where = "" if label is None else f" in column {label!r}"
    if array.dtype.kind in "mM":
        raise TypeError(_TIMES.format(name=name, where=where))
    if array.dtype.names:
        raise TypeError(
            f"{name} is an array of records. Pass one field, as in {name}[{array.dtype.names[0]!r}]"
            ", or join several with numpy.lib.recfunctions.structured_to_unstructured."
        )
    if array.ndim == 1 and any(numpy.ndim(each) for each in array[:1]):  # Each cell holds an array.
        return _from_sequence(name, list(array), label)
    values = []
    for place, value in numpy.ndenumerate(array):
        if value is None or value is numpy.ma.masked or type(value).__name__ == "NAType":
            value = math.nan
        elif isinstance(value, numpy.datetime64 | numpy.timedelta64) or _is_time(value):
            raise TypeError(_TIMES.format(name=name, where=where))
        elif not isinstance(value, Real | Decimal | numpy.bool_):
            raise _no_number(name, value, place, label)
        is_whole = isinstance(value, int | numpy.integer | numpy.bool_) and abs(int(value)) < 2**63
        values.append(value if is_whole else float(value))
    return numpy.array(values).reshape(array.shape)


def _is_time(value: Any) -> bool:
    return hasattr(value, "isoformat") or hasattr(value, "total_seconds")


def _no_number(name: str, value: Any, place: tuple[int, ...], label: Any) -> TypeError:
    if not place:
        return TypeError(f"{name} must be numbers in an array, but has a {type(value).__name__}.")
    column = label if len(place) < 2 else place[1]
    where = "" if column is None else f" of column {column!r}"
    return TypeError(
        f"{name} has {str(value)!r} in row {place[0]}{where}, but must be numbers. Parse text with "
        "astype(float), or encode it: pandas.get_dummies for features, pandas.factorize for labels."
    )
