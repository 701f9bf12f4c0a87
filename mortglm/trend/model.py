"""The converging trend, as a model that is built and fitted like the others."""

from collections.abc import Collection, Sequence
from copy import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._keywords import checks_keywords
from mortglm._memory import retain_freed_memory
from mortglm.base.access import Setup
from mortglm.samples.checks import check_observations
from mortglm.samples.plausibility import warn_if_implausible
from mortglm.samples.reading import Request, read_sample
from mortglm.samples.source import Source
from mortglm.surfaces.matrices import MatrixModel
from mortglm.trend.populations import Correlation, TrendPopulations
from mortglm.trend.results import TrendResults
from mortglm.trend.scenarios import LongTerm


class ConvergingTrend(MatrixModel):
    r"""Recent improvement at each age, fading into a long-term rate.

    .. math:: \log m_{x,T+j-1} - \log m_{x,T+j} = L_x + (r_x - L_x) \, 2^{-j/5}

    The recent rate r is a weighted mean of the yearly falls in the smoothed log rates. The
    intervals are scaled by the errors that the method would have made in this population's past.
    It is a way to forecast, and has no likelihood: judge it by `backtest`.

    It takes the formula ``"deaths ~ 1"``, and of each population at least 11 years or three
    five-year periods. Ages may be grouped, and cells or whole years may be missing.

    Parameters
    ----------
    endog : array_like
        Deaths if `exposure` is given; otherwise rates, or probabilities under the binomial family.
        Rates alone are weighted as in their own life table.
    long_term : float, Series, dict or "history"
        L, the yearly fall of the log rate in the long run. A number holds at ages 25 to 80; from
        there L rises linearly to 1.5 times as much at birth, and falls to 0 at 105. A Series by age
        is interpolated linearly, and is level beyond its ends. ``"history"`` takes at each age the
        largest of r, the mean fall over all the years, and 0. Several populations may each have
        their own, in a dict or a Series by population, or in a frame of ages by populations.
    population : str or list of str, optional
        The columns that tell several populations apart. Each gets the trend that it has alone, and
        one future holds them all.
    correlation : float, dict, DataFrame or array_like, optional
        That of the populations' errors: one number for every pair, or a matrix by population (in
        sorted order, if it has no labels). With a number for each column, as in ``{"sex": 0.7,
        "country": 0.15}``, a pair has the product of those in which it differs. It is 0.7 by
        default where they differ only in sex, and must be given otherwise.
    exposure : str or array_like, optional
        Person-years, or under the binomial family the number alive at the start.
    family : {"poisson", "binomial"}
        Only says which of the two the exposure is.
    weights : str or array_like, optional
        The share of the futures that use each row. Zero leaves it out: a year within the data is
        then interpolated, and the forecast starts after the last year that remains. With 0.5 on the
        years of a shock, half of the paths take it as lasting and half ignore it; the central
        forecast is the mean of the two in log rates.
    offset, age, year, width, missing, confirm
        As for `Surface`.
    """

    _results_class = TrendResults

    @checks_keywords
    def __init__(
        self,
        endog: ArrayLike,
        *,
        long_term: LongTerm = 0.02,
        population: str | Sequence[str] | None = None,
        correlation: Correlation | None = None,
        exposure: str | ArrayLike | None = None,
        offset: str | ArrayLike | None = None,
        family: str = "poisson",
        weights: str | ArrayLike | None = None,
        age: str | ArrayLike = "age",
        year: str | ArrayLike = "year",
        width: str | ArrayLike | None = "width",
        missing: str | None = None,
        confirm: str | Collection[str] | None = None,
    ) -> None:
        retain_freed_memory()
        msg.require_choice("family", family, ("poisson", "binomial"))
        roles = {
            "exposure": exposure,
            "weights": weights,
            "age": age,
            "year": year,
            "width": width,
            "offset": offset,
        }
        population_roles = _population_roles(population)
        request = Request(
            roles | population_roles, family, open_groups=True, missing=missing, confirm=confirm
        )
        sample = read_sample(Source.from_arrays(endog, None), request)
        sample = warn_if_implausible(check_observations(sample))
        if sample.source.formula is not None and sample.design().names != ["Intercept"]:
            raise ValueError(
                f'ConvergingTrend takes no covariates. Write "{sample.source.response} ~ 1", and '
                "name the columns that tell populations apart with population=."
            )

        columns = [sample.roles[role] for role in population_roles]
        self._populations = TrendPopulations.of(sample, columns, long_term, correlation)
        self.family = family
        self.nobs = len(sample)

        # Values per row become the names of columns, which mean the same on other rows.
        keywords = {
            role: sample.constants.get(name, name)
            for role, name in sample.roles.items()
            if role in roles
        }
        if columns:
            keywords |= {"population": columns, "correlation": copy(correlation)}
        keywords |= {
            "long_term": copy(long_term),
            "family": family,
            "missing": missing,
            "confirm": confirm,
        }
        # A saved file has these numbers, by which the rebuilt model is known to be the same.
        mixtures = self._populations.mixtures
        check_values = {
            "jump_off": np.mean([mixture.jump_off.mean() for mixture in mixtures]),
            "recent": np.mean([mixture.recent_improvement.mean() for mixture in mixtures]),
            "scale": np.mean([mixture.scale for mixture in mixtures]),
        }
        variance = float(np.mean([mixture.residual_variance for mixture in mixtures]))
        self._setup = Setup(sample, type(self).__name__, keywords, check_values, variance)

    if TYPE_CHECKING:

        @classmethod
        def from_formula(
            cls,
            formula: str,
            data: pd.DataFrame,
            subset: Any = None,
            *,
            long_term: LongTerm = 0.02,
            population: str | Sequence[str] | None = None,
            correlation: Correlation | None = None,
            exposure: str | ArrayLike | None = None,
            offset: str | ArrayLike | None = None,
            family: str = "poisson",
            weights: str | ArrayLike | None = None,
            age: str | ArrayLike = "age",
            year: str | ArrayLike = "year",
            width: str | ArrayLike | None = "width",
            missing: str | None = None,
            confirm: str | Collection[str] | None = None,
            eval_env: Any = None,
            **options: Any,
        ) -> Self:
            """Build the model from a patsy formula and a long frame. See `ConvergingTrend`."""

        @classmethod
        def from_matrices(
            cls,
            deaths: pd.DataFrame | ArrayLike,
            exposure: pd.DataFrame | ArrayLike | None = None,
            ages: ArrayLike | None = None,
            years: ArrayLike | None = None,
            **options: Any,
        ) -> Self:
            """Build the model from tables with a row per age and a column per year."""

    def fit(self) -> TrendResults:
        """Return the results, which forecast and simulate."""
        return self._results_class(self, self._setup, self._populations)


def _population_roles(population: str | Sequence[str] | None) -> dict[str, str]:
    """Read ``population=``, and give each of its columns a role."""
    if population is None:
        return {}
    columns: list[Any] = list(population) if isinstance(population, list | tuple) else [population]
    if not columns or not all(isinstance(name, str) for name in columns):
        raise ValueError('population takes the names of columns, as in ["country", "sex"].')
    first, *others = dict.fromkeys(columns)
    return {"population": first} | {f"population {name}": name for name in others}
