"""Small public data sets that come with the package."""

from importlib import resources

import pandas as pd

__all__ = ["load_canada_cohort", "load_channing_house", "load_denmark", "load_mesothelioma"]


def load_canada_cohort() -> pd.DataFrame:
    """Canadians born in 1888-1892, followed from age 80 to 99.

    Returns
    -------
    DataFrame
        Columns ``sex``, ``age``, ``deaths`` and ``exposure``. The exposure is the number alive
        at the start of each age, so fit it with ``family="binomial"``.

    References
    ----------
    Louis G. Doray (2008), Inference for Logistic-type Models for the Force of Mortality, Table 1.
    Living to 100 and Beyond Symposium, Society of Actuaries.
    """
    return _read("canada_cohort")


def load_channing_house() -> pd.DataFrame:
    """The residents of Channing House, a retirement centre in Palo Alto, from 1964 to mid-1975.

    Returns
    -------
    DataFrame
        One row for each of 457 lives: ``sex``, the ages in years at ``entry`` and ``exit``, known
        to the month, and ``died``. Five records that do not end after they start are left out.

    References
    ----------
    J. Hyde (1980), Testing survival with incomplete observations. In Biostatistics Casebook,
    31-46, Wiley. Taken from ``channing`` in the R package boot (version 1.3-28.1) by Angelo Canty
    and Brian Ripley.
    """
    lives = _read("channing_house")
    # The file gives the ages in months.
    return lives.assign(entry=lives["entry"] / 12, exit=lives["exit"] / 12)


def load_mesothelioma() -> pd.DataFrame:
    """Deaths from mesothelioma in five-year age groups from 25 to 89, over five periods.

    Returns
    -------
    DataFrame
        Columns ``period`` (text, "1970-74" to "1990-95"), ``age``, ``width``, ``deaths`` and
        ``exposure`` (person-years).

    References
    ----------
    Frederic Planchet and Olivier Durand (2015-2016), Duration Models: Mortality Tables, lecture
    notes, section 3.1.1.
    """
    return _read("mesothelioma")


def load_denmark() -> pd.DataFrame:
    """Deaths and person-years in Denmark by sex, age 0 to 99+ and year 1974 to 2012.

    Returns
    -------
    DataFrame
        Columns ``sex`` ("female" or "male"), ``year``, ``age``, ``width`` (``inf`` for the open
        group 99+), ``deaths`` and ``exposure``.

    Notes
    -----
    In the source, the exposure at age 98 is some 14 % above what the survivors of age 97 imply,
    so the rate there is too low. Stop at 97 where the shape of the oldest ages matters.

    References
    ----------
    Statistics Denmark, as tabulated in ``M.dk`` of the R package Epi (version 2.47) by Bendix
    Carstensen and others.
    """
    return _read("denmark")


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)
