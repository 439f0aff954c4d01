"""ALAS, a second-order optimizer for PyTorch.

After Bergou, Diouane, Kunc, Kungurtsev and Royer, "A Subsampling Line-Search Method with
Second-Order Results". The names below are public; other modules are not, unless the docs say so.
"""

from torch_alas.core.messages import ALASWarning
from torch_alas.covariance import covariance
from torch_alas.curve_fit import CurveFit, curve_fit
from torch_alas.fit import fit
from torch_alas.nets import SineNet
from torch_alas.optimizer import ALAS
from torch_alas.report import FitRecord, History, StepKind, StepRecord, StepStatus
from torch_alas.sampling import PartitionSampler, UniformSampler
from torch_alas.solve import solve

__version__ = "0.3.0"
__all__ = [
    "ALAS",
    "ALASWarning",
    "CurveFit",
    "FitRecord",
    "History",
    "PartitionSampler",
    "SineNet",
    "StepKind",
    "StepRecord",
    "StepStatus",
    "UniformSampler",
    "covariance",
    "curve_fit",
    "fit",
    "solve",
]
