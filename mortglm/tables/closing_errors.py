"""Which tables cannot be closed, and why."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mortglm._messages import label, listing
from mortglm._typing import Array
from mortglm.tables.grid import Grid


class ClosingError(ValueError):
    """Some tables cannot be closed; ``positions`` says which."""

    def __init__(self, message: str, positions: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.positions = positions


def table_names(grid: Grid) -> list[Any] | None:
    """What errors call a grid's tables."""
    return None if grid.tables is None else list(grid.tables)


def require_rates(kept: Array, ages: Array, names: Sequence[Any] | None) -> None:
    """Refuse the tables that lack a rate at an age which the closing keeps."""
    missing = np.isnan(kept)
    where = listing(ages[np.unique(missing.nonzero()[1])])
    refuse(
        np.any(missing, axis=1),
        f"there is no rate, or nobody exposed, at age {where}, below the ages that the curve "
        "replaces. Close from a lower age, or use regroup_ages",
        names,
    )


def require_enough_ages(
    counts: Array,
    fit_ages: tuple[float, float],
    what: str,
    names: Sequence[Any] | None,
    fewest: int,
) -> None:
    """Refuse the tables that have too few ages to fit."""
    refuse(
        counts < fewest,
        f"fewer than {fewest} ages from {label(fit_ages[0])} to {label(fit_ages[1])} have {what}. "
        "Choose other fit_ages, or pool years",
        names,
    )


def require_rising(
    rising: Array, fit_ages: tuple[float, float], names: Sequence[Any] | None
) -> None:
    """Refuse the tables whose fitted rates do not rise with age."""
    refuse(
        ~rising,
        f"the rates fitted on ages {label(fit_ages[0])} to {label(fit_ages[1])} do not rise with "
        "age. Start fit_ages at a younger age, or pool years",
        names,
    )


def refuse(failed: Array, reason: str, names: Sequence[Any] | None) -> None:
    """Say which tables cannot be closed, if any, and why."""
    positions = np.flatnonzero(failed).tolist()
    if len(positions) == 0:
        return
    if names is None and np.size(failed) == 1:
        raise ClosingError(f"Cannot close the table: {reason}.", positions)
    which = listing(positions if names is None else [names[i] for i in positions])
    plural = "s" * (len(positions) > 1)
    raise ClosingError(f"Cannot close table{plural} {which}: {reason}.", positions)
