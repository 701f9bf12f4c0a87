"""Running chunks of work through joblib, with seeds that do not depend on the workers."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from numbers import Integral
from typing import TypeVar

import numpy as np

from mortglm._memory import retain_freed_memory
from mortglm._typing import Seed

Result = TypeVar("Result")

_QUIET_SECONDS = 2  # before a progress bar appears


class _SafeStderr:
    """Standard error for the progress bar. If it is missing or closed, the work still goes on."""

    def write(self, text: str) -> None:
        with suppress(AttributeError, OSError, ValueError):
            sys.stderr.write(text)
            sys.stderr.flush()

    def flush(self) -> None:
        """Do nothing, as `write` has flushed."""

    def __getattr__(self, name: str) -> object:
        # The bar reads the encoding, and the file descriptor from which it finds its width.
        return getattr(sys.stderr, name)


def run(
    work: Callable[..., Result],
    tasks: Sequence[tuple[object, ...]],
    *,
    n_jobs: int | None,
    progress: bool,
    label: str,
) -> Iterator[Result]:
    """Yield ``work(*task)`` for each task, in order. A progress bar appears if that is slow.

    The backend, and the number of workers if `n_jobs` is None, are those of
    ``joblib.parallel_config``.
    """
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")

    backend, _ = get_active_backend()
    # The "multiprocessing" backend cannot yield results as they come.
    return_as = "generator" if backend.supports_return_generator else "list"
    # Joblib's processes flush both standard streams as they start, and fail without them.
    if _is_unusable(sys.stdout) or _is_unusable(sys.stderr):
        pool = Parallel(n_jobs, return_as=return_as, prefer="threads")
    else:
        pool = Parallel(n_jobs, return_as=return_as)

    results = pool(delayed(_run_task)(work, task) for task in tasks)
    return progress_bar(results, label, len(tasks)) if progress else iter(results)


def progress_bar(items: Iterable[Result], label: str, total: int) -> Iterator[Result]:
    """Yield the items, with a bar that appears if going through them is slow."""
    if total == 0:
        return iter(items)
    from tqdm import tqdm

    bar = tqdm(
        items,
        desc=label,
        total=total,
        delay=_QUIET_SECONDS,
        file=_SafeStderr(),
        leave=False,
        dynamic_ncols=True,
    )
    return iter(bar)


def _run_task(work: Callable[..., Result], task: tuple[object, ...]) -> Result:
    retain_freed_memory()  # a worker is a new process
    return work(*task)


def _is_unusable(stream: object) -> bool:
    return stream is None or getattr(stream, "closed", False)


def seeded_chunks(total: int, size: int, rng: Seed) -> list[tuple[int, np.random.SeedSequence]]:
    """Cut `total` draws into chunks of `size`, and return each one's length and seed."""
    # Drawing new entropy advances a Generator, and leaves a SeedSequence unchanged for reuse.
    entropy = np.random.default_rng(rng).integers(2**63, size=2).tolist()
    root = np.random.SeedSequence(entropy)
    lengths = [min(size, total - start) for start in range(0, total, size)]
    return list(zip(lengths, root.spawn(len(lengths)), strict=True))
