"""Bongaarts' shifted logistic model."""

from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._keywords import forwards_keywords
from mortglm._typing import Array
from mortglm.fitting.estimating_equations import MinimumChiSquare
from mortglm.fitting.estimators import Estimator, standard_estimators
from mortglm.laws.design_parts import DesignPart, FormulaPart
from mortglm.laws.kannisto import KannistoMakeham
from mortglm.laws.model import Law
from mortglm.laws.quadrature import Nodes
from mortglm.laws.results import LawResults
from mortglm.laws.structure import LawStructure
from mortglm.laws.textbook import TextbookForm
from mortglm.samples.design import Design
from mortglm.samples.formulas import names_in
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source

_EQUATION = (
    "hazard = makeham[year] + exp(eta) / (1 + exp(eta)), with eta = X b + level[year] + slope * age"
)


class _SlopeAndLevels(DesignPart):
    """The columns of the slope and the levels: the age, and an indicator of each year."""

    stackable = False  # groups need not share their years, and one problem is large already

    def __init__(self, sample: Sample) -> None:
        self.variables = (sample.roles["age"], sample.roles["year"])
        self.years = pd.Index(np.unique(sample.frame[sample.roles["year"]]), name="year")
        self.names = ["slope", *(f"level[{msg.label(year)}]" for year in self.years)]
        self.terms = {"slope": slice(0, 1)}
        self.vectors = {"level": slice(1, len(self.names))}
        # This design shows a forecast that the year is a factor.
        self.designs = [Design(_year_factor(sample), sample.frame, sample.source.environment)]

    def matrix(self, nodes: Nodes) -> Array:
        ages, years = (nodes.frame[name].to_numpy() for name in self.variables)
        positions = self.years.get_indexer(years)
        is_unknown = positions < 0
        if is_unknown.any():
            raise ValueError(
                f"The model has no level for {msg.listing(np.unique(years[is_unknown]))}. For "
                "later years use forecast()."
            )
        indicators = np.eye(len(self.years))[positions]
        return nodes.split_by_row(np.column_stack([ages, indicators]))


class ShiftedLogisticResults(LawResults):
    """A fitted shifted logistic model. Its forecast has the indices ``level`` and ``makeham``."""

    @property
    def slope(self) -> float:
        """The rise of the ageing term's logit for each year of age."""
        return float(self.params[self.model.exog_names.index("slope")])

    @property
    def level(self) -> pd.Series:
        """The logit of the ageing term at age 0, by year."""
        structure = self._fit.structure
        years = cast(_SlopeAndLevels, structure.parts[-1]).years
        return pd.Series(self.params[structure.parameter_slices["level"]], years, name="level")

    @property
    def makeham(self) -> pd.Series:
        """The Makeham term by year."""
        structure = self._fit.structure
        shape = structure.shapes["makeham"]
        year_column = self._fit.sample.roles["year"]
        covariates = [name for name in shape.variables if name != year_column]
        if covariates:
            listed = msg.listing(covariates)
            raise ValueError(f"The Makeham term varies with {listed}: read params.")

        years = self.level.index
        design = shape.design_on(pd.DataFrame({year_column: years})).design
        first = len(structure.coefficient_names)  # its coefficients follow those of eta
        values = design @ self.params[first : first + design.shape[1]]
        return pd.Series(values, years, name="makeham")

    def shift(self, since: float | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        r"""Return the years of age by which ageing has been put off.

        .. math:: \Lambda_t = -(level_t - level_{since}) / slope

        Parameters
        ----------
        since : int, optional
            The year to compare with; by default the first.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            By year: ``shift``, and by the delta method ``se``, ``lower`` and ``upper``.
        """
        msg.require_level(alpha)
        years = self.level.index
        if since is not None and since not in years:
            raise ValueError(f"since={since} is not a fitted year: {msg.listing(years)}.")

        # The shift is linear in the levels, so their columns of its Jacobian give its value too.
        level_selectors = np.eye(len(self.params))[self._fit.structure.parameter_slices["level"]]
        base_year = 0 if since is None else years.get_loc(since)
        jacobian = (level_selectors[base_year] - level_selectors) / self.slope
        shift = jacobian @ self.params
        jacobian[:, self.model.exog_names.index("slope")] = -shift / self.slope

        variances = ((jacobian @ self.cov_params()) * jacobian).sum(axis=1)
        se = np.sqrt(np.maximum(variances, 0))
        margin = self._fit.error_distribution.isf(alpha / 2) * se
        columns = {"shift": shift, "se": se, "lower": shift - margin, "upper": shift + margin}
        return pd.DataFrame(columns, years)


class ShiftedLogistic(Law[ShiftedLogisticResults]):
    r"""Bongaarts' model: a logistic curve that slides along the ages, plus a Makeham term.

    .. math::

        \mu_{x,t} = A_t + \frac{e^\eta}{1 + e^\eta}, \qquad \eta = X b + level_t + slope \cdot x

    The hazard is integrated over each age group, so q is exact and x is exact age. The right
    side of the formula holds the covariates X; ``"deaths ~ 1"`` is the plain model, as is
    ``"deaths ~ age"``. The parameters are ``slope``, ``level[1990]`` and ``makeham[1990]``, which
    is A and at least 0.

    Parameters
    ----------
    endog, exog : array_like
        As for `Law`. `exog` holds covariates only, and may be left out.
    estimator : {"mle", "chi2", "wls", "ols"}, optional
        "chi2" minimises :math:`\sum n (\hat q - q)^2 / q`, or the same in rates under the Poisson
        family. That is Planchet's weighted least squares, and with an exposure "wls" means it too.
    makeham : str, optional
        A formula for A in place of one value per year, such as ``"1"``.
    **options
        ``exposure``, ``family``, ``transform``, ``weights``, ``age``, ``year``, ``width`` and
        ``missing``, as for `Law`.

    Notes
    -----
    For a single age,
    :math:`1 - q = e^{-A_t} \big((1 + e^{\eta_x}) / (1 + e^{\eta_{x+1}})\big)^{1 / slope}`. A year
    whose A is estimated at zero has no standard error for it.

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 3.2.4.
    """

    equation = KannistoMakeham.equation
    shape_names = KannistoMakeham.shape_names
    nested: ClassVar = KannistoMakeham.nested
    hazard = staticmethod(KannistoMakeham.hazard)

    _estimators = (
        standard_estimators("mle") | {"chi2": MinimumChiSquare} | standard_estimators("wls", "ols")
    )
    _results_class = ShiftedLogisticResults
    _equation_needs_age = True
    _textbook_form = TextbookForm(fixed_beard=1.0, is_additive=True, needs_only_age=False)

    @forwards_keywords(Law.__init__, without=["beard"])
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        estimator: str | None = None,
        makeham: str | None = None,
        **options: Any,
    ) -> None:
        if options.get("exit") is not None:
            raise ValueError(
                "ShiftedLogistic has a level for each year, and needs deaths by age and year. For "
                'lives, use Makeham or KannistoMakeham with "died ~ age + C(year // 1)".'
            )
        integration = options.pop("integration", "exact")
        if integration != "exact":
            raise ValueError("ShiftedLogistic always integrates exactly: drop integration=.")

        has_exposure = options.get("exposure") is not None or options.get("offset") is not None
        if estimator == "wls" and has_exposure:
            estimator = "chi2"
        self._has_yearly_makeham = makeham is None
        super().__init__(
            endog, exog, estimator=estimator, makeham=makeham, integration="exact", **options
        )

    def _read_sample(self, source: Source, request: Request) -> Sample:
        sample = super()._read_sample(source, replace(request, optional=["width"]))
        for role in ("age", "year"):
            sample.numbers(role)  # refuses text
        return sample

    def _select_rows(self, sample: Sample) -> Sample:
        if len(np.unique(sample.numbers("year"))) < 2:
            raise ValueError(
                "ShiftedLogistic needs at least two years. For one, use KannistoMakeham with "
                'integration="exact".'
            )
        if sample.roles["age"] in names_in(self._shape_formulas["makeham"]).values:
            raise ValueError("The Makeham term is the same at every age: take age out of makeham=.")
        return sample

    def _build_structure(self, sample: Sample, estimator: Estimator) -> LawStructure:
        shapes = self._shape_formulas
        if self._has_yearly_makeham:
            shapes = {"makeham": _year_factor(sample)}
        return LawStructure(type(self), sample, _build_parts, shapes, self._integrator, _EQUATION)


def _build_parts(sample: Sample, nodes: Nodes) -> list[DesignPart]:
    # The levels take the place of a constant, and the slope that of the age.
    replaced_columns = ("Intercept", "const", sample.roles["age"])
    return [FormulaPart(sample, nodes, without=replaced_columns), _SlopeAndLevels(sample)]


def _year_factor(sample: Sample) -> str:
    """Return the formula that has one level for each year."""
    return f"C(Q({sample.roles['year']!r}))"
