"""Timed runs on an equation. A run's ``losses`` are its errors against the reference."""

import time
import warnings
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn

from scripts.harness.dense_marquardt import DenseMarquardt
from scripts.harness.equation import Equation
from scripts.harness.ssbroyden import SSBroyden
from scripts.harness.timing import Run, finish_work
from scripts.harness.trainers import LBFGS_SETTINGS, make_soap
from torch_alas import ALAS, FitRecord, solve

Loss = Callable[[], Tensor]
# Takes one step, given the latest points and the share of the time that has gone.
Stepper = Callable[[Tensor, float], None]
Method = Callable[[Equation, nn.Module], Stepper]
_MEASUREMENTS = 40
_ADAM_RATE = 5e-3
_KEPT_ITERATIONS = 100  # A quasi-Newton method needs the same points for a while.


def alas(hessian: str = "auto") -> Method:
    def make(equation: Equation, model: nn.Module) -> Stepper:
        optimizer = ALAS(model.parameters(), variant="adaptive", hessian=hessian)

        def step(points: Tensor, gone: float) -> None:
            optimizer.step(partial(equation.loss, model, points))

        return step

    return make


def marquardt(equation: Equation, model: nn.Module) -> Stepper:
    optimizer = DenseMarquardt(equation, model)
    return lambda points, gone: optimizer.step(points)


def on_points(method: Method, most: int, is_new: bool) -> Method:
    """On at most so many of the problem's points, or on so many new ones at each step."""

    def make(equation: Equation, model: nn.Module) -> Stepper:
        step = method(equation, model)
        return lambda points, gone: step(equation.draw(most) if is_new else points[:most], gone)

    return make


def _descend(optimizer: Any, loss: Loss) -> None:
    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    optimizer.step(closure)


def annealed(name: str, rate: float) -> Method:
    """The optimizer "SOAP" or "Adam", at a rate that falls linearly to zero."""

    def make(equation: Equation, model: nn.Module) -> Stepper:
        for parameter in model.parameters():  # SOAP needs every parameter to have a dimension.
            parameter.data = torch.atleast_1d(parameter.data)
        build = make_soap if name == "SOAP" else partial(torch.optim.Adam, fused=True)
        optimizer = build(model.parameters(), rate)

        def step(points: Tensor, gone: float) -> None:
            optimizer.param_groups[0]["lr"] = rate * (1 - gone)
            _descend(optimizer, partial(equation.loss, model, points))

        return step

    return make


def adam_then(name: str, share: float) -> Method:
    """Adam for a ``share`` of the time, and then "L-BFGS" or "SSBroyden"."""

    def make(equation: Equation, model: nn.Module) -> Stepper:
        adam = torch.optim.Adam(model.parameters(), _ADAM_RATE, fused=True)
        iterations, second, kept = count(), list[Any](), list[Loss]()
        at_once = 1 if name == "SSBroyden" else LBFGS_SETTINGS["max_iter"]

        def step(points: Tensor, gone: float) -> None:
            loss = partial(equation.loss, model, points)
            if gone < share:
                return _descend(adam, loss)
            if next(iterations) * at_once % _KEPT_ITERATIONS == 0:
                kept[:] = [loss]
            if name == "SSBroyden":
                second[:] = second or [SSBroyden(model.parameters())]
                return second[0].step(kept[0])
            second[:] = second or [torch.optim.LBFGS(model.parameters(), **LBFGS_SETTINGS)]
            _descend(second[0], kept[0])

        return step

    return make


def loop_run(method: Method, equation: Equation, seed: int, seconds: float) -> Run:
    model = equation.model(seed)
    step, points = method(equation, model), equation.draw(equation.points)
    times, steps, errors, gone, taken = [0.0], [0], [equation.error(model)], 0.0, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Runs go on past convergence on purpose.
        while gone < seconds:
            start = time.perf_counter()
            if equation.is_resampled:
                points = equation.draw(equation.points)
            step(points, gone / seconds)
            finish_work(model)
            gone, taken = gone + time.perf_counter() - start, taken + 1
            if gone >= min(seconds, times[-1] + seconds / _MEASUREMENTS):
                times.append(gone)
                steps.append(taken)
                errors.append(equation.error(model))
    return Run(times, steps, errors, [], None, {}, {})


def solve_run(equation: Equation, seed: int, seconds: float) -> Run:
    """The weights are copied as it goes, and their errors are found afterwards."""
    model = equation.model(seed)
    copies = [(0.0, 0, deepcopy(model))]
    numbers = count(1)

    def keep(record: FitRecord) -> None:
        number = next(numbers)
        if record.time >= copies[-1][0] + seconds / _MEASUREMENTS:
            copies.append((record.time, number, deepcopy(model)))

    history = solve(
        model,
        partial(equation.residuals, model),
        equation.draw,
        conditions=partial(equation.conditions, model),
        max_seconds=seconds,
        progress=False,
        callback=keep,
    )
    times, steps, models = zip(*copies, (history[-1].time, len(history), model), strict=True)
    return Run(list(times), list(steps), list(map(equation.error, models)), [], None, {}, {})
