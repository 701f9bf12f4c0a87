"""Rates and probabilities from deaths by Lexis triangle and populations on 1 January."""

import numpy as np
import pandas as pd

from mortglm._frames import to_frame
from mortglm._messages import listing, require_columns, warn
from mortglm.exposure.regroup import regroup_ages
from mortglm.tables.long_frame import By, numbers, refuse_rows, table_keys, widths_of
from mortglm.tables.observed import crude_rates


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
    deaths, population = to_frame(deaths), to_frame(population)
    keys = [key for key in table_keys(deaths, by) if key not in ("year", "cohort")] + ["year"]
    require_columns(deaths, "year", "cohort", "deaths")
    require_columns(population, *keys, "age", "population")
    squares = _squares(deaths, keys)
    open_age = squares.loc[np.isinf(squares["width"]), "age"].min()
    counts = _populations(population, keys, None if np.isnan(open_age) else open_age)

    on = [*keys, "age", "width"]
    closing = counts.assign(year=counts["year"] - 1)
    squares = squares.merge(counts[[*on, "start"]], how="left").merge(
        closing[[*on, "end"]], how="left"
    )
    squares = _drop_uncovered(squares, keys)
    lower, upper, start, end = (squares[n].to_numpy() for n in ("lower", "upper", "start", "end"))
    is_open = np.isinf(squares["width"].to_numpy())
    if (excess := (upper > start) & (start > 0) & ~is_open).any():
        warn(
            "More die before their birthday than were counted on 1 January, so qx is set to 1, at "
            f"({', '.join(keys)}, age) = {_cells(squares[excess], [*keys, 'age'])}."
        )
    survival = 1 - crude_rates(lower, end + lower)
    survival *= 1 - np.minimum(crude_rates(upper, start), 1)
    exposure = (start + end) / 2
    return squares[on].assign(
        deaths=lower + upper,
        exposure=exposure,
        rate=crude_rates(lower + upper, exposure),
        qx=np.where(is_open, 1.0, 1 - survival),
    )


def _squares(deaths: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """One row per age and year, with the deaths of its lower and upper triangle."""
    widths, counts = widths_of(deaths), numbers(deaths, "deaths")
    is_open = np.isinf(widths)
    year, age = (numbers(deaths, name, missing=False) for name in ("year", "age"))
    lag = year - age - numbers(deaths, "cohort")
    refuse_rows(
        deaths,
        ~is_open & ((widths != 1) | ((lag != 0) & (lag != 1))),
        "The deaths are not of a Lexis triangle",
        "A triangle is one year of age wide, and its cohort is year - age or year - age - 1.",
    )
    refuse_rows(
        deaths,
        deaths.duplicated([*keys, "age", "cohort"]).to_numpy(),
        "A triangle comes twice",
        "Name every column that tells the populations apart in by=.",
    )
    halves = deaths[[*keys, "age"]].assign(
        width=widths,
        lower=np.where(lag == 0, counts, 0.0),
        upper=np.where(lag == 0, 0.0, counts),
        unknown=np.isnan(counts),
        halves=np.where(is_open, 2, 1),
    )
    squares = halves.groupby(
        [*keys, "age", "width"], as_index=False, observed=True, dropna=False
    ).sum()
    if (lone := squares["halves"] == 1).any():
        warn(
            f"One triangle is absent, and taken to have no deaths, at ({', '.join(keys)}, age) = "
            f"{_cells(squares[lone], [*keys, 'age'])}."
        )
    squares.loc[squares["unknown"] > 0, ["lower", "upper"]] = np.nan
    return squares


def _populations(population: pd.DataFrame, keys: list[str], open_age: float | None) -> pd.DataFrame:
    """The count that starts each year, and the one that ends the year before."""
    refuse_rows(
        population,
        population.duplicated([*keys, "age"]).to_numpy(),
        "A population comes twice",
        "Name every column that tells the populations apart in by=.",
    )
    counts = regroup_ages(population, open_age=open_age, by=keys)
    start = counts["population"]
    return counts.assign(start=start, end=counts.get("population_before", start).fillna(start))


def _drop_uncovered(squares: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    known = squares["start"].notna() & squares["end"].notna()
    covered = known.groupby([squares[key] for key in keys], observed=True).transform("any")
    if not covered.any():
        raise ValueError(
            "No year of the deaths has a population of the same single ages on both its own and "
            "the next 1 January."
        )
    if not covered.all():
        warn(
            "Left out the years without a population on their own or the next 1 January: "
            f"{_cells(squares.loc[~covered, keys].drop_duplicates(), keys)}."
        )
    if (gaps := covered & ~known).any():
        warn(f"No population, so no exposure, at {_cells(squares[gaps], [*keys, 'age'])}.")
    return squares[covered].reset_index(drop=True)


def _cells(frame: pd.DataFrame, columns: list[str]) -> str:
    return listing(frame.set_index(columns).index, most=4)
