"""PINNacle's backward step by Taylor-Hood finite elements, as a check on its reference."""

from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import ddot, div, dot, grad, mul

_VISCOSITY = 0.01
_PICARD_STEPS = 3  # Newton's method converges from there.
_NEWTON_STEPS = 5
_INSIDE = 1e-9  # A point on a wall moves this far in, so that an element holds it.


def solution(points: Any, cells: int = 20) -> Any:
    """Give u, v and p at the ``points``, from so many ``cells`` to a unit of length.

    The outlet is free, which keeps its pressure within 0.002 of the problem's 0.
    """
    mesh = skfem.MeshTri.init_tensor(*(np.linspace(0, n, n * cells + 1) for n in (4, 2)))
    mesh = mesh.remove_elements(mesh.elements_satisfying(lambda x: (x[0] < 2) & (x[1] > 1)))
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=4)
    pressure = velocity.with_element(skfem.ElementTriP1())
    values = _steady_flow(velocity, pressure)
    (u, scalar), (v, _) = velocity.split(values[: velocity.N])
    parts = []
    for some in np.array_split(_inside(points), 30):  # The search for elements is quadratic.
        probes = scalar.probes(some.T)
        parts.append(np.c_[probes @ u, probes @ v, pressure.probes(some.T) @ values[velocity.N :]])
    return np.concatenate(parts)


def _steady_flow(velocity: Any, pressure: Any) -> Any:
    walls = velocity.mesh.facets_satisfying(lambda x: x[0] < 4 - _INSIDE, boundaries_only=True)
    inlet = velocity.get_dofs(lambda x: x[0] < _INSIDE).all("u^1")
    heights = velocity.doflocs[1, inlet]
    values = np.zeros(velocity.N + pressure.N)
    values[inlet] = 4 * heights * (1 - heights)

    def momentum(u: Any, v: Any, at: Any) -> Any:
        advected = mul(grad(u), at.flow) + at.newton * mul(grad(at.flow), u)
        return _VISCOSITY * ddot(grad(u), grad(v)) + dot(advected, v)

    def source(v: Any, at: Any) -> Any:
        return at.newton * dot(mul(grad(at.flow), at.flow), v)

    divergence = skfem.BilinearForm(lambda u, q, _: -div(u) * q).assemble(velocity, pressure)
    for newton in [0.0] * _PICARD_STEPS + [1.0] * _NEWTON_STEPS:
        at = {"flow": velocity.interpolate(values[: velocity.N]), "newton": newton}
        block = skfem.BilinearForm(momentum).assemble(velocity, **at)
        matrix = sparse.bmat([[block, divergence.T], [divergence, None]], "csr")
        right = np.r_[skfem.LinearForm(source).assemble(velocity, **at), np.zeros(pressure.N)]
        values = skfem.solve(*skfem.condense(matrix, right, values, D=velocity.get_dofs(walls)))
    return values


def _inside(points: Any) -> Any:
    x, y = np.clip(points, _INSIDE, np.array([4, 2]) - _INSIDE).T
    is_on_step = y > 1 + 1e-6
    x = np.where(is_on_step, np.maximum(x, 2 + _INSIDE), x)
    y = np.where(~is_on_step & (x < 2 + _INSIDE), np.minimum(y, 1 - _INSIDE), y)
    return np.c_[x, y]
