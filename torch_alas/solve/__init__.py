"""Training a physics-informed net in one call, on points of the library's choosing."""

from torch_alas.solve.call import solve

__all__ = ["solve"]
