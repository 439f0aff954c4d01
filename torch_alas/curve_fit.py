"""`curve_fit`: least squares for one curve, or for each of very many."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import torch

from torch_alas.core.messages import progress_bar, warn
from torch_alas.core.options import is_count
from torch_alas.curves.losses import POISSON
from torch_alas.curves.problem import read_problem
from torch_alas.curves.result import CurveFit
from torch_alas.curves.solving import Solver
from torch_alas.engine.closures.precision import full_precision

__all__ = ["CurveFit", "curve_fit"]

# A long curved valley can take hundreds of steps. But among many fits, some have no minimum at all,
# and would hold up the job, so those get about SciPy's budget.
_STEPS = 2000
_STEPS_OF_MANY = 200
_MANY = 100
_KNOWN = 1e9  # Degrees of freedom that stand for a known noise level.
_BAR_DELAY = 1.0  # A job that takes fewer seconds shows no bar.
_AUTOMATIC = "curve_fit has one method, with its own derivatives and tolerances. Leave it out."
_FROM_SCIPY = {
    "xdata": "Pass it by position, or as x.",
    "ydata": "Pass it by position, or as y.",
    **dict.fromkeys(("maxfev", "max_nfev"), "Pass max_steps, or leave it out."),
    **dict.fromkeys(("check_finite", "nan_policy"), "Leave it out. A NaN in y is always omitted."),
    "full_output": "Leave it out. The result has cost, converged and predict.",
    "verbose": "Pass progress.",
    **dict.fromkeys(("method", "jac", "Dfun", "col_deriv", "ftol", "xtol", "gtol"), _AUTOMATIC),
    **dict.fromkeys(("x_scale", "diag", "diff_step", "epsfcn", "factor", "workers"), _AUTOMATIC),
    **dict.fromkeys(("tr_solver", "tr_options", "jac_sparsity"), _AUTOMATIC),
}


def curve_fit(
    f: Callable[..., Any],
    x: Any = None,
    y: Any = None,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *by_position: NoReturn,
    bounds: Any = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    max_steps: int | None = None,
    compile: bool | None = None,
    progress: bool = True,
    **refused: NoReturn,
) -> CurveFit:
    """Fit ``f(x, *params)`` to ``y``, as SciPy's ``curve_fit`` does, or to each row of ``y``.

    Example::

        t = torch.linspace(0, 5, 50)
        y = 3 * torch.exp(-0.7 * t) + 0.01 * torch.randn(1000, 50)
        params, covariance = curve_fit(lambda t, a, k: a * torch.exp(-k * t), t, y, p0=[1, 1])

    Args:
        f: For one curve, in torch, or more slowly in NumPy or SciPy.
        x: Shared, or with a row for each fit. A tuple's variables reach ``f`` as rows.
        y: Of shape (points,), or (..., points) for independent fits. NaN is a missing point.
        p0: The start, of shape (..., parameters), or a list with an entry for each parameter.
        sigma: Each point's standard deviation; or for one curve, their covariance matrix.
        absolute_sigma: Whether ``sigma`` has the noise's true size, or only its proportions.
        bounds: ``(lows, highs)``, each of which is None, a number, or shaped as ``p0`` may be.
        loss: Or ``"poisson"`` for counts; or a robust one: ``"huber"``, ``"soft_l1"``,
            ``"cauchy"`` or ``"arctan"``.
        f_scale: The weighted residual at which a robust loss sets in.
        max_steps: The most from one start. By default it is 2,000, or 200 for over 100 fits.
        compile: Whether to give the step to ``torch.compile``. With None, if that is repaid.
        progress: Whether a long job shows a bar.

    Returns:
        A result that unpacks into the parameters and their covariance. If any fit has not
        converged, or has a parameter that its data do not determine, there is one warning.
    """
    _check(y, max_steps, compile, by_position, refused)
    with torch.inference_mode(False), torch.enable_grad(), full_precision():
        problem = read_problem(f, x, y, p0, sigma, bounds, loss, f_scale)
        default = _STEPS_OF_MANY if problem.size > _MANY else _STEPS
        is_shown = progress and (problem.batch or compile)
        with progress_bar(
            total=problem.size, unit="fit", delay=_BAR_DELAY, disable=not is_shown
        ) as bar:
            solver = Solver(
                problem, default if max_steps is None else max_steps, absolute_sigma, bar
            )
            params, covariance, cost, converged, dof = solver.solve(compile)
    if not problem.batch and not math.isfinite(cost):
        positive = " A mean count must be above 0." * (loss == POISSON)
        raise ValueError(
            "The residuals or their derivatives are not finite at p0. Look for NaN in x, an "
            f"infinity in y, and log, sqrt or division at zero; or start elsewhere.{positive}"
        )
    if loss == POISSON or (absolute_sigma and loss == "linear"):
        dof.fill_(_KNOWN)
    roots: Any = tuple(map(torch.cat, zip(*solver.roots, strict=True))) or None
    result = CurveFit(params, covariance, cost, converged, dof, problem, solver.function, roots)
    _warn_of_doubts(result)
    return result


def _check(
    y: Any, max_steps: Any, compile: Any, by_position: Sequence[Any], refused: Mapping[str, Any]
) -> None:
    for name in refused:
        advice = _FROM_SCIPY.get(name, "")
        raise TypeError(f"curve_fit got an unexpected keyword argument {name!r}. {advice}".strip())
    if by_position:
        raise TypeError(
            "curve_fit takes six arguments by position. Pass bounds by name, and leave out "
            "check_finite, method and jac."
        )
    if y is None:
        raise TypeError("curve_fit needs x and y: curve_fit(f, x, y).")
    if max_steps is not None and not is_count(max_steps):
        raise ValueError(f"max_steps must be None or an integer, 0 or more, not {max_steps!r}.")
    if compile not in (None, True, False):
        raise ValueError(f"compile must be None, True or False, not {compile!r}.")


def _warn_of_doubts(result: CurveFit) -> None:
    if result.converged.all() and math.isfinite(result.covariance.sum()):
        return
    is_known = result.errors.isfinite().all(-1)
    total = result.converged.numel()
    failed = int((~result.converged).sum())
    unknown = int((result.converged & ~is_known).sum())
    parts = [
        f"{failed:,} of {total:,} fits did not converge, as .converged shows. They may lack data, "
        "or need a better p0, bounds or more steps." * bool(failed),
        f"In {unknown:,} of {total:,} fits, the data cannot determine some parameters, whose "
        "errors are infinite." * bool(unknown),
    ]
    if any(parts):
        warn(f"ALAS's curve_fit: {' '.join(filter(None, parts))}")
