"""NIST's 54 certified fits, in float64: ALAS beside SciPy's trust-exact and torch's L-BFGS."""

import argparse
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from scipy.optimize import minimize
from torch import Tensor
from tqdm import tqdm

from scripts.harness.command import add_folder_arguments, run_command
from scripts.harness.nist_problems import MODELS, Regression, load
from scripts.harness.reporting import markdown_table
from torch_alas import ALAS

MAX_STEPS = 500


def _iterate(make: Callable[[list[Tensor]], Any], problem: Regression, start: Tensor) -> int | None:
    b = start.clone().requires_grad_()
    optimizer = make([b])

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = problem.residual(b)
        loss.backward()
        return loss

    for step in range(1, MAX_STEPS + 1):
        optimizer.step(closure)
        if problem.is_solved(b.detach()):
            return step
    return None


def trust_exact(problem: Regression, start: Tensor) -> int | None:
    solved: list[bool] = []

    def on_arrays(function: Callable[[Tensor], Any]) -> Callable[[Any], Any]:
        return lambda b: function(torch.tensor(b)).numpy()

    with suppress(ValueError):  # It refuses a non-finite Hessian.
        minimize(
            on_arrays(problem.residual),
            start.numpy(),
            method="trust-exact",
            jac=on_arrays(partial(torch.autograd.functional.jacobian, problem.residual)),
            hess=on_arrays(partial(torch.autograd.functional.hessian, problem.residual)),
            callback=lambda b: solved.append(problem.is_solved(torch.tensor(b))),
            options={"maxiter": MAX_STEPS, "gtol": 1e-14, "max_trust_radius": 1e12},
        )
    return solved.index(True) + 1 if True in solved else None


def lbfgs(problem: Regression, start: Tensor) -> int | None:
    """A step is one iteration, with its tolerances off and room for its line search."""
    settings: dict[str, Any] = dict(max_iter=1, max_eval=50, line_search_fn="strong_wolfe")
    make = partial(torch.optim.LBFGS, tolerance_grad=0, tolerance_change=0, **settings)
    with suppress(IndexError, RuntimeError):  # Its line search fails on overflow.
        return _iterate(make, problem, start)
    return None


# Each gives the steps that it took to reach the certified residual, or None.
SOLVERS: dict[str, Callable[[Regression, Tensor], int | None]] = {
    "ALAS adaptive": partial(_iterate, partial(ALAS, variant="adaptive")),
    "SciPy trust-exact": trust_exact,
    "torch L-BFGS": lbfgs,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    problems = {name: load(name, arguments.data) for name in MODELS}
    fits = {f"{name}/{i + 1}": (p, p.starts[i]) for name, p in problems.items() for i in (0, 1)}
    rows = []
    for solver, solve in SOLVERS.items():
        steps = {name: solve(*case) for name, case in tqdm(fits.items(), desc=solver)}
        counts = sorted(count for count in steps.values() if count)
        missed = ", ".join(name for name, count in steps.items() if not count)
        rows.append([solver, len(counts), counts[len(counts) // 2], counts[-1], missed or "none"])
    print(markdown_table(["Solver", "Solved", "Median steps", "Most", "Missed (start)"], rows))


if __name__ == "__main__":
    run_command(main)
