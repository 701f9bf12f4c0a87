"""The base of the parametric laws."""

from contextlib import suppress
from copy import copy
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.columns import as_numbers
from mortglm.core.design import Design, require_rows, row_keys, whitening_basis
from mortglm.core.estimators import Estimator
from mortglm.core.formulas import mentions
from mortglm.core.model import MortalityModel
from mortglm.core.observations import warn_of_repeats
from mortglm.core.rows import Rows, Source
from mortglm.core.transforms import TRANSFORMS, Transform
from mortglm.laws.age_columns import warn_of_unmoved
from mortglm.laws.integration import (
    DESCRIPTIONS,
    GRADED,
    RULES,
    Rule,
    at_nodes,
    finer,
    is_gauss,
    rough_rows,
    steep_at_birth,
)
from mortglm.laws.life_tables import tabulate
from mortglm.laws.populations import steps
from mortglm.laws.predictor import Hazard, LawPredictor, over_nodes
from mortglm.laws.results import LawResults
from mortglm.laws.shapes import ShapeDesign
from mortglm.laws.textbook import Form, read_params
from mortglm.tables.ages import warn_of_unstated_width
from mortglm.tables.life_table import LifeTable


class Law(MortalityModel):
    """A hazard that depends on ``eta = X b`` and on shape parameters of at least zero.

    Every law takes these arguments, in its constructor and in ``from_formula``.

    Parameters
    ----------
    endog : array_like
        Deaths if `exposure` is given; otherwise rates, or probabilities under the binomial family.
    exog : array_like
        The design X. No constant is added.
    exposure : str or array_like, optional
        Person-years, or under the binomial family the number alive at the start.
    family : {"poisson", "binomial", "negbin"}
        The law of the deaths. "negbin" adds the parameter ``dispersion``.
    estimator : {"mle", "irls", "ols", "wls", "gls"}, optional
        By default, maximum likelihood with an exposure and "ols" without. "wls" weights each row
        by its delta-method precision, taken as known; "gls" takes `sigma` as known. `PerksNLS`
        also has "taylor".
    integration : {"midpoint", "exact"}, optional
        Evaluate the formula at ``age + width / 2``, or average the hazard over the age group.
        By default the formula is evaluated on the data as they are.
    makeham, beard : str, optional
        A formula for a shape parameter that the law has, such as ``makeham="sex"``.
    transform : {"log", "logit", "logit_q", "identity"}, optional
        The scale on which least squares measures errors; by default, the law's own.
    sigma : array_like, optional
        The covariance of the errors on that scale, for "gls".
    weights : str or array_like, optional
        Multiplies each row's log-likelihood or squared error. Zero leaves the row out.
    age, year, width : str or array_like
        The start of the age group, the start of the period, and the group's length.
    missing : {"drop", "raise"}, optional
        By default a formula drops incomplete rows with a warning, and arrays raise.

    Notes
    -----
    To add a law, subclass this one with `hazard`, `equation`, `shape_names` and `nested`.
    """

    equation: ClassVar[str]
    shape_names: ClassVar[tuple[str, ...]] = ()
    # The simpler laws that give starting values, each with the shapes that reduce this one to it.
    nested: ClassVar[dict[type["Law"], dict[str, float]]] = {}
    default_transform: ClassVar[str] = "log"  # the scale on which the hazard is nearest to linear

    _estimators: ClassVar[tuple[str, ...]] = ("mle", "irls", "ols", "wls", "gls")
    _results_class: ClassVar[type[LawResults]] = LawResults
    _textbook: ClassVar[Form | None] = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        exposure: Any = None,
        family: str = "poisson",
        estimator: str | None = None,
        integration: str | None = None,
        makeham: str | None = None,
        beard: str | None = None,
        transform: str | None = None,
        sigma: Any = None,
        weights: Any = None,
        age: Any = "age",
        year: Any = "year",
        width: Any = "width",
        missing: str | None = None,
    ) -> None:
        say.require_choice("integration", integration, RULES)
        say.require_choice("transform", transform, [None, *TRANSFORMS])
        self.integration, self._rule = integration, RULES[integration]
        self._shape_formulas = self._read_shapes(makeham=makeham, beard=beard)
        roles = {"exposure": exposure, "weights": weights, "age": age, "year": year, "width": width}
        rows = self._gather(Source.of(endog, exog), roles, missing)
        scale = self._scale() if transform is None else TRANSFORMS[transform]
        method = self._estimator_class(estimator)(
            rows, family, estimator, self._estimators, scale, sigma
        )
        if transform is not None and method.by_likelihood:
            raise ValueError('transform= is the scale of least squares; add estimator="ols".')
        super().__init__(rows, method)

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        """Return the hazard, and its first and second derivatives in eta and the shapes."""
        raise NotImplementedError

    @classmethod
    def life_table_from(
        cls,
        params: Any,
        *,
        age: float = 0,
        to_age: float = 120,
        integration: str | None = "exact",
        last_width: float | None = None,
    ) -> LifeTable:
        """Return the single-age life table of given parameters, with no data and no fit.

        Parameters
        ----------
        params : dict, Series or array_like
            ``Intercept``, ``age`` and the law's shapes, as a fit of ``"deaths ~ age"`` has them.
            Or the textbook's ``B`` and ``slope``, with ``A`` for ``makeham`` and ``C`` for
            ``beard`` times B.
        age, to_age : float
            The first age, and that of the last, open group.
        integration : {"exact", "midpoint", None}
            How each year's rate follows from the hazard; None takes the hazard at its start.
        last_width : float, optional
            As in ``LifeTable.from_rates``.
        """
        if cls._matrix is not Law._matrix or cls._offset is not Law._offset:
            raise TypeError(f"{cls.__name__} needs more than age; use a fit's life_table(params=).")
        say.require_choice("integration", integration, RULES)
        level, slope, *shapes = read_params(params, cls.shape_names)
        shares, weights = RULES[integration]

        def hazard(ages: Array, widths: Array) -> Array:
            eta = level + slope * (ages[:, None] + widths[:, None] * shares)
            return (cls.hazard(eta, *shapes).value @ weights)[None]

        return tabulate(
            hazard, *steps(age, to_age, 1.0), exact=integration == "exact", last_width=last_width
        )

    def _estimator_class(self, name: str | None) -> type[Estimator]:
        return Estimator

    @classmethod
    def _scale(cls) -> Transform:
        return TRANSFORMS[cls.default_transform]

    def _read_shapes(self, **given: str | None) -> dict[str, str]:
        for name, formula in given.items():
            if formula is not None and name not in self.shape_names:
                raise ValueError(
                    f"{type(self).__name__} has no {name} parameter to give a formula."
                )
            if formula is not None and not isinstance(formula, str):
                raise TypeError(
                    f'{name}= takes a formula such as "sex". To fix its value, use '
                    f'fit_constrained("{name} = {formula}").'
                )
        return {name: given.get(name) or "1" for name in self.shape_names}

    def _gather(self, source: Source, roles: dict[str, Any], missing: str | None) -> Rows:
        return Rows(
            source,
            roles,
            optional=("age", "year", "width"),
            other_formulas=self._shape_formulas.values(),
            missing=missing,
        )

    def _learn(self, rows: Rows) -> LawPredictor:
        width = rows.numbers("width", 1.0)
        self._check_integration(rows)
        self._design = rows.design(self._at_nodes(rows.frame, width))
        self._shapes = {n: ShapeDesign(n, f, rows) for n, f in self._shape_formulas.items()}
        matrix, names = self._matrix(None), self._coefficient_names()
        self._is_rough = is_gauss(self._rule) and bool(rough_rows(matrix).any())
        if self._is_rough and steep_at_birth(matrix, rows.numbers("age"), width):
            self._rule = GRADED
            self._design = rows.design(self._at_nodes(rows.frame, width))
            matrix = self._matrix(None)
        if not names:
            raise ValueError("A law needs at least one term: a formula's right side, or exog.")
        self.exog = over_nodes(matrix, self._rule.weights)
        self._basis = whitening_basis(self.exog, names)
        predictor = self._assemble(matrix, None)
        if clash := set(names) & {*predictor.names[len(names) :], "dispersion"}:
            raise ValueError(f"Rename the column {clash.pop()!r}: a parameter has that name.")
        self._check_cells(rows, predictor)
        if self.integration is not None:
            warn_of_unmoved(rows, list(dict.fromkeys(self._variables())), self.integration)
        if self._depends_on_width():
            self._warn_of_unstated_width()
        return predictor

    def _predictor_on(self, frame: pd.DataFrame, width: Array) -> LawPredictor:
        matrix = self._matrix(self._at_nodes(frame, width))
        if is_gauss(self._rule):
            age = as_numbers(frame[self._rows.columns["age"]])
            if steep_at_birth(matrix, age, width):
                with suppress(ValueError):  # a spline cannot pass the nodes that it learnt from
                    return self._with_rule(GRADED)._predictor_on(frame, width)
        return self._assemble(matrix, frame)

    def _with_rule(self, rule: Rule) -> Self:
        """Return a copy that evaluates new rows at other nodes."""
        other = copy(self)
        other._rule = rule
        return other

    def _integration_error(self, working: Array) -> Array:
        """Return how far a finer rule moves each log rate, or zeros where none could."""
        own, rows = self._likelihood.split(working)[0], self._rows
        if self._is_rough:
            with suppress(ValueError), np.errstate(all="ignore"):
                model = self._with_rule(finer(self._rule))
                fine = model._predictor_on(rows.frame, rows.numbers("width", 1.0))
                return np.abs(fine.at(own).log_rate - self._likelihood.predictor.at(own).log_rate)
        return np.zeros(len(rows))

    def _depends_on_width(self) -> bool:
        """Whether the estimates change with the widths of the age groups."""
        return self.integration is not None or self._estimator.family.counts_lives

    def _warn_of_unstated_width(self) -> None:
        if "width" not in self._rows.columns and "age" in self._rows.columns:
            remedy = "Give width=, as a column or a number; width=1 confirms single ages."
            warn_of_unstated_width(self._rows.numbers("age"), remedy)

    def _is_open_at(self, age: float) -> bool:
        """Whether the rate at this age is known to be that of an open group."""
        return False

    def _variables(self) -> list[str]:
        return super()._variables() + [v for s in self._shapes.values() for v in s.variables]

    def _other_designs(self) -> list[Design]:
        return [shape.design for shape in self._shapes.values()]

    def _equation(self) -> list[str]:
        lines = [f"Model: hazard = {self.equation}, with eta = X b."]
        return lines + ([DESCRIPTIONS[self.integration]] if self.integration else [])

    def _age_groups(self, age: float, to_age: float) -> tuple[Array, Array] | None:
        """Return the starts and widths to tabulate, if the model has rates for those alone."""
        return None

    def _coefficient_names(self) -> list[str]:
        return self._design.names

    def _matrix(self, nodes: pd.DataFrame | None) -> Array:
        """Return X for new rows or the fitted ones, as rows by nodes by coefficients."""
        matrix = self._design.matrix(nodes)
        count = len(self._rule.shares)
        return matrix.reshape(len(matrix) // count, count, matrix.shape[1])

    def _offset(self, frame: pd.DataFrame) -> Array:
        """Return a known part of eta."""
        return np.zeros(len(frame))

    def _assemble(self, matrix: Array, frame: pd.DataFrame | None) -> LawPredictor:
        return LawPredictor(
            law=type(self),
            design=(matrix.reshape(-1, matrix.shape[-1]) @ self._basis).reshape(matrix.shape),
            offset=self._offset(self._rows.frame if frame is None else frame),
            node_weights=self._rule.weights,
            coefficient_names=self._coefficient_names(),
            basis=self._basis,
            shapes={name: shape.on(frame) for name, shape in self._shapes.items()},
        )

    def _at_nodes(self, frame: pd.DataFrame, width: Array) -> pd.DataFrame:
        if self.integration is None:
            return frame
        return at_nodes(frame, self._rows.columns["age"], width, self.integration, self._rule)

    def _check_integration(self, rows: Rows) -> None:
        if self.integration is None:
            return
        age = rows.columns.get("age")
        if rows.formula is None or age not in mentions(rows.formula).values:
            raise ValueError(
                f"integration={self.integration!r} moves the age in a formula, so it needs "
                'from_formula with the age column on the right; age="<column>" names it.'
            )
        if any(age in mentions(formula).values for formula in self._shape_formulas.values()):
            raise ValueError("With integration=, a shape's formula cannot use the age.")
        if self.integration == "exact" and f"C({age}" in rows.formula.replace(" ", ""):
            raise ValueError('integration="exact" needs a smooth function of age, not C(age).')

    def _check_cells(self, rows: Rows, predictor: LawPredictor) -> None:
        """Warn of repeated cells, and refuse more parameters than there are distinct rows."""
        design = [*self.exog.T, *(c for s in predictor.shapes.values() for c in s.design.T)]
        design.append(predictor.offset)
        if "age" in rows.columns:
            _refuse_stray_negative_age(rows)
            keys = (
                rows.frame[rows.columns[role]] for role in ("age", "year") if role in rows.columns
            )
            warn_of_repeats(rows, *(pd.factorize(key)[0] for key in keys), *design)
        require_rows(len(rows), len(predictor.names))
        if predictor.shapes and (cells := len(np.unique(row_keys(*design)))) < len(predictor.names):
            raise ValueError(
                f"The formula tells only {cells} kinds of row apart, too few for "
                f"{len(predictor.names)} parameters: {say.listing(predictor.shapes)} would be "
                "collinear with its terms. Use a smooth function of age, or a simpler law."
            )


def _refuse_stray_negative_age(rows: Rows) -> None:
    """Refuse a code such as -1 among the ages. Many negative values are ages the user centred."""
    ages = rows.frame[rows.columns["age"]]
    if ages.dtype.kind in "if" and ages[ages < 0].nunique() == 1:
        remedy = "Correct or leave out those rows; to centre ages, write I(age - 80)."
        rows.refuse((ages < 0).to_numpy(bool, na_value=False), "age", "is negative", remedy)
