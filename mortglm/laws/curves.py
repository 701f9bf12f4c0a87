"""Rates that follow a curve of eta which differs from row to row."""

from dataclasses import dataclass, fields, replace
from typing import Any, Protocol, Self

from mortglm._typing import Array
from mortglm.core.information import DenseInformation
from mortglm.core.predictor import Rates
from mortglm.laws.predictor import LawPredictor, gram


class Curve(Protocol):
    """Each row's log rate as a function of eta."""

    def __call__(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return the log rates and their first two derivatives."""

    def select(self, index: Any) -> Self:
        """Pick rows."""


@dataclass(eq=False)
class CurvePredictor(LawPredictor):
    """A predictor of one node per row and no shapes, whose `curve` replaces the hazard."""

    curve: Curve

    @classmethod
    def of(cls, plain: LawPredictor, curve: Curve) -> Self:
        return cls(**{f.name: getattr(plain, f.name) for f in fields(plain)}, curve=curve)

    def at(self, params: Array) -> Any:
        design = self.design[..., 0, :]
        return CurveRates(design, (design @ params[..., None])[..., 0] + self.offset, self.curve)

    def select(self, index: Any) -> Self:
        return replace(super().select(index), curve=self.curve.select(index))


class CurveRates(Rates):
    def __init__(self, design: Array, eta: Array, curve: Curve) -> None:
        self._design, self._eta = design, eta
        self.log_rate, self._slope, self._bend = curve(eta)

    def gradient(self, score: Array) -> Array:
        return ((score * self._slope)[..., None, :] @ self._design)[..., 0, :]

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        weights = weights * self._slope**2 - (0 if score is None else score * self._bend)
        return DenseInformation(gram(self._design, weights, self._design))

    def jacobian(self) -> Array:
        return self._design * self._slope[..., None]

    def linear(self) -> tuple[Array, Array]:
        return self._eta, self._design
