"""Whether a fit can predict later years from its own formula, without a time-series forecast."""

import pandas as pd

from mortglm.base.access import Setup
from mortglm.fitting.fit import Fit
from mortglm.samples.formulas import names_in
from mortglm.samples.smooths import AnyDesign, build_design
from mortglm.surfaces.structure import SurfaceStructure


def can_predict_by_formula(fit: Fit | Setup, future: pd.DataFrame) -> bool:
    """Return whether the fit has estimated every parameter that the `future` rows need."""
    if isinstance(fit, Setup):
        return False
    structure = fit.structure
    if isinstance(structure, SurfaceStructure):
        return _surface_can_predict(fit, structure, future)
    return not any(_has_new_levels(design, future) for design in structure.designs)


def formula_simulation_options(fit: Fit) -> dict[str, str]:
    """Return the options of ``simulate`` under which the fit follows its formula."""
    if isinstance(fit.structure, SurfaceStructure):
        layout = fit.structure.layout
        has_formula_in_time = any(
            layout.vectors[name].axis != "age" for name in layout.restrictions
        )
        if has_formula_in_time:
            return {"method": "formula"}
    return {}


def _surface_can_predict(fit: Fit, structure: SurfaceStructure, future: pd.DataFrame) -> bool:
    """Return whether each period and cohort term has values, or a formula, for `future`."""
    if "expectancy" in structure.provided_names and "expectancy" not in fit.sample.roles:
        return False  # its index is the life expectancy of the observed rates

    layout = structure.layout
    future_cells = pd.DataFrame(structure.cell_columns(future))
    for name, term in layout.vectors.items():
        if term.axis == "age":
            continue
        fitted_levels = layout.levels[name].unique(-1)
        if future_cells[term.axis].isin(fitted_levels).all():
            continue

        formula = layout.restrictions.get(name)
        if formula is None:
            return False
        # Unless it is given a bound, a B-spline ends with the data.
        if "bs" in names_in(formula).callables and "upper_bound" not in formula:
            return False
        fitted_cells = pd.DataFrame(structure.cell_columns(fit.sample.frame))
        design = build_design(formula, fitted_cells, fit.sample.source)
        if _has_new_levels(design, future_cells):
            return False
    return True


def _has_new_levels(design: AnyDesign, future: pd.DataFrame) -> bool:
    """Return whether a factor of the design has a level in `future` that it was not fitted to."""
    if not design.variables or design.info is None:
        return False
    for factor, info in design.info.factor_infos.items():
        if info.categories is None:
            continue
        values = factor.eval(info.state, future)
        if hasattr(values, "contrast"):  # patsy's C() has wrapped them
            values = values.data
        if not pd.Series(values).isin(info.categories).all():
            return True
    return False
