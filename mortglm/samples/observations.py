"""What a forecast remembers of its fit's data, so that later deaths can be set against it."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.samples.checks import check_observations
from mortglm.samples.design import row_hashes
from mortglm.samples.reading import Request, read_sample, roles_in
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source

_USUAL_ROLES = {name: name for name in ("exposure", "age", "year", "width")}
_NO_HASHES = np.empty((2, 0), dtype=np.uint64)


class Observations(NamedTuple):
    """The columns of a table of deaths, and the distribution of the deaths.

    The defaults are the usual names, and Poisson deaths in person-years.

    Attributes
    ----------
    response, roles, constants, family_name
        As in `Sample`.
    extra : tuple of float
        The family's own parameters.
    scale, df : float
        The factor of the family's variance, and the degrees of freedom with which it is known.
    hashes : array
        Two for each fitted row: of its age, year and exposure, and of those with its deaths.
    """

    response: str = "deaths"
    roles: Mapping[str, str] = _USUAL_ROLES
    constants: Mapping[str, object] = {}
    family_name: str = "poisson"
    extra: tuple[float, ...] = ()
    scale: float = 1.0
    df: float = np.inf
    hashes: Array = _NO_HASHES

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Return those of a sample's rows. Lives, and rates alone, have the defaults."""
        if not (sample.has_one_rate_per_row and sample.has_exposure):
            return cls()
        roles = {
            role: name for role, name in sample.roles.items() if role in [*_USUAL_ROLES, "offset"]
        }
        return cls(sample.source.response, roles, sample.constants, sample.family_name)

    def with_rows(self, sample: Sample) -> Self:
        """Return a copy that recognises the cells of this sample."""
        has_cells = len(sample) > 0 and sample.has_one_rate_per_row
        return self._replace(hashes=_hashes(sample)) if has_cells else self

    def has_rows(self, sample: Sample) -> Array:
        """Mark the rows of `sample` that were fitted."""
        starts_alike, is_identical = map(np.isin, _hashes(sample), self.hashes)
        return unless_by_chance(is_identical, starts_alike)

    def read(self, data: pd.DataFrame) -> Sample:
        """Read and check a table with these columns."""
        roles = roles_in(data, self.roles, self.constants)
        roles |= {role: self.roles[role] for role in ("age", "year")}
        request = Request(roles, self.family_name, open_groups=True)
        source = Source(data, self.response, formula=f"Q({self.response!r}) ~ 1")
        return check_observations(read_sample(source, request), needs_deaths=False)


def unless_by_chance(agrees: Array, could_agree: Array) -> Array:
    """Return `agrees`, or none if some that could agree do not: the data are then other deaths."""
    return agrees & agrees[could_agree].all()


def _hashes(sample: Sample) -> Array:
    cell = (sample.numbers("age"), sample.numbers("year"), sample.deaths.exposure)
    return np.array([row_hashes(*cell), row_hashes(*cell, sample.deaths.response)])
