"""Records of a run's state, to and from the types that ``weights_only=True`` can load."""

from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_alas.core.devices import has_float64

_Kind = TypeVar("_Kind", bound=type)
_Convert = Callable[[Any], Any]
# By the class's name, which is therefore part of a checkpoint's format.
_KINDS: dict[str, tuple[type, _Convert, _Convert]] = {
    "slice": (slice, lambda s: (s.start, s.stop, s.step), lambda fields: slice(*fields))
}
# The classes and the fields that earlier formats knew by other names.
_RENAMED = {
    "Tilt": "CausalWeights",
    "tilt": "causal",
    "witness": "check_batch",
    "witness_loss": "check_loss",
    "is_levelling": "tests_tolerance",
}


def saved(kind: _Kind) -> _Kind:
    """Let a ``NamedTuple`` or an ``Enum`` be saved, by its fields' or its members' names."""
    made: Any = kind
    if issubclass(kind, Enum):
        saved_as(kind, lambda member: member.name, lambda name: made[name])
    else:
        saved_as(kind, lambda record: record._asdict(), partial(_from_fields, made))
    return kind


def _from_fields(kind: Any, fields: dict[str, Any]) -> Any:
    """An older format may have fields that are gone, or that have other names now."""
    fields = {_RENAMED.get(name, name): value for name, value in fields.items()}
    return kind(**{name: value for name, value in fields.items() if name in kind._fields})


def saved_as(kind: type, to_fields: _Convert, from_fields: _Convert) -> None:
    assert kind.__name__ not in _KINDS, f"two saved classes are named {kind.__name__}"
    _KINDS[kind.__name__] = kind, to_fields, from_fields


def plain(value: Any) -> Any:
    name = type(value).__name__
    if name in _KINDS and type(value) is _KINDS[name][0]:
        return {"record": name, "fields": plain(_KINDS[name][1](value))}
    if type(value) in (tuple, list):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {key: plain(each) for key, each in value.items()}
    assert value is None or isinstance(value, Tensor) or type(value) in (bool, int, float, str), (
        name
    )
    return value


def restored(value: Any, device: torch.device | None) -> Any:
    """Undo `plain`. A generator's bytes stay on the host, as does float64 that ``device`` lacks."""
    if isinstance(value, Tensor) and device is not None:
        stays = value.dtype == torch.uint8 or (
            value.dtype == torch.float64 and not has_float64(device)
        )
        return value if stays else value.to(device)
    if type(value) in (tuple, list):
        return type(value)(restored(each, device) for each in value)
    if not isinstance(value, dict):
        return value
    if "record" in value:
        name: str = value["record"]
        _, _, build = _KINDS[_RENAMED.get(name, name)]
        return build(restored(value["fields"], device))
    return {key: restored(each, device) for key, each in value.items()}
