"""Checks of a closure that cost extra calls, and so run on a first step or after a failure."""

from torch_alas.closures import diagnostics
from torch_alas.objective.evaluation import Objective, Point


def first_step(objective: Objective, point: Point) -> None:
    """Refuse a closure that disagrees with itself, and note a wrong second derivative."""
    objective.audited = True
    complaint = unrepeatable(objective, point)
    if complaint:
        raise RuntimeError(complaint)

    def check_custom_functions() -> None:
        graph = objective.graph(own=True) if objective.has_custom_functions else None
        complaint = graph and diagnostics.wrong_curvature(graph, point.x, objective.local_gradient)
        if complaint:
            objective.notes["curvature"] = complaint

    objective.ranks.mean(check_custom_functions)


def unrepeatable(objective: Objective, point: Point) -> str | None:
    """Call the closure at the start again; if it disagrees with itself, say so."""
    return diagnostics.unrepeatable(point.loss, objective.loss_at(point.x), point.precision)
