"""Calling the user's ``metric`` with the targets in the form that it was written for."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from torch import Tensor

from torch_alas.core.internals import tree_map_only
from torch_alas.engine.closures.pairing import PAIRED, Pairing
from torch_alas.engine.closures.trials import error_of

Metric = Callable[[Any, Any], Any]


def measure_metric(metric: Metric, outputs: Any, forms: Sequence[Any]) -> float:
    """Give the metric's value on the first of the targets' ``forms`` that it can take.

    `fit` may have reshaped y for the loss, and the metric may be written for either shape.
    """
    *others, last = sorted(forms, key=lambda form: len(forms) > 1 and _pairs(metric, outputs, form))
    values: list[float] = []
    for form in others:
        if error_of(lambda: values.append(_value(metric, outputs, form))) is None:  # noqa: B023
            return values[0]
    return _value(metric, outputs, last)


def _pairs(metric: Metric, outputs: Any, targets: Tensor) -> bool:
    """Only a metric that pairs every output with every target can take more of one than the other.

    This shows in NumPy too, and costs no table of all the pairs.
    """
    fewer = tree_map_only(Tensor, lambda each: each[:2].clone(), outputs)
    return error_of(lambda: metric(fewer, targets[:3].clone())) is None


def _value(metric: Metric, outputs: Any, targets: Tensor) -> float:
    with Pairing() as pairing:
        found = metric(outputs, targets)
    if rows := pairing.rows_in(found):
        raise ValueError(PAIRED.format(name="metric", rows=rows))
    with suppress(TypeError, ValueError, RuntimeError):
        return float(found)
    raise TypeError(
        "metric must give one number for all the held-out rows, where lower is better, but gave a "
        f"{type(found).__name__} that is not one. Reduce it, as with .mean()."
    )
