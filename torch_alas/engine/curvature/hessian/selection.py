"""Choosing a Hessian method for an objective, and averaging its result over ranks."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.messages import LOG
from torch_alas.core.options import STRUCTURED
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures.graph import Graph
from torch_alas.engine.curvature.hessian.autograd import autograd_hessian
from torch_alas.engine.curvature.hessian.capacity import dense_fits
from torch_alas.engine.curvature.hessian.dense import DenseCurvature
from torch_alas.engine.curvature.hessian.differences import difference_product
from torch_alas.engine.curvature.hessian.krylov import KrylovCurvature
from torch_alas.engine.curvature.hessian.layered import NotLayered, layered_hessian
from torch_alas.engine.objective.evaluation import Objective, Point

# The layered Hessian is tried again after so many steps. A failed try costs about one.
_RETRY_EVERY = 50


class Limits(NamedTuple):
    """The parameter counts past which "auto" goes matrix-free."""

    autograd: int
    layered: int


def dense_limits(variant: str, parameters: FlatParameters) -> Limits:
    """Give the sizes up to which a dense Hessian pays. docs/scaling.md has the measurements.

    The published variants stay dense past the crossover, to keep their steps exact. So does a
    model that is not a net, where the two tie on time and exact Newton steps end in a handful.
    """
    at_crossover = variant == "adaptive" and parameters.is_net
    return Limits(100, 500) if at_crossover else Limits(200, 1000)


def is_small(parameters: FlatParameters, variant: str) -> bool:
    """Say whether there are few enough parameters for a dense Hessian."""
    return parameters.size <= dense_limits(variant, parameters).layered


def resume_method(method: str, previous: str | None, step: int) -> str:
    """Once "auto" has fallen back to products, retry seldom: a failed attempt costs a step."""
    if method in STRUCTURED:
        return "auto"
    is_resting = method == "auto" and previous == "matrix-free" and step % _RETRY_EVERY
    return "matrix-free" if is_resting else method


def build_curvature(
    objective: Objective, method: str, limits: Limits, own: bool, seed: int, previous: str | None
) -> DenseCurvature | KrylovCurvature:
    """Give the Hessian at the step's start: the batch's ``own``, or else the curvature sample's.

    ``previous`` is the method of the last step's.
    """
    size = objective.parameters.size
    device = objective.parameters.device
    if method == "auto" and (size > limits.layered or not dense_fits(size, device)):
        method = "matrix-free"
    if method == "matrix-free":
        return _matrix_free(objective, own, seed)
    dense = _dense(objective, method, limits, own, seed, previous)
    return dense or _matrix_free(objective, own, seed)


def _dense(
    objective: Objective, method: str, limits: Limits, own: bool, seed: int, previous: str | None
) -> DenseCurvature | None:
    """Build the dense Hessian, or give None if "auto" finds that products are cheaper."""
    parameters = objective.parameters
    general = method == "autograd" or parameters.size <= limits.autograd

    fell_back = False

    def measure(graph: Graph) -> Sequence[Tensor]:
        nonlocal fell_back
        if method != "autograd":
            try:
                return layered_hessian(graph, seed, previous == "layered"), parameters.zeros()
            except NotLayered as reason:
                if method == "layered":
                    raise ValueError(
                        f"hessian='layered' does not apply here: {reason}. Use hessian='auto', "
                        "which falls back by itself."
                    ) from None
                if previous in (None, "layered") and not fell_back:
                    LOG.info("The layered Hessian is refused: %s.", reason)
        size = parameters.size
        fell_back = True
        matrix = autograd_hessian(graph) if general else parameters.zeros(size, size)
        return matrix, parameters.zeros() + 1

    matrix, share = objective.total(own, measure, (parameters.size, parameters.size), ())
    # One rank's fallback is every rank's.
    fell_back = fell_back if objective.ranks.group is None else bool(share)
    if fell_back and not general:
        return None
    matrix = parameters.decay.added_to_hessian(matrix)
    return DenseCurvature(matrix, "autograd" if fell_back else "layered", objective.ranks.agree)


def _matrix_free(objective: Objective, own: bool, seed: int) -> KrylovCurvature:
    parameters = objective.parameters

    def multiply(vector: Tensor) -> Tensor:
        vector = objective.ranks.agree(vector)
        (product,) = objective.total(own, lambda graph: [graph.multiply(vector)], (len(vector),))
        return parameters.decay.added(product, vector)

    return KrylovCurvature(multiply, parameters.zeros(parameters.size), seed, objective.ranks.agree)


def fallback_curvature(
    objective: Objective, point: Point, method: str, limits: Limits, seed: int
) -> DenseCurvature | KrylovCurvature:
    """Replace a Hessian that is not finite, by ``"differences"`` or else by ``"none"``."""
    multiply = difference_product(objective, point) if method == "differences" else torch.zeros_like
    products = KrylovCurvature(multiply, point.x, seed, objective.ranks.agree, method)
    return products.dense() if len(point.x) <= limits.autograd else products
