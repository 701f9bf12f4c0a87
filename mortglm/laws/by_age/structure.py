"""A law whose hazard sees the age: its curve, its structure and what its fits lack."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.families import Family
from mortglm.fitting.fit import Fit
from mortglm.laws.by_age.parameters import LawParameter
from mortglm.laws.by_age.starts import starts_by_age
from mortglm.laws.derivatives import Differentiated, call
from mortglm.laws.parts import FormulaPart, Part
from mortglm.laws.predictor import LawPredictor, LawRates
from mortglm.laws.quadrature import Nodes
from mortglm.laws.smooth.identifiability import unpenalised
from mortglm.laws.structure import HazardIntegrator, LawStructure
from mortglm.samples.columns import as_numbers
from mortglm.samples.sample import Sample

INTEGRATION = "integration"
_NO_DEATHS = 0.01  # a component that accounts for fewer is not there
_LOG_OF_NOTHING = -700.0


@dataclass(frozen=True, eq=False)
class AgeCurve:
    """A hazard at each row's ages, times exp(eta) if the formula has terms."""

    hazard: Callable[..., Any]
    letters: tuple[LawParameter, ...]
    ages: Array  # (..., rows, nodes)
    has_terms: bool

    def __call__(self, eta: Array, *shapes: Array) -> Differentiated:
        with np.errstate(all="ignore"):  # np.where discards what it has computed
            value = self._value(eta, *shapes) + np.zeros(self.ages.shape)
        return Differentiated(value, self._value, (eta, *shapes))

    def select(self, index: Any) -> Self:
        return replace(self, ages=self.ages[index])

    def _value(self, eta: Any, *shapes: Any) -> Any:
        pairs = zip(self.letters, shapes, strict=True)
        value = call(self.hazard, self.ages, *(letter.to_own(shape) for letter, shape in pairs))
        return value * np.exp(eta) if self.has_terms else value


class _Rates(LawRates):
    def linear(self) -> tuple[Array, Array]:
        """Eta only multiplies the hazard, so the log rate stands for it."""
        return self.log_rate, self.jacobian()


class AgePredictor(LawPredictor):
    curve: AgeCurve

    def at(self, params: Array) -> LawRates:
        return _Rates(self, params)

    def rigid_starts(self, family: Family) -> list[Array]:
        return starts_by_age(self, family)


class AgeStructure(LawStructure):
    """Each letter is a shape, and the formula, without its intercept, multiplies the hazard."""

    predictor_class = AgePredictor
    sees_age = has_level = True

    def __init__(
        self,
        law: Any,
        sample: Sample,
        letters: tuple[LawParameter, ...],
        formulas: Mapping[str, str],
        integrator: HazardIntegrator,
    ) -> None:
        self.letters, self.limits = letters, {own.label: own.limits for own in letters}
        self.reads = [sample.roles["age"]]
        own = getattr(law, "equation", f"{law.__name__}(age, {', '.join(law.parameters)})")
        super().__init__(law, sample, _terms, formulas, integrator, f"hazard = {own}")
        self.params_attrs[INTEGRATION] = self.integration
        if self.coefficient_names:
            self.equation.append(cast(_Terms, self.parts[0]).describe())
        if bounded := [str(own) for own in letters if np.isfinite(own.limits).any()]:
            self.equation.append(f"Bounds: {'; '.join(bounded)}.")

    def curve(self, nodes: Nodes) -> AgeCurve:
        ages = as_numbers(nodes.frame[self.roles["age"]]).reshape(len(nodes.rows), -1)
        if (negative := (ages < 0).any(axis=1)).any():
            where = msg.rows(nodes.rows.index[negative])
            raise ValueError(f"This law takes ages from birth, but the age is negative in {where}.")
        return AgeCurve(self.law.hazard, self.letters, ages, bool(self.coefficient_names))

    def without(self, working: Array, components: Collection[str]) -> Array:
        """Return the parameters with the levels of some components at nothing."""
        params, predictor = working.copy(), self.predictor
        levels = [self.law.components[name][0] for name in components]
        for letter, where in zip(self.letters, predictor.slices[1:], strict=True):
            if letter.name in levels:
                params[where] = (
                    predictor.shapes[letter.label].unit * _LOG_OF_NOTHING * letter.logged
                )
        return params

    def warnings(self, fit: Fit) -> list[msg.WarningRecord]:
        sound = fit.converged and not np.isnan(fit.covariance.normalized).any()
        return super().warnings(fit) + ([] if sound else self._lacking(fit))

    def _lacking(self, fit: Fit) -> list[msg.WarningRecord]:
        """Name the components that a failed fit has lost, or else the least determined."""
        if not self.law.components:
            return []
        lost = []
        for name in self.law.components:
            rest = fit.spec.at(self.without(fit.working, [name])).rates.log_rate
            with np.errstate(all="ignore"):
                lost += [name] * bool(
                    (fit.fitted - fit.sample.deaths.mean(rest)).sum() < _NO_DEATHS
                )
        if not (lost := lost or _least_determined(fit, self)):
            return []
        text = f"These data show too little of {' and '.join(lost)} to determine its parameters."
        remedy = "Add ages or years, or use a law without it."
        return [msg.WarningRecord(text, kind="lacking component", remedy=remedy)]


def _least_determined(fit: Fit, structure: AgeStructure) -> list[str]:
    """Return the component in whose free parameters the log rates change the least."""
    with np.errstate(all="ignore"):
        information = np.nan_to_num(fit.point.information(expected=True).dense())
    least = {}
    for name, own in structure.law.components.items():
        labels = (letter.label for letter in structure.letters if letter.name in own)
        chosen = np.isin(fit.names, [n for label in labels for n in structure.shapes[label].names])
        if (chosen := chosen & ~fit.active_set.fixed).any():
            least[name] = np.linalg.eigvalsh(information[np.ix_(chosen, chosen)])[0]
    return sorted(least, key=least.__getitem__)[:1]


class _Terms(FormulaPart):
    """The formula without its intercept. A column far from 0, as the year is, starts at 0 here.

    Otherwise the law's own level would be that of the year 0, and far outside its bounds.
    """

    def __init__(self, sample: Sample, nodes: Nodes) -> None:
        super().__init__(sample, nodes, without=["Intercept"])
        matrix, plain = super().matrix(nodes)[:, 0], unpenalised(len(self.names), self.smooths)
        self.origins = np.clip(0, matrix.min(axis=0), matrix.max(axis=0)) * plain
        self.stackable = bool(np.isin(matrix, (0, 1)).all())  # or each group has its own origins
        matrix = matrix[:, plain]
        if plain.any() and np.allclose(matrix @ np.linalg.pinv(matrix).sum(axis=1), 1, 0, 1e-9):
            raise ValueError(
                f"The terms {msg.listing(self.names)} add up to a constant, and this law has its "
                'own level. Keep the intercept, as in "deaths ~ sex", or leave out the constant.'
            )

    def matrix(self, nodes: Nodes) -> Array:
        return super().matrix(nodes) - self.origins

    def describe(self) -> str:
        pairs = zip(self.names, self.origins, strict=True)
        moved = [f"{name} from {origin:.6g}" for name, origin in pairs if origin]
        counted = f", counting {msg.listing(moved)}" if moved else ""
        return f"The formula's terms multiply the hazard by exp(X b){counted}."


def _terms(sample: Sample, nodes: Nodes) -> list[Part]:
    return [_Terms(sample, nodes)]
