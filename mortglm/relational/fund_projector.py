"""The future of a relational fit: each path of the fund follows the same path of the nation."""

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, cast

import numpy as np
from patsy import PatsyError

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast.basis.followed import FollowedPaths
from mortglm.forecast.common_shocks import substream
from mortglm.forecast.index_projector import IndexPaths, IndexProjector
from mortglm.forecast.projector import Limits, Sampler
from mortglm.forecast.rate_model import RateModel
from mortglm.forecast.sources import PathIdentity
from mortglm.relational.fund_rates import FundRateModel

_FUND_STREAM = 2  # sets the fund's random numbers apart from the nation's, under an equal seed


class FundProjector(IndexProjector):
    """The fit's own parameters and indices, and the paths of its standard if that has any."""

    model: FundRateModel

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_with_younger": None}  # it holds the fit and its data

    @property
    def followed_paths(self) -> PathIdentity | None:
        return self.model.nation_paths

    def prefers_own_law(self) -> bool:
        if self.model.tail_age is None:
            return False
        try:
            with msg.collect_warnings():
                own_law = self.by_own_law()
                own_law.central().rates(*own_law.cells(np.array([self.last_fitted])))
        except ValueError:  # as where a spline ends with the data, or a shift passes the standard
            return False
        return bool(own_law.ages[-1] == self.model.tail_age)

    def with_younger_ages(self) -> "FundProjector":
        groups = self.model.younger_groups
        n_groups = groups.shape[1]

        @cache
        def starting_at(first: int) -> FundProjector | None:
            return self if first == n_groups else self._preceded_by(groups[:, first:])

        # The standard or the formula may end on the way down. A shift shows that only in its rates.
        first = _first_where(n_groups, lambda first: starting_at(first) is not None)
        longest = starting_at(first) or self
        n_younger = n_groups - first
        n_lacking = _first_where(n_younger, lambda i: _has_rates(longest, np.arange(i, n_younger)))
        return starting_at(first + n_lacking) or self

    def check_cohorts(self, ages: Array, years: Array) -> None:
        if self.model.cohort_range is None:
            return
        first, last = self.model.cohort_range
        born = np.floor(years) - np.floor(ages)
        # Beyond the fitted ages, the earlier cohorts are too few to matter.
        is_lacking = (born > last) | ((born < first) & (ages <= self.ages[-1]))
        if is_lacking.any():
            msg.warn(
                f"The standard has the cohorts {msg.label(first)} to {msg.label(last)}, and those "
                "born outside these years take the nearest one's rates.",
                kind="cohort beyond the standard",
                remedy="Extend the standard, or keep to its cohorts.",
            )

    def sampler(self, *, parameters: bool | Array, drift: bool, process: bool) -> Sampler:
        if self.model.omits_trend_risk and process:
            msg.warn(
                "The standard is a central forecast, so these paths leave out the risk of its "
                "trend, which is commonly most of the risk.",
                kind="central standard",
                remedy=(
                    "Fit with a simulation as the standard, such as standard=res.simulate(steps). "
                    "For the error of the parameters alone, pass process_uncertainty=False."
                ),
            )
        return super().sampler(parameters=parameters, drift=drift, process=process)

    def rate_limits(self, alphas: Sequence[float], *, drift: bool) -> Limits | None:
        if self.model.nation is not None:
            msg.warn(
                "A forecast's limits take the standard as known, and leave out its simulated risk.",
                kind="central standard",
                remedy="For that, take quantiles of simulate(steps).rates().",
            )
        return super().rate_limits(alphas, drift=drift)

    def _preceded_by(self, groups: Array) -> "FundProjector | None":
        """Return the projection with these younger age groups, or None if they cannot be read."""
        if self._with_younger is None:
            return None
        try:
            with msg.collect_warnings():
                longer = self._on_ages_of(self._with_younger(groups))
        except (ValueError, PatsyError):
            return None
        longer.kept_open_group = self.kept_open_group
        if self.jump_off is not None:
            longer.jump_off = np.append(np.full(groups.shape[1], np.nan), self.jump_off)
        return longer

    def _store_model(self, model: RateModel) -> None:
        model = cast(FundRateModel, model)
        self._with_younger = model.with_younger
        super()._store_model(replace(model, with_younger=None))

    def _draw_paths(
        self, start: int, size: int, seed: np.random.SeedSequence, **options: Any
    ) -> IndexPaths:
        nation = self.model.nation
        if nation is None:
            return super()._draw_paths(start, size, seed, **options)
        own_seed = substream(seed, _FUND_STREAM)
        own = super()._draw_paths(start, size, own_seed, **options)
        return FundPaths(**vars(own), nation=nation.draw(start, size))


def _first_where(n: int, holds: Callable[[int], bool]) -> int:
    """Return the first number below `n` from which on a condition holds, or else `n`."""
    return 0 if n == 0 or holds(0) else bisect(range(n), False, key=holds)


def _has_rates(projector: FundProjector, ages: Array) -> bool:
    """Whether the central path has a rate at these positions, in every year."""
    try:
        with np.errstate(all="ignore"):
            rates = projector.central().rates(ages[:, None], np.arange(len(projector.years))[None])
    except ValueError:
        return False
    return bool(np.isfinite(rates).all())


@dataclass(kw_only=True)
class FundPaths(IndexPaths):
    """A batch of the fund's paths, with the nation's of the same numbers."""

    nation: FollowedPaths

    def predictor(self, age: Array, year: Array) -> Array:
        indices, cells = self.predictor_arguments(age, year)
        model = cast(FundRateModel, self.projector.model)
        return model.on_nation(self.params, indices, cells, self.nation)

    def flat_tails(self) -> Array | bool:
        return self.has_flat_tail | self.nation.flat_tails()
