"""What the optimizer remembers between steps, and its checkpoint format."""

import copy
import io
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from enum import Enum
from typing import Any, NamedTuple

import torch

from torch_alas.core.clamping import Clamping
from torch_alas.core.records import plain, restored, saved, saved_as
from torch_alas.engine.adaptive.memory import Memory
from torch_alas.engine.adaptive.models import STATES
from torch_alas.engine.adaptive.plan import Plan, Reason
from torch_alas.engine.adaptive.trend import Trend
from torch_alas.engine.curvature.layers import OuterLayers
from torch_alas.engine.step.migrations import migrated
from torch_alas.engine.whitened.state import WhitenedState
from torch_alas.report import StepKind, StepRecord, StepStatus

FORMAT_VERSION = 4  # It rises with each change of the format, and `migrations` reads the older.
# Torch casts and garbles what is stored under a parameter's key, so the state has its own.
KEY = "alas"
_RECORDS = "route", "whitened"


@saved
class Route(Enum):
    """Which kind of step the adaptive variant takes. Each value is the reason, for the log."""

    CURVATURE = "the problem suits the batch's own curvature"
    WHITENED = "no batch has enough rows to fix the parameters"
    NO_CURVATURE = "the closure has no second derivative"


class State(NamedTuple):
    """All that an optimizer carries from step to step.

    Replaced whole at the end of a step, so that a step which raises changes nothing.

    Attributes:
        steps: Steps so far. It also seeds the optimizer's own random vectors.
        layout: The position and size of each trained parameter. When it changes, so does the
            problem, and everything below it here starts again.
        audited: Whether the closure has passed the checks of a first step.
        hessian: The latest Hessian method used.
        streak: Model-stationary iterations in a row.
        memory: The adaptive variant's own state.
        variant: The one that runs, once ``"auto"`` has chosen.
        route: Whether the adaptive variant takes whitened steps, once that is known.
        whitened: Their state.
        clamping: What it has seen of a user who undoes its steps. This alone is not saved.
    """

    steps: int = 0
    last_step: StepRecord | None = None
    layout: tuple[tuple[int, int], ...] = ()
    audited: bool = False
    hessian: str | None = None
    streak: int = 0
    converged: bool = False
    memory: Memory = Memory()
    variant: str | None = None
    route: Route | None = None
    whitened: WhitenedState | None = None
    clamping: Clamping = Clamping()

    @property
    def is_whitened(self) -> bool:
        return self.route in (Route.WHITENED, Route.NO_CURVATURE)

    def for_layout(self, layout: tuple[tuple[int, int], ...]) -> "State":
        return self if layout == self.layout else State(self.steps, self.last_step, layout)

    def restarted(self) -> "State":
        """Forget the problem so far."""
        return State(self.steps, self.last_step)

    def after(self, record: StepRecord, patience: int | None, audited: bool) -> "State":
        """Count the step, and apply the stopping rule."""
        streak = self.streak + 1 if record.status is StepStatus.STATIONARY else 0
        if record.status is StepStatus.SKIPPED:
            streak = self.streak
        converged = self.converged or (patience is not None and streak > patience)
        return self._replace(
            steps=self.steps + 1,
            last_step=record,
            audited=audited,
            hessian=record.hessian,
            variant=record.variant,
            streak=streak,
            converged=converged,
        )


def pack(state: State) -> dict[str, Any]:
    """Copy it into tensors and built-in types, which ``torch.load(weights_only=True)`` accepts."""
    packed = {"version": FORMAT_VERSION, **state._asdict(), "memory": _plain(state.memory)}
    del packed["clamping"]
    packed |= {name: plain(packed[name]) for name in _RECORDS}
    kinds = {kind: name for name, kind in STATES.items()}
    packed["memory"]["model_name"] = kinds.get(type(state.memory.model))
    if state.last_step is not None:
        names = {"kind": str(state.last_step.kind), "status": str(state.last_step.status)}
        packed["last_step"] = {**asdict(state.last_step), **names}
    return copy.deepcopy(packed)


def under_parameters(state: State, indices: Sequence[int]) -> dict[int, dict[str, bytes]]:
    """Give each parameter an entry of fixed shape, as ``torch.distributed.checkpoint`` wants."""
    stream = io.BytesIO()
    torch.save(pack(state), stream)
    return {i: {KEY: stream.getvalue() if i == indices[0] else b""} for i in indices}


def find(entries: Mapping[Any, Any]) -> Mapping[str, Any] | None:
    """Give the packed state among a ``state_dict``'s entries, in either form."""
    for entry in () if KEY in entries else entries.values():
        if isinstance(entry, Mapping) and entry.get(KEY):
            return torch.load(io.BytesIO(entry[KEY]), map_location="cpu", weights_only=True)
    return entries.get(KEY)


def unpack(packed: Mapping[str, Any] | None) -> State:
    if packed is None or "version" not in packed:
        raise ValueError(
            "This state_dict was not saved by ALAS. Load the model's weights alone, and start "
            "with a new optimizer."
        )
    if packed["version"] > FORMAT_VERSION:
        raise ValueError(
            f"This checkpoint has format version {packed['version']}, but this torch_alas reads "
            f"up to version {FORMAT_VERSION}. Upgrade torch_alas to load it."
        )
    # Versions before 4 lack the last fields, as the variant was always named and never whitened.
    fields = copy.deepcopy({name: packed[name] for name in State._fields if name in packed})
    fields |= {name: restored(fields.get(name), None) for name in _RECORDS}
    fields["layout"] = tuple(map(tuple, fields["layout"]))
    memory = migrated(fields["memory"], packed["version"], fields["hessian"])
    model = STATES.get(memory.pop("model_name"))
    kinds = {"trend": Trend, "plan": Plan, "layers": OuterLayers, "model": model}
    records = {key: _record(kind, memory[key]) for key, kind in kinds.items() if memory.get(key)}
    fields["memory"] = Memory(**memory | records)
    if record := fields["last_step"]:
        names = {"kind": StepKind(record["kind"]), "status": StepStatus(record["status"])}
        fields["last_step"] = StepRecord(**{**record, **names})
    return State(**fields)


saved_as(State, pack, unpack)


def _plain(value: Any) -> Any:
    """Give a record as a dictionary, with the records inside it too."""
    if not hasattr(value, "_asdict"):
        return value.value if isinstance(value, Reason) else value
    return {name: _plain(each) for name, each in value._asdict().items()}


def _record(kind: Any, fields: Mapping[str, Any]) -> Any:
    """Undo `_plain`."""
    types = kind.__annotations__
    values = {n: _record(types[n], v) if isinstance(v, dict) else v for n, v in fields.items()}
    return kind(**values | {n: Reason(values[n]) for n in values if types[n] is Reason})
