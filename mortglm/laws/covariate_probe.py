"""How a law's rates depend on its covariates, for the members of a book."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.inference.prediction import PredictionRows
from mortglm.laws.forecasting import typical_cells
from mortglm.laws.structure import LawStructure
from mortglm.samples.formulas import names_in
from mortglm.samples.populations import At

_COEFFICIENT_ERROR = 0.05  # a large standard error, for a column that is scaled to a spread of 1


@dataclass(frozen=True, eq=False)
class LawProbe:
    """A `Probe` of the fit. `at` selects any one population, and `last_year` ends the future."""

    fit: Fit[LawStructure]
    at: At
    last_year: float

    @property
    def quantities(self) -> list[str]:
        structure = self.fit.structure
        levels = [
            (name, len(term.levels))
            for term in structure.random_terms
            for group in term.groups
            for name in names_in(group).values
        ]
        for design in structure.designs:
            factors = {} if design.info is None else design.info.factor_infos
            for factor, info in factors.items():
                if info.categories is not None:
                    levels += [
                        (name, len(info.categories)) for name in names_in(factor.code).values
                    ]
        frame = self.fit.sample.frame
        numbers = [name for name in structure.variables if frame[name].dtype.kind in "iuf"]
        # A factor such as I(pension > 1000) cuts a quantity, which has far more values than levels.
        labels = {
            name
            for name, n_levels in levels
            if name in numbers and frame[name].nunique() <= n_levels
        }
        return [name for name in numbers if name not in labels]

    def log_rates(self, values: pd.DataFrame, n_draws: int) -> Array:
        fit = self.fit
        working = np.tile(fit.working_params, (1 + n_draws, 1))
        coefficients = working[1:, : len(fit.structure.coefficient_names)]
        coefficients += np.random.default_rng(0).normal(0, _COEFFICIENT_ERROR, coefficients.shape)

        log_rates = []
        with msg.collect_warnings():  # each projector issues those of its own cells
            cells = typical_cells(fit, self.at, self.last_year)
            for position in range(len(cells)):
                frame = cells.iloc[np.full(len(values), position)].set_axis(values.index)
                frame = frame.assign(**{str(name): values[name].to_numpy() for name in values})
                predicted = PredictionRows(fit.spec, frame, "rate", {})
                log_rates += [predicted.rates(params).log_rate for params in working]
        return np.array(log_rates)
