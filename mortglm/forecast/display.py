"""The short HTML that a notebook shows for a forecast or a simulation."""

import html

import numpy as np
import pandas as pd

from mortglm._messages import collect_warnings, label
from mortglm._typing import Array
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projection import Projection

_MAX_AGES = 6
_MAX_YEARS = 5
_MAX_POPULATIONS = 4


def rates_html(future: object, axis: PopulationAxis, note: str) -> str:
    """Return the `future`'s repr, a note, and its central death rates at a few ages and years."""
    # Making the forecast has issued its warnings, and a display does not repeat them.
    with collect_warnings(), np.errstate(all="ignore"):
        heading = repr(future)
        if axis.reference is not axis:  # it has no rates but those of a book's members
            return f"<p><strong>{html.escape(heading)}</strong></p>"
        shown = np.arange(min(len(axis), _MAX_POPULATIONS))
        labels = None if axis.labels is None else axis.labels[shown]
        table = axis.take(shown, labels).stack(_some_rates)
    parts = [
        f"<p><strong>{html.escape(heading)}</strong></p>",
        f"<p>{html.escape(note)}</p>",
        table.to_html(float_format="{:#.3g}".format, escape=True),
    ]
    return "\n".join(parts)


def _some_rates(projection: Projection) -> pd.DataFrame:
    projector = projection.projector
    ages = _evenly_chosen(len(projector.ages), _MAX_AGES)
    years = projector.future[_evenly_chosen(len(projector.future), _MAX_YEARS)]
    return pd.DataFrame(
        projection.central.rates(ages[:, None], years[None, :])[0],
        index=pd.Index(map(_age_group, projector.ages[ages], projector.widths[ages]), name="age"),
        columns=pd.Index([label(year) for year in projector.years[years]], name="year"),
    )


def _age_group(age: float, width: float) -> str:
    """Return a label such as "65", "65-69" or "85+"."""
    if np.isinf(width):
        return f"{label(age)}+"
    return f"{label(age)}-{label(age + width - 1)}" if width > 1 else label(age)


def _evenly_chosen(length: int, max_count: int) -> Array:
    """Return at most `max_count` evenly spread positions, with the first and the last."""
    return np.linspace(0, length - 1, min(length, max_count)).round().astype(int)
