"""Laws that are written as a hazard of age."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._keywords import Default, Function, passes_on
from mortglm._typing import Array
from mortglm.fitting.estimators import Estimator
from mortglm.fitting.fit import Fit
from mortglm.laws.by_age.parameters import letters_of, read_letters, read_values
from mortglm.laws.by_age.structure import INTEGRATION, AgeStructure
from mortglm.laws.derivatives import call
from mortglm.laws.life_tables import table_of_hazard, warn_of_other_reading
from mortglm.laws.model import Law, shape_formula
from mortglm.laws.plots import plot_components
from mortglm.laws.quadrature import GRADED, RULES
from mortglm.laws.results import LawResults
from mortglm.laws.structure import GROUP_WIDTH
from mortglm.laws.textbook import Form
from mortglm.samples.populations import At, Populations
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source
from mortglm.tables.life_table import LifeTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AS_FITTED = Default("as fitted")
_KEYWORDS = [*inspect.signature(Law.__init__).parameters, "bounds"][1:]


def _showing_keywords(init: Function) -> Function:
    """List the keywords of `Law` in a signature, and still let the parameters' names through."""
    shown = passes_on(Law.__init__, without=["makeham", "beard"])(init)
    vars(init)["__signature__"] = inspect.signature(shown)
    return init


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
        table = letters_of(fit, fit.structure.letters, populations)
        table.attrs.update(fit.structure.params_attrs)
        return table

    def plot(
        self,
        at: At = None,
        *,
        to_age: float | None = 120,
        alpha: float | None = 0.05,
        log: bool = True,
        ax: Any = None,
    ) -> "Figure":
        """Plot observed and fitted rates as `plot_laws` does, and each component of the hazard."""
        fit, components = self._fit, self.model.components
        alone = {n: fit.structure.without(fit.working, components.keys() - {n}) for n in components}
        return plot_components(fit, at, alone, to_age=to_age, alpha=alpha, log=log, ax=ax)

    def _summary_notes(self) -> list[str]:
        """Say what each bound that was reached means."""
        fit, meanings = self._fit, self.model._textbook.meanings  # noqa: SLF001
        usual, reached = {own.name: own for own in read_letters(type(self.model), None)}, {}
        for letter in fit.structure.letters:
            for name in fit.structure.shapes[letter.label].names:
                if name in fit.on_bound and (cell := name.removeprefix(letter.label))[:1] != ":":
                    gaps = np.abs(np.subtract(letter.limits, fit.params[fit.names.index(name)]))
                    sides = ("least", letter.lower), ("greatest", letter.upper)
                    side, value = sides[gaps.argmin()]
                    # A bound that the user has drawn in does not mean what the law's own does.
                    within = usual[letter.name].lower < value < usual[letter.name].upper
                    reached[letter.name, cell] = side, value, "" if within else side
        levels = {name: own[0] for own in self.model.components.values() for name in own[1:]}
        return [
            f"{name}{cell} is at its {side}, {value:.4g}: "
            f"{meanings.get((name, meant), 'the data would take it further')}."
            for (name, cell), (side, value, meant) in reached.items()
            if reached.get((levels.get(name, ""), cell), [""])[-1] != "least"  # its part is absent
        ]


class ParametricLaw(Law):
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
    bounds: ClassVar[Mapping[str, tuple[float | None, float | None]]] = {}
    components: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    _results_class = ParametricResults
    _textbook = Form(quantities=())

    @_showing_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        bounds: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        law = type(self)
        own = [name for name in _KEYWORDS if name not in ("makeham", "beard")]
        if clash := [name for name in law.parameters if name in own]:
            raise TypeError(f"Rename the parameter {clash[0]!r}: every law has such a keyword.")
        for name in sorted(options.keys() - {*own, *law.parameters}):
            hint = msg.suggestion(name, [*law.parameters, *own])
            raise TypeError(f"{law.__name__}() got an unexpected keyword argument {name!r}. {hint}")
        self._letters = read_letters(law, bounds)
        self._formulas = {
            letter.label: shape_formula(letter.name, options.pop(letter.name, None), letter.label)
            for letter in self._letters
        }
        super().__init__(endog, exog, **options)

    @staticmethod
    def hazard(age: Array, *parameters: Any) -> Any:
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
        params: Any,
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
            integration = getattr(params, "attrs", {}).get(INTEGRATION)
        if integration is not None or getattr(params, "attrs", {}).get(GROUP_WIDTH) != 1:
            warn_of_other_reading(params, integration)
        msg.require_choice("integration", integration, RULES)
        values = read_values(params, read_letters(cls, None))
        rule = GRADED if integration == "exact" else RULES[integration]
        return table_of_hazard(
            lambda x: call(cls.hazard, x, *values), rule, age, to_age, last_width
        )

    def _read_sample(self, source: Source, request: Request) -> Sample:
        optional = [role for role in request.optional if role != "age"]
        formulas = list(self._formulas.values())
        sample = super()._read_sample(
            source, replace(request, optional=optional, formulas=formulas)
        )
        sample.column("age", type(self).__name__)
        return sample

    def _select_rows(self, sample: Sample) -> Sample:
        if self.integration is not None:
            self._require_still(sample, self._formulas)
        return sample

    def _build_structure(self, sample: Sample, estimator: Estimator) -> AgeStructure:
        return AgeStructure(type(self), sample, self._letters, self._formulas, self._integrator)
