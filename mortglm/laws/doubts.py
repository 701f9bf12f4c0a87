"""What a law's converged fit may still leave undetermined."""

import numpy as np

from mortglm import _messages as say
from mortglm.fitting.fit import Fit
from mortglm.fitting.steepness import Steepness, ages_of


def slope_notes(fit: Fit, *, has_shapes: bool) -> list[say.Note]:
    """Warn of a law that has turned into a step, or whose eta could be anything in some rows."""
    ages, (eta, design) = ages_of(fit.sample), fit.point.rates.linear()
    if fit.sample.of_lives:  # whose eta is that at the exit
        ages = ages + fit.sample.numbers("width")
    found = Steepness.of(eta, design, fit.covariance.working, ages, np.ones(len(eta), dtype=bool))
    if not found.in_doubt:
        return []
    size = design.shape[1]
    # Each coefficient's part in the doubt: its error, times the spread of its column.
    reach = np.nan_to_num(fit.bse[:size]) * np.ptp(fit.coordinates.gradient_to_reported(design), 0)
    loose = say.listing(fit.names[i] for i in np.argsort(-reach) if reach[i] >= reach.max() / 2)
    if found.is_step:
        cause = (
            f"The law has turned into a step, with a slope in age of {found.slope:.2g} (standard "
            f"error {found.error:.2g}) where that of adult mortality is about 0.1."
        )
    else:
        where = say.rows(fit.sample.frame.index[found.unknown_rows])
        cause = f"Eta has a standard error of up to {found.row_errors.max():.2g}, in {where}."
    remedy = (
        "Use a law without shape parameters, such as Gompertz, or add data."
        if has_shapes
        else "Add ages or data, use fewer terms, or borrow a table's slope with mg.RelativeHazard."
    )
    text = f"The data cannot determine {loose}. {cause}"
    return [say.Note(text, kind="undetermined slope", remedy=remedy)]
