"""Simulations around forecasts, which measure the error of a forecast that serves as a baseline."""

from collections.abc import Sequence
from copy import deepcopy

from mortglm.forecast.blocks import correlate
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.projected_tables import axis_of
from mortglm.forecast.simulation import Simulation


def simulations_around(forecasts: Sequence[Forecast], nsim: int, seed: int) -> list[Simulation]:
    """Return a simulation around each forecast of one population. Together they are one future.

    They have fewer than `nsim` paths if they follow a simulation that has fewer.
    """
    projectors = [axis_of(forecast).projector(0) for forecast in forecasts]
    if sum(len(origin.blocks) > 0 for each in projectors for origin in each.origins()) > 1:
        projectors = deepcopy(projectors)  # correlating changes the blocks
        correlate([origin.blocks for each in projectors for origin in each.origins()])

    origins = [origin for each in projectors for origin in each.origins()]
    for origin in origins:
        origin.warn_if_smooth()
        if origin.followed_paths is not None:
            nsim = min(nsim, origin.followed_paths.nsim)
    return [
        Simulation(
            projector,
            nsim,
            seed,
            parameters=True,
            drift=forecast._drift_uncertainty,  # noqa: SLF001
            process=True,
            close=forecast._close,  # noqa: SLF001
            n_jobs=None,
            progress=False,
        )
        for forecast, projector in zip(forecasts, projectors, strict=True)
    ]
