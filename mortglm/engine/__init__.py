"""Maximising a criterion over plain arrays: families, the chain rule and Newton's method."""

import numpy as np

# Glibc hands freed memory back to the system, and every step of a fit then pays to have its
# temporaries mapped again, which can triple its time. Once it has seen a block freed, it keeps up
# to twice as much, for blocks below 32 MiB. This one is never touched, so it costs nothing.
np.empty(30 * 2**20, dtype=np.uint8)
