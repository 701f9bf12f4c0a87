"""The errors that say which tables cannot be closed, and why."""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np

from mortglm._messages import label, listing
from mortglm._typing import Array

# The labels by which messages name the tables; None for a lone table.
TableNames: TypeAlias = Sequence[Hashable] | None


class ClosingError(ValueError):
    """Some tables cannot be closed; ``positions`` says which."""

    def __init__(self, message: str, positions: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.positions = positions


def check_tables(has_failed: Array, reason: str, names: TableNames) -> None:
    """Raise a `ClosingError` that names the tables that have failed, if there are any."""
    positions = np.flatnonzero(has_failed).tolist()
    if len(positions) == 0:
        return
    if names is None:
        raise ClosingError(f"Cannot close the table: {reason}.", positions)
    noun = "tables" if len(positions) > 1 else "table"
    failed_names = listing(names[i] for i in positions)
    raise ClosingError(f"Cannot close {noun} {failed_names}: {reason}.", positions)


def require_rates(kept_rates: Array, ages: Array, names: TableNames) -> None:
    """Raise an error for the tables that lack a rate at an age which the closing keeps."""
    is_missing = np.isnan(kept_rates)
    missing_ages = ages[np.flatnonzero(is_missing.any(axis=0))]
    check_tables(
        np.any(is_missing, axis=1),
        f"there is no rate, or nobody exposed, at age {listing(missing_ages)}, below the ages that "
        "the curve replaces. Close from a lower age, or use regroup_ages",
        names,
    )


def require_enough_ages(
    n_ages: Array, min_ages: int, fit_ages: tuple[float, float], needed: str, names: TableNames
) -> None:
    """Raise an error for the tables in which too few ages have what is `needed` for the fit."""
    check_tables(
        n_ages < min_ages,
        f"fewer than {min_ages} ages from {label(fit_ages[0])} to {label(fit_ages[1])} have "
        f"{needed}. Choose other fit_ages, or pool years",
        names,
    )


def require_rising(is_rising: Array, fit_ages: tuple[float, float], names: TableNames) -> None:
    """Raise an error for the tables whose fitted rates do not rise with age."""
    check_tables(
        ~is_rising,
        f"the rates fitted on ages {label(fit_ages[0])} to {label(fit_ages[1])} do not rise with "
        "age. Start fit_ages at a younger age, or pool years",
        names,
    )
