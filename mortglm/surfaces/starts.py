"""Starting values for a surface, by weighted least-squares backfitting of its crude rates."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from mortglm._typing import Array
from mortglm.surfaces.rows import CrossTable, TermOnRows, VectorOnRows
from mortglm.surfaces.terms import AXES

if TYPE_CHECKING:
    from mortglm.surfaces.predictor import SurfacePredictor

# Below this ratio of the second singular value to the first, a bilinear term has a clear maximum.
_AMBIGUOUS_RATIO = 0.6
_MAX_SQUARINGS = 8  # in the power method, which so gets to the power 256


def starting_points(predictor: "SurfacePredictor", eta: Array, weights: Array) -> list[Array]:
    """Return one start, or three where a weak bilinear term may have several maxima.

    The first takes each bilinear term from the leading singular vector, so for unweighted least
    squares on a complete table it is already the classical solution.
    """
    first = _Backfitting(predictor, eta, weights, if_ambiguous="leading")
    if not first.is_ambiguous:
        return [first.params]
    constant = _Backfitting(predictor, eta, weights, if_ambiguous="constant")
    second = _Backfitting(predictor, eta, weights, if_ambiguous="second")
    return [first.params, constant.params, second.params]


class _Backfitting:
    """Fits each term in turn to the residuals of the terms before it, then refits each vector.

    Parameters
    ----------
    predictor : SurfacePredictor
    eta, weights : array
        Each row's crude rate on the scale of the predictor, and its precision.
    if_ambiguous : {"leading", "constant", "second"}
        The start of an age-modulating function whose two leading singular values are close: the
        leading singular vector all the same, a constant, or the second singular vector.

    Attributes
    ----------
    params : array
    is_ambiguous : bool
        Whether `if_ambiguous` was used.
    """

    def __init__(
        self,
        predictor: "SurfacePredictor",
        eta: Array,
        weights: Array,
        *,
        if_ambiguous: Literal["leading", "constant", "second"],
    ) -> None:
        self._predictor = predictor
        self._weights = weights
        self._if_ambiguous = if_ambiguous
        self._residuals = eta.copy()
        self.params = np.zeros(len(predictor.names))
        self.is_ambiguous = False
        self._fit()

    def _fit(self) -> None:
        # Age, then year, then cohort. Otherwise a shared period index would take up the level of
        # each age, and a cohort index the trend in time.
        terms = sorted(
            self._predictor.terms, key=lambda term: AXES.index(term.vectors[-1].vector.axis)
        )
        for term in terms:
            if len(term.vectors) == 2:
                self._start_age_function(term)
            self._refit_vector(term, term.vectors[-1])
            if term is terms[0]:
                self._refit_covariates()

        for term in terms:
            for on_rows in term.vectors:
                self._refit_vector(term, on_rows)
        self._refit_covariates()

    def _refit_vector(self, term: TermOnRows, on_rows: VectorOnRows) -> None:
        """Refit one vector of a term, with all other parameters fixed."""
        regressor = np.ones(1) if term.factor is None else term.factor
        for other in term.vectors:
            if other is not on_rows:
                regressor = regressor * other.row_values(self.params)

        # A regression through the origin within each level.
        weighted_regressor = self._weights * regressor
        information = on_rows.sum_by_level(weighted_regressor * regressor)
        information += 1e-12 * information.max() + 1e-300  # so that no level divides by zero
        step = on_rows.sum_by_level(weighted_regressor * self._residuals) / information
        step = self._project_on_constraints(on_rows, step, information)

        self.params[on_rows.positions] += step
        self._residuals -= regressor * step.take(on_rows.codes)

    def _refit_covariates(self) -> None:
        exog = self._predictor.exog
        if exog.size == 0:
            return
        # Measured from their means, the covariates leave the overall level to the first term.
        centred = exog - np.average(exog, axis=0, weights=self._weights)
        root_weights = np.sqrt(self._weights)
        step = np.linalg.lstsq(
            centred * root_weights[:, None], self._residuals * root_weights, rcond=None
        )[0]
        self.params[: exog.shape[1]] += step
        self._residuals -= exog @ step

        first_term = self._predictor.terms[0]
        self._refit_vector(first_term, first_term.vectors[-1])

    def _start_age_function(self, term: TermOnRows) -> None:
        """Set a bilinear term's age-modulating function from a singular vector of the residuals."""
        age_function, index = term.vectors
        cross_table = CrossTable(age_function, index)
        factor = 1.0 if term.factor is None else term.factor
        cell_weights = cross_table(self._weights * factor**2)
        weighted_residuals = cross_table(self._weights * factor * self._residuals)

        # A singular value decomposition can take only one weight for each age: use their mean.
        n_cells = np.maximum(np.count_nonzero(cell_weights, axis=1), 1)
        root_weights = np.sqrt(cell_weights.sum(axis=1) / n_cells) + 1e-150
        divisors = np.where(cell_weights > 0, cell_weights, 1.0)
        table = root_weights[:, None] * weighted_residuals / divisors

        values = np.empty(age_function.size)
        for ages in self._predictor.layout.levels_by_population(age_function.name):
            pattern = self._age_pattern(table[ages], root_weights[ages])
            if not pattern.any():
                pattern = np.ones(len(ages))
            values[ages] = pattern / np.copysign(np.abs(pattern).sum(), pattern.sum())
        values = self._project_on_constraints(age_function, values, root_weights**2)
        self.params[age_function.positions] = values

    def _age_pattern(self, table: Array, root_weights: Array) -> Array:
        """Return an age-modulating function of any scale, from weighted residuals by age."""
        leading = _leading_left_vector(table)
        leading_index = leading @ table
        remainder = table - np.outer(leading, leading_index)

        # A squared singular value is at most the sum of squares, which is quicker to find.
        threshold = _AMBIGUOUS_RATIO**2 * (leading_index @ leading_index)
        if np.vdot(remainder, remainder) > threshold:
            second = _leading_left_vector(remainder)
            if np.sum(np.square(second @ remainder)) > threshold:
                self.is_ambiguous = True
                choices = {"leading": leading, "constant": root_weights, "second": second}
                return choices[self._if_ambiguous] / root_weights
        return leading / root_weights

    def _project_on_constraints(
        self, on_rows: VectorOnRows, values: Array, weights: Array
    ) -> Array:
        """Project a vector's values on its linear constraints, by weighted least squares."""
        matrix = self._predictor.identifiability.matrix_by_vector.get(on_rows.name)
        if matrix is None:
            return values
        directions = matrix.T / np.maximum(weights, 1e-6 * weights.max())[:, None]
        multipliers = np.linalg.solve(matrix @ directions, matrix @ values)
        return values - directions @ multipliers


def _leading_left_vector(table: Array) -> Array:
    """Return the leading left singular vector, by the power method with repeated squaring.

    That takes a fraction of an eigensolver's time.
    """
    is_wide = len(table) <= table.shape[1]
    power = table @ table.T if is_wide else table.T @ table
    for _ in range(_MAX_SQUARINGS):
        power /= power.trace() or 1.0
        power = power @ power
        if power.trace() > 1 - 1e-9:  # of rank one, to rounding
            break

    vector = power[np.diag(power).argmax()]
    if not is_wide:  # it is the right singular vector
        vector = table @ vector
    return vector / (np.linalg.norm(vector) or 1.0)
