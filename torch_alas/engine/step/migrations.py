"""Reading the adaptive variant's memory from the checkpoints of earlier releases."""

from typing import Any

_Fields = dict[str, Any]
# The fields of `Memory` that every version has kept under the same names.
_SHARED = (
    "steps",
    "loss",
    "step",
    "gradient",
    "repeats",
    "changes",
    "peak_loss",
    "next_saddle_check",
)


def migrated(memory: _Fields, version: int, hessian: str | None) -> _Fields:
    """Give ``memory`` in the present format. ``hessian`` is the method of the latest step."""
    if version < 2:
        memory = _from_version_1(memory)
    return _from_version_2(memory, hessian) if version < 3 else memory


def _from_version_1(memory: _Fields) -> _Fields:
    """Version 1 kept the dense model's tensors beside the shared fields, and counted no changes."""
    dense = {name: memory[name] for name in ("hessian", "absolute", "diagonal")}
    changes = memory["steps"] if memory["has_varied"] else 0
    return {**memory, "changes": changes, "carried": {"dense": dense}}


def _from_version_2(memory: _Fields, hessian: str | None) -> _Fields:
    """Version 2 kept every model's state in one dictionary. The running model's carries over.

    Its plan held nothing of the loss's structure, so the next step makes one, on the same method.
    """
    carried = memory["carried"]
    trend = {k: v for k, v in carried.get("trend", {}).items() if k not in ("best", "pace")}
    name = hessian
    model = carried.get(hessian)
    if hessian == "kronecker" and model:
        model = {**model, "factors": carried["kronecker factors"]}
    elif hessian not in ("gauss-newton", "kronecker", "secant"):
        name = "exact"
        model = {k: memory[k] for k in ("damping", "scale", "good_run")}
        model |= {k: v for k, v in carried.get("dense", {}).items() if k != "pairs"}
    elif model:
        model = {k: v for k, v in model.items() if k != "peak"}
    plan: Any = {"method": name, "reason": "", "structure": {}} if memory["steps"] else None
    shared = {key: memory[key] for key in _SHARED if key in memory}
    return dict(shared, trend={"total": 0.0} | trend, plan=plan, model=model, model_name=name)
