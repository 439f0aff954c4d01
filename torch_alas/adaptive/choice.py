"""Which local model a step uses."""

from torch_alas.adaptive import dense
from torch_alas.adaptive.model import LocalModel, Setting
from torch_alas.adaptive.subspace import SUBSPACE, subspace_model
from torch_alas.curvature.krylov import KrylovCurvature


def local_model(setting: Setting) -> LocalModel:
    if dense.is_due(setting):
        curvature = setting.batch.curvature()
        if isinstance(curvature, KrylovCurvature) and len(setting.batch.point.x) > SUBSPACE:
            return subspace_model(setting, curvature)
    return dense.dense_model(setting)
