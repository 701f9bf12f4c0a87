"""Any sample as deaths and person-years, for methods that only add them up."""

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import Schedule

_LARGE_POPULATION = 1e6  # who reach the first age each year
_HIGHEST_RATE = 2.0  # as when all die, evenly over a year


def deaths_and_person_years(sample: Sample) -> tuple[Array, Array]:
    """Return both for each row, without weights. Rates alone get a stationary population."""
    observed = sample.deaths
    rates = observed.rate()
    rates = np.where(np.isinf(rates), _HIGHEST_RATE / np.minimum(observed.width, 1e3), rates)
    if not sample.has_exposure:
        lived = _stationary(sample.numbers("age"), observed.width, rates)
        return rates * lived, lived
    if not observed.counts_lives:
        return observed.response, observed.exposure
    lived = observed.exposure * observed.width
    return observed.response, np.divide(observed.response, rates, out=lived, where=rates > 0)


def _stationary(ages: Array, widths: Array, rates: Array) -> Array:
    """Return the years lived in the life table of the mean rates, at a likely size."""
    code = pd.factorize(ages, sort=True)[0]
    by_age = pd.DataFrame({"rate": rates, "width": widths}).groupby(code)
    width = by_age["width"].min().to_numpy()
    table = Schedule(by_age["rate"].mean().to_numpy(), np.where(np.isinf(width), 5.0, width))
    lived = np.maximum(table.lx * table.lived, 1e-12)
    # At an age that sometimes has no deaths, the smallest other rate stands for about one.
    smallest = pd.Series(np.where(rates > 0, rates, np.nan)).groupby(code).min().to_numpy()
    sparse = (by_age["rate"].min().to_numpy() == 0) & (smallest > 0)
    size = np.median(1 / (smallest * lived)[sparse]) if sparse.any() else _LARGE_POPULATION
    return min(size, _LARGE_POPULATION) * lived[code]
