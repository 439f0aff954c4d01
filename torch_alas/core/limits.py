"""The limits of size. They are checked before anything large is allocated.

docs/reference.md states each. All are far above what fits a day's work on one machine.
"""

import os
from functools import cache
from pathlib import Path

import torch

MAX_ENTRIES = 2**40  # In one array, which may be a view or a file: 4 TiB of float32.
MAX_ROWS = 2**31  # A list of so many rows' places takes 16 GiB.
MAX_FITS = 10**9  # The results of so many, with three parameters each, take 120 GB.
MAX_PINN_PARAMETERS = 2 * 10**6  # Beyond this, the sketch's memory holds too few rows to steer by.

HOST = torch.device("cpu")
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 16 * 2**30  # Where the system does not say.


def require_count(subject: str, count: int, unit: str, limit: int, way_out: str) -> None:
    """Refuse a ``subject`` that has more than the ``limit`` of some ``unit``."""
    if count > limit:
        raise ValueError(f"{subject} has {count:,} {unit}, and the limit is {limit:,}. {way_out}")


def require_rows(subject: str, rows: int) -> None:
    way_out = "Pass a part of them, or stream them from an IterableDataset with no __len__."
    require_count(subject, rows, "rows", MAX_ROWS, way_out)


def require_memory(subject: str, size: int, device: torch.device, way_out: str) -> None:
    """Refuse a ``subject`` whose ``size`` in bytes is more than all the device's memory."""
    if size > capacity(device):
        raise ValueError(
            f"{subject} would take {size / 2**30:,.1f} GiB, and the limit is the "
            f"{capacity(device) / 2**30:,.1f} GiB of memory that {device} has. {way_out}"
        )


@cache
def capacity(device: torch.device) -> int:
    """Give all the device's memory, in bytes.

    Any but a CUDA device is taken to share the host's.
    """
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):
        return _ASSUMED_BYTES
    texts = [Path(path).read_text().strip() for path in _CONTAINER_LIMITS if os.path.exists(path)]
    return min(limits + [int(text) for text in texts if text.isdigit()])
