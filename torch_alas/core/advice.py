"""The warnings that a step can give: the cause, and a way out."""

from torch_alas.core.options import Options

NONFINITE = (
    "ALAS met a non-finite loss or gradient, and skipped the batch with the parameters unchanged. "
    "Check the batch for NaN or inf, and the loss for overflow, or for log, sqrt or division at "
    "zero."
)
FALLBACK = (
    "ALAS found that autograd's Hessian is not finite here, as for x ** p at x = 0 or a norm at "
    "zero. Such steps use differences of the gradient, or the gradient alone, and may be slower. "
    "To avoid them, add a small constant to the base or inside the norm."
)
OFFSET = (
    "ALAS has stopped short of the optimum: an input is so far from zero, beside its spread, that "
    "its precision hides the rest, as with raw timestamps or dates. Standardise the inputs: "
    "subtract each column's mean, in float64, and divide by its spread."
)
SATURATED = (
    "ALAS has nearly stopped lowering the loss, and the net's first layer started saturated: its "
    "inputs are so large that most units began on the flat parts of their activation. Divide the "
    "layer's first weights by each input's root mean square, or scale the inputs to about 1 inside "
    "the model, and train again."
)
CLAMPED = (
    "ALAS's steps keep being undone between calls, as by clamp_(). Each step then aims at a point "
    "that is out of reach, and training would end far above the optimum. Pass bounds=(low, high) "
    "instead, for all the parameters or for a group."
)
SPREADS = (
    "ALAS takes one joint step, so the first group's {name}={value!r} would apply to every group. "
    "Pass it to ALAS itself if you mean that, or else leave it out: only weight_decay and "
    "bounds may differ."
)
SMALL_LR = (
    "ALAS's lr is the share of a whole Newton step that it tries first, and not a learning rate as "
    "in Adam or SGD. With lr={lr:g}, every step is needlessly short. Leave it at 1."
)
PLATEAU = (
    "ALAS is on a plateau, which is no minimum: a {name} is saturated on nearly every row, so no "
    "gradient passes through it. Standardise the inputs, or start from parameters that put its "
    "input in the range where it responds, and train again."
)
NEVER_A_LOSS = (
    "ALAS has trained nothing, as the closure has never given a loss. Return the loss from it, or "
    "call backward() inside it."
)


def no_decrease(options: Options, backtracks: int) -> str:
    text = "ALAS found no step that decreases the loss enough, and left the parameters unchanged. "
    if backtracks == options.max_backtracks:
        text += f"The search ran into max_backtracks={backtracks}: pass None, and it goes on."
    else:
        text += (
            "Rounding hides any decrease that is left along its direction. If the loss is as low "
            "as you need, stop here. Otherwise standardise the data, use float64, or check that "
            "the loss is smooth. For a penalty of abs(w), write w = u - v under bounds=(0, None), "
            'as the recipe "Exact zeros" does.'
        )
    if options.variant != "adaptive":
        text += (
            " The published rule depends on the scales of the loss and the parameters; variant="
            '"adaptive" tunes itself to them.'
        )
    return text
