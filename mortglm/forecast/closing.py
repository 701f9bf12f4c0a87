"""How a forecast's life tables go on beyond the fitted ages."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mortglm._keywords import Default
from mortglm._messages import label, require_choice, warn
from mortglm._typing import Array
from mortglm.forecast.projector import Paths, Projector
from mortglm.tables import kannisto_closing as kannisto
from mortglm.tables.open_group import keeps_its_rate, marked_open, with_open_rate

Close = bool | str | Mapping[str, Any] | None
KANNISTO = Default("kannisto")


class Closing:
    """The ages of a closed table: the first ``kept`` are the model's, the rest Kannisto's.

    Attributes
    ----------
    projector : Projector
        What gives the kept ages their rates. Under ``close="law"`` it reaches age 120 itself.
    open_at : int or None
        The position among `ages` of an open group whose rate the tail keeps.
    is_default : bool
        Whether the user has left the choice to us.
    """

    def __init__(self, projector: Projector, close: Close) -> None:
        self.is_default, self.open_at = isinstance(close, Default), None
        if not isinstance(close, Mapping) and close is not None:
            choices = ["kannisto", "law", True, False]
            require_choice("close, unless it is a dict of options,", close, choices)
        self.projector = projector.by_own_law() if close == "law" else projector
        ages, widths = self.projector.ages.astype(float), self.projector.widths
        if close in (None, False, "law"):
            self.kept, self.ages = len(ages), ages
            self.widths = np.append(widths[:-1], np.inf)
            return
        options = close if isinstance(close, Mapping) else {}
        for option in options:
            require_choice("An option of close", option, ["fit_ages", "from_age", "to_age"])
        may_be_open = not (projector.keeps_q or projector.widths_confirmed)
        if options.get("from_age", ages[-1]) <= ages[-1] and may_be_open:
            past = projector.central().rates(*projector.cells(np.flatnonzero(projector.fitted)))
            remedy = (
                "Fit with a width of inf there to confirm this, or leave that age out. If it is "
                'not open, fit with confirm="last age".'
            )
            widths = marked_open(past[0].T, ages, widths, remedy)
        end = kannisto.end_of_closed(ages, widths)
        from_age = options.get("from_age", end)
        to_age = options.get("to_age", from_age + max(np.ceil(120 - from_age), 0))
        self.kept, self.ages, self.widths = kannisto.closed_ages(ages, widths, from_age, to_age)
        self._fit_ages = options.get("fit_ages", kannisto.default_fit_ages(ages, widths))
        self._window = np.flatnonzero(kannisto.fit_window(ages, widths, self._fit_ages))
        self._middles = (ages + widths / 2)[self._window]
        if keeps_its_rate(ages, widths, from_age, self.ages):
            self.open_at = int(np.searchsorted(self.ages, end))
        self._far = not options and end < 80 and self.open_at is None

    def check(self) -> None:
        """Refuse, or warn of, a closing that a table is about to use."""
        if len(self._window) < kannisto.FEWEST_AGES:
            raise ValueError(
                f"Closing the table takes {kannisto.FEWEST_AGES} fitted ages from "
                f"{label(self._fit_ages[0])} to {label(self._fit_ages[1])}. Choose others with "
                "close={'fit_ages': (first, last)}, or use close=False."
            )
        if self._far:
            warn(
                f"Every rate from age {label(self.ages[self.kept])} on is extrapolated by "
                "Kannisto's law. Fit older ages, or stop the table with until= or term=."
            )

    def tail(self, paths: Paths, ages: Array, year: Array) -> Array:
        """Rates at old ages, each on the curve of its year (or of the one year given)."""
        # A year's curve is costly, and every cohort alive in that year needs it.
        if missing := sorted(set(year) - paths.tails.keys()):
            found = self._of_years(paths, np.array(missing))
            paths.tails.update(zip(missing, found.transpose(2, 0, 1).copy(), strict=True))
        if self.open_at is None:
            return _on_curves(
                np.array([paths.tails[t] for t in year]).swapaxes(0, 1), ages[:, None]
            ).T
        rows = np.searchsorted(self.ages[self.kept :], ages)
        if len(year) == 1:
            return paths.tails[year[0]][rows].T
        return np.column_stack([paths.tails[t][row] for t, row in zip(year, rows, strict=True)])

    def _of_years(self, paths: Paths, years: Array) -> Array:
        """The curves, or where they are bent their rates at each age, by paths by years."""
        rates = paths.rates(self._window[None, :], years[:, None])
        lines = kannisto.LogitLines.through(rates, self._middles)
        held = np.full(lines.level.shape, np.nan)
        # One odd path in thousands must not stop a simulation, nor make its people immortal.
        if (failed := ~lines.rising).any():
            held[failed] = rates[failed].max(axis=-1)
            if self.open_at != self.kept:
                paths.flat_tail = np.logical_or(paths.flat_tail, failed.any(axis=1))
        curves = np.array([*lines, held])
        if self.open_at is None:
            return curves
        tail, first = (
            _on_curves(curves, self.ages[self.kept :, None, None]),
            self.open_at - self.kept,
        )
        open_rate = paths.rates(np.array([len(self.projector.ages) - 1]), years)
        tail[first:] = with_open_rate(tail[first:], open_rate, self.ages[self.open_at])
        return tail


def _on_curves(curves: Array, ages: Array) -> Array:
    """Rates from the fields of `LogitLines` and a rate that is held instead, where there is one."""
    *lines, held = curves
    rates = kannisto.LogitLines(*lines).rates(ages)
    return rates if (rising := np.isnan(held)).all() else np.where(rising, rates, held)
