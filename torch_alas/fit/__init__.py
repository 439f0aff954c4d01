"""Training in one call, for data that fits in memory."""

from torch_alas.fit.call import fit
from torch_alas.fit.records import FitRecord, History

__all__ = ["FitRecord", "History", "fit"]
