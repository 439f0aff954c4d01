"""The optimizer's options, and the rules that they obey."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

from torch import Tensor

PUBLISHED_EPS = 1e-5
PUBLISHED = ("practical", "theory")  # They keep the paper's steps, so they refuse our extensions.
VARIANTS = ("auto", *PUBLISHED, "adaptive")  # The first step turns "auto" into one of the others.
STRUCTURED = ("gauss-newton", "kronecker")  # Not the exact Hessian, so for "adaptive" only.
HESSIANS = ("auto", "autograd", "layered", "matrix-free", *STRUCTURED)


class Options(NamedTuple):
    """The options that all parameter groups share."""

    lr: float
    variant: str
    hessian: str
    eps: float | None
    eta: float
    theta: float
    max_backtracks: int | None
    patience: int | None

    @property
    def tolerance(self) -> float:
        """Give the ε of the published tests."""
        return PUBLISHED_EPS if self.eps is None else self.eps

    def as_variant(self, variant: str) -> "Options":
        """Give the options that naming the ``variant`` would have given."""
        return self._replace(
            variant=variant, eps=default_eps({"variant": variant, "eps": self.eps})
        )


def is_number(value: object) -> bool:
    """Say whether ``value`` is one finite real number."""
    if isinstance(value, Tensor):
        return value.numel() == 1 and math.isfinite(value)
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_count(value: object) -> bool:
    """Say whether ``value`` is an integer, zero or more."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


_POSITIVE = (lambda value: is_number(value) and value > 0, "a finite number above 0")
_NON_NEGATIVE = (lambda value: is_number(value) and value >= 0, "a finite number, 0 or more")
_COUNT_OR_NONE = (lambda value: value is None or is_count(value), "None or an integer, 0 or more")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "lr": _NON_NEGATIVE,  # Warm-up and cosine schedules pass through zero.
    "variant": (lambda value: value in VARIANTS, f"one of {VARIANTS}"),
    "hessian": (lambda value: value in HESSIANS, f"one of {HESSIANS}"),
    "eps": (lambda value: value is None or _POSITIVE[0](value), f"None or {_POSITIVE[1]}"),
    "eta": _POSITIVE,
    "theta": (lambda value: is_number(value) and 0 < value < 1, "strictly between 0 and 1"),
    "max_backtracks": _COUNT_OR_NONE,
    "patience": _COUNT_OR_NONE,
    "weight_decay": _NON_NEGATIVE,
}


def default_eps(group: Mapping[str, Any]) -> float | None:
    """Only the adaptive variant has a test that needs no tolerance."""
    needs_one = group["eps"] is None and group["variant"] in PUBLISHED
    return PUBLISHED_EPS if needs_one else group["eps"]


def read_options(groups: Sequence[Mapping[str, Any]]) -> Options:
    """Validate parameter groups, and return the options that they share."""
    for group in groups:
        for name, (is_valid, expected) in _RULES.items():
            if not is_valid(group[name]):
                raise ValueError(f"{name} must be {expected}, but is {group[name]!r}.")
    shared, *others = ({**group, "eps": default_eps(group)} for group in groups)
    shared = {name: shared[name] for name in Options._fields}
    for group in others:
        for name, value in shared.items():
            if group[name] != value:
                raise ValueError(
                    f"{name} differs between parameter groups: {value!r} and {group[name]!r}. "
                    "ALAS takes one joint step, so give every group the same value; only "
                    "weight_decay and bounds may differ."
                )
    if shared["hessian"] in STRUCTURED and shared["variant"] in PUBLISHED:
        raise ValueError(
            f"hessian={shared['hessian']!r} is not the exact Hessian that the published variants "
            "need. Leave variant out, or pass variant='adaptive'."
        )
    # Built-in numbers, because a checkpoint with NumPy's needs weights_only=False.
    for name in ("lr", "eps", "eta", "theta"):
        shared[name] = None if shared[name] is None else float(shared[name])
    for name in ("max_backtracks", "patience"):
        shared[name] = None if shared[name] is None else int(shared[name])
    return Options(**shared)
