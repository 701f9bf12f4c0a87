"""The Linear-Link model of Pascariu, Basellini, Aburto and Canudas-Romo (2020)."""

from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._keywords import forwards_keywords
from mortglm.fitting.estimators import Estimator
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source
from mortglm.surfaces.linear_link.observed import Expectancies
from mortglm.surfaces.linear_link.results import LinearLinkResults
from mortglm.surfaces.linear_link.structure import LinkStructure
from mortglm.surfaces.model import Surface


class LinearLink(Surface[LinearLinkResults]):
    r"""The Linear-Link model: each age's log rate is linear in the log of life expectancy.

    .. math:: \log m_{xt} = X b + \beta_x \log e_{\theta t} + \nu_x k_t, \qquad
              \sum_x \nu_x = 1, \quad \sum_t k_t \log e_{\theta t} = 0

    From rates alone the fit is the paper's regression and singular value decomposition; from
    deaths and exposures it is maximum likelihood. Inference is conditional on the life
    expectancies. The results turn any life expectancy into a whole life table.

    From rates alone, a zero counts as the smallest positive rate at its age over the square root
    of 2, with a warning. A missing rate is left out.

    Parameters
    ----------
    endog, exog
        As for `Surface`.
    theta : float, optional
        The age of the life expectancy; by default the youngest. Younger ages are left out.
    expectancy : str or array_like, optional
        Each row's life expectancy at `theta`. By default it is computed from the year's rates,
        with a constant hazard within each age and the last age open. A missing rate, or a zero
        in the last age, is interpolated from the nearest years for this purpose only.
    population : str or array_like, optional
        Pools several populations into one model life table: they share beta and nu.
    terms : {2, 1}
        1 leaves out ``nu[age] * k[year]``, which gives the paper's equation (1).
    **options
        The keywords of `Surface`.
    """

    _results_class = LinearLinkResults
    _is_built_in = True

    @forwards_keywords(Surface.__init__, without=["predictor"])
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        theta: float | None = None,
        expectancy: str | ArrayLike | None = None,
        population: str | ArrayLike | None = None,
        terms: int = 2,
        **options: Any,
    ) -> None:
        msg.require_choice("terms", terms, (1, 2))
        self.theta = theta
        self._extra_roles = {"population": population, "expectancy": expectancy}

        predictor = "beta[age] * np.log(expectancy)"
        if terms == 2:
            index = "k[year]" if population is None else "k[population, year]"
            predictor += f" + nu[age] * {index}"
            options["population"] = population  # `Surface` takes it only if a vector uses it
        super().__init__(endog, exog, predictor=predictor, **options)

    if TYPE_CHECKING:

        @classmethod
        def from_formula(
            cls,
            formula: str,
            data: pd.DataFrame,
            subset: Any = None,
            *,
            theta: float | None = None,
            expectancy: str | ArrayLike | None = None,
            terms: int = 2,
            exposure: str | ArrayLike | None = None,
            offset: str | ArrayLike | None = None,
            family: str = "poisson",
            estimator: str | None = None,
            weights: str | ArrayLike | None = None,
            clip_cohorts: int = 0,
            age: str | ArrayLike = "age",
            year: str | ArrayLike = "year",
            width: str | ArrayLike | None = "width",
            population: str | ArrayLike | None = None,
            missing: str | None = None,
            confirm: str | Collection[str] | None = None,
            open_group: str | None = None,
            eval_env: Any = None,
            **options: Any,
        ) -> Self:
            """Build the model from a patsy formula and a long frame. See `LinearLink`."""

    def _read_sample(self, source: Source, request: Request) -> Sample:
        roles = {**request.roles, **self._extra_roles}
        request = replace(request, roles=roles, provided=LinkStructure.provided_names)
        return super()._read_sample(source, request)

    def _select_rows(self, sample: Sample) -> Sample:
        ages = sample.numbers("age")
        theta = float(ages.min() if self.theta is None else self.theta)
        if theta not in ages:
            raise ValueError(
                f"theta={msg.label(theta)} is not the start of an age group; the ages are "
                f"{msg.listing(np.unique(ages))}."
            )
        self.theta = theta

        sample = sample.leave_out(ages < theta, f"below theta={msg.label(theta)}")
        sample = super()._select_rows(sample)
        self._expectancies = Expectancies.of(sample, theta)  # before any zero is replaced
        return sample if sample.has_exposure else _replace_zero_rates(sample)

    def _build_structure(self, sample: Sample, estimator: Estimator) -> LinkStructure:
        return LinkStructure(self._definition, sample, estimator.transform, self._expectancies)


def _replace_zero_rates(sample: Sample) -> Sample:
    """Treat a zero rate as one too small to be seen; leaving it out would bias beta upwards."""
    rates = pd.Series(sample.numbers("response"))
    smallest_at_age = rates.where(rates > 0).groupby(sample.numbers("age")).transform("min")
    is_replaced = ((rates == 0) & smallest_at_age.notna()).to_numpy()
    if not is_replaced.any():
        return sample

    text = (
        f"A zero rate has no log: in {msg.rows(sample.frame.index[is_replaced])} it counts as the "
        "smallest positive rate at that age, over the square root of 2."
    )
    remedy = "Maximum likelihood, with deaths and exposure=, needs no such rule."
    msg.warn(text, kind="zero rate", remedy=remedy)

    new_rates = np.where(is_replaced, smallest_at_age / np.sqrt(2), rates)
    frame = sample.frame.assign(**{sample.source.response: new_rates})
    return replace(sample, frame=frame, notes=(*sample.notes, text))
