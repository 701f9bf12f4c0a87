"""What the plots of a law's smooth terms show."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm.fitting.fit import Fit
from mortglm.inference.prediction import predict
from mortglm.laws.structure import LawStructure
from mortglm.plots.smooths import plot_rate_maps, plot_smooths
from mortglm.samples.populations import At, Populations
from mortglm.samples.smooth_axes import Axis
from mortglm.samples.smooths import SmoothDesign

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS, _MOST_MAPS = 150, 3


def draw_smooths(fit: Fit[LawStructure], alpha: float, ax: Any) -> "Figure":
    msg.require_level(alpha)
    design = fit.structure.designs[0]
    if not isinstance(design, SmoothDesign):
        raise ValueError("The formula has no smooth term, such as ps(age) or wh(age).")
    fit.sample.require_data()
    curves, maps, fitted = {}, {}, fit.point.rates.sparse_jacobian(linear=True)
    for name, term, _, _ in design.curves:
        where, grids = fit.structure.terms[name], [_points(axis) for axis in term.axes]
        basis = term.basis([values.ravel() for values in np.meshgrid(*grids, indexing="ij")])
        values = basis @ fit.working[where]
        if len(grids) == 2:
            maps[name] = pd.DataFrame(values.reshape(len(grids[0]), -1), *grids)
            continue
        # The band counts the doubt in the mean of the other terms, with which a level is shared.
        own = abs(fitted[:, where]).sum(axis=1) > 0
        rows = np.tile(own @ fitted / own.sum(), (len(values), 1))
        rows[:, where] = basis.toarray()
        half = fit.error_distribution.isf(alpha / 2) * np.sqrt(fit.covariance.along(rows))
        band = {"estimate": values, "lower": values - half, "upper": values + half}
        curves[name] = pd.DataFrame(band, grids[0])
    return plot_smooths(curves, maps, ax=ax)


def varies_over_years(fit: Fit[LawStructure], at: At) -> bool:
    """Whether a smooth runs over the years, beside the ages, and `at` picks none of them."""
    design, roles = fit.structure.designs[0], fit.sample.roles
    if not isinstance(design, SmoothDesign) or not {"age", "year"} <= roles.keys():
        return False
    chosen = isinstance(at, Mapping) and roles["year"] in at
    return not chosen and roles["age"] in design.variables and design.smooths_over(roles["year"])


def draw_rate_maps(fit: Fit[LawStructure], at: At, ax: Any) -> "Figure":
    sample, year = fit.sample, fit.sample.roles["year"]
    sample.require_data()
    (ages, widths), years = sample.age_groups(), np.unique(sample.numbers("year"))
    others = [name for name in fit.structure.variables if name != year]
    populations = Populations.every(sample, others, at, most=_MOST_MAPS)
    cells = {"years": np.tile(years, len(ages)), "widths": widths.repeat(len(years))}
    rates = predict(fit, populations.frame(ages.repeat(len(years)), **cells)).to_numpy()
    labels = [""] if populations.labels is None else populations.labels
    axes = pd.Index(ages, name="age"), pd.Index(years, name="year")
    tables = zip(labels, rates.reshape(len(labels), len(ages), -1), strict=True)
    return plot_rate_maps({msg.label(n): pd.DataFrame(table, *axes) for n, table in tables}, ax=ax)


def _points(axis: Axis) -> pd.Index:
    return pd.Index(np.linspace(*axis.span, _POINTS if axis.cubic else axis.size), name=axis.name)
