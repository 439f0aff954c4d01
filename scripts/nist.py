"""NIST's 54 certified fits, in float64: ALAS beside SciPy's solvers and torch's L-BFGS."""

import argparse
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor
from tqdm import tqdm

from scripts.harness.blas import checked_kernels
from scripts.harness.command import add_folder_arguments, run_command
from scripts.harness.nist_problems import MODELS, Regression, load
from scripts.harness.reporting import markdown_table
from torch_alas import ALAS, curve_fit

MAX_STEPS = 500
# A solver shows the parameters to its third argument after each step.
Solver = Callable[[Regression, Tensor, Callable[[Any], None]], None]


class Solved(NamedTuple):
    steps: int
    seconds: float


class _Ended(Exception):
    pass


def timed(solver: Solver, problem: Regression, start: Tensor) -> Solved | None:
    """What it took to reach the certified residual, with the checks off the clock."""
    began, steps, found = time.perf_counter(), 0, None

    def check(b: Any) -> None:
        nonlocal began, steps, found
        seconds, steps = time.perf_counter() - began, steps + 1
        if problem.is_solved(torch.as_tensor(b).detach()):
            found = Solved(steps, seconds)
        if found or steps == MAX_STEPS:
            raise _Ended
        began = time.perf_counter() - seconds

    with suppress(_Ended):
        solver(problem, start, check)
    return found


def torch_style(
    make: Callable[[list[Tensor]], Any], problem: Regression, start: Tensor, check: Any
) -> None:
    b = start.clone().requires_grad_()
    optimizer = make([b])

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = problem.residual(b)
        loss.backward()
        return loss

    while True:
        optimizer.step(closure)
        check(b)


def lbfgs(problem: Regression, start: Tensor, check: Any) -> None:
    """A step is one iteration, with its tolerances off and room for its line search."""
    settings: dict[str, Any] = dict(max_iter=1, max_eval=50, line_search_fn="strong_wolfe")
    make = partial(torch.optim.LBFGS, tolerance_grad=0, tolerance_change=0, **settings)
    with suppress(IndexError, RuntimeError):  # Its line search fails on overflow.
        torch_style(make, problem, start, check)


def trust_exact(problem: Regression, start: Tensor, check: Any) -> None:
    def on_arrays(function: Callable[[Tensor], Any]) -> Callable[[Any], Any]:
        return lambda b: function(torch.tensor(b)).numpy()

    with suppress(ValueError):  # It refuses a non-finite Hessian.
        optimize.minimize(
            on_arrays(problem.residual),
            start.numpy(),
            method="trust-exact",
            jac=on_arrays(partial(torch.autograd.functional.jacobian, problem.residual)),
            hess=on_arrays(partial(torch.autograd.functional.hessian, problem.residual)),
            callback=lambda b: check(b),
            options={"maxiter": MAX_STEPS, "gtol": 1e-14, "max_trust_radius": 1e12},
        )


def least_squares(problem: Regression, start: Tensor, check: Any, **options: Any) -> None:
    """On NumPy's arrays, with a Jacobian by complex steps, which is exact."""
    x, y, first = problem.x.numpy(), problem.y.numpy(), start.numpy()
    model: Any = problem.model

    def jacobian(b: Any) -> Any:
        if not np.array_equal(b, first):  # It is asked for once at each accepted point.
            check(b)
        moved = b + 1e-100j * np.eye(len(b))
        return np.stack([model(each, x).imag for each in moved], 1) * 1e100

    limits = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 100 * MAX_STEPS}
    with suppress(ValueError):  # It refuses a non-finite Jacobian.
        found = optimize.least_squares(
            lambda b: model(b, x) - y, first, jacobian, **limits, **options
        )
        check(found.x)


SOLVERS: dict[str, Solver] = {
    "ALAS adaptive": partial(torch_style, partial(ALAS, variant="adaptive")),
    "SciPy least_squares, trf": partial(least_squares, method="trf"),
    "SciPy least_squares, trf, scaled": partial(least_squares, method="trf", x_scale="jac"),
    "SciPy least_squares, lm": partial(least_squares, method="lm", x_scale="jac"),
    "SciPy trust-exact": trust_exact,
    "torch L-BFGS": lbfgs,
}


def certified_by_curve_fit(problem: Regression, start: Tensor) -> tuple[bool, bool]:
    """Whether it reaches the certified parameters, and the certified deviations, to four digits."""
    found = curve_fit(lambda x, *b: problem.model(torch.stack(b), x), problem.x, problem.y, start)
    is_solved = problem.is_solved(found.params) and found.params.allclose(problem.solution, 1e-4, 0)
    return is_solved and bool(found.converged), found.errors.allclose(problem.deviations, 1e-4, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    arguments = parser.parse_args()
    problems = {name: load(name, arguments.data) for name in MODELS}
    print(checked_kernels(), end="\n\n")
    warnings.simplefilter("ignore")
    fits = {f"{name}/{i + 1}": (p, p.starts[i]) for name, p in problems.items() for i in (0, 1)}
    rows = []
    for title, solver in SOLVERS.items():
        timed(solver, *fits["Misra1a/2"])  # For imports and first-call costs.
        runs = {name: timed(solver, *fit) for name, fit in tqdm(fits.items(), title, disable=None)}
        steps, seconds = zip(*filter(None, runs.values()), strict=True)
        missed = ", ".join(name for name, run in runs.items() if not run) or "none"
        costs = f"{median(steps):g}", max(steps), f"{1e3 * median(seconds):.1f}"
        rows.append([title, len(steps), *costs, missed])
    header = ["Solver", "Solved", "Median steps", "Most", "Median ms", "Missed (start)"]
    print(markdown_table(header, rows))
    checks = [certified_by_curve_fit(*fit) for fit in fits.values()]
    values, deviations = map(sum, zip(*checks, strict=True))
    print(f"\ncurve_fit has the certified values in {values}, and the deviations in {deviations}.")


if __name__ == "__main__":
    run_command(main)
