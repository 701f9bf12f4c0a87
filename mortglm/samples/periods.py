"""How many calendar years a row covers."""

import numpy as np
import pandas as pd

from mortglm.samples.sample import Sample


def period_length(sample: Sample) -> float | None:
    """Return the number of calendar years in a row, or None if only the fitted years can tell.

    It comes from a column ``year_width``. Without one, if whole years were left out of the sample,
    it is the smallest step between the years before they were left out.
    """
    all_rows = sample.source.frame
    if "year_width" in all_rows and len(all_rows):
        shortest = pd.to_numeric(all_rows["year_width"], errors="coerce").min()
        if 0 < shortest < np.inf:
            return float(shortest)

    year_column = sample.roles["year"]
    all_years = np.unique(pd.to_numeric(all_rows[year_column], errors="coerce").dropna())
    if len(all_years) > sample.frame[year_column].nunique():
        return float(np.diff(all_years).min())
    return None
