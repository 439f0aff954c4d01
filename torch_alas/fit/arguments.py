"""Checks of `fit`'s arguments, with what to write instead."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset

from torch_alas.options import is_count, is_number

_OWN_LOOP = "or write a loop with ALAS(model.parameters(), variant='adaptive').step."
_BUDGET = "fit stops by itself. To stop it sooner, pass max_steps, max_seconds or validation."
_INSTEAD = {
    "batch_size": f"fit chooses its batches, and bounds its memory. Leave it out, {_OWN_LOOP}",
    "epochs": _BUDGET,
    "max_epochs": _BUDGET,
    "max_iter": _BUDGET,
    "verbose": "Pass progress.",
    "validation_split": "Pass validation.",
    "validation_data": "Pass validation.",
}


def check_call(
    model: nn.Module, X: Any, y: Any, seconds: Any, steps: Any, options: Mapping[str, Any]
) -> None:
    for name in options.keys() & _INSTEAD.keys():
        raise TypeError(f"fit got an unexpected keyword argument {name!r}. {_INSTEAD[name]}")
    if isinstance(X, DataLoader | Dataset) and (y is None or isinstance(X, DataLoader)):
        raise TypeError(
            f"fit draws its own batches, so it takes no {type(X).__name__}. Pass all the rows as "
            f"X and y, as in fit(model, loss_fn, *dataset.tensors), {_OWN_LOOP}"
        )
    if y is None:
        raise TypeError("fit needs the targets too: fit(model, loss_fn, X, y).")
    if seconds is not None and not (is_number(seconds) and seconds > 0):
        raise ValueError(f"max_seconds must be None or a finite number above 0, not {seconds!r}.")
    if steps is not None and not is_count(steps):
        raise ValueError(f"max_steps must be None or an integer, 0 or more, not {steps!r}.")
    if isinstance(model, DistributedDataParallel) or options.get("process_group") is not None:
        raise ValueError(
            "fit runs in one process, as ranks would disagree on batch sizes and time. Call "
            "ALAS.step in a loop of your own for data-parallel training."
        )


def check_columns(X: Any, validation: Any) -> None:
    other: Any = validation[0] if isinstance(validation, tuple | list) else None
    if (
        hasattr(X, "columns")
        and hasattr(other, "columns")
        and list(X.columns) != list(other.columns)
    ):
        raise ValueError(
            f"The validation frame has the columns {list(other.columns)}, but X has "
            f"{list(X.columns)}. Use frame.reindex(columns=X.columns, fill_value=0)."
        )


def warn_of_untrained(loss_fn: object, trained: Sequence[Tensor]) -> None:
    if isinstance(loss_fn, nn.Module):
        known = set(trained)
        names = [n for n, p in loss_fn.named_parameters() if p.requires_grad and p not in known]
        if names:
            warnings.warn(
                f"fit leaves the loss's own parameters as they are: {', '.join(names)}. To train "
                "them, pass params=[*model.parameters(), *loss_fn.parameters()].",
                RuntimeWarning,
                stacklevel=3,
            )
