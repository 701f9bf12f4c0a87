"""Any sample as deaths and person-years, for methods that only add them up."""

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import Schedule

_LARGEST_RADIX = 1e6  # the number who reach the first age each year, in a large population
_HIGHEST_RATE = 2.0  # as when all die, evenly over a year
_OPEN_GROUP_WIDTH = 5.0  # an open age group is taken as closed, with this many years


def deaths_and_person_years(sample: Sample) -> tuple[Array, Array]:
    """Return each row's deaths and person-years, without weights.

    Rates without an exposure are given the person-years of a stationary population.
    """
    observed = sample.deaths
    rates = observed.rate()
    rates = np.where(np.isinf(rates), _HIGHEST_RATE / np.minimum(observed.width, 1e3), rates)
    if not sample.has_exposure:
        person_years = _stationary_population(sample.numbers("age"), observed.width, rates)
        return rates * person_years, person_years
    if not observed.counts_lives:
        return observed.response, observed.exposure

    # The exposure is the number alive. Where nobody dies, each lives through the whole age group.
    person_years = observed.exposure * observed.width
    np.divide(observed.response, rates, out=person_years, where=rates > 0)
    return observed.response, person_years


def _stationary_population(ages: Array, widths: Array, rates: Array) -> Array:
    """Return each row's Lx in the life table of the mean rates, with a radix that fits the data."""
    age_codes, _ = pd.factorize(ages, sort=True)
    by_age = pd.DataFrame({"rate": rates, "width": widths}).groupby(age_codes)
    group_widths = by_age["width"].min().to_numpy()
    group_widths = np.where(np.isinf(group_widths), _OPEN_GROUP_WIDTH, group_widths)
    table = Schedule(by_age["rate"].mean().to_numpy(), group_widths)
    years_lived = np.maximum(table.lx * table.years_lived, 1e-12)

    # At an age that sometimes has no deaths, the smallest positive rate is about one death.
    positive_rates = pd.Series(np.where(rates > 0, rates, np.nan))
    smallest_rates = positive_rates.groupby(age_codes).min().to_numpy()
    has_few_deaths = (by_age["rate"].min().to_numpy() == 0) & (smallest_rates > 0)
    radix = _LARGEST_RADIX
    if has_few_deaths.any():
        radix = min(np.median(1 / (smallest_rates * years_lived)[has_few_deaths]), _LARGEST_RADIX)
    return radix * years_lived[age_codes]
