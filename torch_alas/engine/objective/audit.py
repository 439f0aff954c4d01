"""Checks of a closure that cost extra calls, and so run on a first step or after a failure."""

from typing import Any

from torch import Tensor

from torch_alas.engine.closures import diagnostics
from torch_alas.engine.closures.graph import Graph
from torch_alas.engine.objective.evaluation import Objective, Point
from torch_alas.engine.objective.rounding import rounding_error


def first_step(objective: Objective, point: Point) -> None:
    """Refuse a closure that is stale or not repeatable, and note a wrong second derivative."""
    objective.audited = True
    objective.ranks.mean(lambda: _refuse_stale(objective, point))
    complaint = unrepeatable(objective, point)
    if complaint:
        raise RuntimeError(complaint)
    objective.ranks.mean(lambda: _check_custom_functions(objective, point))


def unrepeatable(objective: Objective, point: Point) -> str | None:
    """Call the closure at the start again; if it differs by more than rounding, say so."""
    states = diagnostics.random_states()
    again = objective.loss_at(point.x)
    difference = abs(again - point.loss)
    if difference <= point.doubt or difference <= rounding_error(objective, point):
        return None
    return diagnostics.not_repeatable(point.loss, again, states != diagnostics.random_states())


def _refuse_stale(objective: Objective, point: Point) -> None:
    """An operation that is older than the step is suspect. If a write leaves it there, it is stale.

    A view of a parameter is old too, but a write renews it.
    """
    suspects = objective.findings.old_nodes

    def look(graph: Graph) -> None:
        if not suspects.isdisjoint(graph.nodes):
            raise ValueError(diagnostics.STALE_LOSS)

    if suspects:
        objective.move_to(point.x.clone())
        objective.each(True, look)


def _check_custom_functions(objective: Objective, point: Point) -> None:
    def multiply(vector: Tensor) -> Tensor:
        products: list[Any] = []
        objective.each(True, lambda graph: products.append(graph.multiply(vector)))
        return sum(products[1:], products[0])

    functions = objective.findings.custom_functions if objective.ranks.weight else set()
    if objective.box is not None:  # Differences that a bound has cut short would blame them.
        functions = set()
    complaint = diagnostics.wrong_curvature(functions, point.x, multiply, objective.local_gradient)
    if complaint:
        objective.notes["curvature"] = complaint
