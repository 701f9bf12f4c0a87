"""Keeping the groups of random terms where the data have them, when ``at=`` names only some.

A region lies in one province. So to name regions sets their provinces, and to name provinces
selects their regions. Only an ``at=`` that gives both can put a region in another province.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import pandas as pd

from mortglm import _messages as msg
from mortglm.samples.random_terms import group_columns
from mortglm.samples.sample import Sample


class NestedGroups(NamedTuple):
    """How the covariates that ``at=`` leaves open are nested with those that it gives.

    Attributes
    ----------
    outer : dict
        For each open covariate with one value in each given group, that value by group.
    inner : dict
        For each open group and each given covariate that it lies within, the pairs to keep.
    """

    outer: dict[str, pd.Series]
    inner: dict[tuple[str, str], pd.MultiIndex]

    @classmethod
    def of(cls, sample: Sample, keys: list[str], given: Mapping[str, pd.Index]) -> Self:
        """Find the nesting of the open `keys` with the covariates whose values are `given`."""
        groups = group_columns(sample)
        if not groups:
            return cls({}, {})
        frame = sample.frame
        outer: dict[str, pd.Series] = {}
        inner = {}
        for name in sorted(given, key=lambda name: -frame[name].nunique()):
            values = given[name]
            is_label = name in groups or frame[name].dtype.kind != "f"
            is_fitted = values.isin(frame[name].unique())
            if not is_label or not is_fitted.any():
                continue
            for key in keys:
                if key in outer or groups.isdisjoint((name, key)):
                    continue
                pairs = frame[[name, key]].drop_duplicates()
                if name in groups and pairs[name].is_unique:
                    outer[key] = pairs.set_index(name)[key]
                elif key in groups and pairs[key].is_unique:
                    inner[name, key] = pd.MultiIndex.from_frame(pairs[pairs[name].isin(values)])
                else:
                    continue
                if not is_fitted.all():
                    raise ValueError(
                        f"at lists the {name} {msg.listing(values[~is_fitted])}, which was not "
                        f"fitted, so its {key} is unknown. Give {key} in at too, or ask for the "
                        "new ones in a call of their own."
                    )
        return cls(outer, {names: pairs for names, pairs in inner.items() if names[1] not in outer})

    def select(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of the groups that lie within any of the given values."""
        for (_, key), pairs in self.inner.items():
            rows = rows[rows[key].isin(pairs.get_level_values(key))]
        return rows

    def complete(self, levels: pd.DataFrame) -> pd.DataFrame:
        """Give each population its own outer values, and drop those with a misplaced group."""
        for key, by_group in self.outer.items():
            levels = levels.assign(**{key: by_group.loc[levels[by_group.index.name]].array})
        for names, pairs in self.inner.items():
            levels = levels[pd.MultiIndex.from_frame(levels[list(names)]).isin(pairs)]
        if self.inner and levels.empty:
            given = msg.listing(dict.fromkeys(name for name, _ in self.inner))
            key = next(iter(self.inner))[1]
            raise ValueError(f"No {key} has these values of {given}. Give {key} in at too.")
        return levels.reset_index(drop=True)
