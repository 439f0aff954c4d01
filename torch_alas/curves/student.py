"""The quantiles of Student's t, which torch lacks."""

import math

import torch
from torch import Tensor

_NODES = 2**14  # They give about six digits.
_TAIL = 12  # Standard deviations of a nearly normal distribution, beyond which nothing is left.


def half_widths(level: float, dof: Tensor) -> Tensor:
    """Give the t within which that ``level`` of the mass lies, for each of the ``dof``."""
    counts, places = dof.cpu().unique(return_inverse=True)
    widths = [_half_width(level, count) for count in counts.tolist()]
    return torch.tensor(widths, dtype=dof.dtype, device=dof.device)[places.to(dof.device)]


def _half_width(level: float, dof: float) -> float:
    """Find one half width. With t = √ν tan θ, the density of θ is cos^(ν − 1) θ."""
    if dof < 1:
        return math.inf
    end = min(math.pi / 2, _TAIL / math.sqrt(dof))
    middles = (torch.arange(_NODES, dtype=torch.float64, device="cpu") + 0.5) * end / _NODES
    density = middles.cos() ** (dof - 1)
    masses = density.cumsum(0)
    node = int(torch.searchsorted(masses, level * masses[-1]))
    place = node + 1 - float((masses[node] - level * masses[-1]) / density[node])
    return math.sqrt(dof) * math.tan(place * end / _NODES)
