"""The structure of a law whose hazard is a function of age, and its warnings on components."""

from collections.abc import Collection, Mapping
from typing import cast

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.laws.by_age.parameters import LawParameter
from mortglm.laws.by_age.predictor import AgePredictor, HazardOfAge
from mortglm.laws.design_parts import DesignPart, FormulaPart
from mortglm.laws.predictor import LawClass
from mortglm.laws.quadrature import Nodes
from mortglm.laws.smooth.identifiability import is_unpenalised
from mortglm.laws.structure import HazardIntegrator, LawStructure
from mortglm.samples.columns import as_numbers
from mortglm.samples.sample import Sample

INTEGRATION_KEY = "integration"  # the key, in ``params.attrs``, of the fit's ``integration=``
_NEGLIGIBLE_DEATHS = 0.01  # a component that accounts for fewer expected deaths is absent
_LOG_OF_ZERO = -700.0  # its exponential is near the smallest float


class AgeStructure(LawStructure):
    """A law of age. Each of its parameters is a shape, and exp(eta) multiplies the hazard."""

    predictor_class = AgePredictor
    hazard_takes_age = True
    has_level = True

    def __init__(
        self,
        law: LawClass,
        sample: Sample,
        parameters: tuple[LawParameter, ...],
        formulas: Mapping[str, str],
        integrator: HazardIntegrator,
    ) -> None:
        self.parameters = parameters
        self.shape_limits = {parameter.label: parameter.limits for parameter in parameters}
        self.extra_variables = [sample.roles["age"]]
        equation = getattr(law, "equation", f"{law.__name__}(age, {', '.join(law.parameters)})")
        super().__init__(law, sample, _build_parts, formulas, integrator, f"hazard = {equation}")
        self.params_attrs[INTEGRATION_KEY] = self.integration

        if self.coefficient_names:
            self.equation.append(cast(_MultiplierTerms, self.parts[0]).describe())
        bounded = [parameter for parameter in parameters if np.isfinite(parameter.limits).any()]
        if bounded:
            bounds = "; ".join(parameter.describe_bounds() for parameter in bounded)
            self.equation.append(f"Bounds: {bounds}.")

    def row_hazard(self, nodes: Nodes) -> HazardOfAge:
        ages = as_numbers(nodes.frame[self.roles["age"]]).reshape(len(nodes.rows), -1)
        is_negative = (ages < 0).any(axis=1)
        if is_negative.any():
            where = msg.rows(nodes.rows.index[is_negative])
            raise ValueError(f"This law takes ages from birth, but the age is negative in {where}.")
        has_terms = len(self.coefficient_names) > 0
        return HazardOfAge(self.law.hazard, self.parameters, ages, has_terms)

    def without_components(self, working: Array, components: Collection[str]) -> Array:
        """Return the working parameters with the levels of these components set to zero."""
        params = working.copy()
        level_names = [self.law.components[name][0] for name in components]
        for parameter in self.parameters:
            if parameter.name in level_names:
                zero = _LOG_OF_ZERO if parameter.is_positive else 0.0
                unit = self.predictor.shapes[parameter.label].unit
                params[self.predictor.shape_slices[parameter.label]] = zero * unit
        return params

    def warnings(self, fit: Fit[LawStructure]) -> list[msg.WarningRecord]:
        has_failed = not fit.converged or fit.covariance.is_singular
        warnings = super().warnings(fit)
        if has_failed and self.law.components:
            return warnings + self._component_warnings(fit)
        return warnings

    def _component_warnings(self, fit: Fit) -> list[msg.WarningRecord]:
        """Name the components that vanished in a failed fit, or else the least determined one."""
        names = [name for name in self.law.components if self._has_vanished(fit, name)]
        if not names:
            least_determined = self._least_determined_component(fit)
            if least_determined is None:
                return []
            names = [least_determined]
        text = f"These data show too little of {' and '.join(names)} to determine its parameters."
        remedy = "Add ages or years, or use a law without it."
        return [msg.WarningRecord(text, kind="lacking component", remedy=remedy)]

    def _has_vanished(self, fit: Fit, component: str) -> bool:
        """Whether removing a component leaves the expected deaths almost unchanged."""
        params = self.without_components(fit.working_params, [component])
        log_rate = fit.spec.at(params).rates.log_rate
        with np.errstate(all="ignore"):
            component_deaths = (fit.fitted - fit.sample.deaths.mean(log_rate)).sum()
        return bool(component_deaths < _NEGLIGIBLE_DEATHS)

    def _least_determined_component(self, fit: Fit) -> str | None:
        """Return the component whose free parameters' information has the least eigenvalue."""
        with np.errstate(all="ignore"):
            information = np.nan_to_num(fit.point.information(expected=True).dense())

        smallest_eigenvalues = {}
        for component, parameter_names in self.law.components.items():
            coefficient_names = []
            for parameter in self.parameters:
                if parameter.name in parameter_names:
                    coefficient_names += self.shapes[parameter.label].names
            is_free = np.isin(fit.names, coefficient_names) & ~fit.active_set.fixed
            if is_free.any():
                block = information[np.ix_(is_free, is_free)]
                smallest_eigenvalues[component] = np.linalg.eigvalsh(block)[0]
        return min(smallest_eigenvalues, key=lambda name: smallest_eigenvalues[name], default=None)


class _MultiplierTerms(FormulaPart):
    """The formula without its intercept. A column far from 0, as the year is, starts at 0 here.

    Otherwise the law's own level would be that of the year 0, and far outside its bounds.
    """

    def __init__(self, sample: Sample, nodes: Nodes) -> None:
        super().__init__(sample, nodes, without=["Intercept"])
        matrix = super().matrix(nodes)[:, 0]
        is_ordinary = is_unpenalised(len(self.names), self.smooths)
        nearest_to_zero = np.clip(0, matrix.min(axis=0), matrix.max(axis=0))
        self.origins: Array = np.where(is_ordinary, nearest_to_zero, 0.0)
        # Unless the columns are indicators, each group of a stack would have its own origins.
        self.stackable = bool(np.isin(matrix, (0, 1)).all())

        if is_ordinary.any() and _spans_constant(matrix[:, is_ordinary]):
            raise ValueError(
                f"The terms {msg.listing(self.names)} add up to a constant, and this law has its "
                'own level. Keep the intercept, as in "deaths ~ sex", or leave out the constant.'
            )

    def matrix(self, nodes: Nodes) -> Array:
        return super().matrix(nodes) - self.origins

    def describe(self) -> str:
        """Return the line of a summary that explains the terms."""
        pairs = zip(self.names, self.origins, strict=True)
        shifted = [f"{name} from {origin:.6g}" for name, origin in pairs if origin != 0]
        counting = f", counting {msg.listing(shifted)}" if shifted else ""
        return f"The formula's terms multiply the hazard by exp(X b){counting}."


def _spans_constant(matrix: Array) -> bool:
    """Whether a regression on these columns fits a constant exactly."""
    fitted_ones = matrix @ np.linalg.pinv(matrix).sum(axis=1)
    return np.allclose(fitted_ones, 1, rtol=0, atol=1e-9)


def _build_parts(sample: Sample, nodes: Nodes) -> list[DesignPart]:
    return [_MultiplierTerms(sample, nodes)]
