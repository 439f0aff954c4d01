"""Curvature from Hessian-vector products alone, in time and memory linear in the parameters."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.core.noise import random_vector
from torch_alas.engine.curvature.hessian.dense import DenseCurvature
from torch_alas.engine.curvature.interface import Agree, require_finite

Product = Callable[[Tensor], Tensor]

_MAX_PRODUCTS = 200  # One eigenpair may take so many, and so may one solve.
_BASIS_BYTES = 2**28  # A Lanczos basis is cut short to fit in this.
_MIN_BASIS = 32  # A shorter basis would miss negative curvature.
_CHECK_EVERY = 8  # Products between convergence tests, each of which waits for the device.


class KrylovCurvature:
    """A `Curvature` that is only ever multiplied by.

    Its tolerance follows from the dtype, and is tight enough that small problems take the dense
    steps. On large ones the cap on products binds first, and the smallest eigenvalue is an
    estimate from above.
    """

    def __init__(
        self,
        multiply: Product,
        like: Tensor,
        seed: int,
        agree: Agree = Tensor.detach,
        method: str = "matrix-free",
    ) -> None:
        self.multiply = multiply
        self.method = method
        self._like = like
        self._seed = seed
        self.agree = agree
        self._tolerance = torch.finfo(like.dtype).eps ** 0.75

    def confined(self, confine: Product) -> "KrylovCurvature":
        """Set to zero the rows and columns that ``confine`` holds."""

        def multiply(vector: Tensor) -> Tensor:
            return confine(self.multiply(confine(vector)))

        return KrylovCurvature(multiply, self._like, self._seed, self.agree, self.method)

    def min_eigenvalue(self) -> float:
        return self._min_eigenpair[0]

    def min_eigenvector(self) -> Tensor:
        return self._min_eigenpair[1]

    @cached_property
    def _min_eigenpair(self) -> tuple[float, Tensor]:
        # A start from the gradient would miss curvature that is orthogonal to it.
        start = random_vector(self._like, self._seed)
        basis = start.new_empty(_basis_size(start, _MAX_PRODUCTS), len(start))
        for projected, remainder in _lanczos(self.multiply, start, basis, self.agree):
            values, vectors = torch.linalg.eigh(projected)
            ends = torch.stack([values[0], values[-1], vectors[-1, 0]])
            lowest, highest, last = self.agree(ends).tolist()
            if remainder * abs(last) <= self._tolerance * max(-lowest, highest):
                break
        return lowest, narrow(vectors[:, 0], start) @ basis[: len(values)]

    def solve(self, right_side: Tensor, shift: float) -> Tensor:
        """Solve by conjugate gradients. Every iterate descends, so stopping early is safe."""
        scale = right_side.norm()
        residual = direction = right_side / scale  # Unit size, so that squares do not underflow.
        solution = torch.zeros_like(residual)
        square = residual.dot(residual)
        running = square > 0
        for count in range(1, _MAX_PRODUCTS + 1):
            product = self.multiply(direction).add(direction, alpha=shift)
            curvature = direction.dot(product)
            # Curvature that is not positive means that the eigenvalue estimate was too high.
            running = running & (curvature > 0)
            length = torch.where(running, square / curvature, 0.0)
            solution = solution + length * direction
            residual = residual - length * product
            previous = square
            square = residual.dot(residual)
            running = running & (square > self._tolerance**2)
            direction = torch.where(running, residual + square / previous * direction, 0.0)
            if count % _CHECK_EVERY == 0:
                going_on, size = self.agree(torch.stack([running.to(square), square])).tolist()
                require_finite(size)
                if not going_on:
                    break
        return solution * scale

    def dense(self) -> DenseCurvature:
        """Give the whole matrix, for a problem no larger than a subspace would be."""
        matrix = torch.stack([self.multiply(row) for row in torch.ones_like(self._like).diag()])
        return DenseCurvature((matrix + matrix.T) / 2, self.method, self.agree)

    def subspace(self, gradient: Tensor, steps: int, extra: Tensor | None) -> tuple[Tensor, Tensor]:
        """Give the Hessian in the span of ``extra`` and ``steps`` Krylov vectors, and a basis."""
        steps = _basis_size(gradient, steps)
        basis = gradient.new_empty(steps + 1, len(gradient))
        *_, (projected, _) = _lanczos(self.multiply, gradient, basis[:steps], self.agree)
        size = len(projected)
        if extra is not None and size < len(gradient):
            rest, _ = _orthogonalise(extra / extra.norm(), basis[:size])
            if self.agree(rest.norm()) > math.sqrt(self._tolerance):
                basis[size] = rest / rest.norm()
                size += 1
                row = widen(basis[:size] @ self.multiply(basis[size - 1]))
                require_finite(row.sum().item())
                projected = torch.cat([torch.nn.functional.pad(projected, (0, 1)), row[None]])
        return projected + projected.tril(-1).T, basis[:size]


def _basis_size(vector: Tensor, wanted: int) -> int:
    fitting = max(_MIN_BASIS, _BASIS_BYTES // (len(vector) * vector.element_size()))
    return min(wanted, fitting, len(vector))


def _orthogonalise(vector: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Apply Gram-Schmidt against ``basis``'s rows twice, as once leaves rounding."""
    weights = basis @ vector
    vector = vector - weights @ basis
    return vector - (basis @ vector) @ basis, weights


def _lanczos(
    multiply: Product, start: Tensor, basis: Tensor, agree: Agree
) -> Iterator[tuple[Tensor, float]]:
    """Fill the rows of ``basis`` with an orthonormal Krylov basis.

    Every few products, yield the lower half of the tridiagonal projection, and the norm of what
    it leaves out. Ends early at a breakdown, where the subspace is invariant.
    """
    noise = 16 * torch.finfo(start.dtype).eps
    vector = start / start.abs().max()
    vector = vector / vector.norm()
    largest = start.new_zeros(())
    diagonal = []
    below = []
    for count in range(1, len(basis) + 1):
        basis[count - 1] = vector
        product = multiply(vector)
        largest = torch.maximum(largest, product.norm())
        rest, weights = _orthogonalise(product, basis[:count])
        norm = rest.norm()
        alive = norm > noise * largest
        vector = torch.where(alive, rest / norm, 0.0)
        diagonal.append(weights[-1])
        below.append(norm * alive)
        if count % _CHECK_EVERY and count < len(basis):
            continue
        bands = widen(agree(torch.stack(diagonal + below))).view(2, -1)
        norms = bands[1].tolist()
        require_finite(sum(norms))
        size = norms.index(0.0) + 1 if 0.0 in norms else count
        yield bands[0, :size].diag() + bands[1, : size - 1].diag(-1), norms[size - 1]
        if norms[size - 1] == 0:
            return
