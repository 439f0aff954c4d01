"""The local models, one for each of the plan's methods."""

from collections.abc import Callable
from typing import Any

from torch_alas.engine.adaptive.models.exact import exact_model
from torch_alas.engine.adaptive.models.gauss_newton import GaussNewtonState
from torch_alas.engine.adaptive.models.interface import LocalModel, Setting
from torch_alas.engine.adaptive.models.kronecker import KroneckerModel, KroneckerState
from torch_alas.engine.adaptive.models.marquardt import Marquardt
from torch_alas.engine.adaptive.models.newton import NewtonState
from torch_alas.engine.adaptive.models.secant import SecantModel, SecantState
from torch_alas.engine.adaptive.models.stochastic import StochasticGaussNewton
from torch_alas.engine.adaptive.plan import EXACT, GAUSS_NEWTON, KRONECKER, SECANT

BUILDERS: dict[str, Callable[[Setting], LocalModel]] = {
    EXACT: exact_model,
    GAUSS_NEWTON: lambda s: Marquardt(s) if s.regime.is_repeated else StochasticGaussNewton(s),
    KRONECKER: KroneckerModel,
    SECANT: SecantModel,
}
# Each keeps this between steps, and checkpoints name it by these keys.
STATES: dict[str, Any] = {
    EXACT: NewtonState,
    GAUSS_NEWTON: GaussNewtonState,
    KRONECKER: KroneckerState,
    SECANT: SecantState,
}
