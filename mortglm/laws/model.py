"""The base of the parametric laws."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import pandas as pd
import patsy

from mortglm import _messages as msg
from mortglm._keywords import Default, checks_keywords
from mortglm._typing import Array
from mortglm.base.model import MortalityModel
from mortglm.engine.transforms import TRANSFORMS
from mortglm.fitting.estimators import Estimator, choose_estimator, plain
from mortglm.laws.age_groups import AgeGroupIntegrator
from mortglm.laws.derivatives import evaluate
from mortglm.laws.life_tables import table_of_hazard, warn_of_other_reading
from mortglm.laws.parts import formula_alone
from mortglm.laws.quadrature import RULES
from mortglm.laws.records.integrator import LivesIntegrator
from mortglm.laws.results import LawResults
from mortglm.laws.structure import HazardIntegrator, LawStructure
from mortglm.laws.textbook import Form, read_params
from mortglm.samples.formulas import environment_of, mentions
from mortglm.samples.lives import LivesSample, with_spells
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source
from mortglm.tables.life_table import LifeTable

ESTIMATORS = plain("mle", "irls", "ols", "wls", "gls")
_EXACT = Default("exact")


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
        Declare that what looks like a slip is meant, which silences its warning: "rate" or
        "deaths" for the left side, "exposure", "age", "last age", "year", "width", or "xor" for
        ``^``.
    entry, exit, birth, amounts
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
    _results_class: ClassVar[type[LawResults]] = LawResults
    _textbook: ClassVar[Form] = Form(quantities=())

    @checks_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        exposure: Any = None,
        offset: Any = None,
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
        confirm: str | Collection[str] | None = None,
        entry: Any = None,
        exit: Any = None,
        birth: Any = None,
        amounts: Any = None,
    ) -> None:
        msg.require_choice("integration", integration, RULES)
        msg.require_choice("transform", transform, [None, *TRANSFORMS])
        self.integration = integration
        self._shapes = _shape_formulas(type(self), makeham=makeham, beard=beard)
        roles = {"exposure": exposure, "offset": offset, "weights": weights}
        roles |= {"age": age, "year": year, "width": width}
        optional, formulas = ("age", "year", "width"), list(self._shapes.values())
        request = Request(roles, family, optional, formulas, missing=missing, confirm=confirm)
        source, spell = Source.of(endog, exog), {"entry": entry, "exit": exit, "birth": birth}
        if all(value is None for value in (*spell.values(), amounts)):
            self._integrator: HazardIntegrator = AgeGroupIntegrator(integration)
            sample = self._read_sample(source, request)
        else:
            _require_of_lives(self._keywords)
            self._integrator = LivesIntegrator(integration)
            request, estimator = replace(request, roles=roles | {"amounts": amounts}), "mle"
            sample = LivesSample.of(self._read_sample(*with_spells(source, request, spell)))
        scale = TRANSFORMS[transform or self.default_transform]
        method = choose_estimator(self._estimators, estimator, sample, scale, sigma)
        if transform is not None and method.by_likelihood:
            raise ValueError('transform= is the scale of least squares; add estimator="ols".')
        super().__init__(sample, method)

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
            ``age`` runs along each life, and so does ``year`` given `birth`.
        data : DataFrame
            One row for each life, or for each spell over which its covariates hold still.
        subset, eval_env
            As in `from_formula`.
        entry, exit : str, float or array_like
            The exact ages at which observation starts and ends. Given `birth`, they may be dates
            or decimal years as `split_records` takes them; numbers below 200 are ages.
        birth : str or array_like, optional
            Dates, or decimal years.
        amounts : str or array_like, optional
            Weight each life by its pension or sum assured. The weights are scaled to a mean of 1,
            and the covariance is a sandwich. ``weights=`` is for numbers of identical lives.
        **options
            ``weights``, ``missing``, a standard, and the formulas of the law's parameters. A
            missing entry, exit or birth is refused, unless ``missing="drop"``.

        Notes
        -----
        An exit before entry and a death at the moment of entry are refused, and a survivor of no
        duration is left out. From dates, the age is whole on each real birthday.

        The integral is in closed form for Gompertz, Makeham, Beard, Perks and the two Kannisto laws
        if eta is a straight line along each life, and is a sum for a standard table. Otherwise it
        is by Gauss's rule on pieces of at most five years, cut at whole ages, years and durations
        if a term can jump. A finer rule checks up to 2,000 lives, and warns if an integral moves by
        over 0.1 %.

        With H a life's integral, ``fittedvalues`` is H, ``resid_martingale`` is d - H, and
        ``resid_deviance`` is the signed root of -2 (d - H + d log H). ``predict`` gives the hazard
        at the exact ``age``, or with a ``width`` its mean over that span; a probability is for one
        year.
        """
        spell = {"entry": entry, "exit": exit, "birth": birth, "amounts": amounts}
        if entry is None or exit is None:
            raise ValueError(
                "Lives need entry= and exit=. For lives seen from birth, pass entry=0."
            )
        options |= {name: value for name, value in spell.items() if value is not None}
        names = patsy.EvalEnvironment([environment_of(eval_env, depth=1)])
        return cls.from_formula(formula, data, subset, eval_env=names, **options)

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Any:
        """Return the hazard, element by element; or, for speed, a `Hazard` with its derivatives."""
        raise NotImplementedError

    @classmethod
    def life_table_from(
        cls,
        params: Any,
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
        if not cls._textbook.of_age_alone:
            raise TypeError(f"{cls.__name__} needs more than age; use a fit's life_table(params=).")
        msg.require_choice("integration", integration, RULES)
        level, slope, *shapes = read_params(params, cls.shape_names, cls._textbook)
        warn_of_other_reading(params, integration)

        def hazard(ages: Array) -> Array:
            return evaluate(cls.hazard, level + slope * ages, *shapes).value

        return table_of_hazard(hazard, RULES[integration], age, to_age, last_width)

    def _select_rows(self, sample: Sample) -> Sample:
        if self.integration is None:
            return sample
        age, formula = sample.roles.get("age"), sample.source.formula
        if formula is None or age not in mentions(formula).values:
            raise ValueError(
                f"integration={self.integration!r} moves the age in a formula, so it needs "
                'from_formula with the age column on the right; age="<column>" names it.'
            )
        self._require_still(sample, self._shapes)
        return sample

    def _require_still(self, sample: Sample, shapes: Mapping[str, str]) -> None:
        """Refuse formulas in which ``integration=`` cannot move the age."""
        age, formula = sample.roles.get("age"), sample.source.formula or ""
        if any(age in mentions(shape).values for shape in shapes.values()):
            raise ValueError("With integration=, a shape's formula cannot use the age.")
        if self.integration == "exact" and f"C({age}" in formula.replace(" ", ""):
            raise ValueError('integration="exact" needs a smooth function of age, not C(age).')

    def _build_structure(self, sample: Sample, estimator: Estimator) -> LawStructure:
        law, equation = type(self), f"hazard = {getattr(self, 'equation', '')}, with eta = X b"
        return LawStructure(law, sample, formula_alone, self._shapes, self._integrator, equation)


def _shape_formulas(law: type[Law], **given: str | None) -> dict[str, str]:
    for name, formula in given.items():
        if formula is not None and name not in law.shape_names:
            raise ValueError(f"{law.__name__} has no {name} parameter to give a formula.")
    return {name: shape_formula(name, given.get(name), name) for name in law.shape_names}


def shape_formula(keyword: str, formula: Any, parameter: str) -> str:
    if not isinstance(formula, str | None):
        value = formula if keyword == parameter else "..."
        raise TypeError(
            f'{keyword}= takes a formula such as "sex". To fix its value, use '
            f'fit_constrained("{parameter} = {value}").'
        )
    return formula or "1"


def _require_of_lives(keywords: Mapping[str, Any]) -> None:
    """Refuse the keywords that have no meaning for lives."""
    if keywords.get("entry") is None or keywords.get("exit") is None:
        raise ValueError("entry=, exit=, birth= and amounts= are for lives: call from_records.")
    if keywords.get("amounts") is not None and keywords.get("weights") is not None:
        raise ValueError("Pass amounts= or weights=, not both.")
    usual = {"family": "poisson", "estimator": "mle", "integration": "exact"}
    usual |= {role: role for role in ("age", "year", "width")}
    for name in (*usual, "exposure", "offset", "transform", "sigma"):
        value = keywords.get(name)
        if value is not None and not (isinstance(value, str) and value == usual.get(name)):
            raise ValueError(
                f"Lives are fitted by their exact likelihood, from entry to exit: drop {name}=. Or "
                "count them with mg.split_records, and fit those deaths with from_formula."
            )
