"""Levenberg-Marquardt on many fits at once, each with its own damping and its own stop.

The damping is in units of each parameter's largest curvature so far, as in Moré, "The
Levenberg-Marquardt algorithm: implementation and theory". So no units matter. Bounds add the
curvature of Coleman and Li, "An interior trust region approach for nonlinear minimization subject
to bounds", which keeps a fit off a bound where its other parameters would lose their effect.

It is written for torch's tensors and NumPy's arrays alike.
"""

from typing import Any, NamedTuple, Protocol

Array = Any
_TOLERANCE = 1e-12  # A fit ends once a step would gain under this share of its loss.
_INSIDE = 0.995  # Of the way to a bound, which is the furthest that a step goes.
_HELD, _TINY = 1e300, 1e-300  # The curvature that holds a parameter still, and that of an idle one.
_MOST_RELAXED = 0.1  # A step that the model foretold exactly multiplies the damping by this.
# A long first step can cross a pole, or lose a peak. So a parameter's first scale is at least this
# many times the loss over its own square. For one that starts near 0, its curvature caps that.
_RELATIVE, _MOST_RELATIVE = 10, 100
_BOLDER = 1e-4  # What the damping is multiplied by after a step too short for its gain to show.
_LEAST_DAMPING = 1e-32  # It is then below the rounding of a QR factor.


class Model(Protocol):
    """The residuals' linear model, for some fits. ``xp`` is the module of its arrays."""

    @property
    def xp(self) -> Any: ...

    @property
    def box(self) -> tuple[Array, Array] | None: ...

    def at(self, params: Array) -> tuple[Array, Array]:
        """A square matrix that stands for [J r], and twice the loss. That is NaN if J is."""

    def gram(self, matrix: Array) -> Array:
        """[J r]ᵀ[J r]."""

    def solved(self, matrix: Array, shifts: Array) -> Array:
        """(JᵀJ + ``shifts``)⁻¹ Jᵀr."""

    def only(self, places: Array) -> "Model": ...


class Rule(NamedTuple):
    """The first damping, and its units.

    Attributes:
        is_thorough: A fit does not end while its damping may be what hides a gain.
        is_relative: The damping is on each parameter's change over its first value.
    """

    damping: float
    is_thorough: bool = False
    is_relative: bool = False


class Reached(NamedTuple):
    """Where the fits are. ``goes_on`` marks those that have not ended by themselves."""

    params: Array
    matrix: Array
    loss: Array
    goes_on: Array


def negligible(loss: Array, noise: Array) -> Array:
    """The gain that is too small to want or to see. ``noise`` is the residuals' rounding."""
    return _TOLERANCE * loss + noise * (loss**0.5 + noise)


def barrier(xp: Any, box: tuple[Array, Array], params: Array, gradient: Array) -> Array:
    """The gradient over the distance to the bound that it points to."""
    low, high = box
    distances = abs(params - xp.where(gradient > 0, low, high))
    return xp.where(low == high, _HELD, (abs(gradient) / (distances + _TINY)).clip(None, _HELD))


def descend(model: Model, params: Array, noise: Array, rule: Rule, steps: int) -> Reached:
    xp, (matrix, loss) = model.xp, model.at(params)
    found: Reached | None = None
    damping, raising = xp.full_like(loss, rule.damping), xp.full_like(loss, 2)
    places = xp.ones_like(loss, dtype=int).cumsum(0) - 1
    scales = xp.where(params == 0, 0, loss[:, None] / (params**2 + _TINY)) + _TINY
    if not rule.is_relative:
        curvatures = model.gram(matrix).diagonal(0, 1, 2)[:, :-1]
        scales = xp.minimum(_RELATIVE * scales, _MOST_RELATIVE * curvatures) + _TINY
    for number in range(steps + 1):
        gram, box = model.gram(matrix), model.box
        hessian, gradient = gram[:, :-1, :-1], gram[:, :-1, -1]
        scales = scales if rule.is_relative else xp.maximum(scales, hessian.diagonal(0, 1, 2))
        shifts = scales * damping[:, None]
        shifts = shifts if box is None else shifts + barrier(xp, box, params, gradient)
        step = model.solved(matrix, shifts)
        gain, least = (step * (gradient + shifts * step)).sum(1), negligible(loss, noise)
        goes_on = is_real = gain > least
        if rule.is_thorough:  # A fit whose last step was taken may have too much damping.
            goes_on = is_real | (gain <= least) & (raising == 2) & (damping > _LEAST_DAMPING)
        trial = params - step
        if box is not None:
            trial = trial.clip(*(params + _INSIDE * (end - params) for end in box))
            step = params - trial
            gain = (step * (2 * gradient - (hessian @ step[:, :, None])[:, :, 0])).sum(1)
        if number == steps or not goes_on.all():
            here = Reached(params, matrix, loss, goes_on)
            for whole, part in zip(found or (), here, strict=False):
                whole[places] = part
            if number == steps or not goes_on.any():
                break
            found, kept = (
                found or Reached(params + 0, matrix + 0, loss + 0, goes_on),
                xp.where(goes_on)[0],
            )
            model, params, trial, matrix = model.only(kept), params[kept], trial[kept], matrix[kept]
            loss, noise, gain, is_real = loss[kept], noise[kept], gain[kept], is_real[kept]
            damping, raising, scales, places = (
                damping[kept],
                raising[kept],
                scales[kept],
                places[kept],
            )
        new_matrix, new_loss = model.at(trial)
        is_better = new_loss < loss
        # This is Nielsen's rule, from "Damping parameter in Marquardt's method".
        factor = (1 - (2 * (loss - new_loss) / gain - 1) ** 3).clip(_MOST_RELAXED, 2)
        factor, raising = xp.where(is_better, factor, raising), xp.where(is_better, 2, 2 * raising)
        if rule.is_thorough:
            factor, raising = xp.where(is_real, factor, _BOLDER), xp.where(is_real, raising, 2)
        damping, loss = damping * factor, xp.where(is_better, new_loss, loss)
        params = xp.where(is_better[:, None], trial, params)
        matrix = xp.where(is_better[:, None, None], new_matrix, matrix)
    return found or here
