"""The ratio of actual to expected deaths."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mortglm.tables.ages import whole_if_possible


def ratio_table(totals: pd.DataFrame, alpha: float, inflation: Any = 1.0) -> pd.DataFrame:
    """Add to ``actual`` and ``expected`` their ratio, its exact limits and the p-value of 1.

    The limits are Garwood's, for Poisson deaths in lumps of `inflation`, their variance over mean.
    """
    actual, expected = ((totals[name] / inflation).to_numpy() for name in ("actual", "expected"))
    some = actual > 0
    count = np.where(some, actual, 1.0)
    at_least = np.where(some, special.gammainc(count, expected), 1.0)
    at_most = special.gammaincc(actual + 1, expected)
    return totals.assign(
        actual=whole_if_possible(totals["actual"]),
        ratio=actual / expected,
        lower=some * special.gammaincinv(count, alpha / 2) / expected,
        upper=special.gammainccinv(actual + 1, alpha / 2) / expected,
        pvalue=np.minimum(2 * np.minimum(at_least, at_most), 1.0),
    )
