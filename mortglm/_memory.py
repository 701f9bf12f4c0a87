"""How much memory there is, and keeping what is freed so that the steps of a fit reuse it."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

_BLOCK_BYTES = 30 * 2**20


def usable_bytes() -> float:
    """Return the machine's memory, or a lower limit on this process. Infinity if it is unknown."""
    if sys.platform == "win32":
        return np.inf
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    with suppress(OSError, ValueError):  # a container's limit, which may be the word "max"
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


@cache
def retain_freed_memory() -> None:
    """Make glibc keep freed blocks of up to 30 MiB. Other allocators are not affected.

    By default glibc returns large blocks to the system, so each step of a fit pays to have its
    temporary arrays mapped again. Freeing one large block raises that threshold to the block's
    size: see ``M_MMAP_THRESHOLD`` in mallopt(3). The block is never written, so it takes no RAM.
    """
    np.empty(_BLOCK_BYTES, dtype=np.uint8)
