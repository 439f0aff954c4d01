"""ALAS and its peers as training loops, each with the settings that are worth trying."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import Any
from unittest import mock

import torch
from scipy import optimize
from sklearn.linear_model import LogisticRegression, _logistic
from torch import Tensor, nn

from scripts.harness.problems import Data, Problem
from scripts.harness.timing import Tick, Trainer
from torch_alas import ALAS, fit

# With its tolerances off, since the defaults stop it early on small losses.
LBFGS_SETTINGS: dict[str, Any] = dict(
    max_iter=10, max_eval=40, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
)


def batches(data: Data, fraction: float) -> Iterator[tuple[Tensor, Tensor]]:
    """A fresh partition each epoch, for ever, without a ``DataLoader``'s cost per row.

    A ``fraction`` above 1 is a number of rows.
    """
    count = max(1, round((1 if fraction <= 1 else len(data.x)) / fraction))
    while True:
        if fraction == 1 and data.redraw is None:
            yield data.x, data.y
            continue
        for rows in torch.randperm(len(data.x), device=data.x.device).tensor_split(count):
            x = data.redraw(rows) if data.redraw else data.x.index_select(0, rows)
            yield x, data.y.index_select(0, rows)


def alas(fraction: float, **options: Any) -> Trainer:
    def train(problem: Problem, model: nn.Module, tick: Tick) -> None:
        optimizer = ALAS(model.parameters(), **options)
        for x, y in batches(problem.data, fraction):
            optimizer.step(partial(problem.objective, model, x, y))
            tick(optimizer.last_step)

    return train


def alas_fit(**options: Any) -> Trainer:
    def train(problem: Problem, model: nn.Module, tick: Tick) -> None:
        x, y = problem.data.x, problem.data.y
        groups = [
            {"params": [p], "weight_decay": problem.decay * (p.dim() > 1)}
            for p in model.parameters()
        ]
        fit(
            model,
            problem.loss_fn,
            x,
            y,
            params=groups if problem.decay else None,
            max_steps=10**9,
            progress=False,
            callback=lambda record: tick(record) < 0,
            **options,
        )

    return train


def torch_style(make: Callable[[Any], Any], fraction: float, decay: float = 0) -> Trainer:
    """An optimizer whose closure calls ``backward``: torch's own, and torchzero's.

    With a ``decay``, its rate falls linearly to zero over that share of the time.
    """

    def train(problem: Problem, model: nn.Module, tick: Tick) -> None:
        optimizer = make(model.parameters())

        def closure(x: Tensor, y: Tensor, backward: bool = True) -> Tensor:
            loss = problem.objective(model, x, y)
            if backward:
                optimizer.zero_grad()
                loss.backward()
            return loss

        for x, y in batches(problem.data, fraction):
            optimizer.step(partial(closure, x, y))
            gone = tick()
            if decay:
                if gone >= decay:
                    return
                optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * (1 - gone / decay)

    return train


def sgd(rate: float, fraction: float) -> Trainer:
    return torch_style(partial(torch.optim.SGD, lr=rate), fraction)


def adam(rate: float, fraction: float, decay: float = 0) -> Trainer:
    return torch_style(partial(torch.optim.Adam, lr=rate, fused=True), fraction, decay)


def adam_grid(fractions: Sequence[float], rates: Sequence[float]) -> dict[str, Trainer]:
    """At a constant rate, and annealed over the whole run and over a quarter of it."""
    return {
        f"lr {rate}, {_size(fraction)}{name}": adam(rate, fraction, decay)
        for fraction in fractions
        for rate in rates
        for name, decay in (("", 0), (", annealed", 1), (", annealed in a quarter", 0.25))
    }


def make_soap(parameters: Any, rate: float) -> Any:
    from pytorch_optimizer import SOAP

    return SOAP(parameters, rate, weight_decay=0, precondition_frequency=10)


def soap_grid(fractions: Sequence[float], rates: Sequence[float]) -> dict[str, Trainer]:
    return {
        f"lr {rate}, {_size(fraction)}, annealed": torch_style(
            partial(make_soap, rate=rate), fraction, 1
        )
        for fraction in fractions
        for rate in rates
    }


def _size(fraction: float) -> str:
    return f"{fraction:.0%}" if fraction <= 1 else f"{fraction:g} rows"


def lbfgs(history: int) -> Trainer:
    return torch_style(partial(torch.optim.LBFGS, history_size=history, **LBFGS_SETTINGS), 1)


def scikit_learn(solver: str = "lbfgs") -> Trainer:
    """``LogisticRegression``, watched through the solver that it calls."""

    def train(problem: Problem, model: nn.Module, tick: Tick) -> None:
        weight, bias = (p.detach().numpy() for p in model.parameters())
        is_binary, solve = len(weight) == 2, optimize.minimize  # Then it has one row of weights.

        def report(coefficients: Any) -> None:  # In NumPy, which adds least to the peer's time.
            table = coefficients.reshape(weight.shape[1] + 1, -1).T
            table = table * [[-0.5], [0.5]] if is_binary else table
            weight[:], bias[:] = table[:, :-1], table[:, -1]
            tick()

        def newton_cg(grad_hess: Any, *arguments: Any, **options: Any) -> Any:
            def watched(coefficients: Any, *rest: Any) -> Any:  # Once in each iteration.
                report(coefficients)
                return grad_hess(coefficients, *rest)

            return newton(watched, *arguments, **options)

        newton = _logistic._newton_cg
        x, y = problem.data.x.numpy(), problem.data.y.numpy()
        strength = (1 + is_binary) / (problem.decay * len(y))
        with (
            mock.patch.object(
                optimize, "minimize", lambda *a, **k: solve(*a, **k | {"callback": report})
            ),
            mock.patch.object(_logistic, "_newton_cg", newton_cg),
        ):
            LogisticRegression(C=strength, tol=0, solver=solver, max_iter=10**6).fit(x, y)

    return train


def levenberg_marquardt(fraction: float, damping: str) -> Trainer:
    def train(problem: Problem, model: nn.Module, tick: Tick) -> None:
        import torch_levenberg_marquardt as tlm

        is_regression = problem.loss_fn is nn.functional.mse_loss
        module = tlm.training.LevenbergMarquardtModule(
            model,
            tlm.loss.MSELoss() if is_regression else tlm.loss.CrossEntropyLoss(),
            tlm.damping.StandardDampingStrategy(damping_mode=damping, auto_reset=True),
            solve_method="solve",
        )
        for x, y in batches(problem.data, fraction):
            module.training_step(x, y)
            tick()

    return train


def torchmin(method: str) -> Trainer:
    def train(problem: Problem, model: nn.Module, tick: Tick) -> None:
        from torchmin import Minimizer

        def closure() -> Tensor:
            optimizer.zero_grad()
            return problem.objective(model, problem.data.x, problem.data.y)

        def report(x: Tensor) -> None:  # The model itself may be at a rejected trial.
            nn.utils.vector_to_parameters(x.clone(), model.parameters())
            tick()

        optimizer = Minimizer(
            model.parameters(), method, tol=1e-12, max_iter=10**6, callback=report
        )
        with suppress(RuntimeError, ValueError):  # It raises once rounding stops its progress.
            optimizer.step(closure)

    return train


def torchzero(modules: Callable[[Any], list[Any]]) -> Trainer:
    def make(parameters: Any) -> Any:
        import torchzero as tz

        return tz.Optimizer(parameters, *modules(tz.m))

    return torch_style(make, 1)


def peers() -> dict[str, dict[str, Trainer]]:
    """Each installed peer's grid of settings."""
    grids = {
        "SGD": {f"lr {rate}": sgd(rate, 0.05) for rate in (1.0, 0.3, 0.1)},
        "Adam": adam_grid([0.05], [1.0, 0.3, 0.1, 0.03, 0.01])
        | adam_grid([0.01], [0.3, 0.1, 0.03, 0.01]),
        "L-BFGS": {f"history {history}": lbfgs(history) for history in (20, 100)},
    }
    if find_spec("torch_levenberg_marquardt"):
        grids["LM"] = {
            f"{fraction:.0%}, {damping}": levenberg_marquardt(fraction, damping)
            for fraction, damping in ((0.05, "standard"), (1, "standard"), (1, "adaptive"))
        }
    if find_spec("torchmin"):
        methods = ("newton-cg", "trust-ncg", "trust-exact")
        grids["pytorch-minimize"] = {method: torchmin(method) for method in methods}
    if find_spec("torchzero"):
        grids["torchzero"] = {
            "Newton": torchzero(
                lambda m: [m.Newton(eigval_fn=lambda w: w.abs().clip(min=1e-4)), m.Backtracking()]
            ),
            "NewtonCG": torchzero(lambda m: [m.NewtonCG(), m.Backtracking()]),
            "NewtonCGSteihaug": torchzero(lambda m: [m.NewtonCGSteihaug()]),
        }
    return grids
