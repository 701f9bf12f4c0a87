"""Whether a fit reaches later years by its own formula, or has to be forecast."""

import pandas as pd

from mortglm.base.access import Setup
from mortglm.fitting.fit import Fit
from mortglm.samples.design import ColumnDesign, Design
from mortglm.samples.formulas import mentions
from mortglm.surfaces.structure import SurfaceStructure


def reaches(past: Fit | Setup, later: pd.DataFrame) -> bool:
    """Tell whether `past` can predict these rows without parameters that it has yet to learn."""
    if isinstance(past, Setup):
        return False
    structure, fitted = past.structure, past.sample.frame
    if not isinstance(structure, SurfaceStructure):
        return not any(_lacks_levels(design, later) for design in structure.designs)
    if "expectancy" in structure.provided and "expectancy" not in past.sample.roles:
        return False
    layout, cells = structure.layout, pd.DataFrame(structure.cells(later))
    for name, piece in layout.pieces.items():
        if piece.axis == "age" or cells[piece.axis].isin(layout.levels[name].unique(-1)).all():
            continue
        if (formula := layout.restrict.get(name)) is None:
            return False
        # Unless it is given a bound, a B-spline ends with the data.
        if "bs" in mentions(formula).callables and "upper_bound" not in formula:
            return False
        known = pd.DataFrame(structure.cells(fitted))
        if _lacks_levels(Design(formula, known, past.sample.source.environment), cells):
            return False
    return True


def options_of_formula(past: Fit) -> dict[str, str]:
    """Return the options under which a fit that reaches later years simulates by its formula."""
    if isinstance(past.structure, SurfaceStructure):
        layout = past.structure.layout
        if any(layout.pieces[name].axis != "age" for name in layout.restrict):
            return {"method": "formula"}
    return {}


def _lacks_levels(design: Design | ColumnDesign, later: pd.DataFrame) -> bool:
    """Tell whether a factor of the design takes a level in these rows that it has not learnt."""
    if not design.variables or design.info is None:
        return False
    for factor, info in design.info.factor_infos.items():
        if info.categories is not None:
            values = factor.eval(info.state, later)
            values = values.data if hasattr(values, "contrast") else values  # as C() wraps them
            if not pd.Series(values).isin(info.categories).all():
                return True
    return False
