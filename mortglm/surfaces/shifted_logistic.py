"""Bongaarts' shifted logistic model."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.design import Design, terms_among
from mortglm.core.formulas import mentions
from mortglm.core.keywords import passes_on
from mortglm.core.rows import Rows, Source
from mortglm.laws.equations import EquationLaw, EquationResults
from mortglm.laws.hazards import KannistoMakeham
from mortglm.laws.predictor import LawPredictor

_CONSTANTS = ("Intercept", "const")


class ShiftedLogisticResults(EquationResults):
    """A fitted shifted logistic model. Its forecast has the indices ``level`` and ``makeham``."""

    model: "ShiftedLogistic"

    @property
    def slope(self) -> float:
        """The rise of the ageing term's logit for each year of age."""
        return float(self.params[self.model.exog_names.index("slope")])

    @property
    def level(self) -> pd.Series:
        """The logit of the ageing term at age 0, by year."""
        return self._labelled("level", self.model._years)

    @property
    def makeham(self) -> pd.Series:
        """The Makeham term by year."""
        years, shape = self.model._years, self.model._shapes["makeham"]
        column = self.model._rows.columns["year"]
        if others := [name for name in shape.variables if name != column]:
            raise ValueError(f"The Makeham term varies with {say.listing(others)}: read params.")
        design = shape.on(pd.DataFrame({column: years})).design
        first = self._groups["level"].stop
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
        say.require_level(alpha)
        years = self.model._years
        if since is not None and since not in years:
            raise ValueError(f"since={since} is not a fitted year: {say.listing(years)}.")
        levels = np.eye(len(self.params))[self._groups["level"]]
        gradient = (levels[0 if since is None else years.get_loc(since)] - levels) / self.slope
        shift = gradient @ self.params
        gradient[:, self.model.exog_names.index("slope")] = -shift / self.slope
        se = np.sqrt(np.maximum(((gradient @ self.cov_params()) * gradient).sum(axis=1), 0))
        half = self._wald_law.isf(alpha / 2) * se
        columns = {"shift": shift, "se": se, "lower": shift - half, "upper": shift + half}
        return pd.DataFrame(columns, years)


class _Predictor(LawPredictor):
    stackable = False  # groups need not share their years, and one problem is large already

    def groups(self) -> dict[str, slice]:
        first = self.coefficient_names.index("slope") + 1
        return {"level": slice(first, len(self.coefficient_names)), **super().groups()}


class ShiftedLogistic(EquationLaw):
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

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 3.2.4.
    """

    equation = KannistoMakeham.equation
    shape_names = KannistoMakeham.shape_names
    nested: ClassVar = KannistoMakeham.nested
    hazard = staticmethod(KannistoMakeham.hazard)

    _estimators: ClassVar[tuple[str, ...]] = ("mle", "chi2", "wls", "ols")
    _textbook = KannistoMakeham._textbook
    _results_class = ShiftedLogisticResults

    @passes_on(EquationLaw.__init__, without=["beard"])
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        estimator: str | None = None,
        makeham: str | None = None,
        **options: Any,
    ) -> None:
        if options.pop("integration", "exact") != "exact":
            raise ValueError("ShiftedLogistic always integrates exactly: drop integration=.")
        if estimator == "wls" and options.get("exposure") is not None:
            estimator = "chi2"
        self._yearly_makeham = makeham is None
        super().__init__(
            endog, exog, estimator=estimator, makeham=makeham, integration="exact", **options
        )

    def _gather(self, source: Source, roles: dict[str, Any], missing: str | None) -> Rows:
        formulas = self._shape_formulas.values()
        rows = Rows(source, roles, optional=["width"], other_formulas=formulas, missing=missing)
        for role in ("age", "year"):
            rows.numbers(role)  # refuses text
        self._by_year = f"C(Q({rows.columns['year']!r}))"
        if self._yearly_makeham:
            self._shape_formulas["makeham"] = self._by_year
        return rows

    def _check_rows(self, rows: Rows) -> None:
        year = rows.frame[rows.columns["year"]]
        if year.nunique() < 2:
            raise ValueError(
                "ShiftedLogistic needs at least two years. For one, use KannistoMakeham with "
                'integration="exact".'
            )

    def _learn(self, rows: Rows) -> LawPredictor:
        self._years = pd.Index(np.unique(rows.frame[rows.columns["year"]]), name="year")
        self._year_design = Design(self._by_year, rows.frame, rows.namespace)
        return super()._learn(rows)

    def _other_designs(self) -> list[Design]:
        return [*super()._other_designs(), self._year_design]

    def _check_integration(self, rows: Rows) -> None:
        if rows.columns["age"] in mentions(self._shape_formulas["makeham"]).values:
            raise ValueError("The Makeham term is the same at every age: take age out of makeham=.")

    def _covariates(self) -> list[int]:
        """Return the formula's columns but the constant and the age: levels and slope are those."""
        own = (*_CONSTANTS, self._rows.columns["age"])
        return [i for i, name in enumerate(self._design.names) if name not in own]

    def _coefficient_names(self) -> list[str]:
        covariates = [self._design.names[i] for i in self._covariates()]
        return [*covariates, "slope", *(f"level[{say.label(year)}]" for year in self._years)]

    def _terms(self) -> dict[str, slice]:
        kept = self._covariates()
        return terms_among(self._design, kept) | {"slope": slice(len(kept), len(kept) + 1)}

    def _variables(self) -> list[str]:
        return [*super()._variables(), *(self._rows.columns[role] for role in ("age", "year"))]

    def _matrix(self, nodes: pd.DataFrame | None) -> Array:
        covariates = super()._matrix(nodes)[..., self._covariates()]
        rows = self._rows
        if nodes is None:
            nodes = self._at_nodes(rows.frame, rows.numbers("width", 1.0))
        age, year = (nodes[rows.columns[role]].to_numpy() for role in ("age", "year"))
        position = self._years.get_indexer(year)
        if (position < 0).any():
            raise ValueError(
                f"The model has no level for {say.listing(np.unique(year[position < 0]))}. For "
                "later years use forecast()."
            )
        own = np.column_stack([age, np.eye(len(self._years))[position]])
        return np.concatenate([covariates, own.reshape(*covariates.shape[:2], -1)], axis=-1)

    def _assemble(self, matrix: Array, frame: pd.DataFrame | None) -> LawPredictor:
        plain = super()._assemble(matrix, frame)
        return _Predictor(**{name: getattr(plain, name) for name in plain.__dataclass_fields__})

    def _equation(self) -> list[str]:
        return [
            "Model: hazard = makeham[year] + exp(eta) / (1 + exp(eta)), with eta = X b + "
            "level[year] + slope * age.",
            *super()._equation()[1:],
            *self._estimator_notes(),
        ]
