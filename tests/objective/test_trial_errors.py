"""An error that belongs to a trial point is a retreat, and any other propagates."""

import random

import numpy as np
import pytest
import torch
from helpers import VARIANTS, point, train

from torch_alas import ALAS

pytestmark = pytest.mark.parametrize("variant", VARIANTS)


def guarded(x, error):
    """Newton's step from 0 is far past the optimum, which is at 1."""

    def closure():
        if x > 1.5:
            raise error
        return 100 * (x.exp() - torch.e * x).sum()

    return closure


@pytest.mark.parametrize("kind", [AssertionError, RuntimeError, ZeroDivisionError, OverflowError])
def test_it_retreats_with_one_warning_that_quotes_the_error(variant, kind):
    x = point(-2)
    optimizer = ALAS([x], variant=variant, patience=0)
    with pytest.warns(RuntimeWarning, match=f"{kind.__name__}.*step size underflow") as heard:
        train(optimizer, guarded(x, kind("step size underflow")), 30)
    assert len(heard) == 1 and x.item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "error",
    [
        KeyboardInterrupt(),
        MemoryError(),
        torch.OutOfMemoryError("CUDA"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
    ],
    ids=repr,
)
def test_ctrl_c_and_running_out_of_memory_propagate(variant, error):
    x = point(-2)
    with pytest.raises(type(error)):
        ALAS([x], variant=variant).step(guarded(x, error))
    assert x.item() == -2


@pytest.mark.parametrize("start", [0, 3])
@pytest.mark.parametrize("when", ["once", "from then on", "at every length"])
def test_any_other_error_propagates(variant, when, start):
    x, moves = point(start), []

    def closure():
        moves.extend([None] * (x.item() != start))
        is_due = {"once": len(moves) == 1, "from then on": moves, "at every length": x != start}
        if is_due[when]:
            moves.append(None)
            raise KeyError("a bug")
        return ((x - 1) ** 2).sum()

    optimizer = ALAS([x], variant=variant)
    with pytest.raises(KeyError, match="a bug"):
        optimizer.step(closure)
    assert x.item() == start and optimizer.last_step is None


@pytest.mark.parametrize("cause", ["weights", "python", "numpy"])
def test_an_unrepeatable_closure_is_told_the_true_cause(variant, cause):
    x, weight = point(1), torch.ones(())
    draws = {
        "weights": lambda: weight.add_(1).item(),
        "python": random.random,
        "numpy": np.random.rand,
    }
    message = "changes some state" if cause == "weights" else "random numbers"
    with pytest.raises(RuntimeError, match=message):
        ALAS([x], variant=variant).step(lambda: draws[cause]() * (x**2).sum())
