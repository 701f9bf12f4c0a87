"""The base of every model of mortality over ages and years."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd
from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from mortglm import _messages as msg
from mortglm._keywords import checks_keywords, forwards_keywords
from mortglm.base.model import MortalityModel
from mortglm.engine.transforms import TRANSFORMS, LogitProbability
from mortglm.fitting.estimators import Estimator, choose_estimator, standard_estimators
from mortglm.samples.checks import leave_out_open_groups
from mortglm.samples.formulas import names_in
from mortglm.samples.open_groups import cannot_keep_error, read_open_group
from mortglm.samples.plausibility import warn_if_implausible
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source
from mortglm.surfaces import checks
from mortglm.surfaces.matrices import MatrixModel
from mortglm.surfaces.results import SurfaceResults
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.surfaces.terms import SurfaceDefinition

Results_co = TypeVar("Results_co", bound=SurfaceResults, default=SurfaceResults, covariant=True)


class Surface(MatrixModel, MortalityModel[Results_co]):
    r"""A model of mortality over ages and years, stated by its predictor.

    .. math:: \eta_{xt} = X b + \alpha_x + \sum_i \beta_{ix} \kappa_{it} + \gamma_{t-x}

    Here eta is the log rate, or logit q under the binomial family, and any piece may be absent
    or known. The constraints that identify the parameters are found for you, and the summary
    states them. `LeeCarter`, `LinearLink` and the cohort models are special cases of this class,
    and take the same arguments apart from `predictor` and `restrict`.

    Parameters
    ----------
    endog : array_like
        Deaths if `exposure` is given; otherwise rates, or probabilities under the binomial family.
    exog : array_like, optional
        The covariates X. A constant, like a formula's intercept, is left to the pieces.
    predictor : str
        A sum such as ``"alpha[age] + kappa[year] + (110 - age) * gamma[cohort]"``. A name indexed
        by ``age``, ``year`` or ``cohort``, or by ``population, age`` and so on, is a piece with
        one parameter per level. A term is one piece, or an age piece times a time piece, and may
        have a known factor such as ``center(age)``.
    restrict : dict, optional
        Formulas that confine pieces, such as ``{"kappa": "year"}``. A confined piece still
        reports one value per level.
    exposure : str or array_like, optional
        Person-years, or under the binomial family the number alive at the start.
    offset : str or array_like, optional
        Added to the log of the expected deaths: its exponential multiplies `exposure`, or stands
        for it. Rates and life tables are per unit of that product. Not for the binomial family.
    family : {"poisson", "binomial", "negbin"}
        The deaths' distribution. "negbin" adds the parameter ``dispersion``.
    estimator : {"mle", "ols", "wls"}, optional
        By default, maximum likelihood with an exposure and least squares on eta without. Least
        squares leaves out, with a warning, the cells that have no deaths.
    weights : str or array_like, optional
        Multiplies each row's log-likelihood or squared error. Zero leaves the row out.
    clip_cohorts : int
        Leave out this many of the oldest cohorts, and as many of the youngest.
    age, year, width : str or array_like
        The start of the age group, the start of the period, and the group's length.
    population : str or array_like, optional
        Each row's population, for a predictor that uses it.
    missing : {"drop", "raise"}, optional
        By default a formula drops incomplete rows with a warning, and arrays raise.
    confirm : str or list of str, optional
        Declare that what looks like a mistake is meant, which silences its warning: "rate"
        or "deaths" for the left side, "exposure", "age", "last age", "year", "width", or "xor" for
        ``^``.
    open_group : {"keep", "drop"}, optional
        Whether to fit an open age group. By default it is kept, unless the predictor has cohorts or
        reads the age as a number, or the family is binomial: it is then left out with a warning.

    Notes
    -----
    ``center(age)`` is the age less the mean of the distinct ages. The age piece of a product sums
    to 1. Plat's model is ``alpha[age] + kappa1[year] + center(age) * kappa2[year]`` with the
    further terms ``np.maximum(-center(age), 0) * kappa3[year] + gamma[cohort]``.
    """

    _estimators = standard_estimators("mle", "ols", "wls")
    _results_class: ClassVar[type[SurfaceResults]] = SurfaceResults
    # These two are described in `SurfaceDefinition`.
    _zero_moments: Mapping[str, int] | None = None
    _is_built_in = False

    @checks_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        predictor: str,
        restrict: Mapping[str, str] | None = None,
        exposure: str | ArrayLike | None = None,
        offset: str | ArrayLike | None = None,
        family: str = "poisson",
        estimator: str | None = None,
        weights: str | ArrayLike | None = None,
        clip_cohorts: int = 0,
        age: str | ArrayLike = "age",
        year: str | ArrayLike = "year",
        width: str | ArrayLike | None = "width",
        population: str | ArrayLike | None = None,
        missing: str | None = None,
        confirm: str | Collection[str] | None = None,
        open_group: str | None = None,
    ) -> None:
        self.predictor = " ".join(predictor.split())
        self._clip_cohorts = clip_cohorts
        self._open_group = open_group
        self._definition = SurfaceDefinition(
            self.predictor, dict(restrict or {}), self._zero_moments, self._is_built_in
        )
        _check_options(self._definition, clip_cohorts, has_population=population is not None)

        roles = {
            "exposure": exposure,
            "weights": weights,
            "age": age,
            "year": year,
            "offset": offset,
            "width": width,
            "population": population,
        }
        request = Request(
            roles,
            family,
            formulas=self._definition.user_formulas,
            provided=SurfaceStructure.provided_names,
            open_groups=True,
            missing=missing,
            confirm=confirm,
        )
        sample = self._read_sample(Source.from_arrays(endog, exog), request)
        sample = read_open_group(sample, open_group)
        link = LogitProbability(yearly=False) if family == "binomial" else TRANSFORMS["log"]
        super().__init__(sample, choose_estimator(self._estimators, estimator, sample, link))

    if TYPE_CHECKING:

        @classmethod
        def from_formula(
            cls,
            formula: str,
            data: pd.DataFrame,
            subset: Any = None,
            *,
            exposure: str | ArrayLike | None = None,
            offset: str | ArrayLike | None = None,
            family: str = "poisson",
            estimator: str | None = None,
            weights: str | ArrayLike | None = None,
            clip_cohorts: int = 0,
            age: str | ArrayLike = "age",
            year: str | ArrayLike = "year",
            width: str | ArrayLike | None = "width",
            population: str | ArrayLike | None = None,
            missing: str | None = None,
            confirm: str | Collection[str] | None = None,
            open_group: str | None = None,
            eval_env: Any = None,
            **options: Any,
        ) -> Self:
            """Build the model from a patsy formula and a long frame. See `Surface`."""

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

    def _select_rows(self, sample: Sample) -> Sample:
        factor_variables: set[str] = set()
        for formula in self._definition.factor_formulas:
            factor_variables.update(names_in(formula).values)
        has_cohort_index = any(v.axis == "cohort" for v in self._definition.vectors.values())
        uses_cohorts = has_cohort_index or self._clip_cohorts > 0 or "cohort" in factor_variables
        uses_age_as_number = "age" in factor_variables or sample.roles["age"] in factor_variables

        if self._open_group == "keep" and (uses_cohorts or uses_age_as_number):
            needs = "cohort" if uses_cohorts else "age"
            raise cannot_keep_error(
                f"this model needs each row's {needs} as a number, and an open group has no "
                f"single {needs}",
                remedy="use a model with a parameter for each age and no cohorts, as Lee-Carter is",
            )
        if uses_cohorts:
            sample = _without_open_groups(sample, needs="single cohort")
            checks.require_square_cells(sample)
        elif uses_age_as_number:
            sample = _without_open_groups(sample, needs="single age")
        if self._clip_cohorts > 0:
            sample = checks.clip_cohorts(sample, self._clip_cohorts)
        return sample

    def _build_structure(self, sample: Sample, estimator: Estimator) -> SurfaceStructure:
        return SurfaceStructure(self._definition, sample, estimator.transform)


class FixedPredictorSurface(Surface[SurfaceResults]):
    """A surface whose class gives its predictor and its identifiability constraints."""

    _predictor: ClassVar[str]
    _zero_moments: Mapping[str, int] = {}
    _is_built_in = True

    @forwards_keywords(Surface.__init__, without=["predictor"])
    def __init__(self, endog: ArrayLike, exog: ArrayLike | None = None, **options: Any) -> None:
        super().__init__(endog, exog, predictor=self._predictor, **options)


def _without_open_groups(sample: Sample, *, needs: str) -> Sample:
    """Leave out the open age groups, and warn if the last age looks like an undeclared one."""
    checks.age_widths(sample)  # for its checks
    sample = leave_out_open_groups(sample, needs)
    checked = warn_if_implausible(replace(sample, allows_open_groups=False), only="last age")
    return replace(sample, notes=checked.notes)


def _check_options(
    definition: SurfaceDefinition, clip_cohorts: int, *, has_population: bool
) -> None:
    vectors = definition.vectors
    for name, formula in definition.restrict.items():
        msg.require_choice("A restricted piece", name, vectors)
        if not isinstance(formula, str):
            raise TypeError(f'{name} is restricted by a formula, such as "{vectors[name].axis}".')

    needs_population = any(vector.by_population for vector in vectors.values())
    if needs_population and not has_population:
        raise ValueError('This model needs population="<column>", such as "sex".')
    if has_population and not needs_population:
        raise ValueError(
            "This model has no piece that varies by population. Fit each population "
            "with mg.fit_groups, add it to the formula, or use mg.LiLee."
        )

    if not isinstance(clip_cohorts, Integral) or clip_cohorts < 0:
        raise ValueError(f"clip_cohorts must be 0, 1, 2, ..., not {clip_cohorts!r}.")
