"""`ParametricLaw`, the base class of the laws that are written as a hazard of age."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._keywords import Default, Function, forwards_keywords
from mortglm._typing import Array
from mortglm.fitting.estimators import Estimator
from mortglm.fitting.fit import Fit
from mortglm.laws.by_age.parameters import (
    Bounds,
    declared_parameters,
    natural_scale_params,
    read_hazard_arguments,
)
from mortglm.laws.by_age.structure import INTEGRATION_KEY, AgeStructure
from mortglm.laws.derivatives import call_hazard
from mortglm.laws.life_tables import (
    table_of_hazard,
    warn_if_integration_differs,
)
from mortglm.laws.model import Law, read_shape_formula
from mortglm.laws.parameter_tables import GivenParams, fit_attribute
from mortglm.laws.plots import plot_components
from mortglm.laws.quadrature import RULES, TANH_SINH
from mortglm.laws.results import LawResults
from mortglm.laws.textbook import TextbookForm
from mortglm.samples.populations import At, Populations
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source
from mortglm.tables.life_table import LifeTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AS_FITTED = Default("as fitted")

# A law of age takes the keywords of `Law`, but for the formulas of these shapes, and ``bounds``.
_SHAPE_KEYWORDS = ("makeham", "beard")
_LAW_KEYWORDS = list(inspect.signature(Law.__init__).parameters)[1:]  # after self
_KEYWORDS = [name for name in (*_LAW_KEYWORDS, "bounds") if name not in _SHAPE_KEYWORDS]


def _show_law_keywords(init: Function) -> Function:
    """List the keywords of `Law` in the signature of `init`, without refusing other keywords.

    `forwards_keywords` alone would refuse the names of the law's own parameters.
    """
    checked_init = forwards_keywords(Law.__init__, without=_SHAPE_KEYWORDS)(init)
    vars(init)["__signature__"] = inspect.signature(checked_init)
    return init


class _ActiveBound(NamedTuple):
    """A bound on which the estimate of a parameter lies."""

    side: str  # "least" or "greatest"
    value: float
    is_narrowed: bool  # whether the user set it, inside the law's own bounds


class ParametricResults(LawResults):
    """A fitted law of age. ``params`` has the log of each positive parameter, as ``log_A``."""

    _fit: Fit[AgeStructure]

    def law_params(self, at: At = None) -> pd.DataFrame:
        """Return the parameters as the hazard takes them, with delta-method standard errors.

        Parameters
        ----------
        at : dict, optional
            The values of covariates. Those left open become outer levels of the index.

        Returns
        -------
        DataFrame
            The ``estimate`` and ``se`` of each, and of the ``multiplier`` exp(X b) if the formula
            has terms. What lies on a bound has no standard error.
        """
        fit = self._fit
        populations = Populations.every(fit.sample, fit.structure.variables, at)
        table = natural_scale_params(fit, fit.structure.parameters, populations)
        table.attrs.update(fit.structure.params_attrs)
        return table

    def plot(
        self,
        at: At = None,
        *,
        to_age: float | None = 120,
        alpha: float | None = 0.05,
        log: bool = True,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Plot observed and fitted rates as `plot_laws` does, and each component of the hazard."""
        fit = self._fit
        component_params = {}
        for name in self.model.components:
            others = self.model.components.keys() - {name}
            component_params[name] = fit.structure.without_components(fit.working_params, others)
        return plot_components(
            fit, at, component_params, to_age=to_age, alpha=alpha, log=log, ax=ax
        )

    def _summary_notes(self) -> list[str]:
        """Say what it means that a parameter lies on its bound."""
        meanings = self.model._textbook_form.bound_meanings  # noqa: SLF001
        active_bounds = self._active_bounds()
        level_of: dict[str, str] = {}  # from a component's other parameters to its level
        for level, *others in self.model.components.values():
            level_of |= dict.fromkeys(others, level)

        notes = []
        for (name, cell), bound in active_bounds.items():
            level_bound = active_bounds.get((level_of.get(name, ""), cell))
            if level_bound and level_bound.side == "least" and not level_bound.is_narrowed:
                continue  # the component is absent, so its other parameters mean nothing

            meaning = "the data would take it further"
            if not bound.is_narrowed:  # a user's bound does not mean what the law's own does
                meaning = meanings.get((name, bound.side), meaning)
            notes.append(f"{name}{cell} is at its {bound.side}, {bound.value:.4g}: {meaning}.")
        return notes

    def _active_bounds(self) -> dict[tuple[str, str], _ActiveBound]:
        """Return the bounds reached, by the parameter's name and its cell: "[male]", or ""."""
        fit = self._fit
        defaults = declared_parameters(type(self.model))
        active_bounds = {}
        for parameter, default in zip(fit.structure.parameters, defaults, strict=True):
            for name in fit.structure.shapes[parameter.label].names:
                cell = name.removeprefix(parameter.label)
                is_coefficient = cell.startswith(":")  # as in log_A:year, which has no bound
                if name not in fit.on_bound or is_coefficient:
                    continue
                estimate = fit.params[fit.names.index(name)]
                nearest = np.abs(np.subtract(parameter.limits, estimate)).argmin()
                side = ("least", "greatest")[nearest]
                value = (parameter.lower, parameter.upper)[nearest]
                is_narrowed = default.lower < value < default.upper
                active_bounds[parameter.name, cell] = _ActiveBound(side, value, is_narrowed)
        return active_bounds


class ParametricLaw(Law[ParametricResults]):
    """A law of your own: the names of its parameters, and its hazard as a function of age.

    Parameters
    ----------
    endog, exog : array_like
        As for `Law`. The terms multiply the hazard by exp(X b), and have no intercept. A term
        that never reaches 0, such as the year, is counted from its nearest value.
    bounds : dict, optional
        Replaces the bounds of the parameters named, as in ``{"E": (15, 30)}``.
    **options
        A formula for any parameter, by its name, as in ``A="sex"``; and the keywords of `Law`.
        The formula of a positive parameter gives its log.

    Attributes
    ----------
    parameters : tuple of str
        The arguments of `hazard`, after the age.
    positive : tuple of str
        Those that are fitted and reported as logs, such as ``log_A``.
    bounds : dict
        The least and greatest value of any of them; None is no bound.
    components : dict
        The parameters of each part of the hazard, for plots and messages. The first is the part's
        level, at 0 of which it vanishes.
    equation : str
        How a summary writes the hazard.

    Examples
    --------
    >>> class Weibull(ParametricLaw):
    ...     parameters = positive = ("scale", "power")
    ...
    ...     @staticmethod
    ...     def hazard(age, scale, power):
    ...         return power / scale * (age / scale) ** (power - 1)
    """

    parameters: ClassVar[tuple[str, ...]] = ()
    positive: ClassVar[tuple[str, ...]] = ()
    bounds: ClassVar[Bounds] = {}
    components: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    _results_class = ParametricResults
    _equation_needs_age = True
    _textbook_form = TextbookForm(quantities=())

    @_show_law_keywords
    def __init__(
        self, endog: Any, exog: Any = None, *, bounds: Bounds | None = None, **options: Any
    ) -> None:
        law = type(self)
        _check_keywords(law, options)
        self._parameters = declared_parameters(law, bounds)
        self._parameter_formulas = {}
        for parameter in self._parameters:
            formula = options.pop(parameter.name, None)
            self._parameter_formulas[parameter.label] = read_shape_formula(
                parameter.name, formula, parameter.label
            )
        super().__init__(endog, exog, **options)

    @staticmethod
    def hazard(age: Array, *parameters: Array) -> Array:
        """Return the hazard at exact ages, element by element. Its derivatives are found for you.

        Use arithmetic, NumPy's usual functions and ``np.where``, and no ``if`` on a parameter.
        """
        raise NotImplementedError("Define hazard(age, ...) with an argument for each parameter.")

    @staticmethod
    def start(
        age: Array, rate: Array
    ) -> Mapping[str, float] | Sequence[Mapping[str, float]] | None:
        """Guess the parameters from crude rates by age: one dict by name, or several to try.

        Without a guess, the fit starts from the best that a search of many points finds.
        """
        return None

    @classmethod
    def life_table_from(
        cls,
        params: GivenParams,
        *,
        age: float = 0,
        to_age: float = 120,
        integration: str | None = _AS_FITTED,
        last_width: float | None = None,
    ) -> LifeTable:
        """Return the single-age life table of given parameters, with no data and no fit.

        Parameters
        ----------
        params : dict, Series, DataFrame or array_like
            The hazard's arguments, by name or in order; or the ``params`` of a fit without terms.
        age, to_age, last_width
            As for `Law`.
        integration : {None, "midpoint", "exact"}
            By default, that of the fit which `params` come from, or else None: each year's rate is
            then the hazard at its start.
        """
        if isinstance(integration, Default):
            integration = fit_attribute(params, INTEGRATION_KEY)
        warn_if_integration_differs(params, integration)
        msg.require_choice("integration", integration, RULES)
        arguments = read_hazard_arguments(params, declared_parameters(cls))

        def hazard(ages: Array) -> Array:
            return call_hazard(cls.hazard, ages, *arguments)

        # A hazard of age may have a pole at birth.
        rule = TANH_SINH if integration == "exact" else RULES[integration]
        return table_of_hazard(hazard, rule, age, to_age, last_width)

    def _read_sample(self, source: Source, request: Request) -> Sample:
        optional = [role for role in request.optional if role != "age"]
        formulas = list(self._parameter_formulas.values())
        request = replace(request, optional=optional, formulas=formulas)
        sample = super()._read_sample(source, request)
        sample.column_name("age", type(self).__name__)  # refuses data without ages
        return sample

    def _select_rows(self, sample: Sample) -> Sample:
        if self.integration is not None:
            self._check_integrable(sample, self._parameter_formulas)
        return sample

    def _build_structure(self, sample: Sample, estimator: Estimator) -> AgeStructure:
        return AgeStructure(
            type(self), sample, self._parameters, self._parameter_formulas, self._integrator
        )


def _check_keywords(law: type[ParametricLaw], options: Mapping[str, Any]) -> None:
    """Refuse a parameter that has a keyword's name, and an option that is neither."""
    for name in law.parameters:
        if name in _KEYWORDS:
            raise TypeError(f"Rename the parameter {name!r}: every law has such a keyword.")

    unknown = sorted(options.keys() - {*_KEYWORDS, *law.parameters})
    if unknown:
        name = unknown[0]
        hint = msg.suggestion(name, [*law.parameters, *_KEYWORDS])
        raise TypeError(f"{law.__name__}() got an unexpected keyword argument {name!r}. {hint}")
