"""A simulation's `Estimates`: a quantity of the life tables, on every path."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortglm._per_life import product_index
from mortglm._typing import Array
from mortglm.estimates.draws import Drawn
from mortglm.estimates.estimates import Estimates
from mortglm.estimates.levels import select
from mortglm.estimates.scales import Scale
from mortglm.forecast.projected_tables import ProjectedTables
from mortglm.tables.quantities import BOOK_METHODS, TIMES, Quantity, QuantityLike, read_selection

# A future has these methods itself. They keep no tables, and a contract follows its cohort.
_OWN_METHODS = ("life_expectancy", "annuity", "insurance")


def estimates_from_paths(
    future: ProjectedTables,
    quantity: QuantityLike,
    keywords: Mapping[str, Any],
    group_ends: Array,
    n_paths: int,
    key: Hashable,
) -> Estimates:
    """Return the estimates of `Simulation.estimate`. `key` identifies the paths."""
    if n_paths < 2:
        raise ValueError("An estimate needs many paths. Simulate with a larger nsim=.")
    if quantity in BOOK_METHODS:
        if "at" in keywords:
            raise TypeError("A book's columns choose its populations. Split it with by=, not at=.")
        draws, labels = _from_result(getattr(future, str(quantity))(**keywords))
        scale = Scale.of("identity", draws.shape[1])
        title = str(quantity).replace("_", " ")
        return Estimates(Drawn(draws.mean(axis=0), draws, key), labels, title, scale)

    populations = read_selection(keywords.get("at"), keywords)
    keywords = {name: value for name, value in keywords.items() if name != "at"}
    keywords |= {name: populations.pop(name) for name in TIMES if name in populations}
    if populations and future.labels is None:
        raise TypeError("This simulation is of one population. Pass at= to simulate().")
    asked = Quantity(quantity, keywords, TIMES)
    if asked.name in _OWN_METHODS:
        draws, labels = _from_result(getattr(future, asked.name)(**keywords))
    else:
        tables = future.life_table(**asked.table_keywords(group_ends))
        values, value_labels = asked.of(tables)
        draws = values.reshape(n_paths, -1)
        labels = product_index(_without_paths(tables.labels, n_paths), value_labels)
    if populations:
        positions, labels = select(labels, populations)
        draws = draws[:, positions]

    scale = Scale.of(asked.link, draws.shape[1])
    with np.errstate(invalid="ignore"):
        means = scale.inverse(scale.function(draws).mean(axis=0))
    return Estimates(Drawn(means, draws, key), labels, asked.title, scale)


def _from_result(result: pd.Series | pd.DataFrame) -> tuple[Array, pd.Index | None]:
    """Return a result by path as paths by values, and its labels with the age as the last level."""
    if isinstance(result, pd.Series):
        return result.to_numpy()[:, None], None
    names = list(result.columns.names)
    if "age" in names[:-1]:
        others = [name for name in names if name != "age"]
        codes, _ = result.columns.droplevel("age").factorize()
        result = result.iloc[:, np.argsort(codes, kind="stable")]
        result = result.reorder_levels([*others, "age"], axis=1)
    return result.to_numpy(), result.columns


def _without_paths(labels: pd.Index, n_paths: int) -> pd.Index | None:
    """Return the labels of one path's tables."""
    return labels[: len(labels) // n_paths].droplevel("path") if labels.nlevels > 1 else None
