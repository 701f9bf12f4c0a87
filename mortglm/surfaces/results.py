"""The results of a surface: its parameter vectors, its life tables and its plot."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import issue_warnings, require_choice, require_level
from mortglm.base.results import MortalityResults
from mortglm.fitting.fit import Fit
from mortglm.fitting.smooths import extrapolation_warnings
from mortglm.forecast.closing import Close
from mortglm.forecast.rate_model import RateModel
from mortglm.forecast.shocks import final_shock_warnings
from mortglm.plots.surfaces import plot_vectors
from mortglm.samples.population_labels import population_of
from mortglm.samples.populations import At, split_year_from
from mortglm.surfaces.forecasting import rate_model
from mortglm.surfaces.life_tables import fitted_life_tables
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.tables.life_table import LifeTable
from mortglm.tables.life_table_base import with_population

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SurfaceResults(MortalityResults):
    """A fitted surface.

    Each piece is an attribute: ``res.alpha`` is a Series by age and ``res.kappa`` one by year.
    Numbered pieces are also gathered by their stem, so that ``res.kappa`` is a DataFrame with the
    columns ``kappa1`` and ``kappa2`` where the model has those.
    """

    _fit: Fit[SurfaceStructure]

    def life_table(
        self,
        at: At = None,
        *,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        age: float | None = None,
        until: float | None = None,
        close: Close = "kannisto",
    ) -> LifeTable:
        """Return the life tables of the fitted rates, which are a forecast's in those years.

        Parameters
        ----------
        at : dict, optional
            The population and the covariates, as in `forecast`. Those left open give tables for
            each of their values. A year here is the same as `year`.
        year, cohort : int or list of int, optional
            For period tables, by default of every fitted year; or the years of birth.
        age, until : float, optional
            The table's first age, and the age at which to stop.
        close : "kannisto", dict or False
            How the table goes on beyond the fitted ages, as in `forecast`.
        """
        issue_warnings(self._fit.rate_warnings)
        sample = self._fit.sample
        at, year = split_year_from(at, sample, year, cohort)
        selection = {"year": year, "cohort": cohort, "age": age, "until": until}
        tables = fitted_life_tables(self._fit, at, selection, close)
        return with_population(tables, population_of(sample, self._fit.structure.variables, at))

    def plot(
        self,
        which: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw the parameters with pointwise confidence bands.

        Parameters
        ----------
        which : str or list of str, optional
            Names such as ``"kappa"``; by default, all.
        alpha : float
            One less the level of the bands.
        ax : Axes or sequence of Axes, optional
            One for each piece.
        """
        require_level(alpha)
        layout = self._fit.structure.layout
        if isinstance(which, str):
            which = [which]
        elif not which:
            which = list(layout.positions)

        estimates = np.column_stack([self._fit.params, self.conf_int(alpha)])
        frames = {}
        for name in which:
            require_choice("which", name, layout.positions)
            frames[name] = pd.DataFrame(
                estimates[layout.positions[name]],
                index=layout.levels[name],
                columns=["estimate", "lower", "upper"],
            )
        return plot_vectors(frames, ax=ax)

    def __getattr__(self, name: str) -> Any:
        """Return a parameter vector as a Series, or those with one stem as a DataFrame."""
        # Python gets here for any unknown name, also while unpickling an empty instance.
        positions = self._fit.structure.parameter_slices if "_fit" in vars(self) else {}
        if name in positions:
            levels = self._fit.structure.layout.levels[name]
            return pd.Series(self._fit.params[positions[name]], index=levels, name=name)

        numbered = [other for other in positions if re.fullmatch(rf"{re.escape(name)}\d+", other)]
        if numbered:
            return pd.concat([getattr(self, other) for other in numbered], axis=1)
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._fit.structure.parameter_slices]

    def _rate_model(self, at: At) -> RateModel:
        warnings = final_shock_warnings(self._fit.sample.observed)
        issue_warnings([*warnings, *extrapolation_warnings(self._fit)])
        return rate_model(self._fit, at)
