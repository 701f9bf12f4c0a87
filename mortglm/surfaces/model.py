"""The one engine behind every model of mortality over ages and years."""

from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.columns import as_numbers
from mortglm.core.design import require_rows, terms_among, whitening_basis
from mortglm.core.estimators import Estimator
from mortglm.core.families import DeathFamily
from mortglm.core.formulas import mentions
from mortglm.core.keywords import passes_on
from mortglm.core.model import MortalityModel
from mortglm.core.observations import observe, warn_of_repeats
from mortglm.core.rows import Rows, Source
from mortglm.core.transforms import TRANSFORMS, LogitProbability
from mortglm.surfaces import cells as checks
from mortglm.surfaces import matrices
from mortglm.surfaces.gauge import Condition, Gauge, centred
from mortglm.surfaces.identification import missing_conditions, refuse_spanned_covariates
from mortglm.surfaces.layout import Layout, PlacedTerm, factor_formula
from mortglm.surfaces.predictor import SurfacePredictor
from mortglm.surfaces.results import SurfaceResults
from mortglm.surfaces.terms import parse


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
    family : {"poisson", "binomial", "negbin"}
        The law of the deaths. "negbin" adds the parameter ``dispersion``.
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
    """

    _results_class: ClassVar[type[SurfaceResults]] = SurfaceResults
    _estimators: ClassVar[tuple[str, ...]] = ("mle", "ols", "wls")
    _fits_open_groups = True
    _unclipped: tuple[pd.DataFrame, DeathFamily] | None = None  # for a forecast's jump-off

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        predictor: str,
        restrict: Mapping[str, str] | None = None,
        exposure: Any = None,
        family: str = "poisson",
        estimator: str | None = None,
        weights: Any = None,
        clip_cohorts: int = 0,
        age: Any = "age",
        year: Any = "year",
        width: Any = "width",
        population: Any = None,
        missing: str | None = None,
    ) -> None:
        self.predictor, self._restrict = " ".join(predictor.split()), dict(restrict or {})
        self._parsed, self._clip_cohorts = parse(self.predictor), clip_cohorts
        self._check_options(population)
        roles = {"exposure": exposure, "weights": weights, "age": age, "year": year}
        roles |= {"width": width, "population": population, **self._more_roles()}
        factors = [factor_formula(term.factor) for term in self._parsed if term.factor]
        self._formulas = [*self._restrict.values(), *factors]
        rows = Rows(
            Source.of(endog, exog),
            roles,
            optional=("width",),
            other_formulas=self._formulas,
            provided=self._provided,
            missing=missing,
        )
        link = LogitProbability(yearly=False) if family == "binomial" else TRANSFORMS["log"]
        super().__init__(rows, Estimator(rows, family, estimator, self._estimators, link))

    @classmethod
    def from_matrices(
        cls, deaths: Any, exposure: Any = None, ages: Any = None, years: Any = None, **options: Any
    ) -> Self:
        """Build the model from tables with a row per age and a column per year.

        Parameters
        ----------
        deaths : DataFrame or array_like
            Deaths, or rates if there is no `exposure`. NaN marks a missing cell.
        exposure : DataFrame or array_like, optional
            DataFrames are matched by their labels.
        ages, years : array_like, optional
            The labels, for plain arrays.
        **options
            The keywords of the class; `weights` is a table too, and `width` has one value per age.
        """
        response = "rate" if exposure is None else "deaths"
        tables = {response: deaths, "exposure": exposure, "weights": options.pop("weights", None)}
        tables = {name: table for name, table in tables.items() if table is not None}
        frame = matrices.long_frame(tables, ages, years)
        for name, axis in (("width", 0), ("expectancy", 1)):
            if options.get(name) is not None:
                options[name] = matrices.spread(options[name], frame, axis, name)
        options |= {name: name for name in tables if name != response}
        options.setdefault("eval_env", 1)
        return cls.from_formula(f"{response} ~ 1", frame, **{"missing": "drop"} | options)

    # What a preset may change.

    # The names that the model supplies to its pieces' formulas, whatever the columns are called.
    _provided: ClassVar[tuple[str, ...]] = ("age", "year", "cohort", "population")

    _pools_populations: ClassVar[bool] = False

    def _more_roles(self) -> dict[str, Any]:
        return {}

    def _conditions(self, layout: Layout) -> list[Condition] | None:
        """Return the conditions that identify the model, or None to have them found."""
        return None

    def _known_identified(self) -> bool:
        """Tell whether `_conditions` surely suffice, which saves an eigendecomposition."""
        return False

    def _cells(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Return the values that pieces and factors are functions of."""
        roles = self._rows.columns
        cells = {name: frame[name].to_numpy() for name in self._formula_columns()}
        cells |= {axis: as_numbers(frame[roles[axis]]) for axis in ("age", "year")}
        cells["cohort"] = checks.cohorts(cells["year"], cells["age"])
        if "population" in roles:
            cells["population"] = frame[roles["population"]].to_numpy()
        return cells

    # The hooks of `MortalityModel`.

    def _check_rows(self, rows: Rows) -> None:
        factors = (mentions(factor_formula(t.factor)).values for t in self._parsed if t.factor)
        known = {name for names in factors for name in names}
        on_cohort = any(piece.axis == "cohort" for term in self._parsed for piece in term.pieces)
        diagonal = on_cohort or self._clip_cohorts or "cohort" in known
        self._widths, count = checks.age_widths(rows), len(rows)
        if diagonal or known & {"age", rows.columns["age"]}:
            rows.leave_out(
                np.isinf(rows.numbers("width", 1.0)),
                f"an open age group has no single {'cohort' if diagonal else 'age'}",
                remedy="Select the closed ages to fit without this warning.",
            )
        if diagonal:
            checks.require_square_cells(rows)
        if self._clip_cohorts:
            self._unclipped = rows.frame, observe(rows, self._estimator.family)
            checks.clip(rows, self._clip_cohorts)
        if len(rows) < count:
            self._widths = checks.age_widths(rows)

    def _learn(self, rows: Rows) -> SurfacePredictor:
        self._design = rows.design()
        matrix = self._design.matrix()
        if rows.formula is None:
            constant = (matrix == 1).all(axis=0)
        else:
            constant = np.array([name == "Intercept" for name in self._design.names], dtype=bool)
        self._covariates = np.flatnonzero(~constant)
        self.exog = matrix[:, self._covariates]
        names = [self._design.names[column] for column in self._covariates]

        cells = self._cells(rows.frame)
        layout = Layout(self._parsed, self._restrict, cells, rows.namespace, len(names))
        self._layout, self._names = layout, names + layout.names()
        self._require_ages(layout)
        checks.require_information(layout, self._deaths.response)
        populations = [pd.factorize(cells["population"])[0]] if "population" in cells else []
        factors = [term.factor for term in layout.fitted if term.factor is not None]
        warn_of_repeats(rows, cells["age"], cells["year"], *populations, *factors, *self.exog.T)
        self._basis = whitening_basis(self.exog, names)
        refuse_spanned_covariates(layout, self.exog, names)

        conditions = self._conditions(layout)
        self._gauge = Gauge(layout, conditions or [])
        predictor = self._assemble(layout.fitted, self.exog, self._deaths.width)
        if names or self._restrict or checks.is_patchy(layout) or not self._known_identified():
            # A lower bound, as the search may add four conditions to each piece.
            require_rows(len(rows), layout.size - len(self._gauge) - 4 * len(layout.pieces))
            if found := missing_conditions(predictor, may_add=conditions is None):
                self._gauge = Gauge(layout, found)
                return predictor.with_gauge(self._gauge)
        return predictor

    def _predictor_on(self, frame: pd.DataFrame, width: Array) -> SurfacePredictor:
        terms = self._layout.place(self._cells(frame), frame.index)
        return self._assemble(terms, self._design.matrix(frame)[:, self._covariates], width)

    def _variables(self) -> list[str]:
        roles = self._rows.columns
        axes = [roles[role] for role in ("age", "year", "population") if role in roles]
        return list(dict.fromkeys([*self._design.variables, *axes, *self._formula_columns()]))

    def _terms(self) -> dict[str, slice]:
        return terms_among(self._design, self._covariates)

    def _default_width(self, frame: pd.DataFrame) -> Array:
        ages = as_numbers(frame[self._rows.columns["age"]])
        return self._widths.reindex(ages, fill_value=1.0).to_numpy()

    def _equation(self) -> list[str]:
        left = "logit q" if self.family == "binomial" else "log m"
        return [f"Model: {left} = {'X b + ' * bool(len(self._covariates))}{self.predictor}."]

    def _count_free(self) -> int:
        return super()._count_free() - len(self._gauge)

    def _remove_data(self) -> None:
        super()._remove_data()
        self._unclipped = None

    # Details.

    def _assemble(self, terms: list[PlacedTerm], exog: Array, width: Array) -> SurfacePredictor:
        shared = self._names, self._layout, self._gauge
        return SurfacePredictor(*shared, terms, exog, self._basis, self._estimator.transform, width)

    def _part(self, pieces: Collection[str], *, covariates: bool = True) -> SurfacePredictor:
        """Return the predictor of the fitted rows that has only the terms made of `pieces`."""
        terms = tuple(t for t in self._parsed if all(p.name in pieces for p in t.pieces))
        restrict = {name: formula for name, formula in self._restrict.items() if name in pieces}
        count = len(self._covariates) * covariates
        layout = Layout(terms, restrict, self._cells(self._rows.frame), self._rows.namespace, count)
        gauge = Gauge(layout, [c for c in self._gauge.conditions if c.piece in pieces])
        return SurfacePredictor(
            self._names[:count] + layout.names(),
            layout,
            gauge,
            layout.fitted,
            self.exog[:, :count],
            self._basis[:count, :count],
            self._estimator.transform,
            self._deaths.width,
        )

    def _formula_columns(self) -> list[str]:
        used = (name for formula in self._formulas for name in mentions(formula).values)
        return [n for n in used if n in self._rows.frame.columns and n not in self._provided]

    def _require_ages(self, layout: Layout) -> None:
        """Refuse an age that least squares has lost altogether, as likelihood would."""
        if not self._estimator.by_likelihood:
            lost = self._widths.index.difference(self._rows.numbers("age"))
            free = (p for name, p in layout.pieces.items() if name not in layout.restrict)
            if len(lost) and any(piece.axis == "age" for piece in free):
                raise checks.no_deaths("age", "age", lost)

    def _check_options(self, population: Any) -> None:
        pieces = {piece.name: piece for term in self._parsed for piece in term.pieces}
        for name, formula in self._restrict.items():
            say.require_choice("A restricted piece", name, pieces)
            if not isinstance(formula, str):
                raise TypeError(
                    f'{name} is restricted by a formula, such as "{pieces[name].axis}".'
                )
        by_population = any(piece.by_population for piece in pieces.values())
        if by_population and population is None:
            raise ValueError('This model needs population="<column>", such as "sex".')
        if population is not None and not (by_population or self._pools_populations):
            raise ValueError(
                "This model has no piece that varies by population. Fit each population "
                "with mg.fit_groups, add it to the formula, or use mg.LiLee."
            )
        if not isinstance(self._clip_cohorts, Integral) or self._clip_cohorts < 0:
            raise ValueError(f"clip_cohorts must be 0, 1, 2, ..., not {self._clip_cohorts!r}.")


class Preset(Surface):
    """A surface whose predictor is fixed by its class."""

    _predictor: ClassVar[str]
    # For each piece, how many powers of its axis (level, trend, curvature) are held at zero.
    _zero_moments: ClassVar[dict[str, int]] = {}

    @passes_on(Surface.__init__, without=["predictor"])
    def __init__(self, endog: Any, exog: Any = None, **options: Any) -> None:
        super().__init__(endog, exog, predictor=self._predictor, **options)

    def _conditions(self, layout: Layout) -> list[Condition]:
        return [
            condition
            for name, count in self._zero_moments.items()
            for degree in range(count)
            for condition in centred(layout, name, degree)
        ]
