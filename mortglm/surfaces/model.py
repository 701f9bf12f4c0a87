"""The base of every model of mortality over ages and years."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np

from mortglm import _messages as msg
from mortglm._keywords import checks_keywords, passes_on
from mortglm.base.model import MortalityModel
from mortglm.engine.transforms import TRANSFORMS, LogitProbability
from mortglm.fitting.estimators import Estimator, choose_estimator, plain
from mortglm.samples.checks import leave_out_open_groups
from mortglm.samples.formulas import mentions
from mortglm.samples.plausibility import warn_if_implausible
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source
from mortglm.surfaces import checks, matrices
from mortglm.surfaces.results import SurfaceResults
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.surfaces.terms import Equation


class Surface(MortalityModel):
    r"""A model of mortality over ages and years, stated by its predictor.

    .. math:: \eta_{xt} = X b + \alpha_x + \sum_i \beta_{ix} \kappa_{it} + \gamma_{t-x}

    Here eta is the log rate, or logit q under the binomial family, and any piece may be absent
    or known. The constraints that identify the parameters are found for you, and the summary
    states them. `LeeCarter`, `LinearLink` and the cohort models are presets of this class, and
    take the same arguments apart from `predictor` and `restrict`.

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
        Declare that what looks like a slip is meant, which silences its warning: "rate" or
        "deaths" for the left side, "exposure", "age", "last age", "year", "width", or "xor" for
        ``^``.

    Notes
    -----
    ``center(age)`` is the age less the mean of the distinct ages. The age piece of a product sums
    to 1. Plat's model is ``alpha[age] + kappa1[year] + center(age) * kappa2[year]`` with the
    further terms ``np.maximum(-center(age), 0) * kappa3[year] + gamma[cohort]``.
    """

    _estimators = plain("mle", "ols", "wls")
    _results_class: ClassVar[type[SurfaceResults]] = SurfaceResults
    _zero_moments: Mapping[str, int] | None = None  # as in `Equation`
    _is_built_in = False

    @checks_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        predictor: str,
        restrict: Mapping[str, str] | None = None,
        exposure: Any = None,
        offset: Any = None,
        family: str = "poisson",
        estimator: str | None = None,
        weights: Any = None,
        clip_cohorts: int = 0,
        age: Any = "age",
        year: Any = "year",
        width: Any = "width",
        population: Any = None,
        missing: str | None = None,
        confirm: str | Collection[str] | None = None,
    ) -> None:
        self.predictor, self._clip_cohorts = " ".join(predictor.split()), clip_cohorts
        restrict = dict(restrict or {})
        self._stated = Equation(self.predictor, restrict, self._zero_moments, self._is_built_in)
        _check_options(self._stated, population, clip_cohorts)
        roles = {"exposure": exposure, "weights": weights, "age": age, "year": year}
        request = Request(
            roles | {"offset": offset, "width": width, "population": population},
            family,
            formulas=self._stated.formulas,
            provided=SurfaceStructure.provided,
            open_groups=True,
            missing=missing,
            confirm=confirm,
        )
        sample = self._read_sample(Source.of(endog, exog), request)
        link = LogitProbability(yearly=False) if family == "binomial" else TRANSFORMS["log"]
        super().__init__(sample, choose_estimator(self._estimators, estimator, sample, link))

    @classmethod
    def from_matrices(
        cls, deaths: Any, exposure: Any = None, ages: Any = None, years: Any = None, **options: Any
    ) -> Self:
        """Build the model from tables with a row per age and a column per year.

        Parameters
        ----------
        deaths : DataFrame or array_like
            Deaths, or rates if there is no `exposure`. NaN marks a missing cell. Labels may be
            text, such as "1-4", "85+" and "1990-1994", and the ages may be a column ``age``.
        exposure : DataFrame or array_like, optional
            DataFrames are matched by their labels.
        ages, years : array_like, optional
            The labels, for plain arrays or in the place of the tables' own.
        **options
            The keywords of the class; `weights` and `offset` are tables too. `width` has one
            value per age, and by default is what labels of text imply.
        """
        response = "rate" if exposure is None and options.get("offset") is None else "deaths"
        tables = {response: deaths, "exposure": exposure, "weights": options.pop("weights", None)}
        if np.ndim(options.get("offset", 0)):
            tables["offset"] = options.pop("offset")
        tables = {name: table for name, table in tables.items() if table is not None}
        frame = matrices.long_frame(tables, ages, years)
        for name, axis in (("width", 0), ("expectancy", 1)):
            if options.get(name) is not None:
                options[name] = matrices.spread(options[name], frame, axis, name)
        options |= {name: name for name in tables if name != response}
        options.setdefault("eval_env", 1)
        return cls.from_formula(f"{response} ~ 1", frame, **{"missing": "drop"} | options)

    def _select_rows(self, sample: Sample) -> Sample:
        known = {name for factor in self._stated.factors for name in mentions(factor).values}
        on_cohort = any(piece.axis == "cohort" for piece in self._stated.pieces.values())
        diagonal = on_cohort or self._clip_cohorts or "cohort" in known
        if diagonal or known & {"age", sample.roles["age"]}:
            checks.age_widths(sample)
            sample = leave_out_open_groups(sample, f"single {'cohort' if diagonal else 'age'}")
            noted = warn_if_implausible(replace(sample, open_groups=False), only="last age")
            sample = replace(sample, notes=noted.notes)
        if diagonal:
            checks.require_square_cells(sample)
        return checks.clip(sample, self._clip_cohorts) if self._clip_cohorts else sample

    def _build_structure(self, sample: Sample, estimator: Estimator) -> SurfaceStructure:
        return SurfaceStructure(self._stated, sample, estimator.transform)


class Preset(Surface):
    """A surface whose predictor is fixed by its class."""

    _predictor: ClassVar[str]
    _zero_moments: Mapping[str, int] = {}
    _is_built_in = True

    @passes_on(Surface.__init__, without=["predictor"])
    def __init__(self, endog: Any, exog: Any = None, **options: Any) -> None:
        super().__init__(endog, exog, predictor=self._predictor, **options)


def _check_options(stated: Equation, population: Any, clip_cohorts: Any) -> None:
    pieces = stated.pieces
    for name, formula in stated.restrict.items():
        msg.require_choice("A restricted piece", name, pieces)
        if not isinstance(formula, str):
            raise TypeError(f'{name} is restricted by a formula, such as "{pieces[name].axis}".')
    by_population = any(piece.by_population for piece in pieces.values())
    if by_population and population is None:
        raise ValueError('This model needs population="<column>", such as "sex".')
    if population is not None and not by_population:
        raise ValueError(
            "This model has no piece that varies by population. Fit each population "
            "with mg.fit_groups, add it to the formula, or use mg.LiLee."
        )
    if not isinstance(clip_cohorts, Integral) or clip_cohorts < 0:
        raise ValueError(f"clip_cohorts must be 0, 1, 2, ..., not {clip_cohorts!r}.")
