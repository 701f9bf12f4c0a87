"""Keeping freed memory in the process, so that the steps of a fit reuse it."""

from functools import cache

import numpy as np

_BLOCK_BYTES = 30 * 2**20


@cache
def retain_freed_memory() -> None:
    """Make glibc keep freed blocks of up to 30 MiB. Other allocators are not affected.

    By default glibc returns large blocks to the system, so each step of a fit pays to have its
    temporary arrays mapped again. Freeing one large block raises that threshold to the block's
    size: see ``M_MMAP_THRESHOLD`` in mallopt(3). The block is never written, so it takes no RAM.
    """
    np.empty(_BLOCK_BYTES, dtype=np.uint8)
