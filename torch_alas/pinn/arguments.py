"""Checks of `solve`'s arguments, with what to write instead."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from torch import Tensor, nn

from torch_alas.core.messages import warn
from torch_alas.core.options import is_number
from torch_alas.pinn.equations import Boundary

_FEW_LOOSE = 16  # Each costs a backward pass, and a whole step costs about this many.


def check_solve(model: nn.Module, equations: object, draw: object, conditions: object) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"solve's model must be a torch.nn.Module, not a {type(model).__name__}.")
    for name, value in ("equations", equations), ("draw", draw), ("conditions", conditions):
        if not (callable(value) or (name == "conditions" and value is None)):
            raise TypeError(
                f"{name} must be a function, since solve calls it many times, but is a "
                f"{type(value).__name__}. For fixed points, write a loop with ALAS.step."
            )


def read_boundaries(boundaries: Any) -> list[Boundary]:
    pairs = [] if boundaries is None else boundaries
    is_pairs = isinstance(pairs, tuple | list) and all(
        isinstance(pair, tuple | list) and len(pair) == 2 and all(map(callable, pair))
        for pair in pairs
    )
    if not is_pairs:
        raise TypeError(
            "boundaries must be a list of pairs of functions, as in [(residuals, draw)]. For "
            "residuals on fixed points, pass conditions."
        )
    return [Boundary(*pair) for pair in pairs]


def check_time(time: Any, points: Tensor) -> None:
    if time is None:
        return
    columns = points.reshape(len(points), -1).T
    if not (
        isinstance(time, Integral) and is_number(time) and -len(columns) <= int(time) < len(columns)
    ):
        raise ValueError(
            f"time must be the points' column that is time, from 0 to {len(columns) - 1}, or -1 "
            f"for the last, but is {time!r}. For a budget, pass max_seconds."
        )
    if columns[int(time)].min() == columns[int(time)].max():
        raise ValueError(f"time={time} names a column that draw gives one value. Name another.")


def warn_of_slow_layers(model: nn.Module, loose: Sequence[Tensor]) -> None:
    """A few coefficients among the ``loose`` parameters cost little."""
    known = set(loose)
    slow = {}
    for name, module in model.named_modules():
        own = module.parameters(recurse=False)
        mixes_rows = module.training and "BatchNorm" in type(module).__name__
        if count := sum(p.numel() for p in own if p in known) + _FEW_LOOSE * mixes_rows:
            name = name.partition(".parametrizations")[0]
            slow[f"{name or 'model'} ({type(model.get_submodule(name)).__name__})"] = count
    if sum(slow.values()) >= _FEW_LOOSE:
        warn(
            f"ALAS's solve has no fast path for these layers: {', '.join(slow)}. Its steps will be "
            "many times slower. Write them as products with a weight matrix, or as a scale or a "
            "shift for each unit, with no mixing of points; or freeze them, or use SineNet."
        )
