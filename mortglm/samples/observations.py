"""What a forecast remembers of its fit's data, so that later deaths can be set against it."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mortglm.samples.checks import check_observations
from mortglm.samples.reading import Request, read_sample, roles_in
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source

_USUAL_ROLES = {name: name for name in ("exposure", "age", "year", "width")}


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
    """

    response: str = "deaths"
    roles: Mapping[str, str] = _USUAL_ROLES
    constants: Mapping[str, object] = {}
    family_name: str = "poisson"
    extra: tuple[float, ...] = ()
    scale: float = 1.0
    df: float = np.inf

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Return those of a sample's rows. Lives, and rates alone, have the defaults."""
        if not (sample.has_one_rate_per_row and sample.has_exposure):
            return cls()
        roles = {
            role: name for role, name in sample.roles.items() if role in [*_USUAL_ROLES, "offset"]
        }
        return cls(sample.source.response, roles, sample.constants, sample.family_name)

    def read(self, data: pd.DataFrame) -> Sample:
        """Read and check a table with these columns."""
        roles = {"width": "width", **roles_in(data, self.roles, self.constants)}
        roles |= {role: self.roles[role] for role in ("age", "year")}
        request = Request(roles, self.family_name, open_groups=True)
        source = Source(data, self.response, formula=f"Q({self.response!r}) ~ 1")
        return check_observations(read_sample(source, request), needs_deaths=False)
