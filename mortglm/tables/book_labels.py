"""Finding, by the columns of a book, the population of each member and of each spouse."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.tables.age_basis import AGE_BASIS, years_ahead
from mortglm.tables.pairing import sex_of, sexes_differ
from mortglm.valuation.book import DURATION, ENTRY_COLUMNS

# Among the labels of a population, it says that a model which made the rates reads the duration.
IS_SELECT = "is_select"

_SEX_COLUMNS = ("sex", "gender")


def covariates_of(
    frame: pd.DataFrame, names: Sequence[Hashable], has_spouse: Array, owner: str
) -> pd.DataFrame:
    """Return these columns for each member, and below those for each member's spouse.

    A member without a spouse is there twice. `owner` is what errors call the tables.
    """
    require_covariates(frame, names, owner)
    msg.require_columns(frame, *names)  # type: ignore[arg-type]
    members = frame[list(names)]
    for name in names:
        _require_values(members[name])

    spouses = members.copy()
    own_columns = spouse_columns(names) if has_spouse.any() else {}
    for name, own in own_columns.items():
        if own not in frame.columns:
            raise ValueError(
                f"The {owner}'s populations differ in {name!r}, so the book needs a column {own}."
            )
        _require_values(frame[own][has_spouse])
        values = np.where(has_spouse, frame[own].astype(object), frame[name].astype(object))
        spouses[name] = pd.Series(values).infer_objects().to_numpy()
    return pd.concat([members, spouses])


def require_covariates(frame: pd.DataFrame, names: Sequence[Hashable], owner: str) -> None:
    """Refuse a book that lacks some of these columns."""
    missing = [name for name in names if name not in frame.columns]
    if missing:
        raise ValueError(
            f"The rates depend on {msg.listing(map(repr, missing))}, which the book does not say: "
            f"its columns are {msg.listing(frame.columns, 12)}. Add a column of that name, or "
            f"give all the members one value, by at= in making the {owner} or by {owner}[label]."
        )


def spouse_columns(names: Sequence[Hashable]) -> dict[Hashable, str]:
    """Return the covariates in which a spouse is not like the member, each with its column."""
    columns = {sex_among(names): "spouse_sex", "cohort": "spouse_cohort"}
    return {name: column for name, column in columns.items() if name is not None and name in names}


def sex_among(names: Sequence[Hashable]) -> Hashable | None:
    """Return the name of the column that ``spouse_sex`` replaces, if there is one."""
    return next((name for name in names if str(name).lower() in _SEX_COLUMNS), None)


def positions_among(labels: pd.Index, lives: pd.DataFrame) -> Array:
    """Return the position of each life's population among the labels, or -1."""
    return labels.get_indexer(lives.set_index(list(labels.names)).index)


def require_known(
    labels: pd.Index, lives: pd.DataFrame, positions: Array, owner: str, cause: str = ""
) -> None:
    """Refuse the lives of `covariates_of` that are of no population. `cause` ends the message."""
    if (positions >= 0).all():
        return
    n_members = len(lives) // 2
    is_member = (positions[:n_members] < 0).any()
    half = slice(n_members) if is_member else slice(n_members, None)
    unknown = lives.iloc[half][positions[half] < 0]
    names = [
        name for name in labels.names if not unknown[name].isin(labels.get_level_values(name)).all()
    ]
    names = names or list(labels.names)
    values = unknown.set_index(names).index.unique()
    known = labels.to_frame().set_index(names).index.unique()
    own = {} if is_member else spouse_columns(names)
    columns = msg.listing(own.values() or names)
    raise ValueError(
        f"The book's {columns} is {msg.listing(values)} in {msg.rows(unknown.index)}, and the "
        f"{owner} has only {msg.listing(known)}. {cause}".strip()
    )


def warn_of_unread_labels(
    frame: pd.DataFrame,
    names: Sequence[Hashable],
    has_spouse: Array,
    selection: Mapping[str, object],
    population: Mapping[str, object],
) -> None:
    """Warn of lives whose columns say that they are of another population than their rates'.

    The columns `names` are read. `selection` holds the values by which the user has chosen these
    rates from others, with ``...`` for one that varies, and `population` any further labels that
    they are known to have.
    """
    _warn_of_spouses(frame, names, has_spouse)
    _warn_of_age_basis(frame, population)
    if IS_SELECT in population or DURATION in names:
        _warn_of_durations(frame, names)
        selection = {name: value for name, value in selection.items() if name != DURATION}
    fixed = {**{name: population[name] for name in _SEX_COLUMNS if name in population}, **selection}
    fixed = {name: value for name, value in fixed.items() if name not in names}
    columns = {}
    for name in [*fixed, *(name for name in frame.columns if sex_among([name]))]:
        if name in frame.columns and name not in names:
            msg.require_columns(frame, name)
            columns[name] = frame[name]
    sexes = [column for name, column in columns.items() if sex_among([name])]
    if "spouse_sex" in frame.columns and has_spouse.any() and sex_among(names) is None:
        sexes.append(frame["spouse_sex"][has_spouse])

    labels = {value for column in sexes for value in column.dropna().unique()}

    sex = sex_among(list(fixed))
    for name, column in columns.items():
        if name in fixed and fixed[name] is ...:
            msg.warn(f"The book's column {name!r} is not read: at= gives it by age or by year.")
        elif name in fixed and name != sex:
            _warn_if_other(column, column != fixed[name], name, fixed[name])
    if sex is not None and sex_of(fixed[str(sex)]) != "total":
        own_sex = fixed[str(sex)]
        for column in sexes:
            others = [value for value in column.dropna().unique() if sexes_differ(own_sex, value)]
            _warn_if_other(column, column.isin(others), sex, own_sex)
        if any(sexes_differ(own_sex, value) for value in labels):
            return
    if len({sex_of(value) or value for value in labels}) > 1:
        msg.warn(
            f"The book has several values of {sexes[0].name!r}, but all its lives get the rates of "
            "one population. Value it on a future or a set of tables by sex; or drop the column to "
            "confirm this."
        )


def _warn_of_spouses(frame: pd.DataFrame, names: Sequence[Hashable], has_spouse: Array) -> None:
    """Warn of a column such as ``spouse_smoker``, where spouses get the member's covariate."""
    for name in names:
        column = f"spouse_{name}"
        if has_spouse.any() and column in frame.columns and name not in spouse_columns(names):
            msg.warn(
                f"The book's column {column!r} is not read: a spouse gets the rates of the "
                f"member's {name!r}. Drop the column to confirm this."
            )


def _warn_of_age_basis(frame: pd.DataFrame, population: Mapping[str, object]) -> None:
    """Warn that births give exact ages, at which a table by another birthday is read."""
    shift = years_ahead(population.get(AGE_BASIS))
    if shift > 0 and "birth" in frame.columns:
        basis = str(population[AGE_BASIS]).removesuffix(" birthday")
        msg.warn(
            f"The rates are by age {basis} birthday, but are read at the exact ages that the "
            f"book's births give. A fit on them adds {msg.label(shift)} to each age.",
            remedy=(
                "Give ages in place of births: the exact age to confirm this, or that plus "
                f"{msg.label(shift)} to read the rates as a fit does."
            ),
        )


def _warn_of_durations(frame: pd.DataFrame, names: Sequence[Hashable]) -> None:
    """Warn of members whose duration is known, but does not run on in their rates."""
    unread = [name for name in ENTRY_COLUMNS if name in frame.columns and name not in names]
    remedy = (
        "The forecast of a fit with a select standard, or with a duration that runs along its "
        "lives, follows each member's own."
    )
    if DURATION in names:
        msg.warn(f"Each life keeps the rates of its present {DURATION!r} for good.", remedy=remedy)
    elif unread:
        msg.warn(
            f"The book's column {unread[0]!r} is not read: all its lives get the one duration, or "
            "age at entry, that these rates are for.",
            remedy=f"{remedy} Or drop the column to confirm this.",
        )


def _warn_if_other(column: pd.Series, is_other: pd.Series, name: Hashable, value: object) -> None:
    others = column[is_other.to_numpy()]
    if len(others) > 0:
        msg.warn(
            f"The book's {column.name} is {msg.listing(others.unique())} in "
            f"{msg.rows(others.index)}, but all its lives get the rates of {name} "
            f"{msg.label(value)}.",
            remedy=(
                "Value it on the future of all the populations, which gives each life its own; or "
                "drop the column to confirm this."
            ),
        )


def _require_values(column: pd.Series) -> None:
    is_missing = (column.isna() | column.isin([np.inf, -np.inf])).to_numpy()
    if is_missing.any():
        raise ValueError(
            f"The book's {column.name} is missing or infinite in "
            f"{msg.rows(column.index[is_missing])}."
        )
