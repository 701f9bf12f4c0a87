"""A hazard in proportion to a standard's."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core import formulas
from mortglm.core.columns import as_numbers
from mortglm.core.ratios import groupings, ratio_table
from mortglm.core.rows import Rows, Source
from mortglm.laws.curves import CurvePredictor
from mortglm.laws.hazards import Gompertz
from mortglm.laws.predictor import LawPredictor
from mortglm.relational.model import RelationalModel, RelationalResults

_NEARLY_ONE = 1 - 1e-15
_OF_A_LIFE = ("age", "width", "exposure", "deaths")


class RelativeHazardResults(RelationalResults):
    """A fitted relative hazard. ``np.exp(params)`` are ratios to the standard."""

    model: "RelativeHazard"

    def smr(self, by: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the standardised mortality ratio: the deaths over those that the standard expects.

        The interval (Garwood's) and the two-sided p-value of a ratio of 1 are exact for Poisson
        deaths, and on the safe side for binomial ones. Neither allows for overdispersion.

        Parameters
        ----------
        by : str, Series, array_like or a list of these, optional
            Give one ratio for each group of rows, as `actual_vs_expected` does.
        alpha : float
            One less the level of the interval.

        Returns
        -------
        DataFrame
            As from `actual_vs_expected`: ``actual``, ``expected``, ``ratio``, ``lower``, ``upper``
            and ``pvalue``, for each group or in one row ``"all"``.
        """
        say.require_level(alpha)
        model = self.model
        if model._totals is None:
            raise ValueError('A mortality ratio needs deaths and exposure="<column>".')
        totals = model._totals.to_frame("all").T
        if by is not None:
            model._require_data()
            keys = groupings(by, model._informative[0], model._rows, model._informative_positions)
            totals = model._against_standard().groupby(keys, dropna=False, observed=True).sum()
        return ratio_table(totals, alpha)

    def _require_converged(self, what: str) -> None:
        if self.model.estimator == "lifetimes":  # resampling deaths cannot move this estimate
            raise ValueError(
                f'{what} is not available for lifetimes. For a check, fit with cov_type="HC1".'
            )
        super()._require_converged(what)

    def _review(self) -> None:
        model = self.model
        if model._scales_q and (capped := self._point.rates.linear()[0] >= 0).any():
            where = model._where(model._rows.frame, capped)
            raise ValueError(
                f"The ratio times the standard's q reaches 1 {where}. Leave out those rows, or use "
                'estimator="mle", which scales the hazard.'
            )
        super()._review()

    def _notes(self, shown: int) -> list[str]:
        notes = super()._notes(shown)
        if self.model._totals is not None and self.model.estimator != "lifetimes":
            smr = self.smr().loc["all"]
            notes.insert(
                1,
                f"Standardised mortality ratio: {smr['ratio']:.4f}, with the exact 95 % Poisson "
                f"interval {smr['lower']:.4f} to {smr['upper']:.4f}.",
            )
        return notes


class RelativeHazard(RelationalModel):
    r"""A hazard in proportion to that of a standard table.

    .. math:: \mu = e^{X b} \mu^{standard}

    With ``"deaths ~ 1"`` and person-years, ``exp(Intercept)`` is the standardised mortality ratio.
    The results' ``smr()`` gives its exact interval.

    Parameters
    ----------
    endog, exog : array_like
        As for `Law`. Without `exog` the design is a constant.
    standard : str, array_like, Series, DataFrame, LifeTable or Forecast
        A column's name or an array, with a value for each row; a Series by age, or by age and
        further named levels; a frame of ages by years; a long frame; one or many life tables; or
        a forecast.
    standard_kind : {"rate", "probability"}, optional
        What the values are. By default they are read as the left side is: probabilities of dying
        in the age group under the binomial family, and otherwise central death rates.
    estimator : {"mle", "irls", "ols", "wls", "gls", "ratio", "chi2", "expectancy"}, optional
        "ratio" makes expected deaths add up to the observed ones, and "chi2" minimises the sum of
        (observed - expected)**2 / expected. Under the binomial family these two scale q instead
        of the hazard: :math:`q = e^{X b} q^{standard}`. For "expectancy" see `Brass`.
    **options
        ``expectancy_age``, and the keywords of `Law`.

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 3.1.2.
    """

    equation = "hazard = exp(X b) * hazard of the standard"
    hazard = staticmethod(Gompertz.hazard)

    _estimators: ClassVar[tuple[str, ...]] = (
        *Gompertz._estimators,
        *("ratio", "chi2", "expectancy", "lifetimes"),
    )
    _results_class = RelativeHazardResults

    @classmethod
    def from_lifetimes(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        standard: Any,
        entry: str | float = 0.0,
        standard_kind: str | None = None,
        eval_env: Any = None,
    ) -> Self:
        r"""Build the estimator from the ages at death of lives that were all followed to the end.

        With H the standard's cumulative hazard from entry to death, it regresses
        :math:`-\gamma - \log H` on X, where :math:`\gamma` is Euler's constant. The errors have
        variance :math:`\pi^2 / 6`. For censored lives, or a standard error 22 % smaller, count
        deaths and exposure with `split_records` and fit by likelihood.

        Parameters
        ----------
        formula : str
            The exact age at death on the left, as in ``"age_at_death ~ 1"``.
        data : DataFrame
            One row for each life.
        standard : Series, DataFrame or LifeTable
            By age. Tables may be picked by columns such as ``sex`` or ``cohort``, but not by year.
        entry : str or float
            The age from which each life was observed, or the column that holds it.
        standard_kind, eval_env
            As in the constructor and `from_formula`.
        """
        left, right = formulas.split(formula)
        say.require_columns(data, left, *([entry] if isinstance(entry, str) else []))
        if clash := [name for name in formulas.mentions(right).values if name in _OF_A_LIFE]:
            raise ValueError(f"Rename the covariate {clash[0]!r}: a life's own has that name.")
        start = as_numbers(data[entry]) if isinstance(entry, str) else np.full(len(data), entry)
        lived = as_numbers(data[left]) - start
        if (impossible := (lived <= 0) | np.isinf(lived)).any():
            raise ValueError(
                f"Column {left!r} must be a finite age above the age at entry, but is not in "
                f"{say.rows(data.index[impossible])}. Give exact ages, not whole years."
            )
        lives = data.assign(age=start, width=lived, exposure=lived, deaths=1.0)
        environment = formulas.environment_of(eval_env, depth=1)
        return cls(
            Source(lives, "deaths", f"deaths ~ {right}", environment=environment),
            exposure="exposure",
            standard=standard,
            standard_kind=standard_kind,
            estimator="lifetimes",
        )

    @property
    def _scales_q(self) -> bool:
        return self.family == "binomial" and self.estimator in ("ratio", "chi2")

    def _learn(self, rows: Rows) -> LawPredictor:
        standard = self._standard
        if self.estimator == "lifetimes" and (standard is None or "year" in standard.keys):
            raise ValueError(
                "A life runs through many ages and years, so its standard must be a table by age: "
                "not a column, nor one for each year. Give one table, or one for each cohort."
            )
        predictor = super()._learn(rows)
        self._totals = self._against_standard().sum() if self._estimator.has_exposure else None
        return predictor

    def _against_standard(self) -> pd.DataFrame:
        """Return the actual and expected deaths of each row."""
        # Least squares leaves out the rows without deaths, which a ratio must count.
        frame, deaths = self._informative
        expected = deaths.mean(np.log(self._reference(frame)))
        table = pd.DataFrame({"actual": deaths.response, "expected": expected})
        return table.mul(deaths.weights, axis=0)

    def _offset(self, frame: pd.DataFrame) -> Array:
        hazard = self._reference(frame)
        return np.log(-np.expm1(-hazard * self._spans(frame)) if self._scales_q else hazard)

    def _assemble(self, matrix: Array, frame: pd.DataFrame | None) -> LawPredictor:
        plain = super()._assemble(matrix, frame)
        if not self._scales_q:
            return plain
        spans = self._spans(self._rows.frame if frame is None else frame)
        return CurvePredictor.of(plain, _LogProbability(np.log(spans)))

    def _check_cells(self, rows: Rows, predictor: LawPredictor) -> None:
        if self.estimator != "lifetimes":  # two lives may well be alike
            super()._check_cells(rows, predictor)

    def _equation(self) -> list[str]:
        lines = super()._equation()
        return ["Model: q = exp(X b) * q of the standard.", *lines[1:]] if self._scales_q else lines


@dataclass(frozen=True, eq=False)
class _LogProbability:
    """The log rate at which q is exp(eta), or 1 if that is less."""

    log_width: Array

    def __call__(self, eta: Array) -> tuple[Array, Array, Array]:
        q = np.minimum(np.exp(np.minimum(eta, 0)), _NEARLY_ONE)
        hazard = -np.log1p(-q)
        slope = q / (1 - q) / hazard * (q < _NEARLY_ONE)
        return np.log(hazard) - self.log_width, slope, slope * (1 / (1 - q) - slope)

    def select(self, index: Any) -> Self:
        return type(self)(self.log_width[index])
