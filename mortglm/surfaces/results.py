"""What a fitted surface offers beyond other models."""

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
from mortglm.forecast.sources import BATCH, CentralPath, SampledPaths
from mortglm.plots.surfaces import plot_pieces
from mortglm.samples.populations import At
from mortglm.surfaces.forecasting import rate_model
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.tables.life_table import LifeTable, with_sampling
from mortglm.tables.sampling import Fitted, Linearised
from mortglm.tables.table import built_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEP = 1e-5  # in standard errors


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
        projector = IndexProjector(rate_model(self._fit, at), None)
        if year is None and cohort is None:
            year = projector.years[projector.fitted]
        tables: ProjectedTables = ProjectedTables(
            projector, CentralPath(projector.central(), drift=False), close
        )
        asked: dict[str, Any] = deepcopy(
            {"year": year, "cohort": cohort, "age": age, "until": until}
        )
        work = partial(_linearised, self._fit, projector, deepcopy(close), asked)
        return with_sampling(tables.life_table(**asked), Fitted.lazily(work))

    def plot(
        self, which: str | Sequence[str] | None = None, *, alpha: float = 0.05, ax: Any = None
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
        values = np.column_stack([self.params, self.conf_int(alpha)])
        frames, layout = {}, self._fit.structure.layout
        for name in [which] if isinstance(which, str) else which or layout.where:
            require_choice("which", name, layout.where)
            levels = layout.levels[name]
            frames[name] = pd.DataFrame(
                values[layout.where[name]], levels, ["estimate", "lower", "upper"]
            )
        return plot_pieces(frames, ax=ax)

    def __getattr__(self, name: str) -> Any:
        # Python gets here for any unknown name, also while unpickling an empty instance.
        pieces = self._fit.structure.runs if "_fit" in vars(self) else {}
        if name in pieces:
            levels = self._fit.structure.layout.levels[name]
            return pd.Series(self.params[pieces[name]], levels, name=name)
        if numbered := [piece for piece in pieces if re.fullmatch(rf"{re.escape(name)}\d+", piece)]:
            return pd.concat([getattr(self, piece) for piece in numbered], axis=1)
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._fit.structure.runs]

    def _rate_model(self, at: At) -> RateModel:
        issue_warnings(
            [*final_shock_warnings(self._fit.sample.observed), *extrapolation_warnings(self._fit)]
        )
        return rate_model(self._fit, at)


def _linearised(
    fit: Fit, projector: IndexProjector, close: Close, asked: dict[str, Any]
) -> Linearised:
    """Differentiate the closed tables, on paths that each move one parameter a little."""
    steps = _STEP * np.where(fit.bse > 0, np.minimum(fit.bse, 1), 1e-3)
    draws = np.vstack([fit.params, fit.params + np.diag(steps)])
    sampler = projector.sampler(parameters=draws, drift=False, process=False)
    batches, labels = seeded_chunks(len(draws), BATCH, 0), pd.RangeIndex(len(draws))
    paths = SampledPaths(sampler, batches, labels, n_jobs=1, progress=False)
    rates = built_from(ProjectedTables(projector, paths, close).life_table(**asked))[0].mx
    logs = np.log(np.maximum(rates, 1e-300)).reshape(len(draws), -1, rates.shape[1])
    jacobian = np.moveaxis(logs[1:] - logs[0], 0, -1) / steps
    return Linearised.of(fit, jacobian, partial(quadratic_forms, matrix=fit.covariance.reported))
