"""How each relational model's rates change when the standard leaves its central path."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mortglm._typing import Array
from mortglm.relational.standard import as_hazards


class StandardOnPaths(NamedTuple):
    """The standard's mortality in some cells: as paths by cells, and on its central path."""

    drawn: Array
    central: Array


class FundCells(NamedTuple):
    """Some cells of a fund's future, laid out flat.

    Attributes
    ----------
    rates : array
        The fund's, if the standard keeps to its central path, as paths by cells.
    widths : array
        The years that each cell's q covers.
    rows : array of int
        The cells' positions among those for which the response was made.
    params : array
        Paths by parameters.
    eta : callable
        Returns the linear predictor, as paths by cells.
    standard : callable
        Returns the standard in these cells, or with ``age_shift=`` or ``year_shift=`` further on.
    """

    rates: Array
    widths: Array
    rows: Array
    params: Array
    eta: Callable[[], Array]
    standard: Callable[..., StandardOnPaths]


class Response(Protocol):
    """Returns the fund's rates on the standard's paths. It holds no data, so it pickles small."""

    def __call__(self, cells: FundCells, /) -> Array: ...


def in_proportion(cells: FundCells) -> Array:
    """Keep the ratio of the hazards."""
    drawn, central = cells.standard()
    return cells.rates * (drawn / central)


def in_proportion_of_q(cells: FundCells) -> Array:
    """Keep the ratio of the probabilities."""
    drawn, central = cells.standard()
    ratios = np.expm1(-drawn * cells.widths) / np.expm1(-central * cells.widths)
    q = -np.expm1(-cells.rates * cells.widths) * ratios
    return as_hazards(np.minimum(q, 1.0), cells.widths)


@dataclass(frozen=True, eq=False)
class BySlope:
    """Brass's logit of q moves by the slope times the change in the standard's."""

    design: Array  # of the slope, as cells by its parameters
    positions: list[int]  # of those among all the parameters

    def __call__(self, cells: FundCells) -> Array:
        drawn, central = cells.standard()
        slopes = cells.params[:, self.positions] @ self.design[cells.rows].T
        change = slopes * (logit_q(drawn) - logit_q(central))
        return np.logaddexp(0.0, logit_q(cells.rates) + change)


@dataclass(frozen=True)
class ByShift:
    """The log rate moves as the standard's does at the shifted age or year.

    The spline of `ShiftedCurve` is linear in its knots, so it interpolates their changes too.
    """

    along: str
    origin: float  # one of the whole shifts
    step: float  # between them

    def __call__(self, cells: FundCells) -> Array:
        position = (cells.eta() - self.origin) / self.step
        change: Any = 0.0
        for knot in range(int(np.floor(position.min())) - 1, int(np.floor(position.max())) + 3):
            shift = {f"{self.along}_shift": self.origin + knot * self.step}
            drawn, central = cells.standard(**shift)
            change = change + _catmull_rom_weights(position - knot) * np.log(drawn / central)
        return cells.rates * np.exp(change)


def logit_q(hazard: Array) -> Array:
    """Return the logit of the one-year probability of death."""
    return hazard + np.log(-np.expm1(-hazard))


def _catmull_rom_weights(distance: Array) -> Array:
    """Return the weight of a knot at these distances from it, in steps."""
    d = np.minimum(np.abs(distance), 2)
    return np.where(d < 1, (1 - d) * (1 + d - 1.5 * d**2), (1 - d) * (2 - d) ** 2 / 2)
