"""The results of a surface: its parameter vectors, its life tables and its plot."""

import re
from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import issue_warnings, require_choice, require_level
from mortglm._parallel import seeded_chunks
from mortglm.base.results import MortalityResults
from mortglm.engine.information import quadratic_forms
from mortglm.fitting.fit import Fit
from mortglm.fitting.smooths import extrapolation_warnings
from mortglm.forecast.closing import Close
from mortglm.forecast.index_projector import IndexProjector
from mortglm.forecast.projected_tables import ProjectedTables
from mortglm.forecast.rate_model import RateModel
from mortglm.forecast.shocks import final_shock_warnings
from mortglm.forecast.sources import BATCH_SIZE, CentralPath, SampledPaths
from mortglm.plots.surfaces import plot_vectors
from mortglm.samples.population_labels import population_of
from mortglm.samples.populations import At
from mortglm.surfaces.forecasting import rate_model
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.tables.life_table import LifeTable, with_sampling
from mortglm.tables.life_table_base import schedule_and_truncation, with_population
from mortglm.tables.sampling import FitSampling, Linearisation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DIFFERENCE_STEP = 1e-5  # of the numerical Jacobian, in standard errors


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
            The population and the covariates, as in `forecast`.
        year, cohort : int or list of int, optional
            For period tables, by default of every fitted year; or the years of birth.
        age, until : float, optional
            The table's first age, and the age at which to stop.
        close : "kannisto", dict or False
            How the table goes on beyond the fitted ages, as in `forecast`.
        """
        issue_warnings(self._fit.rate_warnings)
        projector = IndexProjector(rate_model(self._fit, at), steps=None)
        if year is None and cohort is None:
            year = projector.years[projector.is_fitted]
        central = CentralPath(projector.central(), drift=False)
        tables: ProjectedTables = ProjectedTables(projector, central, close)

        # The Jacobian is computed only when it is needed. By then the caller may have changed
        # the arguments, so they are copied.
        selection: dict[str, Any] = deepcopy(
            {"year": year, "cohort": cohort, "age": age, "until": until}
        )
        linearise = partial(_linearise_tables, self._fit, projector, deepcopy(close), selection)
        table = with_sampling(tables.life_table(**selection), FitSampling.lazily(linearise))
        population = population_of(self._fit.sample, self._fit.structure.variables, at)
        return with_population(table, population)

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


def _linearise_tables(
    fit: Fit, projector: IndexProjector, close: Close, selection: dict[str, Any]
) -> Linearisation:
    """Differentiate the log rates of the closed life tables, by forward differences."""
    # The first path has the estimates, and each further path moves one parameter by its step.
    scales = np.where(fit.bse > 0, np.minimum(fit.bse, 1), 1e-3)
    steps = _DIFFERENCE_STEP * scales
    params_by_path = np.vstack([fit.params, fit.params + np.diag(steps)])
    n_paths = len(params_by_path)

    sampler = projector.sampler(parameters=params_by_path, drift=False, process=False)
    batches = seeded_chunks(n_paths, BATCH_SIZE, 0)  # nothing is random, so any seed serves
    paths = SampledPaths(sampler, batches, pd.RangeIndex(n_paths), n_jobs=1, progress=False)
    tables = ProjectedTables(projector, paths, close).life_table(**selection)
    rates = schedule_and_truncation(tables)[0].mx

    # The log rates are paths by tables by ages, and the Jacobian is tables by ages by parameters.
    log_rates = np.log(np.maximum(rates, 1e-300)).reshape(n_paths, -1, rates.shape[1])
    jacobian = np.moveaxis(log_rates[1:] - log_rates[0], 0, -1) / steps
    return Linearisation.from_fit(
        fit, jacobian, partial(quadratic_forms, matrix=fit.covariance.reported)
    )
