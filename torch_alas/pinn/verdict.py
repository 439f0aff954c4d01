"""Whether each of a PINN's terms is met, and what to try if one is not."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from torch_alas.core.parameters import FlatParameters
from torch_alas.pinn.equations import PinnProblem, mean_losses
from torch_alas.pinn.held_out import HELD_OUT_POINTS
from torch_alas.pinn.scales import scales
from torch_alas.report import Term

# A term is met within this share of its scale. A wave that fades to nothing over a hundred periods
# is just above it.
MET = 1e-3
_BESIDE_NOISE = 0.02  # Noise pulls the other terms off by up to this share of their scales.
_CHECKS = 16  # Sets of new points, which find a thin layer that the held-out ones miss.
_SATURATED = (
    "The net's first layer started saturated: divide its weights by each input's root mean square."
)
_CONFLICT = (
    "The terms may conflict. Then expect this warning: a run that is long enough ends at the "
    "minimum of your loss."
)


class Ending(NamedTuple):
    """How a run ended.

    Attributes:
        gains: The `Balance`'s.
        is_level, is_saturated: Its loss had stopped falling; the net's first layer began saturated.
        reached: If the model has a stretch's weights, the time up to which they hold.
        is_marching: The horizon was short of the end.
        has_grown: The solution grew from a small seed, so one that stays small has lost it.
        noisy: The names of the terms whose residuals are white noise.
    """

    gains: Sequence[float]
    is_level: bool
    is_saturated: bool
    reached: float | None
    is_marching: bool
    has_grown: bool
    noisy: Sequence[str]


def relative(loss: float, scale: float) -> float:
    ratio = math.sqrt(loss) / scale if scale else math.inf if loss else 0.0
    return math.inf if math.isnan(ratio) else ratio


def judge(problem: PinnProblem, parameters: FlatParameters, run: Ending) -> tuple[Term, ...]:
    """Judge the model's terms on new points."""
    draws = [problem.draw(HELD_OUT_POINTS) for _ in range(_CHECKS)]
    found = [problem.by_point(points) for points in draws]
    inside = mean_losses(torch.cat([each for each, _ in found], 1))
    outside = found[0][1]
    sizes = scales(
        problem, draws[0], parameters, run.gains, is_strict=run.is_marching or run.has_grown
    )
    # A saturated net can jump to a trivial solution within a region too thin for any sample. Where
    # it is flat, most points have the very same loss.
    repeats = found[0][0].sum(0).cpu().unique(return_counts=True)[1]
    is_flat = run.is_saturated and bool(repeats.max() > HELD_OUT_POINTS / 2)
    losses = torch.cat([inside, outside]).tolist()
    terms = []
    for name, loss, size in zip(problem.names(len(losses)), losses, sizes, strict=True):
        may_jump = is_flat and name.startswith("equations")
        terms.append(
            Term(name, math.sqrt(loss), size, relative(loss, size) <= MET and not may_jump)
        )
    return tuple(sorted(terms, key=lambda term: term.name.startswith("boundaries")))


def is_only_noise(terms: Sequence[Term], run: Ending) -> bool:
    """Say whether noisy measurements are all that keeps the terms from being met."""
    exact = [term for term in terms if term.name not in run.noisy]
    is_near = all(term.met or relative(term.rms**2, term.scale) < _BESIDE_NOISE for term in exact)
    return is_near and any(not term.met for term in terms if term.name in run.noisy)


def doubt(terms: Sequence[Term], run: Ending, has_time: bool, has_sine_net: bool) -> str | None:
    """Give the warning for a run that has not solved its problem."""
    unmet = ", and ".join(_fault(term) for term in terms if not term.met)
    if not unmet:
        return None
    if is_only_noise(terms, run):
        noisy = ", and ".join(
            _fault(term) for term in terms if term.name in run.noisy and not term.met
        )
        return f"ALAS's solve has fitted the measurements as far as their noise allows: {noisy}."
    start = "ALAS's solve is stuck" if run.is_level else "ALAS's solve has ended early"
    return f"{start}: {unmet}. {' '.join(_advice(run, has_time, has_sine_net))}"


def _fault(term: Term) -> str:
    error = relative(term.rms * term.rms, term.scale)
    if error <= MET:
        return f"{term.name} may fail between the points, as the net is flat at most of them"
    return f"{term.name} is off by {error:.2g} of its scale"


def _advice(run: Ending, has_time: bool, has_sine_net: bool) -> list[str]:
    more = "Give it more time, with a larger max_seconds or max_steps."
    if run.is_marching and run.reached is None:
        return ["Too little of the time is solved, so the model is the best on all of it.", more]
    if run.reached is not None:
        return [f"The solution holds only up to t = {run.reached:.4g}.", more]
    tips = [
        (not run.is_level, more),
        (run.is_saturated, _SATURATED),
        (not has_time, "For an initial value problem, pass time=, the points' column of time."),
        (not has_sine_net, "Try SineNet, which scales the inputs and learns fine detail."),
        (has_sine_net and run.is_level, "The net may need a larger width or frequency."),
        (True, _CONFLICT),
    ]
    return [tip for applies, tip in tips if applies]
