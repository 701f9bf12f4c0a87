"""A law of mortality fitted to the old ages of many tables at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortglm._messages import collect_warnings, warn
from mortglm._typing import Array
from mortglm.groups.fit import fit_groups
from mortglm.laws import Law, ParametricLaw, Smooth
from mortglm.laws.derivatives import evaluate
from mortglm.tables.closing_errors import refuse, require_enough_ages
from mortglm.tables.kannisto_closing import FEWEST_AGES


class Curves(NamedTuple):
    """Each table's fitted rates at the new ages, and whether they rise with age."""

    rates: Array
    rising: Array


def fit_curves(
    law: type[Law],
    observed: Sequence[Array],
    mid_ages: Array,
    new_mid_ages: Array,
    fit_ages: tuple[float, float],
    names: Sequence[Any] | None,
) -> Curves:
    """Fit by likelihood to (deaths, exposure), or by least squares to (rates,).

    ``observed`` holds tables-by-ages arrays, already cut to the ages of the fit.
    """
    if issubclass(law, ParametricLaw):
        raise ValueError(f"{law.__name__} cannot close a table; use its fit's life_table().")
    response = observed[0]
    if len(observed) == 2:
        usable = (observed[1] > 0) & ~np.isnan(response)
        informative, what = usable & (response > 0), "deaths and exposure"
    else:
        usable = (response > 0) & (response < (1 if law.default_transform == "logit" else np.inf))
        informative, what = usable, "a usable rate"
    fewest = FEWEST_AGES + len(law.shape_names)
    require_enough_ages(informative.sum(axis=1), fit_ages, what, names, fewest)

    table, position = np.nonzero(usable)
    frame = pd.DataFrame({"table": table, "age": mid_ages[position], "y": response[usable]})
    options: dict[str, Any] = {}
    if len(observed) == 2:
        frame["exposure"], options["exposure"] = observed[1][usable], "exposure"
    fit = _graduate if issubclass(law, Smooth) else _fit_lines
    # The notes name rows of this frame, which the user never saw. Far beyond the data a steep
    # curve may overflow; that is refused below.
    with collect_warnings() as notes, np.errstate(over="ignore", invalid="ignore"):
        values, converged = fit(law, frame, np.append(mid_ages[[0, -1]], new_mid_ages), options)
    refuse(
        ~converged,
        f"the fit of {law.__name__} did not converge. Widen fit_ages, or use a simpler law",
        names,
    )
    if any(note.kind == "undetermined slope" for note in notes):
        warn(
            f"In some tables the deaths are too few to give {law.__name__} its slope, so the "
            "closed rates are arbitrary. Widen fit_ages, or use a simpler law."
        )
    ends, rates = values[:, :2], values[:, 2:]
    refuse(
        ~np.all(np.isfinite(rates), axis=1),
        f"the fitted {law.__name__} overflows. Widen fit_ages, or use a simpler law",
        names,
    )
    return Curves(rates, ends[:, 1] > ends[:, 0] * (1 + 1e-6))


def _fit_lines(
    law: type[Law], frame: pd.DataFrame, ages: Array, options: dict[str, Any]
) -> tuple[Array, Array]:
    """Return each table's rates at these ages, and whether its fit converged."""
    fits = fit_groups(law, "y ~ age", frame, by="table", **options)
    names = ["Intercept", "age", *law.shape_names]
    level, slope, *shapes = fits.params.reindex(columns=names).to_numpy().T[..., None]
    rates = evaluate(law.hazard, level + slope * ages, *shapes).value
    return rates, fits.converged.to_numpy(dtype=bool)


def _graduate(
    law: type[Law], frame: pd.DataFrame, ages: Array, options: dict[str, Any]
) -> tuple[Array, Array]:
    tables = (table for _, table in frame.groupby("table"))
    # Taken for detail, the scatter of the last ages would set the slope of all that follow.
    fits = [law.from_formula("y ~ ps(age)", table, **options).fit(scale="X2") for table in tables]
    rates = [fit.predict({"age": ages}) for fit in fits]
    return np.array(rates), np.array([fit.converged for fit in fits])
