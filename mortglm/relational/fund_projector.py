"""The future of a relational fit: each path of the fund follows the same path of the nation."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast.basis.followed import FollowedPaths
from mortglm.forecast.index_projector import IndexPaths, IndexProjector
from mortglm.forecast.projector import Sampler
from mortglm.relational.fund_rates import FundRateModel

_FUND_STREAM = 2  # sets the fund's random numbers apart from the nation's, under an equal seed


class FundProjector(IndexProjector):
    """The fit's own parameters and indices, and the paths of its standard if that has any."""

    model: FundRateModel

    def prefers_own_law(self) -> bool:
        if self.model.tail_age is None:
            return False
        try:
            with msg.collect_warnings():
                last_age = self.by_own_law().ages[-1]
        except ValueError:  # as from observed rates, or with a spline that ends with the data
            return False
        return bool(last_age == self.model.tail_age)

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

    def _draw_paths(
        self, start: int, size: int, seed: np.random.SeedSequence, **options: Any
    ) -> IndexPaths:
        nation = self.model.nation
        if nation is None:
            return super()._draw_paths(start, size, seed, **options)
        own_seed = np.random.SeedSequence([_FUND_STREAM, *seed.generate_state(4)])
        own = super()._draw_paths(start, size, own_seed, **options)
        return FundPaths(**vars(own), nation=nation.draw(start, size))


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
