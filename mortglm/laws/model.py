"""`Law`, the base class of the parametric laws of mortality."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import pandas as pd
import patsy
from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from mortglm import _messages as msg
from mortglm._keywords import Default, checks_keywords
from mortglm._typing import Array
from mortglm.base.model import MortalityModel
from mortglm.engine.transforms import TRANSFORMS
from mortglm.exposure.spells import Window, WindowEnd
from mortglm.fitting.estimators import Estimator, choose_estimator, standard_estimators
from mortglm.laws.age_checks import check_no_test_of_exact_age
from mortglm.laws.age_groups import AgeGroupIntegrator
from mortglm.laws.derivatives import Hazard, evaluate_hazard
from mortglm.laws.design_parts import formula_parts
from mortglm.laws.formula_warnings import formula_warnings
from mortglm.laws.life_tables import (
    table_of_hazard,
    warn_if_integration_differs,
)
from mortglm.laws.parameter_tables import GivenParams
from mortglm.laws.quadrature import RULES
from mortglm.laws.records.integrator import LivesIntegrator
from mortglm.laws.results import LawResults
from mortglm.laws.structure import HazardIntegrator, LawStructure
from mortglm.laws.textbook import TextbookForm, read_law_params
from mortglm.samples.formulas import environment_of, names_in
from mortglm.samples.life_records import with_spells
from mortglm.samples.lives import LivesSample
from mortglm.samples.open_groups import read_open_group_of_law
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source
from mortglm.tables.life_table import LifeTable

ESTIMATORS = standard_estimators("mle", "irls", "ols", "wls", "gls")
_EXACT = Default("exact")

# The keywords that are for deaths by age group, each with the only text that lives allow in it.
_GROUPED_DATA_KEYWORDS = {
    "family": "poisson",
    "estimator": "mle",
    "integration": "exact",
    "age": "age",
    "year": "year",
    "width": "width",
    "exposure": None,
    "offset": None,
    "transform": None,
    "sigma": None,
    "open_group": None,
}


Results_co = TypeVar("Results_co", bound=LawResults, default=LawResults, covariant=True)


class Law(MortalityModel[Results_co]):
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
    offset : str or array_like, optional
        Added to the log of the expected deaths: its exponential multiplies `exposure`, or stands
        for it. Rates and life tables are per unit of that product. Not for the binomial family.
    family : {"poisson", "binomial", "negbin"}
        The deaths' distribution. "negbin" adds the parameter ``dispersion``.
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
    confirm : str or list of str, optional
        Declare that what looks like a mistake is meant, which silences its warning: "rate" or
        "deaths" for the left side, "exposure", "age", "last age", "year", "width", "xor" for
        ``^``, or "constant" for a hazard with no term in age.
    open_group : {"keep", "drop"}, optional
        Whether to fit an open age group, whose width is ``inf``. It can be kept if age is a factor,
        as in ``C(age)``, and not a number. By default it is left out with a warning, except
        against a standard table, which has a rate for it.
    entry, exit, birth, start, end, amounts
        For individual lives; see `from_records`.

    Notes
    -----
    To add a law of eta, subclass this one with `hazard`, `equation`, `shape_names` and `nested`.
    For a hazard of age, subclass `ParametricLaw`.

    Without `nested`, such a law starts from a regression of the crude rates on the scale
    ``default_transform``, with every shape at 0. Its shapes take a formula if they are called
    ``makeham`` or ``beard``.

    ``integration="exact"`` uses ten-point Gauss-Legendre quadrature, or the tanh-sinh rule for a
    term with a pole at birth, such as ``np.log(age)``. Where a term jumps or has a pole, a finer
    rule checks the fit, and warns if a rate moves by over 0.1 %. Without widths, ages such as 60,
    65, 70 draw a warning wherever the width matters; ``width=5`` or ``width=1`` settles it.
    """

    equation: ClassVar[str]
    shape_names: ClassVar[tuple[str, ...]] = ()
    # The simpler laws that give starting values, each with the shapes that reduce this one to it.
    nested: ClassVar[dict[type["Law"], dict[str, float]]] = {}
    default_transform: ClassVar[str] = "log"  # the scale on which the hazard is nearest to linear

    _estimators = ESTIMATORS
    _expects_age: ClassVar[bool] = True  # whether a formula without the age draws a warning
    _equation_needs_age: ClassVar[bool] = False  # as a number, whatever the formula
    _results_class: ClassVar[type[LawResults]] = LawResults
    _textbook_form: ClassVar[TextbookForm] = TextbookForm(quantities=())

    @checks_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        family: str = "poisson",
        estimator: str | None = None,
        integration: str | None = None,
        makeham: str | None = None,
        beard: str | None = None,
        transform: str | None = None,
        sigma: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        age: ArrayLike | None = "age",
        year: ArrayLike | None = "year",
        width: ArrayLike | None = "width",
        missing: str | None = None,
        confirm: str | Collection[str] | None = None,
        entry: ArrayLike | None = None,
        exit: ArrayLike | None = None,
        birth: ArrayLike | None = None,
        start: WindowEnd = None,
        end: WindowEnd = None,
        amounts: ArrayLike | None = None,
        open_group: str | None = None,
    ) -> None:
        msg.require_choice("integration", integration, RULES)
        msg.require_choice("transform", transform, [None, *TRANSFORMS])
        self.integration = integration
        self._shape_formulas = _shape_formulas(type(self), {"makeham": makeham, "beard": beard})

        # Say which columns the model needs.
        roles = {
            "exposure": exposure,
            "offset": offset,
            "weights": weights,
            "age": age,
            "year": year,
            "width": width,
        }
        request = Request(
            roles,
            family,
            optional=("age", "year", "width"),
            formulas=list(self._shape_formulas.values()),
            missing=missing,
            confirm=confirm,
        )
        source = Source.from_arrays(endog, exog)

        # Read the rows, as individual lives or as age groups.
        self._integrator: HazardIntegrator
        if any(value is not None for value in (entry, exit, birth, start, end, amounts)):
            _check_keywords_of_lives(self._keywords)
            self._integrator = LivesIntegrator(integration)
            request = replace(request, roles=roles | {"amounts": amounts})
            spells = {"entry": entry, "exit": exit, "birth": birth}
            source, request = with_spells(source, request, spells, Window(start, end))
            sample: Sample = LivesSample.from_sample(self._read_sample(source, request))
            estimator = "mle"
        else:
            self._integrator = AgeGroupIntegrator(integration)
            sample = self._read_sample(source, request)
            needs_age = self._equation_needs_age or integration is not None
            sample = read_open_group_of_law(sample, open_group, equation_needs_age=needs_age)
        if integration is not None or not self._integrator.rows_are_age_groups:
            check_no_test_of_exact_age(sample, integration)

        # Choose the estimator.
        scale = TRANSFORMS[transform or self.default_transform]
        chosen_estimator = choose_estimator(self._estimators, estimator, sample, scale, sigma)
        if transform is not None and chosen_estimator.by_likelihood:
            raise ValueError('transform= is the scale of least squares; add estimator="ols".')

        super().__init__(sample, chosen_estimator)
        structure = cast(LawStructure, self._spec.structure)
        msg.issue_warnings(
            formula_warnings(structure, self._spec.sample, expects_age=self._expects_age)
        )

    if TYPE_CHECKING:

        @classmethod
        def from_formula(
            cls,
            formula: str,
            data: pd.DataFrame,
            subset: Any = None,
            *,
            exposure: ArrayLike | None = None,
            offset: ArrayLike | None = None,
            family: str = "poisson",
            estimator: str | None = None,
            integration: str | None = None,
            makeham: str | None = None,
            beard: str | None = None,
            transform: str | None = None,
            sigma: ArrayLike | None = None,
            weights: ArrayLike | None = None,
            age: ArrayLike | None = "age",
            year: ArrayLike | None = "year",
            width: ArrayLike | None = "width",
            missing: str | None = None,
            confirm: str | Collection[str] | None = None,
            open_group: str | None = None,
            eval_env: Any = None,
            **options: Any,
        ) -> Self:
            """Build the model from a patsy formula and a long frame. See `Law`."""

    @classmethod
    def from_records(
        cls,
        formula: str,
        data: pd.DataFrame,
        subset: Any = None,
        *,
        entry: Any = "entry",
        exit: Any = "exit",
        birth: Any = None,
        start: WindowEnd = None,
        end: WindowEnd = None,
        amounts: Any = None,
        eval_env: Any = None,
        **options: Any,
    ) -> Self:
        r"""Build the model from individual lives, to be fitted by their exact likelihood.

        .. math:: \ell = \sum_i d_i \log \mu_i(\text{exit}_i)
            - \int_{\text{entry}_i}^{\text{exit}_i} \mu_i(x) \, dx

        Parameters
        ----------
        formula : str
            On the left, a column that is true, or 1, where the life ends in death. On the right,
            ``age`` runs along each life, and so does ``year`` given `birth`. So does ``duration``,
            the time since `entry`, unless the data have a column of that name.
        data : DataFrame
            One row for each life, or for each spell over which its covariates are constant.
        subset, eval_env
            As in `from_formula`.
        entry, exit : str, float or array_like
            The exact ages at which observation starts and ends. Given `birth`, they may be dates
            or decimal years as `split_records` takes them; numbers below 200 are ages.
        birth : str or array_like, optional
            Dates, or decimal years.
        start, end : date or float, optional
            The study window, which needs `birth`. A death after `end` is a survival, and a life
            with a blank exit is in force at `end`. The duration still counts from `entry`.
        amounts : str or array_like, optional
            Weight each life by its pension or sum assured. The weights are scaled to a mean of 1,
            and the covariance is a sandwich. ``weights=`` is for numbers of identical lives.
        **options
            ``weights``, ``missing``, a standard, and the formulas of the law's parameters. A
            missing entry, birth or, without `end`, exit is refused, unless ``missing="drop"``.

        Notes
        -----
        An exit before entry and a death at the moment of entry are refused, and a survivor of no
        duration is left out. From dates, the age is whole on each real birthday.

        The integral is in closed form for Gompertz, Makeham, Beard, Perks and the two Kannisto laws
        if eta is a straight line along each life, and is a sum for a standard table. Otherwise it
        is by Gauss's rule on intervals of at most five years, cut at whole ages, years and
        durations if a term can jump, and shorter still for a term such as a season. A finer rule
        checks up to 2,000 lives, and warns if an integral moves by over 0.1 %.

        With H a life's integral, ``fittedvalues`` is H, ``resid_martingale`` is d - H, and
        ``resid_deviance`` is the signed root of -2 (d - H + d log H). ``predict`` gives the hazard
        at the exact ``age``, or with a ``width`` its mean over that span; a probability is for one
        year.
        """
        if entry is None or exit is None:
            raise ValueError(
                "Lives need entry= and exit=. For lives seen from birth, pass entry=0."
            )
        life_columns = {"entry": entry, "exit": exit, "birth": birth, "amounts": amounts}
        life_columns |= {"start": start, "end": end}
        options |= {name: value for name, value in life_columns.items() if value is not None}
        environment = patsy.EvalEnvironment([environment_of(eval_env, depth=1)])
        return cls.from_formula(formula, data, subset, eval_env=environment, **options)

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Array | Hazard:
        """Return the hazard, element by element; or, for speed, a `Hazard` with its derivatives."""
        raise NotImplementedError

    @classmethod
    def life_table_from(
        cls,
        params: GivenParams,
        *,
        age: float = 0,
        to_age: float = 120,
        integration: str | None = _EXACT,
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
            Models default to None, so the parameters of such a fit draw a warning here.
        last_width : float, optional
            As in ``LifeTable.from_rates``.
        """
        if not cls._textbook_form.needs_only_age:
            raise TypeError(f"{cls.__name__} needs more than age; use a fit's life_table(params=).")
        msg.require_choice("integration", integration, RULES)
        intercept, slope, *shapes = read_law_params(params, cls.shape_names, cls._textbook_form)
        warn_if_integration_differs(params, integration)

        def hazard(ages: Array) -> Array:
            return evaluate_hazard(cls.hazard, intercept + slope * ages, *shapes).value

        return table_of_hazard(hazard, RULES[integration], age, to_age, last_width)

    def _select_rows(self, sample: Sample) -> Sample:
        if self.integration is None:
            return sample
        formula = sample.source.formula
        if formula is None or sample.roles.get("age") not in names_in(formula).values:
            raise ValueError(
                f"integration={self.integration!r} moves the age in a formula, so it needs "
                'from_formula with the age column on the right; age="<column>" names it.'
            )
        self._check_integrable(sample, self._shape_formulas)
        return sample

    def _check_integrable(self, sample: Sample, shape_formulas: Mapping[str, str]) -> None:
        """Refuse formulas in which ``integration=`` cannot move the age."""
        age_column = sample.roles.get("age")
        if any(age_column in names_in(formula).values for formula in shape_formulas.values()):
            raise ValueError("With integration=, a shape's formula cannot use the age.")

        formula = sample.source.formula or ""
        if self.integration == "exact" and f"C({age_column}" in formula.replace(" ", ""):
            raise ValueError('integration="exact" needs a smooth function of age, not C(age).')

    def _build_structure(self, sample: Sample, estimator: Estimator) -> LawStructure:
        equation = f"hazard = {getattr(self, 'equation', '')}, with eta = X b"
        return LawStructure(
            type(self), sample, formula_parts, self._shape_formulas, self._integrator, equation
        )


def _shape_formulas(law: type[Law], keywords: Mapping[str, str | None]) -> dict[str, str]:
    """Return a formula for each shape of the law, from the keywords that the user passed."""
    for name, formula in keywords.items():
        if formula is not None and name not in law.shape_names:
            raise ValueError(f"{law.__name__} has no {name} parameter to give a formula.")
    return {name: read_shape_formula(name, keywords.get(name), name) for name in law.shape_names}


def read_shape_formula(keyword: str, formula: object, parameter: str) -> str:
    """Return the formula that was passed as `keyword`, or "1" for none.

    `parameter` is the name of the shape in ``params``, such as ``log_A`` for the keyword ``A``.
    """
    if not isinstance(formula, str | None):
        value = formula if keyword == parameter else "..."
        raise TypeError(
            f'{keyword}= takes a formula such as "sex". To fix its value, use '
            f'fit_constrained("{parameter} = {value}").'
        )
    return formula or "1"


def _check_keywords_of_lives(keywords: Mapping[str, Any]) -> None:
    """Refuse the keywords that have no meaning for lives."""
    if keywords.get("entry") is None or keywords.get("exit") is None:
        raise ValueError(
            "entry=, exit=, birth=, start=, end= and amounts= are for lives: call from_records."
        )
    if keywords.get("amounts") is not None and keywords.get("weights") is not None:
        raise ValueError("Pass amounts= or weights=, not both.")

    for name, allowed_text in _GROUPED_DATA_KEYWORDS.items():
        value = keywords.get(name)
        is_allowed = value is None or (isinstance(value, str) and value == allowed_text)
        if not is_allowed:
            raise ValueError(
                f"Lives are fitted by their exact likelihood, from entry to exit: drop {name}=. Or "
                "count them with mg.split_records, and fit those deaths with from_formula."
            )
