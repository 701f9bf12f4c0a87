"""The values that the plots of a law's smooth terms show: curves with bands, and maps."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.inference.prediction import predict
from mortglm.laws.structure import LawStructure
from mortglm.plots.smooths import plot_rate_maps, plot_smooths
from mortglm.samples.populations import At, Populations
from mortglm.samples.smooth_axes import Axis
from mortglm.samples.smooths import SmoothDesign

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_N_SPLINE_POINTS = 150  # at which a spline is drawn, along each axis
_MOST_MAPS = 3


def draw_smooths(
    fit: Fit[LawStructure], alpha: float, ax: "Axes | Sequence[Axes] | None"
) -> "Figure":
    """Plot each smooth of one variable as a curve with a band, and each of two as a map."""
    msg.require_level(alpha)
    design = fit.structure.designs[0]
    if not isinstance(design, SmoothDesign):
        raise ValueError("The formula has no smooth term, such as ps(age) or wh(age).")
    fit.sample.require_data()

    fitted_design = fit.point.rates.sparse_jacobian(linear=True)
    curves = {}
    maps = {}
    for smooth in design.curves:
        positions = fit.structure.terms[smooth.name]
        grids = [_plotting_grid(axis) for axis in smooth.term.axes]
        points = [coordinate.ravel() for coordinate in np.meshgrid(*grids, indexing="ij")]
        basis = smooth.term.basis(points)
        values = basis @ fit.working_params[positions]
        if len(grids) == 2:
            table = values.reshape(len(grids[0]), -1)
            maps[smooth.name] = pd.DataFrame(table, index=grids[0], columns=grids[1])
        else:
            se = _curve_standard_errors(fit, fitted_design, basis, positions)
            margin = fit.error_distribution.isf(alpha / 2) * se
            band = {"estimate": values, "lower": values - margin, "upper": values + margin}
            curves[smooth.name] = pd.DataFrame(band, grids[0])
    return plot_smooths(curves, maps, ax=ax)


def _curve_standard_errors(
    fit: Fit, fitted_design: sparse.csr_array, basis: sparse.csr_array, positions: slice
) -> Array:
    """Return the standard errors of a smooth plus the mean of the other terms.

    That mean is included because the smooth shares its level with the other terms. It is taken
    over the fitted rows to which the smooth applies.
    """
    applies = abs(fitted_design[:, positions]).sum(axis=1) > 0
    mean_row = applies @ fitted_design / applies.sum()
    gradients = np.tile(mean_row, (basis.shape[0], 1))
    gradients[:, positions] = basis.toarray()
    return np.sqrt(fit.covariance.variances_of(gradients))


def _plotting_grid(axis: Axis) -> pd.Index:
    first, last = axis.span
    n_points = _N_SPLINE_POINTS if axis.cubic else axis.size
    return pd.Index(np.linspace(first, last, n_points), name=axis.name)


def varies_over_years(fit: Fit[LawStructure], at: At) -> bool:
    """Whether the formula has the age and a smooth over the years, and `at` picks no year."""
    design = fit.structure.designs[0]
    roles = fit.sample.roles
    if not isinstance(design, SmoothDesign) or "age" not in roles or "year" not in roles:
        return False
    if isinstance(at, Mapping) and roles["year"] in at:
        return False
    return roles["age"] in design.variables and design.smooths_over(roles["year"])


def draw_rate_maps(fit: Fit[LawStructure], at: At, ax: "Axes | Sequence[Axes] | None") -> "Figure":
    """Plot each population's fitted rates by age and year, and their yearly improvement."""
    sample = fit.sample
    sample.require_data()
    ages, widths = sample.age_groups()
    years = np.unique(sample.numbers("year"))
    covariates = [name for name in fit.structure.variables if name != sample.roles["year"]]
    populations = Populations.every(sample, covariates, at, most=_MOST_MAPS)

    cells = populations.frame(
        ages.repeat(len(years)), years=np.tile(years, len(ages)), widths=widths.repeat(len(years))
    )
    labels = [""] if populations.labels is None else populations.labels
    rates = predict(fit, cells).to_numpy().reshape(len(labels), len(ages), len(years))

    age_index = pd.Index(ages, name="age")
    year_index = pd.Index(years, name="year")
    maps = {
        msg.label(label): pd.DataFrame(table, index=age_index, columns=year_index)
        for label, table in zip(labels, rates, strict=True)
    }
    return plot_rate_maps(maps, ax=ax)
