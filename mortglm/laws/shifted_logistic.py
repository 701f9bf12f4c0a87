"""Bongaarts' shifted logistic model."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._keywords import passes_on
from mortglm._typing import Array
from mortglm.fitting.estimating_equations import MinimumChiSquare
from mortglm.fitting.estimators import Estimator, plain
from mortglm.laws.kannisto import KannistoMakeham
from mortglm.laws.model import Law
from mortglm.laws.parts import FormulaPart, Part
from mortglm.laws.quadrature import Nodes
from mortglm.laws.results import LawResults
from mortglm.laws.structure import LawStructure
from mortglm.laws.textbook import Form
from mortglm.samples.design import Design
from mortglm.samples.formulas import mentions
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source

_EQUATION = (
    "hazard = makeham[year] + exp(eta) / (1 + exp(eta)), with eta = X b + level[year] + slope * age"
)


class _SlopeAndLevels(Part):
    """The age, and a constant for each year."""

    stackable = False  # groups need not share their years, and one problem is large already

    def __init__(self, sample: Sample) -> None:
        self.variables = sample.roles["age"], sample.roles["year"]
        self.years = pd.Index(np.unique(sample.frame[sample.roles["year"]]), name="year")
        self.names = ["slope", *(f"level[{msg.label(year)}]" for year in self.years)]
        self.terms, self.runs = {"slope": slice(0, 1)}, {"level": slice(1, len(self.names))}
        self.designs = [Design(_by_year(sample), sample.frame, sample.source.environment)]

    def matrix(self, nodes: Nodes) -> Array:
        age, year = (nodes.frame[name].to_numpy() for name in self.variables)
        position = self.years.get_indexer(year)
        if (position < 0).any():
            raise ValueError(
                f"The model has no level for {msg.listing(np.unique(year[position < 0]))}. For "
                "later years use forecast()."
            )
        return nodes.by_row(np.column_stack([age, np.eye(len(self.years))[position]]))


class ShiftedLogisticResults(LawResults):
    """A fitted shifted logistic model. Its forecast has the indices ``level`` and ``makeham``."""

    @property
    def slope(self) -> float:
        """The rise of the ageing term's logit for each year of age."""
        return float(self.params[self.model.exog_names.index("slope")])

    @property
    def level(self) -> pd.Series:
        """The logit of the ageing term at age 0, by year."""
        structure: Any = self._fit.structure
        return pd.Series(
            self.params[structure.runs["level"]], structure.parts[-1].years, name="level"
        )

    @property
    def makeham(self) -> pd.Series:
        """The Makeham term by year."""
        years, shape = self.level.index, self._fit.structure.shapes["makeham"]
        column = self._fit.sample.roles["year"]
        if others := [name for name in shape.variables if name != column]:
            raise ValueError(f"The Makeham term varies with {msg.listing(others)}: read params.")
        design = shape.on(pd.DataFrame({column: years})).design
        first = self._fit.structure.runs["level"].stop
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
        levels = np.eye(len(self.params))[self._fit.structure.runs["level"]]
        gradient = (levels[0 if since is None else years.get_loc(since)] - levels) / self.slope
        shift = gradient @ self.params
        gradient[:, self.model.exog_names.index("slope")] = -shift / self.slope
        se = np.sqrt(np.maximum(((gradient @ self.cov_params()) * gradient).sum(axis=1), 0))
        half = self._fit.error_distribution.isf(alpha / 2) * se
        columns = {"shift": shift, "se": se, "lower": shift - half, "upper": shift + half}
        return pd.DataFrame(columns, years)


class ShiftedLogistic(Law):
    r"""Bongaarts' model: a logistic curve that slides along the ages, plus a Makeham term.

    .. math::

        \mu_{x,t} = A_t + \frac{e^\eta}{1 + e^\eta}, \qquad \eta = X b + level_t + slope \cdot x

    The hazard is integrated over each age group, so q is exact and x is exact age. The right
    side of the formula holds the covariates X; ``"deaths ~ 1"`` is the plain model, as is
    ``"deaths ~ age"``. The
    parameters are ``slope``, ``level[1990]`` and ``makeham[1990]``, which is A and at least 0.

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

    _estimators = plain("mle") | {"chi2": MinimumChiSquare} | plain("wls", "ols")
    _results_class = ShiftedLogisticResults
    _textbook = Form(beard=1.0, additive=True, of_age_alone=False)

    @passes_on(Law.__init__, without=["beard"])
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
        if options.pop("integration", "exact") != "exact":
            raise ValueError("ShiftedLogistic always integrates exactly: drop integration=.")
        if estimator == "wls" and any(options.get(n) is not None for n in ("exposure", "offset")):
            estimator = "chi2"
        self._yearly_makeham = makeham is None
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
        if sample.roles["age"] in mentions(self._shapes["makeham"]).values:
            raise ValueError("The Makeham term is the same at every age: take age out of makeham=.")
        return sample

    def _build_structure(self, sample: Sample, estimator: Estimator) -> LawStructure:
        shapes = {"makeham": _by_year(sample)} if self._yearly_makeham else self._shapes
        return LawStructure(type(self), sample, _parts, shapes, self._integrator, _EQUATION)


def _parts(sample: Sample, nodes: Nodes) -> list[Part]:
    own = "Intercept", "const", sample.roles["age"]  # the levels and the slope are these
    return [FormulaPart(sample, nodes, without=own), _SlopeAndLevels(sample)]


def _by_year(sample: Sample) -> str:
    return f"C(Q({sample.roles['year']!r}))"
