"""How many calendar years a row covers."""

import numpy as np
import pandas as pd

from mortglm.samples.sample import Sample


def period_length(sample: Sample) -> float | None:
    """Return it if the data say so: by a column ``year_width``, or by rows that were left out."""
    given = sample.source.frame
    if "year_width" in given and len(given):
        widths = pd.to_numeric(given["year_width"], errors="coerce")
        if 0 < widths.min() < np.inf:
            return float(widths.min())
    years = np.unique(pd.to_numeric(given[sample.roles["year"]], errors="coerce").dropna())
    return (
        float(np.diff(years).min())
        if len(years) > sample.frame[sample.roles["year"]].nunique()
        else None
    )
