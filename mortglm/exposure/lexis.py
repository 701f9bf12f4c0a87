"""Rates and probabilities from deaths by Lexis triangle and populations on 1 January."""

import numpy as np
import pandas as pd

from mortglm._frames import require_frame, with_numbers
from mortglm._messages import listing, require_columns, warn
from mortglm.exposure.regroup import regroup_ages
from mortglm.tables.long_frame import By, check_rows, key_columns, read_numbers, read_widths
from mortglm.tables.observed import crude_rates

_NAME_ALL_KEYS = "Name every column that tells the populations apart in by=."


def lexis_rates(deaths: pd.DataFrame, population: pd.DataFrame, *, by: By = None) -> pd.DataFrame:
    r"""Death rates and probabilities by age and year, from triangles and populations.

    With :math:`D^L` and :math:`D^U` the deaths at age x in year t of those born in t - x and in
    t - x - 1, and P the population aged x on 1 January,

    .. math::
        m = \frac{D^L + D^U}{(P_t + P_{t+1}) / 2}, \qquad
        1 - q = \left(1 - \frac{D^L}{P_{t+1} + D^L}\right) \left(1 - \frac{D^U}{P_t}\right)

    Parameters
    ----------
    deaths : DataFrame
        ``year``, ``age``, ``cohort`` and ``deaths``, by single ages and years. An open group has
        ``width`` inf, and needs no cohort.
    population : DataFrame
        ``year``, ``age`` and ``population``. Where a territory changed, ``population_before``
        ends the year before.
    by : str or list of str, optional
        Other columns that both frames share: by default ``sex`` and any column of text.

    Returns
    -------
    DataFrame
        The ``by`` columns, ``year``, ``age``, ``width``, ``deaths``, ``exposure``, ``rate`` and
        ``qx``. The last two are NaN where nobody is exposed. Years without a population at both
        ends are left out, with a warning.
    """
    deaths = with_numbers(require_frame(deaths, "deaths"), "year", "age")
    population = with_numbers(require_frame(population, "population"), "year", "age")
    keys = [key for key in key_columns(deaths, by) if key not in ("year", "cohort")] + ["year"]
    require_columns(deaths, "year", "cohort", "deaths")
    require_columns(population, *keys, "age", "population")
    squares = _lexis_squares(deaths, keys)
    squares = _add_populations(squares, population, keys)
    squares = _drop_years_without_population(squares, keys)

    lower = squares["lower"].to_numpy()
    upper = squares["upper"].to_numpy()
    at_start = squares["start"].to_numpy()
    at_end = squares["end"].to_numpy()
    is_open = np.isinf(squares["width"].to_numpy())
    has_excess = (upper > at_start) & (at_start > 0) & ~is_open
    if has_excess.any():
        warn(
            "More die before their birthday than were counted on 1 January, so qx is set to 1, at "
            f"({', '.join(keys)}, age) = {_describe_rows(squares[has_excess], [*keys, 'age'])}."
        )

    lower_survival = 1 - crude_rates(lower, at_end + lower)
    upper_survival = 1 - np.minimum(crude_rates(upper, at_start), 1)
    exposure = (at_start + at_end) / 2
    return squares[[*keys, "age", "width"]].assign(
        deaths=lower + upper,
        exposure=exposure,
        rate=crude_rates(lower + upper, exposure),
        qx=np.where(is_open, 1.0, 1 - lower_survival * upper_survival),
    )


def _lexis_squares(deaths: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return one row per age and year, with the deaths of its ``lower`` and ``upper`` triangle."""
    widths = read_widths(deaths)
    counts = read_numbers(deaths, "deaths")
    year = read_numbers(deaths, "year", allow_missing=False)
    age = read_numbers(deaths, "age", allow_missing=False)
    cohort_lag = year - age - read_numbers(deaths, "cohort")
    is_lower = cohort_lag == 0
    is_upper = cohort_lag == 1
    is_triangle = (widths == 1) & (is_lower | is_upper)
    is_open = np.isinf(widths)
    check_rows(
        deaths,
        ~(is_triangle | is_open),
        "The deaths are not of a Lexis triangle",
        "A triangle is one year of age wide, and its cohort is year - age or year - age - 1.",
    )
    is_repeated = deaths.duplicated([*keys, "age", "cohort"]).to_numpy()
    check_rows(deaths, is_repeated, "A triangle comes twice", _NAME_ALL_KEYS)

    triangles = deaths[[*keys, "age"]].assign(
        width=widths,
        lower=np.where(is_lower, counts, 0.0),
        upper=np.where(is_lower, 0.0, counts),
        n_missing=np.isnan(counts),
        n_triangles=np.where(is_open, 2, 1),  # an open group is complete in one row
    )
    cell_keys = [*keys, "age", "width"]
    squares = triangles.groupby(cell_keys, as_index=False, observed=True, dropna=False).sum()
    is_incomplete = squares["n_triangles"] == 1
    if is_incomplete.any():
        warn(
            f"One triangle is absent, and taken to have no deaths, at ({', '.join(keys)}, age) = "
            f"{_describe_rows(squares[is_incomplete], [*keys, 'age'])}."
        )
    squares.loc[squares["n_missing"] > 0, ["lower", "upper"]] = np.nan
    return squares


def _add_populations(
    squares: pd.DataFrame, population: pd.DataFrame, keys: list[str]
) -> pd.DataFrame:
    """Add the populations at the ``start`` and ``end`` of each square's year; NaN if unknown."""
    is_repeated = population.duplicated([*keys, "age"]).to_numpy()
    check_rows(population, is_repeated, "A population comes twice", _NAME_ALL_KEYS)
    open_age = squares.loc[np.isinf(squares["width"]), "age"].min()
    counts = regroup_ages(population, open_age=None if np.isnan(open_age) else open_age, by=keys)

    # The count on 1 January also ends the year before, unless the territory changed.
    on_1_january = counts["population"]
    on_31_december = counts.get("population_before", on_1_january).fillna(on_1_january)
    cells = counts[[*keys, "age", "width"]]
    at_start = cells.assign(start=on_1_january)
    at_end = cells.assign(year=cells["year"] - 1, end=on_31_december)
    return squares.merge(at_start, how="left").merge(at_end, how="left")


def _drop_years_without_population(squares: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Drop the years in which no age has both populations, and warn of other ages without them."""
    has_population = squares["start"].notna() & squares["end"].notna()
    by_year = has_population.groupby([squares[key] for key in keys], observed=True)
    is_kept = by_year.transform("any")
    if not is_kept.any():
        raise ValueError(
            "No year of the deaths has a population of the same single ages on both its own and "
            "the next 1 January."
        )
    if not is_kept.all():
        warn(
            "Left out the years without a population on their own or the next 1 January: "
            f"{_describe_rows(squares.loc[~is_kept, keys].drop_duplicates(), keys)}."
        )

    is_gap = is_kept & ~has_population
    if is_gap.any():
        cells = _describe_rows(squares[is_gap], [*keys, "age"])
        warn(f"No population, so no exposure, at {cells}.")
    return squares[is_kept].reset_index(drop=True)


def _describe_rows(frame: pd.DataFrame, columns: list[str]) -> str:
    """Name the first few rows by their values in these columns."""
    return listing(frame.set_index(columns).index, most=4)
