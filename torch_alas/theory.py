"""The paper's bounds, as functions of a problem's constants. They hold for ``variant="theory"``.

They assume no cap on backtracks, so leave ``max_backtracks`` at None.
docs/reference.md says which formula is followed where the paper gives two.
"""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

from torch_alas.core.options import is_count, is_number

__all__ = [
    "Constants",
    "Evaluations",
    "SampleSize",
    "expected_evaluations",
    "expected_iterations",
    "max_backtracks",
    "max_direction_norm",
    "min_decrease",
    "min_step_length",
    "patience_for",
    "sample_size",
]


@dataclass(frozen=True, kw_only=True)
class Constants:
    """A problem f = mean(fᵢ), and the method's settings. The other examples use these.

    Example::

        constants = Constants(
            gradient_lipschitz=3, hessian_lipschitz=8, gradient_bound=4, hessian_bound=3, eps=0.04
        )

    Attributes:
        gradient_lipschitz: L, for every fᵢ.
        hessian_lipschitz: L_H, for every fᵢ.
        gradient_bound: U_g ≥ ‖∇fᵢ‖ at every iterate.
        hessian_bound: U_H ≥ ‖∇²fᵢ‖ at every iterate. L is always valid.
        eps, eta, theta: As for `ALAS`.
        kappa_g, kappa_h: The sampling error allowed, as shares of ε and √ε. The point reached is
            ((1 + κ_g) ε, (1 + κ_H) √ε)-stationary for f.
    """

    gradient_lipschitz: float
    hessian_lipschitz: float
    gradient_bound: float
    hessian_bound: float
    eps: float = 1e-5
    eta: float = 1e-2
    theta: float = 0.9
    kappa_g: float = 0.5
    kappa_h: float = 0.5

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            if name in ("theta", "kappa_g", "kappa_h"):
                _check_share(name, value)
            else:
                _check_size(name, value, may_be_zero=name == "hessian_lipschitz")


class SampleSize(NamedTuple):
    """The rows that a batch needs. If that ``exceeds_data``, use the whole set: it is exact.

    Example::

        size = sample_size(constants, rows=50_000, loss_bound=1, p=0.9)
        print(50_000 if size.exceeds_data else size.rows)  # 50000
    """

    rows: int
    fraction: float
    exceeds_data: bool

    def __str__(self) -> str:
        text = f"{self.rows:.6g} rows, or {self.fraction:.4g} of the data"
        return text + ": more than the whole set, so use full batches" * self.exceeds_data


class Evaluations(NamedTuple):
    """Expected numbers of evaluations on a batch.

    Example::

        derivatives, functions = expected_evaluations(constants, gap=1, p=0.9)
    """

    derivatives: float
    functions: float


def min_step_length(constants: Constants) -> float:
    """Give c √ε: the least ‖αd‖ of an iteration that is not model stationary.

    Example::

        print(f"{min_step_length(constants):.4f}")  # 0.0618
    """
    return _step_constant(constants) * math.sqrt(constants.eps)


def min_decrease(constants: Constants) -> float:
    """Give η/6 · (c √ε)³: the least that such an iteration decreases its batch's loss.

    Example::

        print(f"{min_decrease(constants):.1e}")  # 3.9e-07
    """
    return constants.eta / 6 * min_step_length(constants) ** 3


def max_direction_norm(constants: Constants) -> float:
    """Give the most that ‖d‖ can be.

    Example::

        print(max_direction_norm(constants))  # 3
    """
    return max(constants.hessian_bound, math.sqrt(constants.gradient_bound))


def max_backtracks(constants: Constants) -> int:
    """Give ⌊j̄ + 1⌋: the most backtracks in an iteration that is not model stationary.

    Example::

        print(max_backtracks(constants))  # 47
    """
    total = constants.hessian_lipschitz + constants.eta
    ratio = constants.eps / constants.gradient_bound
    shortest = min(3 / total, math.sqrt(3 / total * ratio), 6 / total * ratio)
    return math.floor(max(0.0, math.log(shortest, constants.theta)) + 1 + 1e-9)


def sample_size(constants: Constants, rows: int, loss_bound: float, p: float) -> SampleSize:
    """Give the batch that makes uniform sampling accurate with probability ``p`` at each iteration.

    Example::

        print(sample_size(constants, rows=50_000, loss_bound=1, p=0.9).exceeds_data)  # True

    Args:
        constants: The problem's.
        rows: N, the size of the data set.
        loss_bound: f_up ≥ fᵢ at every iterate.
        p: In (0, 1).
    """
    if not (is_count(rows) and rows > 0):
        raise ValueError(f"rows must be an integer above 0, but is {rows!r}.")
    _check_size("loss_bound", loss_bound)
    _check_share("p", p)
    # 1 − p̂
    c = constants
    miss = (1 - p) / 4
    length = min_step_length(c)
    reach = max_direction_norm(c)
    worst_increase = c.gradient_bound * reach + c.gradient_lipschitz / 2 * reach**2  # U_L
    loss_error = c.eta / 24 * length**3  # δ_f
    needed = max(
        rows * (1 - (1 - miss) * c.eta * length**3 / 12 / (2 * miss * worst_increase)),
        16 * (loss_bound / loss_error) ** 2 * math.log(2 / miss),
        (c.gradient_bound / (c.kappa_g * c.eps) * (1 + math.sqrt(8 * math.log(1 / miss)))) ** 2,
        16 * (c.gradient_lipschitz / c.kappa_h) ** 2 / c.eps * math.log(2 * rows / miss),
    )
    return SampleSize(math.ceil(needed), needed / rows, needed > rows)


def expected_iterations(
    constants: Constants, gap: float, p: float, patience: int | None = None
) -> float:
    """Give a bound on the mean iterations to a stationary point, or with ``patience``, to the stop.

    Example::

        print(f"{expected_iterations(constants, gap=1, p=1):.1e}")  # 1.0e+07

    Args:
        constants: The problem's.
        gap: f(x₀) − f_low.
        p: The probability that a batch is accurate; 1 for full batches.
        patience: J, as for `ALAS`. This bound needs batches of the `sample_size` at the paper's
            ε̂ = ε · min((1 − κ_g) / (1 + κ_g), ((1 − κ_H) / (1 + κ_H))²), and not at ε.
    """
    _check_size("gap", gap, may_be_zero=True)
    if p != 1:
        _check_share("p", p)
    c = constants
    rate = p * c.eta / 24 * _step_constant(c) ** 3
    if patience is None:
        return gap / (rate * c.eps**1.5) + 1
    if not is_count(patience):
        raise ValueError(f"patience must be None or an integer, 0 or more, but is {patience!r}.")
    share = min((1 - c.kappa_g) / (1 + c.kappa_g), ((1 - c.kappa_h) / (1 + c.kappa_h)) ** 2)
    success = p ** (patience + 1)
    return (gap / (rate * (share * c.eps) ** 1.5) + patience + 1) / success if success else math.inf


def expected_evaluations(
    constants: Constants, gap: float, p: float, patience: int = 0
) -> Evaluations:
    """Give bounds on the mean evaluations until the stop, for `expected_iterations`'s arguments.

    Example::

        print(expected_evaluations(constants, gap=0, p=1).derivatives)  # 3.0
    """
    iterations = expected_iterations(constants, gap, p, patience)
    # Each iteration takes two gradients and a Hessian, then f̂(x) and a value for each trial.
    return Evaluations(3 * iterations, (max_backtracks(constants) + 2) * iterations)


def patience_for(confidence: float, p: float) -> int:
    """Give the least J with 1 − (1 − p)^(J+1) ≥ ``confidence``, that a stop is truly stationary.

    Example::

        print(patience_for(confidence=0.999, p=0.9))  # 2
    """
    _check_share("confidence", confidence)
    if p == 1:
        return 0
    _check_share("p", p)
    return max(0, math.ceil(math.log1p(-confidence) / math.log1p(-p) - 1e-9) - 1)


def _step_constant(constants: Constants) -> float:
    """Give c = min(c_nc, c_n, c_rn). The terms left out here are never the least."""
    lipschitz = constants.hessian_lipschitz
    backtracked = 3 * constants.theta / (lipschitz + constants.eta)
    return min(backtracked, 1 / (1 + math.sqrt(1 + lipschitz / 2)))


def _check_share(name: str, value: float) -> None:
    if not (is_number(value) and 0 < value < 1):
        raise ValueError(f"{name} must be strictly between 0 and 1, but is {value!r}.")


def _check_size(name: str, value: float, may_be_zero: bool = False) -> None:
    if not (is_number(value) and (value > 0 or (may_be_zero and value == 0))):
        bound = ", 0 or more" if may_be_zero else " above 0"
        raise ValueError(f"{name} must be a finite number{bound}, but is {value!r}.")
