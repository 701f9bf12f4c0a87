"""Running chunks of work through joblib, with seeds that do not depend on the workers."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from mortglm._typing import Seed

Result = TypeVar("Result")

_QUIET_SECONDS = 2


class _Console:
    """Standard error, which may be missing or closed: a lost bar must not lose the work."""

    def write(self, text: str) -> None:
        with suppress(AttributeError, OSError, ValueError):
            sys.stderr.write(text)
            sys.stderr.flush()

    def flush(self) -> None:
        """Do nothing, as `write` has flushed."""

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)  # the encoding, and the file whose width the bar takes


def run(
    work: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int | None,
    progress: bool,
    label: str,
) -> Iterator[Result]:
    """Yield ``work(*task)`` for each task, in order. A bar appears only if that takes long.

    The backend, and the number of workers if `n_jobs` is None, are those of
    ``joblib.parallel_config``.
    """
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend
    from tqdm import tqdm

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    streams = get_active_backend()[0].supports_return_generator  # "multiprocessing" does not
    # Joblib's processes flush both standard streams as they start, and fail without them.
    mute = any(getattr(stream, "closed", stream is None) for stream in (sys.stdout, sys.stderr))
    prefer = {"prefer": "threads"} if mute else {}
    pool = Parallel(n_jobs, return_as="generator" if streams else "list", **prefer)
    results = pool(delayed(work)(*task) for task in tasks)
    if progress:
        look: dict[str, Any] = {"file": _Console(), "leave": False, "dynamic_ncols": True}
        results = tqdm(results, label, len(tasks), delay=_QUIET_SECONDS, **look)
    return iter(results)


def seeded_chunks(total: int, size: int, rng: Seed) -> list[tuple[int, np.random.SeedSequence]]:
    """Cut `total` draws into chunks of `size`, and return each one's length and seed."""
    # Drawing the entropy moves a Generator on, and leaves a SeedSequence fit to be used again.
    root = np.random.SeedSequence(np.random.default_rng(rng).integers(2**63, size=2).tolist())
    lengths = [min(size, total - start) for start in range(0, total, size)]
    return list(zip(lengths, root.spawn(len(lengths)), strict=True))
