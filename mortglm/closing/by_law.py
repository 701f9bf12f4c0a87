"""A law of mortality fitted to the old ages of many tables at once."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._messages import collect_warnings, warn
from mortglm._typing import Array
from mortglm.closing.errors import TableNames, check_tables, require_enough_ages
from mortglm.groups.fit import fit_groups
from mortglm.laws import KannistoLogit, Law, ParametricLaw, Smooth
from mortglm.laws.derivatives import evaluate_hazard
from mortglm.tables.kannisto_closing import MIN_FIT_AGES, LogitLines


class FittedCurves(NamedTuple):
    """Each table's fitted rates at the new ages, and whether they rise with age."""

    rates: Array
    is_rising: Array


def min_fit_ages(law: type[Law]) -> int:
    """Return the fewest ages to which a law is fitted: one more than it has parameters."""
    return MIN_FIT_AGES + len(law.shape_names)


def fit_curves(
    law: type[Law],
    response: Array,
    exposure: Array | None,
    mid_ages: Array,
    new_ages: Array,
    fit_ages: tuple[float, float],
    names: TableNames,
) -> FittedCurves:
    """Fit a law to each table: by Poisson likelihood to deaths, or by least squares to rates.

    Parameters
    ----------
    response, exposure : array
        Tables by the ages of the fit: deaths and person-years, or rates and None.
    mid_ages : array
        The middle of each age interval of the fit.
    new_ages : array
        The start of each single age for which a rate is wanted.
    fit_ages, names
        For the messages.
    """
    if issubclass(law, ParametricLaw):
        raise ValueError(f"{law.__name__} cannot close a table; use its fit's life_table().")
    if law is KannistoLogit and exposure is None:  # this fit has a closed form
        lines = LogitLines.fit(response[:, None, :], mid_ages)
        require_enough_ages(lines.n_ages, MIN_FIT_AGES, fit_ages, "a rate between 0 and 1", names)
        return FittedCurves(lines.rates(new_ages), lines.is_rising[:, 0])

    frame = _usable_cells(law, response, exposure, mid_ages, fit_ages, names)
    # The rates at the fit's first and last age show whether the curve rises.
    wanted_ages = np.append(mid_ages[[0, -1]], new_ages + 0.5)
    fit = _fit_smooths if issubclass(law, Smooth) else _fit_laws
    # The warnings name rows of this frame, which the user never saw. Far beyond the data a steep
    # curve may overflow; that is an error below.
    with collect_warnings() as fit_warnings, np.errstate(over="ignore", invalid="ignore"):
        rates, converged = fit(law, frame, wanted_ages)

    remedy = "Widen fit_ages, or use a simpler law"
    check_tables(~converged, f"the fit of {law.__name__} did not converge. {remedy}", names)
    if any(warning.kind == "undetermined slope" for warning in fit_warnings):
        warn(
            f"In some tables the deaths are too few to give {law.__name__} its slope, so the "
            f"closed rates are arbitrary. {remedy}."
        )
    new_rates = rates[:, 2:]
    overflows = ~np.all(np.isfinite(new_rates), axis=1)
    check_tables(overflows, f"the fitted {law.__name__} overflows. {remedy}", names)
    return FittedCurves(new_rates, is_rising=rates[:, 1] > rates[:, 0] * (1 + 1e-6))


def _usable_cells(
    law: type[Law],
    response: Array,
    exposure: Array | None,
    mid_ages: Array,
    fit_ages: tuple[float, float],
    names: TableNames,
) -> pd.DataFrame:
    """Return the cells that the fit can use, with the columns table, age, y and any exposure."""
    if exposure is None:
        upper_bound = 1 if law.default_transform == "logit" else np.inf
        is_usable = (response > 0) & (response < upper_bound)
        needed = "a usable rate"
    else:
        is_usable = (exposure > 0) & ~np.isnan(response)
        needed = "deaths and exposure"
    n_informative = (is_usable & (response > 0)).sum(axis=1)
    require_enough_ages(n_informative, min_fit_ages(law), fit_ages, needed, names)

    table, position = np.nonzero(is_usable)
    frame = pd.DataFrame({"table": table, "age": mid_ages[position], "y": response[is_usable]})
    if exposure is not None:
        frame["exposure"] = exposure[is_usable]
    return frame


def _fit_laws(law: type[Law], frame: pd.DataFrame, ages: Array) -> tuple[Array, Array]:
    """Fit ``y ~ age``; return each table's rates at these ages, and whether its fit converged."""
    exposure = "exposure" if "exposure" in frame else None
    fits = fit_groups(law, "y ~ age", frame, by="table", exposure=exposure)
    params = fits.params.reindex(columns=["Intercept", "age", *law.shape_names]).to_numpy()
    intercept, slope, *shapes = params.T[..., None]  # each is tables by 1
    rates = evaluate_hazard(law.hazard, intercept + slope * ages, *shapes).value
    return rates, fits.converged.to_numpy(dtype=bool)


def _fit_smooths(law: type[Law], frame: pd.DataFrame, ages: Array) -> tuple[Array, Array]:
    """Fit a P-spline; return each table's rates at these ages, and whether its fit converged."""
    exposure = "exposure" if "exposure" in frame else None
    fits = []
    for _, table in frame.groupby("table"):
        model = law.from_formula("y ~ ps(age)", table, exposure=exposure)
        # Allow for overdispersion, or the scatter of the last ages would set the slope beyond them.
        fits.append(model.fit(scale="X2"))
    rates = [fit.predict({"age": ages}) for fit in fits]
    return np.array(rates), np.array([fit.converged for fit in fits])
