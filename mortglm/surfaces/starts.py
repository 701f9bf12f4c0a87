"""Starting values for a surface, by weighted least squares on its crude rates."""

from typing import TYPE_CHECKING

import numpy as np

from mortglm._typing import Array
from mortglm.surfaces.layout import CrossTable, Placed, PlacedTerm
from mortglm.surfaces.terms import AXES

if TYPE_CHECKING:
    from mortglm.surfaces.predictor import SurfacePredictor


# Below this ratio of the second singular value to the first, a product's maximum is clear.
_CLEAR_LEAD = 0.6


def starting_points(predictor: "SurfacePredictor", eta: Array, weights: Array) -> list[Array]:
    """Return one start, or three where a weak bilinear term may have several maxima.

    The first takes each product from the leading singular vector, so for plain least squares on
    a complete table it is already the classical solution.
    """
    first = _Backfit(predictor, eta, weights, "leading")
    if not first.doubtful:
        return [first.params]
    return [first.params, *(_Backfit(predictor, eta, weights, s).params for s in ("level", "next"))]


class _Backfit:
    """Fits each term in turn to what the terms before it leave, then refines piece by piece.

    A product without a clear leading singular vector starts from the `fallback`: that vector all
    the same, a level loading, or the next vector.
    """

    def __init__(
        self, predictor: "SurfacePredictor", eta: Array, weights: Array, fallback: str
    ) -> None:
        self._predictor, self._weights, self._fallback = predictor, weights, fallback
        self.params, self._residual = np.zeros(len(predictor.names)), eta.copy()
        self.doubtful = False
        # A shared index would take up the level of each age, and a cohort piece the trend in time.
        order = sorted(predictor.terms, key=lambda term: AXES.index(term.pieces[-1].piece.axis))
        for term in order:
            if len(term.pieces) == 2:
                self.seed_loading(term)
            self.update(term, term.pieces[-1])
            if term is order[0]:
                self.update_covariates()
        for term in order:
            for placed in term.pieces:
                self.update(term, placed)
        self.update_covariates()

    def update(self, term: PlacedTerm, placed: Placed) -> None:
        """Refit one piece, with everything else held."""
        slope = np.ones(1) if term.factor is None else term.factor
        for other in term.pieces:
            slope = slope if other is placed else slope * other.by_row(self.params)
        weighted = self._weights * slope
        size = placed.total(weighted * slope)
        size += 1e-12 * size.max() + 1e-300
        change = self._conform(placed, placed.total(weighted * self._residual) / size, size)
        self.params[placed.where] += change
        self._residual -= slope * change.take(placed.codes)

    def update_covariates(self) -> None:
        exog, root = self._predictor.exog, np.sqrt(self._weights)
        if exog.size:
            # Measured from its mean, a covariate leaves the level to the first piece.
            level = self._predictor.terms[0]
            offset = np.average(exog, axis=0, weights=self._weights)
            system = (exog - offset) * root[:, None], self._residual * root
            change = np.linalg.lstsq(*system, rcond=None)[0]
            self.params[: exog.shape[1]] += change
            self._residual -= exog @ change
            self.update(level, level.pieces[-1])

    def seed_loading(self, term: PlacedTerm) -> None:
        """Point a term's age piece along the residuals' leading singular vector."""
        loading, index = term.pieces
        tabulate, factor = CrossTable(loading, index), 1.0 if term.factor is None else term.factor
        mass = tabulate(self._weights * factor**2)
        moment = tabulate(self._weights * factor * self._residual)
        # One weight per age is as much as a singular value decomposition can take.
        root = np.sqrt(mass.sum(axis=1) / np.maximum(np.count_nonzero(mass, axis=1), 1)) + 1e-150
        table = root[:, None] * moment / np.where(mass > 0, mass, 1.0)
        values = np.empty(loading.size)
        for ages in self._predictor.layout.populations(loading.piece.name):
            values[ages] = self._direction(table[ages], root[ages])
            values[ages] = values[ages] if values[ages].any() else 1.0
            values[ages] /= np.copysign(np.abs(values[ages]).sum(), values[ages].sum())
        self.params[loading.where] = self._conform(loading, values, root**2)

    def _direction(self, table: Array, root: Array) -> Array:
        leading = _leading_left_vector(table)
        explained = leading @ table
        rest = table - np.outer(leading, explained)
        lead = _CLEAR_LEAD**2 * (explained @ explained)
        if np.vdot(rest, rest) > lead:  # otherwise no other vector can come close
            second = _leading_left_vector(rest)
            if np.sum(np.square(second @ rest)) > lead:
                self.doubtful = True
                return {"leading": leading, "level": root, "next": second}[self._fallback] / root
        return leading / root

    def _conform(self, placed: Placed, values: Array, weights: Array) -> Array:
        """Return the values nearest to these that meet the piece's linear conditions."""
        conditions = self._predictor.gauge.on_piece.get(placed.piece.name)
        if conditions is None:
            return values
        spread = conditions.T / np.maximum(weights, 1e-6 * weights.max())[:, None]
        return values - spread @ np.linalg.solve(conditions @ spread, conditions @ values)


def _leading_left_vector(table: Array) -> Array:
    """Run the power method, by squaring, at a fraction of an eigensolver's cost."""
    wide = len(table) <= table.shape[1]
    power = table @ table.T if wide else table.T @ table
    for _ in range(8):
        power /= power.trace() or 1.0
        power = power @ power
        if power.trace() > 1 - 1e-9:  # of rank one, to rounding
            break
    vector = power[np.diag(power).argmax()]
    vector = vector if wide else table @ vector
    return vector / (np.linalg.norm(vector) or 1.0)
