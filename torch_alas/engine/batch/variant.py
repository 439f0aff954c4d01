"""Where the paper's method belongs, and so which variant ``"auto"`` takes."""

from torch_alas.core.options import STRUCTURED, Options
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.curvature.hessian.selection import is_small

# On fewer rows, each published step fits its own batch and forgets the others. A line with nine
# parameters ends 30% above Adam on batches of 32, and 4% above on 256.
_LEAST_ROWS = 256
ROWS_PER_PARAMETER = 2  # The paper's experiments have 2.8 or more.


def may_be_published(options: Options, parameters: FlatParameters, is_bounded: bool) -> bool:
    """Say whether a dense Hessian is affordable, and nothing asks for the adaptive variant."""
    is_dense = options.hessian in ("autograd", "layered") or is_small(parameters, "practical")
    return is_dense and not is_bounded and options.hessian not in STRUCTURED


def has_enough_rows(parameters: FlatParameters, rows: int) -> bool:
    """Say whether a batch fixes the parameters. A loss with one row and no layers has no batch."""
    if rows <= 1 and all(tensor.dim() < 2 for tensor in parameters.tensors):
        return True
    return rows >= max(_LEAST_ROWS, ROWS_PER_PARAMETER * parameters.size)


def variant_for(parameters: FlatParameters, rows: int) -> str:
    """Choose by the first batch, where the variant `may_be_published`."""
    return "practical" if has_enough_rows(parameters, rows) else "adaptive"
