"""The matrix-free model: the Hessian within a Krylov subspace and the last step."""

import torch

from torch_alas.adaptive.models.interface import LocalModel, Setting
from torch_alas.adaptive.models.newton import DampedNewton
from torch_alas.adaptive.models.quadratic import Quadratic, absolute_value
from torch_alas.curvature.hessian.krylov import KrylovCurvature

SUBSPACE = 30  # Krylov vectors for a step; twice as many on a repeated batch.
# Early on, many cheap steps beat a few accurate ones.
_FIRST_VECTORS, _MORE_EACH_STEP = 8, 0.7


def subspace_model(setting: Setting, curvature: KrylovCurvature) -> LocalModel:
    point, memory = setting.batch.point, setting.memory
    most = 2 * SUBSPACE if setting.regime.is_repeated else SUBSPACE
    size = min(_FIRST_VECTORS + int(_MORE_EACH_STEP * memory.steps), most)
    hessian, basis = curvature.subspace(point.gradient, size, memory.step)
    absolute, lowest = absolute_value(hessian, torch.finfo(point.x.dtype).eps)
    quadratic = Quadratic(hessian, absolute, torch.ones_like(hessian[0]), basis)
    return DampedNewton(setting, quadratic, lowest, is_scaled=False)
