"""Brass's relational model."""

from dataclasses import replace
from typing import Any, cast

from mortglm._keywords import forwards_keywords
from mortglm.fitting.estimating_equations import MinimumChiSquare
from mortglm.fitting.estimators import Estimator
from mortglm.laws.design_parts import DesignPart, FormulaPart, ParameterFormula, ScaledParameterPart
from mortglm.laws.logit_q import LogitQ
from mortglm.laws.model import ESTIMATORS
from mortglm.laws.quadrature import Nodes
from mortglm.relational.match_expectancy import MatchExpectancy
from mortglm.relational.model import RelationalModel, RelationalResults
from mortglm.relational.responses import BySlope, Response
from mortglm.relational.structure import RelationalStructure
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source


class _BrassStructure(RelationalStructure):
    """The last part of X is the slope's design times the standard's logit of q."""

    def response(self, nodes: Nodes) -> Response:
        slope = cast(ScaledParameterPart, self.parts[-1]).parameter
        positions = [self.coefficient_names.index(name) for name in slope.names]
        return BySlope(slope.design_on(nodes.rows).design, positions)


class Brass(RelationalModel[RelationalResults]):
    r"""Brass's model: the logit of q is linear in that of a standard.

    .. math:: \operatorname{logit} q = X b + s \operatorname{logit} q^{standard}

    The slope s is the parameter ``standard``. As in `LogitQ`, q is for one year, even in a wider
    age group, so a fit to groups serves single ages too. Predictions reach every age and year
    that the standard has.

    Parameters
    ----------
    endog, exog, standard, standard_kind, standard_age_basis
        As for `RelativeHazard`.
    slope : str
        A formula for s. ``"C(age)"`` gives ``standard[60]`` and so on, and ``"age"`` a line.
    estimator : {"mle", "irls", "ols", "wls", "gls", "chi2", "expectancy"}, optional
        "ols" regresses the observed logits. "expectancy" gives the best fit of those whose life
        expectancy at `expectancy_age` is the observed one, and never below it.
    expectancy_age : float, optional
        By default the youngest. The life expectancy ends where the data's ages do.
    **options
        As for `Law`.

    Notes
    -----
    ``"deaths ~ 0 + C(age)"`` with ``slope="C(age)"`` frees both coefficients at each age, which
    takes a standard that varies by year. If the standard's last age is an open group below 95, say
    so with ``life_table(last_width=np.inf)``.

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 3.2.6.1.
    """

    equation = "logit q = X b + standard * logit q of the standard"
    default_transform = LogitQ.default_transform
    hazard = staticmethod(LogitQ.hazard)

    _estimators = ESTIMATORS | {"chi2": MinimumChiSquare, "expectancy": MatchExpectancy}

    @forwards_keywords(RelationalModel.__init__)
    def __init__(
        self, endog: Any, exog: Any = None, *, standard: Any, slope: str = "1", **options: Any
    ) -> None:
        if not isinstance(slope, str):
            raise TypeError(
                'slope= takes a formula such as "age". To fix its value, use '
                f'fit_constrained("standard = {slope}").'
            )
        self._slope = slope
        super().__init__(endog, exog, standard=standard, **options)

    def _read_sample(self, source: Source, request: Request) -> Sample:
        return super()._read_sample(source, replace(request, formulas=[self._slope]))

    def _build_structure(self, sample: Sample, estimator: Estimator) -> RelationalStructure:
        lookup = self._lookup

        def parts(sample: Sample, nodes: Nodes) -> list[DesignPart]:
            slope = ParameterFormula("standard", self._slope, sample)
            formula = FormulaPart(sample, nodes)
            if "standard" in formula.names:
                raise ValueError(
                    "Brass adds the term 'standard' itself: take it out of the formula."
                )
            return [formula, ScaledParameterPart(slope, lookup.logit_q, lookup.variables)]

        return _BrassStructure(type(self), sample, parts, lookup, self._integrator, self.equation)
