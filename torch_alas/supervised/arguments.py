"""Checks of `fit`'s arguments, with what to write instead."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import nn
from torch.utils.data import DataLoader

from torch_alas.core.options import is_number
from torch_alas.supervised.data.loading import READ_ONCE, is_dataset

_OWN_LOOP = "or write a loop with ALAS(model.parameters()).step."
_BUDGET = "fit stops by itself. To stop it sooner, pass max_steps, max_seconds or validation."
_INSTEAD = {
    "batch_size": "fit chooses its batches. Leave it out, or pass a DataLoader that has it.",
    "epochs": _BUDGET,
    "max_epochs": _BUDGET,
    "max_iter": _BUDGET,
    "verbose": "Pass progress.",
    "validation_split": "Pass validation.",
    "validation_data": "Pass validation.",
}


def check_fit(model: nn.Module, X: Any, y: Any, options: Mapping[str, Any]) -> None:
    if not hasattr(model, "modules"):
        raise TypeError(
            f"fit's model must be a torch.nn.Module, not a {type(model).__name__}. Wrap it in one "
            f"that holds its tensors as nn.Parameter, {_OWN_LOOP}"
        )
    for name in options.keys() & _INSTEAD.keys():
        raise TypeError(f"fit got an unexpected keyword argument {name!r}. {_INSTEAD[name]}")
    if isinstance(X, DataLoader) and y is not None:
        raise TypeError(
            "A DataLoader's rows hold their own targets. Call fit(model, loss_fn, loader)."
        )
    if y is None and isinstance(X, Iterator) and not is_dataset(X):
        raise TypeError(READ_ONCE)
    if y is None and not (is_dataset(X) and _has_rows(X)):
        raise TypeError(
            "fit needs the targets too: fit(model, loss_fn, X, y). Or pass a Dataset or a "
            "DataLoader of pairs (x, y)."
        )


def _has_rows(data: Any) -> bool:
    """A pair (X, y) has none, and neither has a list of X's rows."""
    if not (isinstance(data, tuple | list) and data):
        return True
    is_row = isinstance(data[0], Mapping) or (
        isinstance(data[0], tuple | list) and len(data[0]) == 2
    )
    # A list of two numbers is a row of X, and a pair is written as a tuple.
    return is_row and not (isinstance(data[0], list) and all(map(is_number, data[0])))


def check_validation(validation: Any) -> None:
    is_share = is_number(validation) and 0 < validation < 1
    if not (
        validation is None or is_share or _is_pair(validation) or is_held_out_dataset(validation)
    ):
        shown = repr(validation) if is_number(validation) else f"a {type(validation).__name__}"
        raise ValueError(
            "validation must be a fraction strictly between 0 and 1, a pair (X, y), or a dataset, "
            f"not {shown}."
        )


def is_held_out_dataset(validation: Any) -> bool:
    """A sequence of two or three is X, y and any weights, and only a longer list is of rows."""
    is_short = isinstance(validation, tuple) or (
        isinstance(validation, list) and len(validation) <= 3
    )
    return is_dataset(validation) and not is_short


def _is_pair(validation: Any) -> bool:
    return isinstance(validation, tuple | list) and len(validation) in (2, 3)


def check_metric(metric: object, has_held_out_rows: bool) -> None:
    if metric is not None and not callable(metric):
        raise TypeError(
            f"metric must be a function of the outputs and the targets, not {metric!r}. For the "
            "error rate, pass lambda outputs, y: (outputs.argmax(1) != y).float().mean()."
        )
    if metric is not None and not has_held_out_rows:
        raise ValueError("metric is measured on held-out rows. Pass validation too, such as 0.2.")


def check_columns(X: Any, y: Any, validation: Any) -> None:
    """Columns are read by position, so each validation frame must have its training frame's."""
    if _is_pair(validation):
        _compare_columns("X", X, validation[0])
        _compare_columns("y", y, validation[1])


def _compare_columns(name: str, data: Any, other: Any) -> None:
    if hasattr(data, "columns") and hasattr(other, "columns"):
        if list(data.columns) != list(other.columns):
            raise ValueError(
                f"The validation frame has the columns {list(other.columns)}, but {name} has "
                f"{list(data.columns)}. Use frame.reindex(columns={name}.columns, fill_value=0)."
            )
    elif isinstance(data, Mapping) and isinstance(other, Mapping):
        for key in data.keys() & other.keys():
            _compare_columns(f"{name}[{key!r}]", data[key], other[key])
    elif isinstance(data, tuple | list) and isinstance(other, tuple | list):
        for index, (mine, theirs) in enumerate(zip(data, other, strict=False)):
            if hasattr(mine, "columns"):
                _compare_columns(f"{name}[{index}]", mine, theirs)


def default_parameters(model: nn.Module, loss_fn: object) -> list[nn.Parameter]:
    """Give the model's parameters and the loss's own, such as a noise level.

    Those of torch's layers in a loss are left out, as they may be a fixed net's, as in a
    perceptual loss.
    """
    found = list(model.parameters())
    for module in loss_fn.modules() if isinstance(loss_fn, nn.Module) else ():
        is_container = isinstance(module, nn.ParameterList | nn.ParameterDict)
        if module is loss_fn or is_container or not type(module).__module__.startswith("torch."):
            found += [p for p in module.parameters(recurse=False) if p.requires_grad]
    return list(dict.fromkeys(found))
