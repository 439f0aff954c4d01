"""SciPy's and scikit-learn's BLAS, which must run its best kernel for a race to be fair."""

import warnings

import torch
from threadpoolctl import threadpool_info

# OpenBLAS's kernels that use each set of instructions. It falls back to an old one on a CPU that
# it does not know.
_AVX512 = ("SkylakeX", "Cooperlake", "SapphireRapids")
_KERNELS = {"AVX512": _AVX512, "AVX2": ("Haswell", "Zen", *_AVX512)}


def checked_kernels() -> str:
    """A line that names the kernels, after a warning if the CPU could run better ones."""
    pools = [pool for pool in threadpool_info() if pool["internal_api"] == "openblas"]
    kernels = sorted({pool["architecture"] for pool in pools})
    capability = torch.backends.cpu.get_cpu_capability()
    best = _KERNELS.get(capability, kernels)
    if set(kernels) - set(best):
        warnings.warn(
            f"OpenBLAS runs its {' and '.join(kernels)} kernel on a CPU with {capability}, which "
            f"slows SciPy and scikit-learn. Set OPENBLAS_CORETYPE={best[0]}.",
            RuntimeWarning,
            stacklevel=2,
        )
    return f"OpenBLAS's kernel: {', '.join(kernels) or 'not used'}. The CPU has {capability}."
