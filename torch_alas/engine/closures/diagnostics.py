"""Checks that a closure is what the method assumes, and the words for when it is not."""

import math
import pickle
import random
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_alas.core.noise import random_vector
from torch_alas.engine.closures.graph import way_out

NO_CLOSURE = (
    "ALAS.step needs a closure that computes the loss, because it evaluates the loss several "
    "times: optimizer.step(lambda: loss_fn(model(x), y)). GradScaler, Lightning's "
    "precision='16-mixed' and ignite's create_supervised_trainer call step() without one: use "
    "bfloat16 or float32 with no scaler, or write the training step yourself. So does Hugging "
    "Face's Trainer: docs/closures.md has a recipe for it."
)
STALE_LOSS = (
    "The loss, or a forward pass that it uses, was computed outside the closure, so no trial can "
    "change it. Run the model inside the closure: optimizer.step(lambda: loss_fn(model(x), y))."
)
_DRAWS = "It draws NumPy's or Python's random numbers: draw them outside the closure."
_CHANGES_STATE = (
    "Each call changes some state that the next one reads: it may update loss weights or a "
    "counter, take its next batch, or advance a generator of its own. Do that once a step, outside "
    "the closure."
)
ACCUMULATION = (
    "The parameters already held gradients when the closure called backward(), as they do under "
    "gradient accumulation. ALAS would ignore their rows. Use one larger batch, or loop over the "
    "micro-batches inside the closure. If they are left over, begin it with zero_grad()."
)


def not_repeatable(first: float, again: float, draws: bool) -> str:
    """``draws`` says that a call advances one of the `random_states`."""
    cause = _DRAWS if draws else _CHANGES_STATE
    return (
        f"The closure is not repeatable: at the same parameters it gave {first:.8g} and then "
        f"{again:.8g}. ALAS compares several calls on one batch. {cause}"
    )


def random_states() -> bytes:
    """Give the states of Python's and NumPy's global generators, which ALAS does not replay."""
    return pickle.dumps((random.getstate(), numpy.random.get_state()))


def refuse_loss_scaling(root: Tensor, returned: object) -> None:
    """A ``GradScaler`` shows as a backward pass on a large power of two times the loss."""
    if isinstance(returned, Tensor) and returned.numel() == 1:
        returned = returned.item()
    if isinstance(returned, Real) and returned != 0:
        ratio = root.item() / float(returned)
        if ratio >= 2**15 and math.frexp(ratio)[0] == 0.5:
            raise RuntimeError(
                f"The closure calls backward() on {ratio:,.0f} times the loss that it returns, as "
                "a GradScaler does. ALAS cannot use loss scaling: remove the scaler, and use "
                "bfloat16 or float32."
            )


def wrong_curvature(
    functions: Iterable[Any],
    x: Tensor,
    multiply: Callable[[Tensor], Tensor],
    gradient_at: Callable[[Tensor], Tensor],
) -> str | None:
    """Tell the user what to do if a custom function's second derivative is wrong.

    A ``backward`` that uses NumPy or a detached value drops curvature without any error. Only
    differences of gradients can show that. Kinks can spoil those, so this is not an error.
    """
    functions = [f for f in functions if not f.__module__.startswith("torch.")]
    if not functions:
        return None
    vector = random_vector(x, seed=0)
    product = multiply(vector)
    for power in (1 / 3, 1 / 2, 1 / 5):
        width = torch.finfo(x.dtype).eps ** power
        change = (gradient_at(x + width * vector) - gradient_at(x - width * vector)) / (2 * width)
        if (change - product).norm() <= 0.01 * change.norm():
            return None
    names = ", ".join(sorted({function.__name__ for function in functions}))
    return (
        "The Hessian disagrees with differences of the gradient. The likely cause is a custom "
        f"autograd.Function with no correct second derivative ({names}): its backward must "
        f"use torch operations on the saved inputs or outputs. {way_out(functions)}"
    )
